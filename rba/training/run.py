"""`train` and `finetune`: from settings to a saved model."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator

from rba.augmentation.samples import Samples
from rba.errors import RbaError
from rba.inference.segmenter import AnomalySegmenter
from rba.models.networks.backbones import name_backbone, named_backbone
from rba.models.networks.parts import class_names_of, fingerprint, weights_fingerprint
from rba.models.storage.bundle import Bundle
from rba.models.storage.saving import refuse_to_replace_model
from rba.reports.preview import write_preview
from rba.scoring import scorer_name
from rba.training.accelerator import start_accelerator
from rba.training.batches import Batches
from rba.training.checkpoints import CHECKPOINT_FILE, read_header
from rba.training.data import make_samples, new_classes, open_sources
from rba.training.loop import Trainer
from rba.training.losses.finetune_loss import FinetuneLoss
from rba.training.network import Network
from rba.training.new_model import build_model
from rba.training.objectives import Objective, as_objective
from rba.training.scopes import SCOPES, freeze
from rba.training.settings import FinetuneSettings, RunSettings, TrainSettings
from rba.training.starting_model import open_start
from rba.training.stitching import fit_projections, on_backbone
from rba.training.threshold import fitting_threshold, outlier_scores
from rba.training.validation import make_validator
from rba.utils.files import PathLike, refuse_overwrite
from rba.utils.json_object import JsonObject

# A resumed run may be split another way, and its files may have moved; fingerprints cover those.
FREE_ON_RESUME = (
    "gradient_accumulation",
    "data",
    "ordinary",
    "outliers",
    "model",
    "backbone",
    "validation",
    "recipe",
    "hysteresis",
)

logger = logging.getLogger(__name__)


def train(config: PathLike | None = None, **settings: Any) -> AnomalySegmenter | None:
    """Train a new mask classifier on known classes.

    Args:
        config: A YAML or JSON file of settings.
        **settings: The flags of `rba train`, with underscores. They override the file.

    Returns:
        The trained model, which is also saved in `out`; None after a `preview`.
    """
    chosen = TrainSettings.load(config, **settings)
    _check_before_loading(chosen)
    sources = open_sources(chosen)
    accelerator = start_accelerator(chosen, needs_grid_sample=chosen.architecture != "light")
    torch.manual_seed(chosen.seed)
    bundle = build_model(
        chosen.backbone,
        new_classes(sources, chosen),
        architecture=chosen.architecture,
        backbone_layers=chosen.backbone_layers,
        queries=chosen.queries,
        decoder_layers=chosen.decoder_layers,
        width=chosen.width,
        options=chosen.architecture_options,
    )
    _set_resolution(bundle, chosen)
    samples = make_samples(sources, chosen, bundle)
    return _fit(bundle, samples, None, chosen, accelerator)


def finetune(config: PathLike | None = None, **settings: Any) -> AnomalySegmenter | None:
    """Teach a mask classifier to reject outliers.

    Args:
        config: A YAML or JSON file of settings.
        **settings: The flags of `rba finetune`, with underscores. They override the file. Here `model`
            may be a model or a segmenter in memory, which is copied; `data` a `datasets.Dataset`;
            and `objective` an `Objective`.

    Returns:
        The fine-tuned model, which is also saved in `out`; None after a `preview`.
    """
    chosen = FinetuneSettings.load(config, **settings)
    as_objective(chosen.objective, chosen.alpha)  # Report a typo before the model and the data load.
    _check_before_loading(chosen)
    sources = open_sources(chosen)
    bundle, chosen = open_start(config, settings)
    is_deformable = any("Deformable" in type(each).__name__ for each in bundle.model.modules())
    accelerator = start_accelerator(chosen, is_deformable and chosen.scope not in ("heads", "decoder"))
    objective = as_objective(chosen.objective, chosen.alpha)
    if chosen.heads_only and bundle.name is None:
        raise RbaError("heads_only needs a base model that can be loaded by name. Save the model first.")
    _set_resolution(bundle, chosen)
    bundle.hysteresis = bundle.hysteresis if chosen.hysteresis is None else chosen.hysteresis
    moved = on_backbone(bundle, chosen.backbone) if chosen.backbone else None
    samples = make_samples(sources, chosen, bundle)
    return _fit(moved or bundle, samples, objective, chosen, accelerator, bundle if moved else None)


def _set_resolution(bundle: Bundle, settings: TrainSettings | FinetuneSettings) -> None:
    sizes = {"max_pixels": settings.max_pixels, "min_pixels": settings.min_pixels}
    given: dict[str, Any] = {name: value for name, value in sizes.items() if value is not None}
    bundle.preprocessing = replace(bundle.preprocessing, **given)
    if settings.second_look is not None:
        bundle.second_look = settings.second_look


def _check_before_loading(settings: RunSettings) -> None:
    settings.require_inputs()
    SCOPES[settings.scope]  # Report a typo before the model and the data load.
    if settings.preview is not None:
        refuse_overwrite(settings.preview, settings.overwrite)
    elif not Path(str(settings.out), CHECKPOINT_FILE).is_file():
        refuse_to_replace_model(Path(str(settings.out)), settings.overwrite)


def _should_resume(checkpoint: Path, run: JsonObject, overwrite: bool) -> bool:
    if not checkpoint.is_file():
        return False
    earlier = read_header(checkpoint)["run"]
    changed = [name for name, value in earlier.items() if run.get(name) != value]
    if changed and not overwrite:
        raise RbaError(
            f"{checkpoint} belongs to a run with other settings ({', '.join(changed)}). "
            "Repeat those to resume, choose another --out, or pass --overwrite."
        )
    return not changed


def _network(bundle: Bundle, samples: Samples, objective: Objective | None, settings: RunSettings) -> Network:
    model = bundle.model.eval()
    if model.dtype != torch.float32:
        model.float()
    example = None
    if objective is not None and type(objective).prepare is not Objective.prepare:
        torch.manual_seed(settings.seed)
        example = bundle.preprocessing.normalise(torch.from_numpy(samples[0][0])[None])
    criterion = FinetuneLoss(
        model,
        objective,
        outlier_weight=getattr(settings, "outlier_weight", 0),
        mask_loss=settings.mask_loss,
        matching=settings.matching,
        inlier_weight=settings.inlier_weight,
        common_vote_weight=settings.common_vote_weight,
        example=example,
    )
    freeze(model, settings.scope)
    if settings.scope == "all" and named_backbone(model.config):
        name_backbone(model.config, None, None)  # The changed backbone must be saved.
    network = Network(model, criterion, has_labels=bool(samples.sets))
    own = [*model.parameters(), *(objective.parameters() if objective is not None else ())]
    training, total = (sum(p.numel() for p in group) for group in (network.trainable().values(), own))
    logger.info("Training %s of %s parameters (%.3f%%).", f"{training:,}", f"{total:,}", 100 * training / total)
    return network


def _fit(
    bundle: Bundle,
    samples: Samples,
    objective: Objective | None,
    settings: RunSettings,
    accelerator: Accelerator,
    moved_from: Bundle | None = None,
) -> AnomalySegmenter | None:
    """`moved_from` is the starting model, if `bundle` is its head on another backbone."""
    logger.info("Following the recipe %s. --print-config shows all its settings.", settings.recipe)
    if settings.preview is not None:
        if accelerator.is_main_process:
            write_preview(samples, class_names_of(bundle.model), Path(settings.preview))
            logger.info("The samples are in %s. Leave out --preview to train.", settings.preview)
        return None
    if settings.decoders_only and not named_backbone(bundle.model.config):
        raise RbaError("--decoders-only needs a model that rba trains on a backbone from the Hub. Drop it.")
    out = Path(str(settings.out))
    run = {name: value for name, value in settings.describe().items() if name not in FREE_ON_RESUME}
    run |= {"data": samples.fingerprint, "model": weights_fingerprint((moved_from or bundle).model)}
    run["new_backbone"] = moved_from and fingerprint(bundle.model.backbone.state_dict())
    resume = _should_resume(out / CHECKPOINT_FILE, run, settings.overwrite)
    if moved_from is not None:
        fit_projections(bundle, moved_from, samples, settings, accelerator)
    network = _network(bundle, samples, objective, settings)
    # What was measured or fitted on the old weights no longer holds.
    trained = replace(bundle, name=None, revision=None, subfolder=None, base=bundle.origin, heads_only=False, card=None)
    trained.thresholds, trained.scorer_states, trained.results = {}, {}, []
    trained.training, trained.license = [*bundle.training, settings.describe()], settings.license
    own_scorer = objective.scorer() if objective is not None else None
    if own_scorer is not None or bundle.scorer in bundle.scorer_states:
        trained.scorer = scorer_name(own_scorer) if own_scorer else "rba"
    validate = make_validator(settings, trained, own_scorer, accelerator.device)
    calibrating = objective is not None and bool(settings.ordinary)
    earlier = bundle.thresholds.get(trained.scorer) if calibrating and own_scorer is None else None
    before = None if earlier is None else outlier_scores(trained, None, samples, accelerator.device)

    trainer = Trainer(network, settings, accelerator)
    if len(accelerator.log_with) < len(settings.log_with):
        raise RbaError(f"A tracker of {', '.join(settings.log_with)} is not installed. Install it with pip.")
    accelerator.init_trackers("rba", {name: str(value) for name, value in settings.describe().items()})
    progress = trainer.run(
        Batches(samples, bundle, settings, accelerator), out / CHECKPOINT_FILE, run, resume, validate
    )

    if weights_fingerprint(bundle.model) == run["model"]:
        accelerator.wait_for_everyone()
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
        raise RbaError(
            "The run changed no tensor, so nothing was saved. Check --learning-rate, --keep-start and --scope."
        )
    if objective is not None and not progress.met_outliers:
        logger.warning("No sample held an outlier, so none was learnt. Raise --paste-probability or --steps.")
    trained.results = [progress.best["result"]] if progress.best else []
    bundle.model.eval().requires_grad_(True)
    segmenter = AnomalySegmenter(trained, scorer=own_scorer, device=accelerator.device)
    if calibrating:
        after = outlier_scores(trained, own_scorer, samples, accelerator.device)
        if (threshold := fitting_threshold(after, before, earlier)) is not None:
            segmenter.threshold = threshold
            logger.info("The threshold is %.4f.", threshold)
    if accelerator.is_main_process:
        _publish(segmenter, out, settings)
    accelerator.wait_for_everyone()
    for tracker in accelerator.trackers:
        tracker.finish()
    trained.name = str(out.resolve())
    return segmenter


def _publish(segmenter: AnomalySegmenter, out: Path, settings: RunSettings) -> None:
    heads_only, decoders_only = getattr(settings, "heads_only", False), settings.decoders_only
    segmenter.save_pretrained(out, heads_only=heads_only, decoders_only=decoders_only, overwrite=True)
    (out / CHECKPOINT_FILE).unlink()
    if settings.push_to_hub:
        segmenter.push_to_hub(
            settings.push_to_hub, private=settings.private or None, heads_only=heads_only, decoders_only=decoders_only
        )
