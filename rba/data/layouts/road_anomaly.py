"""Road Anomaly: `frames/NAME.jpg` and `frames/NAME.labels/labels_semantic.png`."""

from pathlib import Path

from rba.data.discovery import find_files, index_by_name
from rba.data.frames import FrameSet, pair_by_name
from rba.data.labels import ANOMALY, INLIER
from rba.data.layouts.base import ANOMALY_LAYOUTS


@ANOMALY_LAYOUTS.register("road_anomaly")
def road_anomaly(root: Path, split: str | None) -> FrameSet | None:
    folder = root / "frames" if (root / "frames").is_dir() else root
    masks = {path.parent.stem: path for path in folder.glob("[!.]*.labels/labels_semantic.png")}
    if not masks:
        return None
    images = index_by_name(find_files(folder, skip_folder=lambda inner: True), lambda path: path.stem)
    return FrameSet("Road Anomaly", pair_by_name(images, masks), {0: INLIER, 2: ANOMALY}, "0 inlier, 2 anomaly")
