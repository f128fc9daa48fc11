"""One segmenter in each of the processes that share a job."""

from collections.abc import Callable

from rba.inference.runtime.devices import AUTO
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.utils.files import PathLike


def segmenter_for_all(model: PathLike | None, **settings: object) -> AnomalySegmenter:
    """On each process's own device. With `auto`, the first measures while the others rest, and decides for all."""
    processes = Processes.current()
    load: Callable[..., AnomalySegmenter] = AnomalySegmenter.from_pretrained
    settings["device"] = settings.get("device") or processes.device
    if settings.get("precision") != AUTO:
        return load(model, **settings)
    first = load(model, **settings) if processes.is_first else None
    settings["precision"] = processes.gather(first and first.precision)[0]
    return first or load(model, **settings)
