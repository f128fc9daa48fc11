from typing import Any

import click

from rba.cli.options import given, settings_options
from rba.training.settings import TrainSettings


@click.command()
@settings_options(TrainSettings)
def train(**values: Any) -> None:
    """Train a new mask classifier on known classes.

    Run the same command again to resume. For several GPUs: accelerate launch -m rba.train
    """
    from rba.training import run

    run.train(**given(values))
