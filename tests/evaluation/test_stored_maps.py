"""Which of another method's maps belongs to which frame."""

import numpy as np
import pytest
from builders import photo, save

from rba import RbaError, evaluate, load_benchmark


def write_frames(root, *names):
    """Each frame has its anomaly in another column. Returns the perfect maps."""
    masks = {name: (np.arange(8) == column).astype(np.uint8)[None].repeat(4, 0) for column, name in enumerate(names)}
    for name, mask in masks.items():
        save(root / f"images/{name}.png", photo(size=(4, 8)))
        save(root / f"masks/{name}.png", mask)
    return masks


def write_maps(folder, maps):
    for name, scores in maps.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{name}.npy", scores)


def ap(root, split=None, maps="maps"):
    return evaluate(load_benchmark(root / "set", split=split), maps=root / maps).results[maps.split("/")[-1]]["ap"]


@pytest.mark.parametrize("split", [None, "test"])
@pytest.mark.parametrize("place", ["{}", "test/{}", "run/images/test/{}.png"])
def test_complete_maps_are_paired_by_their_folders(split, place, tmp_path):
    masks = write_frames(tmp_path / "set", "test/a/1", "test/b/1", "test/b/2")
    write_maps(tmp_path / "maps", {place.format(name.removeprefix("test/")): mask for name, mask in masks.items()})
    assert ap(tmp_path, split) == 1


def test_maps_of_other_splits_are_passed_over(tmp_path):
    write_maps(tmp_path / "maps", write_frames(tmp_path / "set", "train/1", "val/1"))
    assert ap(tmp_path) == ap(tmp_path, "train") == 1
    with pytest.raises(RbaError, match="no map for the frame 1"):
        ap(tmp_path, maps="maps/train")
    (tmp_path / "maps/val/1.npy").unlink()
    with pytest.raises(RbaError, match="no map for the frame 1"):
        ap(tmp_path)


@pytest.mark.parametrize(
    ("frames", "maps", "message"),
    [
        (["a/1", "b/1"], ["a/1"], "no map for the frame b/1"),
        (["a/1", "b/2"], ["a/1", "a/2"], "no map for the frame b/2"),
        (["1", "a/1"], ["a/1"], "no map for the frame 1"),
        (["1", "a/1"], ["1"], "map of two frames"),
        (["a/1", "b/1"], ["1"], "map of two frames, a/1 and b/1"),
        (["1"], ["x/1", "y/1"], "could both be"),
    ],
)
def test_no_frame_gets_anothers_map(frames, maps, message, tmp_path):
    write_frames(tmp_path / "set", *frames)
    write_maps(tmp_path / "maps", dict.fromkeys(maps, np.zeros((4, 8))))
    with pytest.raises(RbaError, match=message):
        ap(tmp_path)
