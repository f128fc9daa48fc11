from typing import Any

import click

from rba.cli.options import given, settings_options
from rba.training.settings import FinetuneSettings


@click.command()
@settings_options(FinetuneSettings)
def finetune(**values: Any) -> None:
    """Teach a mask classifier to reject the unknown.

    Run the same command again to resume. For several GPUs: accelerate launch -m rba.finetune
    """
    from rba.training import run

    run.finetune(**given(values))
