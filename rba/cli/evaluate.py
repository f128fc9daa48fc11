import json
import logging
from pathlib import Path
from typing import Any

import click

from rba.cli.options import (
    dataset_options,
    given,
    model_options,
    open_segmenter,
    overwrite_option,
    running_options,
)
from rba.cli.output import echo, echo_table
from rba.errors import RbaError
from rba.files import refuse_overwrite

logger = logging.getLogger(__name__)


@click.command()
@click.argument("dataset")
@model_options
@click.option("--scorer", multiple=True, help="Names with commas between them, or all.  [default: the model's own]")
@running_options
@click.option("--maps", type=Path, help="Evaluate this folder of maps instead of a model.")
@dataset_options
@click.option(
    "--ordinary", multiple=True, help="Images or videos with nothing strange: pool them, count false objects."
)
@click.option("--track", type=click.Choice(["anomaly", "obstacle"]), help="Component sizes.  [default: the set's]")
@click.option("--closed-set", is_flag=True, help="The masks hold known classes: measure mIoU.")
@click.option("--fit-data", help="Training data to fit standardized_max_logit and mahalanobis on.")
@click.option("--fit-frames", default=200, show_default=True, type=click.IntRange(1), help="Frames to fit on.")
@click.option("--statistics", type=Path, help="A file that --fit-data writes, and that is read without it.")
@click.option("--bootstrap", default=1000, show_default=True, type=click.IntRange(0), help="Resamples of frames.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with fractions, instead of a table.")
@click.option("--html", type=Path, help="Also write a page with curves and the worst frames.")
@click.option("--submission", type=Path, help="Write an SMIYC submission to this folder instead of measuring.")
@click.option("--method", default="RbA", show_default=True, help="The method's name in the submission.")
@overwrite_option
def evaluate(dataset: str, closed_set: bool, as_json: bool, html: Path | None, **options: Any) -> None:
    """Measure a model, or a folder of maps, on a dataset.

    DATASET is a folder, or road-anomaly, smiyc-anomaly, smiyc-obstacle, fishyscapes-lost-and-found or
    lost-and-found. A dataset of known classes, such as CamVid, gives mIoU.
    """
    if html is not None:
        refuse_overwrite(html, options["overwrite"])
    if options["maps"] and (extra := given(options).keys() & {*MODEL_SETTINGS, "scorer", "fit_data"} - {"cache_dir"}):
        raise RbaError(f"--maps needs no --{min(extra).replace('_', '-')}. Pass one or the other.")
    if options["submission"] and options["ordinary"]:
        raise RbaError("A submission measures nothing, so it takes no --ordinary. Pass one or the other.")
    from rba.evaluation.closed_set import has_named_classes

    if closed_set or (options["anomaly_values"] is None and has_named_classes(dataset, options["split"])):
        if html or options["maps"] or options["submission"] or options["ordinary"]:
            raise RbaError(
                f"{dataset} holds known classes. --html, --maps, --ordinary and --submission need an anomaly dataset."
            )
        _closed_set(dataset, as_json, options)
    else:
        _anomalies(dataset, as_json, html, options)


MODEL_SETTINGS = (
    "model",
    "revision",
    "subfolder",
    "cache_dir",
    "local_files_only",
    "max_pixels",
    "precision",
    "device",
    "flip",
    "scales",
    "second_look",
)


def _open(options: dict[str, Any]) -> Any:
    return open_segmenter(**{name: options[name] for name in MODEL_SETTINGS})


def _closed_set(dataset: str, as_json: bool, options: dict[str, Any]) -> None:
    from rba.evaluation.closed_set import evaluate_classes, open_held_out
    from rba.inference.processes import Processes
    from rba.reports.tables import percent

    frames = open_held_out(dataset, options["split"])
    logger.info("Found %s.", frames.describe())
    result = evaluate_classes(frames, _open(options))
    result["run"]["data"]["split"] = options["split"] or "val"
    if not Processes.current().is_first:
        return
    if as_json:
        click.echo(json.dumps({"closed_set": result}, indent=2))
    else:
        rows = [[name, percent(value)] for name, value in result["iou"].items()]
        echo_table([["class", "IoU"], *rows, ["mIoU", percent(result["miou"])]])


def _model_and_scorers(options: dict[str, Any]) -> tuple[Any, list[str]]:
    from rba.evaluation.fitting import fit_scorers
    from rba.evaluation.statistics import load_statistics, save_statistics
    from rba.inference.processes import Processes
    from rba.scoring import SCORERS, as_scorer
    from rba.scoring.fitted import FittedScorer

    listed = [name.strip() for name in ",".join(options["scorer"]).split(",") if name.strip()]
    everything = "all" in listed
    names = ["rba", *sorted(SCORERS.keys() - {"rba"})] if everything else listed
    scorers = {name: as_scorer(name) for name in names}
    statistics = options["statistics"]
    if statistics and options["fit_data"]:
        refuse_overwrite(statistics, options["overwrite"])
    segmenter = _open(options)
    if options["fit_data"]:
        fit_scorers(segmenter, options["fit_data"], names, frames=options["fit_frames"])
        if statistics and Processes.current().is_first:
            save_statistics(segmenter, statistics)
    elif statistics:
        load_statistics(segmenter, statistics)
    if everything:
        learners = {name for name, each in scorers.items() if isinstance(each, FittedScorer)} | {"dense_hybrid"}
        if unready := sorted(learners - segmenter.bundle.scorer_states.keys()):
            logger.info("Left out, for lack of --fit-data or of a trained head: %s.", ", ".join(unready))
        names = [name for name in names if name not in unready]
    return segmenter, names


def _anomalies(dataset: str, as_json: bool, html: Path | None, options: dict[str, Any]) -> None:
    from rba.data.benchmarks import load_benchmark
    from rba.evaluation import run
    from rba.evaluation.sources import ModelMaps, StoredMaps
    from rba.evaluation.submission import all_frames, write_submission
    from rba.inference.processes import Processes
    from rba.reports.evaluation_page import write_evaluation_page
    from rba.reports.tables import figure_rows, interval_rows, ordinary_rows

    frames = load_benchmark(dataset, **{k: options[k] for k in ("split", "anomaly_values", "void_values", "cache_dir")})
    logger.info("Found %s.", frames.describe())
    maps, track, is_first = options["maps"], options["track"] or frames.track, Processes.current().is_first
    segmenter, scorers = (None, []) if maps else _model_and_scorers(options)
    if options["submission"]:
        source = ModelMaps(segmenter, scorers, frames.input_size) if segmenter else StoredMaps(maps, all_frames(frames))
        folder = write_submission(frames, source, options["submission"], options["method"], track, options["overwrite"])
        if is_first:
            echo(f"Wrote {len(all_frames(frames))} maps to {folder}")
        return
    evaluation = run.evaluate(
        frames,
        segmenter,
        scorers,
        maps=maps,
        track=track,
        bootstrap_rounds=options["bootstrap"],
        ordinary=options["ordinary"],
    )
    if not is_first:
        return
    if as_json:
        click.echo(json.dumps(evaluation.results, indent=2))
    else:
        echo_table(figure_rows(evaluation.results))
        for rows in filter(None, (interval_rows(evaluation.results), ordinary_rows(evaluation.results))):
            echo()
            echo_table(rows)
    if html is not None:
        write_evaluation_page(evaluation, html)
        logger.info("Wrote %s", html)
