from pathlib import Path

import click

from rba.cli.help import command
from rba.cli.options import normalisation_option, open_segmenter, overwrite_option
from rba.cli.output import echo


@command("rba convert model_final.pth --out my-model", "out")
@click.argument("checkpoint")
@click.option("--out", required=True, type=Path, help="The folder for the converted model.")
@click.option("--license", help="The licence for the model card, such as mit.")
@normalisation_option
@overwrite_option
def convert(checkpoint: str, out: Path, license: str | None, normalisation: str | None, overwrite: bool) -> None:
    """Save any model that rba loads as a plain transformers folder.

    CHECKPOINT is detectron2's model_final.pth, its folder or its zip, a name such as rba-swin-b-coco, a file of
    weights beside its config.json, or a PEFT adapter.
    """
    from rba.models.storage.saving import refuse_to_replace_model

    refuse_to_replace_model(out, overwrite)
    segmenter = open_segmenter(checkpoint, device="cpu", fast=False, normalisation=normalisation)
    segmenter.save_pretrained(out, license=license, overwrite=overwrite)
    echo(f"Wrote {out}")
