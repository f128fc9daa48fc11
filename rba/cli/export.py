from pathlib import Path
from typing import Any

import click

from rba.cli.help import command
from rba.cli.options import model_options, open_segmenter, overwrite_option, scorer_option, second_look_option
from rba.cli.output import echo
from rba.utils.files import refuse_overwrite


@command("rba export --out rba.onnx --height 720 --width 1280", "out", "model", "height", "width")
@click.option("--out", required=True, type=Path, help="The .onnx file.")
@click.option("--height", default=720, show_default=True, type=click.IntRange(1), help="The images' height.")
@click.option("--width", default=1280, show_default=True, type=click.IntRange(1), help="The images' width.")
@model_options
@scorer_option
@second_look_option
@overwrite_option
def export(out: Path, height: int, width: int, overwrite: bool, **settings: Any) -> None:
    """Write one ONNX graph from image to anomaly map and labels.

    The graph accepts images of exactly this height and width.
    """
    refuse_overwrite(out, overwrite)
    from rba.inference.export import export_onnx

    export_onnx(open_segmenter(device="cpu", fast=False, **settings), out, (height, width))
    echo(f"Wrote {out}. Input: image, {height}×{width}×3 uint8 RGB. Outputs: anomaly and labels, {height}×{width}.")
