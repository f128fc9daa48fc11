from pathlib import Path
from typing import Any

import click

from rba.cli.options import model_options, open_segmenter, overwrite_option
from rba.cli.output import echo
from rba.files import refuse_overwrite


@click.command()
@click.argument("data")
@click.option("--out", default="analysis.html", show_default=True, type=Path, help="The page to write.")
@click.option("--split", help="The split to use.  [default: val]")
@click.option("--frames", default=50, show_default=True, type=click.IntRange(1), help="Use at most this many.")
@model_options
@click.option("--device", help="cpu, cuda or mps.  [default: the best there is]")
@overwrite_option
def analyze(data: str, out: Path, split: str | None, frames: int, overwrite: bool, **settings: Any) -> None:
    """Check whether a model's queries behave as RbA assumes.

    DATA is a folder of images with masks of the model's known classes.
    """
    refuse_overwrite(out, overwrite)
    from rba.evaluation import analysis
    from rba.evaluation.closed_set import open_held_out
    from rba.reports.analysis_page import write_analysis_page

    chosen = open_held_out(data, split).spread(frames)
    found = analysis.analyze(open_segmenter(fast=False, **settings), chosen)
    write_analysis_page(found, settings["model"], f"{len(chosen)} frames of {data}", out)
    echo(f"Wrote {out}")
