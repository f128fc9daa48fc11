"""Road Anomaly: `frames/NAME.jpg` and `frames/NAME.labels/labels_semantic.png`."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.pairing.names import index_by_name, pair_by_name
from rba.data.pairing.splits import WHOLE
from rba.media.discovery import files_in
from rba.utils.label_values import ANOMALY, INLIER


def _read(folder: Path, masks: dict[str, Path]) -> FrameSet:
    images = index_by_name(files_in(folder), lambda path: path.stem)
    return FrameSet("Road Anomaly", pair_by_name(images, masks), {0: INLIER, 2: ANOMALY}, "0 inlier, 2 anomaly")


@layout("road_anomaly", "anomalies")
def road_anomaly(root: Path) -> Splits:
    folder = root / "frames" if (root / "frames").is_dir() else root
    if masks := {path.parent.stem: path for path in folder.glob("[!.]*.labels/labels_semantic.png")}:
        yield WHOLE, partial(_read, folder, masks)
