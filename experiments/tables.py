"""The comparisons as Markdown: mean ± standard deviation over the seeds, in percent."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from experiments.measuring import OWN_SCORER, Figures
from experiments.study import Row, Run, Study

CONFIDENCE = 0.95


def beyond_noise(values: np.ndarray, base: np.ndarray) -> bool:
    """A paired t-test: the same seed gives both runs the same start and the same samples."""
    gaps, count = values - base, len(values)
    if count < 2:
        return False
    return bool(abs(gaps.mean()) > stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * gaps.std(ddof=1) / count**0.5)


def _cell(values: np.ndarray, base: np.ndarray) -> str:
    text = f"{values.mean():.1f}" + (f" ± {values.std(ddof=1):.1f}" if len(values) > 1 else "")
    return f"**{text}**" if beyond_noise(values, base) else text


def report(study: Study, figures: Mapping[Run, Figures]) -> str:
    columns = list(next(iter(figures.values()))[OWN_SCORER])

    def by_seed(row: Row, column: str) -> np.ndarray:
        return 100 * np.array([figures[run][row.scorer or OWN_SCORER][column] for run in row.runs])

    blocks = []
    for table in study.tables():
        lines = [[table.title, *columns], ["---"] * (1 + len(columns))]
        for row in table.rows:
            lines.append([row.label, *(_cell(by_seed(row, each), by_seed(table.base, each)) for each in columns)])
        blocks.append("".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |\n" for line in lines))
    return "\n".join(blocks)
