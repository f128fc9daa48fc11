import sys
from pathlib import Path

import click

from rba.cli.help import command
from rba.cli.output import counted, echo


@command("rba extract marks.json --out to-label", "out")
@click.argument("marks", type=Path)
@click.option("--out", required=True, type=Path, help="A new folder for the images and their annotations.")
def extract(marks: Path, out: Path) -> None:
    """Export the events that you marked strange, for labelling.

    MARKS is the file that the page of `rba search` saves. Or give a folder of `rba score`, to export all its
    objects. The result is a COCO dataset, which CVAT, Label Studio and FiftyOne open.
    """
    from rba.footage import extraction

    images, objects, tally = extraction.extract(marks.expanduser(), out.expanduser())
    echo(f"Wrote {counted(images, 'image')} with {counted(objects, 'model-labelled object')} to {out}")
    if tally.failed:
        sys.exit(1)
