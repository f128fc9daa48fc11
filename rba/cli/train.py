from typing import Any

import click

from rba.cli.help import command
from rba.cli.options import given, settings_options
from rba.training.settings import TrainSettings


@command("rba train --data my-data --out my-model", "data", "out", "recipe", "backbone", "steps")
@settings_options(TrainSettings)
def train(print_config: bool, **values: Any) -> None:
    """Train a new mask classifier on known classes.

    Run the same command again to resume. For several GPUs: accelerate launch -m rba.train
    """
    chosen = given(values)
    if print_config:
        return click.echo(TrainSettings.load(chosen.pop("config", None), **chosen).as_yaml(), nl=False)
    from rba.training import run

    run.train(**chosen)
