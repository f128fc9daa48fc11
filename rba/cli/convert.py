from pathlib import Path

import click

from rba.cli.options import open_segmenter, overwrite_option
from rba.cli.output import echo


@click.command()
@click.argument("checkpoint")
@click.option("--out", required=True, type=Path, help="The folder for the converted model.")
@click.option("--license", help="The licence for the model card, such as mit.")
@overwrite_option
def convert(checkpoint: str, out: Path, license: str | None, overwrite: bool) -> None:
    """Convert a detectron2 Mask2Former to transformers.

    CHECKPOINT is a model_final.pth, its folder or its zip, with or without config.yaml, or a name such as
    rba-swin-b-coco.
    """
    from rba.models.storage.saving import refuse_to_replace_model

    refuse_to_replace_model(out, overwrite)
    open_segmenter(checkpoint, device="cpu", fast=False).save_pretrained(out, license=license, overwrite=overwrite)
    echo(f"Wrote {out}")
