"""The three analyses on one page."""

from pathlib import Path

import numpy as np

from rba.evaluation.analysis import Analysis
from rba.reports.pages import write_page


def write_analysis_page(analysis: Analysis, model: str, data: str, path: Path) -> None:
    counts = analysis.specialisation
    active = sorted(
        np.flatnonzero(counts.any(1)).tolist(),
        key=lambda query: (counts[query].argmax(), -counts[query].max()),
    )
    write_page(
        path,
        "analysis.html",
        model=model,
        data=data,
        class_names=analysis.class_names,
        queries=active,
        total_queries=len(counts),
        counts=counts.tolist(),
        most=counts.max(0).clip(1).tolist(),
        iou={
            kind: [None if np.isnan(value) else float(value) for value in values]
            for kind, values in analysis.iou.items()
        },
        modes=analysis.modes,
    )
