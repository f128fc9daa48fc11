"""Stock Swin-B Mask2Former in the engines that a user might try instead of rba."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from common import swin_b
from torch import Tensor

from rba.inference.export import export_module
from rba.models.networks.preprocessing import Preprocessing

# They hold several times the memory of the others, so they cannot all stay loaded.
GRAPH_ENGINES = ("onnxruntime", "openvino")
# Both engines and OpenVINO's quantiser would report their use to their makers.
os.environ.update(ORT_DISABLE_TELEMETRY="1", OPENVINO_TELEMETRY_OPTOUT="1", NNCF_CI="1")


class Logits(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.model = swin_b()

    def forward(self, pixel_values: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.model(pixel_values=pixel_values)
        return outputs.class_queries_logits, outputs.masks_queries_logits


def pixel_values(images: Sequence[np.ndarray], device: str = "cpu") -> Tensor:
    preprocessing = Preprocessing()
    padded = preprocessing.input_sizes(images[0].shape[:2], 1)[1]
    return preprocessing.normalise(torch.from_numpy(np.stack(images)).to(device), padded).contiguous()


def _graph(engine: str, precision: str, folder: Path) -> Path:
    if precision != "int8":
        return folder / "stock.onnx"
    return folder / ("int8.onnx" if engine == "onnxruntime" else "int8.xml")


def write_graph(engine: str, precision: str, image: np.ndarray, folder: Path) -> None:
    """Each engine quantises by its own tool. OpenVINO's needs data, and gets the very photo that is timed."""
    stock, graph = _graph(engine, "float32", folder), _graph(engine, precision, folder)
    if not stock.exists():
        export_module(Logits(), pixel_values([image]), stock, ["pixel_values"], ["classes", "masks"])
    if graph.exists():
        return
    if engine == "onnxruntime":
        import onnx
        from onnxruntime.quantization import quantize_dynamic

        model = onnx.load(stock)
        model.graph.ClearField("value_info")  # The tool transposes weights, and trips over their old shapes.
        can_overflow = not any(flag in Path("/proc/cpuinfo").read_text() for flag in ("avx512_vnni", "avx_vnni"))
        quantize_dynamic(model, graph, op_types_to_quantize=["MatMul"], per_channel=True, reduce_range=can_overflow)
    else:
        import nncf
        import openvino

        model, data = openvino.Core().read_model(stock), nncf.Dataset([pixel_values([image]).numpy()])
        quantised = nncf.quantize(model, data, model_type=nncf.ModelType.TRANSFORMER, subset_size=1)
        openvino.save_model(quantised, graph, compress_to_fp16=False)


def stock_network(engine: str, precision: str, folder: Path, device: str) -> Callable[[Tensor], Sequence[Tensor]]:
    """From pixel values to class and mask logits. In torch, the precision is left to the caller's autocast."""
    graph = _graph(engine, precision, folder)
    if engine == "onnxruntime":
        import onnxruntime

        session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        return lambda pixels: list(map(torch.from_numpy, session.run(None, {"pixel_values": pixels.numpy()})))
    if engine == "openvino":
        import openvino

        hints = {
            "PERFORMANCE_HINT": "LATENCY",
            "INFERENCE_PRECISION_HINT": "bf16" if precision == "bfloat16" else "f32",
        }
        compiled = openvino.Core().compile_model(graph, "CPU", hints)
        return lambda pixels: list(map(torch.from_numpy, compiled(pixels.numpy()).to_tuple()))
    network = Logits().to(device)
    return torch.compile(network) if engine == "compile" else network
