import argparse
import logging
import sys
from pathlib import Path

from experiments.measuring import Measurer
from experiments.running import Runner
from experiments.study import Study
from experiments.tables import report
from rba import RbaError
from rba.utils.files import write_text


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun the paper's comparisons.")
    parser.add_argument("recipe", type=Path, help="such as experiments/small.yaml")
    parser.add_argument("--data", required=True, help="the known classes")
    parser.add_argument("--outliers", required=True, help="a COCO folder")
    parser.add_argument("--benchmark", required=True, action="append", help="an anomaly dataset; repeat for each")
    parser.add_argument("--out", required=True, type=Path, help="finished runs in this folder are not repeated")
    chosen = parser.parse_args(arguments)
    try:
        study = Study.load(chosen.recipe, chosen.data, chosen.outliers)
        measurer = Measurer(chosen.data, chosen.benchmark, **study.measure)
        tables = report(study, Runner(chosen.out, measurer).complete(study.runs()))
    except RbaError as error:
        sys.exit(f"error: {error}")
    write_text(chosen.out / "tables.md", tables)
    print(tables)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("experiments").setLevel(logging.INFO)
    main()
