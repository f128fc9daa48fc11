"""From an image to an anomaly map."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from PIL import Image
from transformers import PreTrainedModel

from rba.data.images import load_image
from rba.data.prefetch import prefetch
from rba.errors import RbaError
from rba.files import PathLike
from rba.inference.devices import PRECISIONS, autocast, choose_device, choose_precision
from rba.inference.maps import Maps, blend_views, read_features, read_votes
from rba.inference.regions import ground_ids, road_ids
from rba.inference.result import Result
from rba.inference.second_look import SecondLook, gains_from_second_look
from rba.inference.views import View, plan_views
from rba.json_object import JsonObject
from rba.models.fast import speed_up
from rba.models.networks.parts import class_names_of, not_a_mask_classifier, weights_fingerprint
from rba.models.networks.preprocessing import model_inputs
from rba.models.networks.weight_sharing import weight_sharing_copy
from rba.models.storage.bundle import Bundle
from rba.models.storage.hub import HubOptions
from rba.models.storage.in_memory import bundle_in_memory
from rba.models.storage.loading import load_bundle
from rba.models.storage.saving import push_bundle, save_bundle, stored_part
from rba.onednn import fast_paths_allowed
from rba.scoring import SCORERS, Scorer, ScorerLike, Votes, as_scorer, scorer_name
from rba.scoring.votes import MaskOutputs, output_field

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, ProcessorMixin

# With fast paths, queries are dropped while they add no more than this to the sum of a pixel's logits.
IDLE_QUERY_TOLERANCE = 1e-5

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | torch.Tensor


def runnable_copy(model: PreTrainedModel, device: torch.device) -> PreTrainedModel:
    """The model in `float32` and evaluation mode, without a change to the original."""
    network = weight_sharing_copy(model).float().to(device).eval()  # MPS refuses a `float64` tensor.
    if model.config.model_type == "oneformer":  # Its text encoder serves training only.
        network.model.is_training = False
    return network


class AnomalySegmenter:
    """Finds the pixels of an image that none of a mask classifier's classes accepts.

    Args:
        model: A `transformers` mask classifier. It is left as it is: the segmenter runs a copy of its
            modules. Make a new segmenter after you change its weights.
        scorer: A name, a `Scorer` or a `function(outputs, size)`. The default is the model's own, or RbA.
        precision: `"float32"`, `"bfloat16"`, or on a GPU `"float16"`. Scoring is always in `float32`.
        device: The default is CUDA, then MPS, then the CPU.
        max_pixels: Larger images are scaled down to this area for the model. Maps keep the image's size.
        threshold: The score above which a pixel is unknown. The default is the calibrated one.
        flip: Average with the mirrored image.
        scales: Average over these scales of the image.
        second_look: Where an image was scaled down, score the far road again in tiles at its own
            resolution. The default is the model's own choice, or else no.
        processor: The model's image processor, for its normalisation. The default is the one saved
            beside the model, or else ImageNet's.
        fast: Use the fast paths. `RBA_FAST=0` in the environment turns them off too.
    """

    def __init__(
        self,
        model: "PreTrainedModel | Bundle",
        scorer: ScorerLike | None = None,
        *,
        precision: str | torch.dtype = "float32",
        device: str | torch.device | None = None,
        max_pixels: int | None = None,
        threshold: float | None = None,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        second_look: bool | None = None,
        processor: "BaseImageProcessor | ProcessorMixin | None" = None,
        fast: bool = True,
    ) -> None:
        self.bundle = model if isinstance(model, Bundle) else bundle_in_memory(model, processor)
        if max_pixels is not None:
            self.bundle.preprocessing = replace(self.bundle.preprocessing, max_pixels=max_pixels)
        if second_look is not None:
            self.bundle.second_look = second_look
        if not scales or not all(0 < scale <= 4 for scale in scales):
            raise RbaError(f"scales must lie above 0 and up to 4, not {list(scales)}.")
        self.scorer = self.resolve_scorer(self.bundle.scorer if scorer is None else scorer)
        if threshold is not None:
            self.threshold = threshold
        self.flip, self.scales = flip, tuple(scales)
        self.device = choose_device(device)
        self.precision = choose_precision(precision, self.device)
        self.fast = fast and fast_paths_allowed()
        self.network = runnable_copy(self.model, self.device)
        if self.fast and self.device.type == "cpu":
            self.network = speed_up(self.network, PRECISIONS[self.precision])

    @classmethod
    def from_pretrained(
        cls,
        name_or_path: PathLike | None = None,
        *,
        revision: str | None = None,
        subfolder: str | None = None,
        token: str | bool | None = None,
        cache_dir: PathLike | None = None,
        local_files_only: bool = False,
        base_model: PathLike | None = None,
        **options: Any,
    ) -> "AnomalySegmenter":
        """Load a model.

        Args:
            name_or_path: `rba-small-2` (the default), `rba-small`, one of the paper's models such as
                `rba-swin-b-coco`, a Hub name, a folder, or a detectron2 `model_final.pth`, its folder or its zip.
            revision: A branch, tag or commit on the Hub.
            subfolder: The model's folder within the repository.
            token: A Hub token.
            cache_dir: Where downloads are kept.
            local_files_only: Never use the network.
            base_model: For a model saved as heads alone, where its base is now.
            **options: The arguments of `AnomalySegmenter`.
        """
        if isinstance(options.get("scorer"), str):
            SCORERS[options["scorer"]]  # Report a typo before a long download.
        hub = HubOptions(revision, subfolder, token, cache_dir, local_files_only)
        return cls(load_bundle(name_or_path, hub, base_model), **options)

    @property
    def model(self) -> PreTrainedModel:
        """The `transformers` model."""
        return self.bundle.model

    @property
    def class_names(self) -> list[str]:
        """The known classes, in the order of `Result.labels`."""
        return class_names_of(self.model)

    @property
    def second_look(self) -> bool:
        """Whether the far road gets a second look. It is saved with the model."""
        return self.bundle.second_look

    @property
    def threshold(self) -> float | None:
        """The threshold for the present scorer, or None if there is none. It is saved with the model."""
        return self.bundle.thresholds.get(scorer_name(self.scorer))

    @threshold.setter
    def threshold(self, value: float) -> None:
        if not np.isfinite(value):
            raise RbaError(f"The threshold must be a finite number, not {value}.")
        self.bundle.thresholds[scorer_name(self.scorer)] = float(value)

    def resolve_scorer(self, scorer: ScorerLike) -> Scorer:
        """The scorer, with what it has learned for this model if that was saved."""
        resolved = as_scorer(scorer)
        state = self.bundle.scorer_states.get(scorer_name(resolved))
        if state and not resolved.state_dict():
            resolved.load_state_dict(state)
        return resolved

    @overload
    def __call__(self, images: ImageLike) -> Result: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(self, images: Sequence[ImageLike]) -> list[Result]: ...
    def __call__(self, images: ImageLike | Sequence[ImageLike]) -> Result | list[Result]:
        """Score a path, URL, PIL image, array or tensor. A list gives a list, each image scored on its own."""
        return list(self.stream(images)) if isinstance(images, list | tuple) else self.score_pixels(load_image(images))

    def stream(self, images: Iterable[ImageLike]) -> Iterator[Result]:
        """Score images one by one in constant memory, decoding the next while the model runs."""
        return map(self.score_pixels, prefetch(load_image, images))

    def score_pixels(self, image: np.ndarray) -> Result:
        """Score an image that is known to be H×W×3 `uint8`."""
        maps = self.maps(image, [self.scorer])
        score_range = self.scorer.score_range(len(self.class_names))
        name = scorer_name(self.scorer)
        return Result(
            maps.scores[0].numpy(),
            maps.labels.numpy(),
            image,
            self.class_names,
            name,
            score_range,
            self.threshold,
            self.second_look,
        )

    @torch.no_grad()
    def maps(self, image: np.ndarray, scorers: Sequence[Scorer], scale: float | None = None) -> Maps:
        """Several scorers' maps for an H×W×3 `uint8` image, from shared forward passes.

        With `scale`, the model takes just one look, at that scale.
        """
        size, preprocessing = (image.shape[0], image.shape[1]), self.bundle.preprocessing
        looks = (self.scales, self.flip) if scale is None else ([scale / preprocessing.scale_for(size)], False)
        views = plan_views(size, preprocessing, *looks)
        prune = self.fast and all(scorer.pointwise for scorer in scorers)

        def votes_for(pixels: np.ndarray, view: View) -> Votes:
            votes = Votes.from_outputs(self.forward(pixels, view), view.size, view.padded_size)
            return votes.without_idle_queries(IDLE_QUERY_TOLERANCE) if prune else votes

        if len(views) == 1:
            votes = votes_for(image, views[0])
            maps = replace(read_votes(votes, scorers), features=read_features(votes, views[0]))
            del votes
        else:
            maps = blend_views(size, ((view, votes_for(image, view)) for view in views), scorers)
        if scorers and scale is None and (look := self.plan_second_look(size)):
            band = look.band(maps.labels)
            closer = [read_votes(votes_for(image[band.numpy()], tile), scorers).scores for tile in look.tiles]
            for scores, tiles in zip(maps.scores, zip(*closer, strict=True), strict=True):
                scores[band] = look.merge(scores, tiles, maps.labels, band)
        return maps

    def plan_second_look(self, size: tuple[int, int]) -> SecondLook | None:
        """None if it is off, or if the first look already shows an image of this size well."""
        if not (self.second_look and gains_from_second_look(size, self.bundle.preprocessing)):
            return None
        names = self.class_names
        return SecondLook(size, self.bundle.preprocessing, ground_ids(names), road_ids(names), self.flip)

    @torch.no_grad()
    def forward(self, image: np.ndarray, view: View) -> MaskOutputs:
        """The model's own output for one view of an image."""
        pixel_values = self.bundle.preprocessing.normalise(view.pixels(image).to(self.device), view.padded)
        with autocast(self.device, self.precision):
            outputs = self.network(**model_inputs(self.model, pixel_values))
        if output_field(outputs, "class_queries_logits") is None:
            raise not_a_mask_classifier(type(self.model).__name__)
        return outputs

    def describe(self) -> JsonObject:
        """The model and every setting that shapes its maps, as JSON."""
        return {
            "model": self.bundle.name or type(self.model).__name__,
            "revision": self.bundle.revision,
            "weights": weights_fingerprint(self.model),
            "preprocessing": json.loads(json.dumps(asdict(self.bundle.preprocessing))),
            "precision": self.precision,
            "flip": self.flip,
            "scales": list(self.scales),
            "second_look": self.second_look,
        }

    def _to_save(self, license: str | None) -> Bundle:
        name = scorer_name(self.scorer)
        if name not in SCORERS:
            raise RbaError(f"The scorer {name} has no name to be saved under. Add @rba.register_scorer to it.")
        states = self.bundle.scorer_states | ({name: state} if (state := self.scorer.state_dict()) else {})
        bundle = replace(self.bundle, scorer=name, scorer_states=states)
        return replace(bundle, license=license, card=None) if license else bundle

    def save_pretrained(
        self,
        folder: PathLike,
        *,
        heads_only: bool = False,
        decoders_only: bool = False,
        license: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Save the weights, scorer, preprocessing, thresholds and a model card.

        Args:
            folder: Where to.
            heads_only: Store the class layer and mask MLP alone, with the name of their base model.
            decoders_only: Leave out a frozen backbone that `rba train` took from the Hub, and store its name.
            license: The licence's identifier for the card, such as `apache-2.0`.
            overwrite: Replace a model that is already there.
        """
        save_bundle(
            self._to_save(license), Path(folder), part=stored_part(heads_only, decoders_only), overwrite=overwrite
        )

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        revision: str | None = None,
        subfolder: str | None = None,
        token: str | bool | None = None,
        commit_message: str = "Upload an anomaly segmentation model",
        heads_only: bool = False,
        decoders_only: bool = False,
        license: str | None = None,
    ) -> str:
        """Upload what `save_pretrained` writes, creating the repository and branch if need be.

        Returns:
            The id of the new commit, which `from_pretrained` takes as `revision`.
        """
        hub = HubOptions(revision, subfolder, token)
        bundle, part = self._to_save(license), stored_part(heads_only, decoders_only)
        return push_bundle(bundle, repo_id, hub, private=private, part=part, message=commit_message)
