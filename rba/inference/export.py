"""One ONNX graph from image to maps."""

import contextlib
import io
import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from rba.errors import RbaError, first_line, import_extra
from rba.inference.resizing import resizer
from rba.inference.segmenter import AnomalySegmenter, runnable_copy
from rba.inference.views import View, plan_views
from rba.models.networks.preprocessing import model_inputs
from rba.scoring import Votes
from rba.utils.files import atomic_path


class ImageToMaps(nn.Module):
    def __init__(self, segmenter: AnomalySegmenter, size: tuple[int, int]) -> None:
        super().__init__()
        self.preprocessing, self.scorer = segmenter.bundle.preprocessing, segmenter.scorer
        self.view, *others = plan_views(size, self.preprocessing)
        if others:
            raise RbaError(f"This model would need sliding windows at {size}. Export at {self.preprocessing.window}.")
        self.look = segmenter.plan_second_look(size)
        cpu, tile = torch.device("cpu"), self.look.tiles[0] if self.look else self.view
        self.resize, self.resize_tile = (
            resizer.__wrapped__(each.size, each.content, cpu) for each in (self.view, tile)
        )
        self.network = runnable_copy(segmenter.model, cpu)

    def _votes(self, images: Tensor, view: View) -> Votes:
        pixel_values = self.preprocessing.normalise(images, view.padded)
        outputs = self.network(**model_inputs(self.network, pixel_values.contiguous()))
        return Votes.from_outputs(outputs, view.size, view.padded_size)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        votes = self._votes(self.resize(image.int())[None], self.view)
        scores, labels = self.scorer.score(votes)[0], votes.logits[0].argmax(0).int()
        if self.look is None:
            return scores, labels
        band = self.look.band(labels)
        rows = image.int().index_select(0, band)
        tiles = torch.stack([self.resize_tile(rows[:, tile.columns]) for tile in self.look.tiles])
        closer = self.scorer.score(self._votes(tiles, self.look.tiles[0]))
        return scores.index_put((band,), self.look.merge(scores, closer.unbind(), labels, band)), labels


def export_module(module: nn.Module, example: Tensor, path: Path, inputs: list[str], outputs: list[str]) -> None:
    import_extra("onnxscript", "onnx", "Exporting")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with torch.no_grad(), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                module.eval(), (example,), input_names=inputs, output_names=outputs, dynamo=True, verbose=False
            )
    except torch.onnx.OnnxExporterError as error:
        reason = first_line(error.__cause__ or error)
        raise RbaError(f"torch cannot export this model and scorer ({reason}). Try the scorer 'rba'.") from error
    assert program is not None
    for node in program.model.graph:  # These hold stack traces, with paths on the user's machine.
        node.metadata_props.clear()
    with atomic_path(path) as scratch:
        program.save(scratch, external_data=False)


def export_onnx(segmenter: AnomalySegmenter, path: Path, size: tuple[int, int]) -> None:
    """The graph takes `image`, H×W×3 `uint8` of exactly `size`, and gives `anomaly` and `labels`, H×W."""
    example = torch.zeros(*size, 3, dtype=torch.uint8)
    export_module(ImageToMaps(segmenter, size), example, path, ["image"], ["anomaly", "labels"])
