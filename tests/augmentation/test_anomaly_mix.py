import io
import json
import pickle

import numpy as np
import pytest
import torch
from builders import CLASSES, mask2former, photo, scene, zipped
from PIL import Image
from servers import FileServer
from torch.utils.data import DataLoader

from rba import AnomalyMix, RbaError, finetune
from rba.augmentation.outliers.sources import open_outliers


class Pasted(list):
    def __getitem__(self, index):
        return super().__getitem__(index)(*scene())[1]


@pytest.fixture
def mix(coco):
    return AnomalyMix(coco, known=torch.nn.DataParallel(mask2former()), probability=1, min_side=0)


def test_it_gives_new_arrays_in_which_pixels_and_labels_agree(mix):
    image, mask = scene()
    for given in ((image, mask.astype(np.int64)), (Image.fromarray(image), Image.fromarray(mask))):
        pasted, labels = mix(*given)
        assert labels.dtype == np.asarray(given[1]).dtype and (labels == 254).any()
        np.testing.assert_array_equal((pasted != image).any(-1), labels == 254)
        assert all(np.array_equal(*pair) for pair in zip(given, scene(), strict=True))
    assert len(mix.pool.outliers) == 2  # The third photo shows a truck, and the model knows cars.


def test_it_follows_torchs_seed_and_can_be_pickled(mix):
    def draw(transform):
        torch.manual_seed(3)
        return np.stack([transform(*scene())[1] for _ in range(40)])

    assert np.array_equal(draw(mix), draw(pickle.loads(pickle.dumps(mix))))
    mix.probability = 0.25
    assert 3 < (draw(mix) == 254).any((1, 2)).sum() < 18


@pytest.mark.parametrize("persistent", [False, True])
def test_each_worker_and_epoch_gets_other_pastes(mix, persistent):
    def two_epochs():
        torch.manual_seed(0)
        loader = DataLoader(Pasted([mix] * 4), num_workers=2, persistent_workers=persistent)
        return [labels.numpy().tobytes() for _ in range(2) for labels in loader]

    first = two_epochs()
    assert len(set(first)) == 8 and first == two_epochs()


def test_mistakes(mix, coco):
    image, mask = scene()
    for given in ((image / 255, mask), (image.transpose(2, 0, 1), mask), (image, mask[1:]), (image, mask > 0)):
        with pytest.raises(RbaError, match="uint8"):
            mix(*given)
    for known in ("sky", [], None, torch.nn.Linear(1, 1)):
        with pytest.raises(RbaError, match="class names"):
            AnomalyMix(coco, known)


@pytest.fixture
def coco_host(tmp_path, monkeypatch):
    """Twelve photos of cows and trucks, on a server and as a full copy."""
    shape = {"segmentation": [[6, 4, 42, 4, 42, 40, 6, 40]], "area": 1296, "bbox": [6, 4, 36, 36]}
    content = {
        "images": [{"id": n, "file_name": f"{n:012}.jpg", "height": 48, "width": 48} for n in range(12)],
        "categories": [{"id": 0, "name": "truck"}, {"id": 1, "name": "cow"}],
        "annotations": [{"image_id": n, "category_id": int(n % 4 > 0), **shape} for n in range(12)],
    }
    files = {"annotations/instances_train2017.json": json.dumps(content).encode()}
    archive = zipped(files | {"annotations/captions_train2017.json": bytes(20_000)})
    for number in range(12):
        Image.fromarray(photo(number, (48, 48))).save(stored := io.BytesIO(), "JPEG")
        files[f"train2017/{number:012}.jpg"] = stored.getvalue()
    for name, data in files.items():
        (tmp_path / "full" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "full" / name).write_bytes(data)
    served = {f"/{name}": data for name, data in files.items()} | {"/annotations/annotations_trainval2017.zip": archive}
    monkeypatch.chdir(tmp_path)
    with FileServer(served, drops=1) as server:
        monkeypatch.setenv("RBA_COCO_URL", server.url)
        yield server


def photos_asked(server):
    return [path for _, path, _ in server.requests if path.endswith(".jpg")]


@pytest.mark.parametrize("single", [False, True])
def test_only_the_pool_of_coco_is_downloaded(coco_host, single, caplog):
    caplog.set_level("INFO", "rba")
    options = {"size": 3, "seed": 5, "min_side": 0, "single_instances": single}
    pools = [open_outliers(source, CLASSES, **options) for source in ("coco", "full", "coco")]
    assert len(photos_asked(coco_host)) == 3 and coco_host.requests[1][2]  # The archive broke off, and was resumed.
    assert all(words in caplog.text for words in ("253 MB", "3 photos", "non-commercial"))
    downloaded, full = ([each.load().tobytes() for each in [*pool.outliers, *pool.known]] for pool in pools[:2])
    assert downloaded == full and len(photos_asked(coco_host)) == len(full)


def test_a_failed_download_goes_on_where_it_was(coco_host, classes, monkeypatch):
    settings = {"model": mask2former(), "data": classes, "outliers": "coco", "min_outlier_side": 0, "out": "tuned"}
    name = "/train2017/000000000011.jpg"
    good, coco_host.files[name] = coco_host.files[name], b"<html>Log in to this network</html>"
    with pytest.raises(RbaError, match="is no photo"):
        finetune(**settings)
    coco_host.files[name] = good
    finetune(**settings, steps=1, batch_size=1, paste_probability=1)
    assert len(photos_asked(coco_host)) == 10
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    assert len(AnomalyMix("coco", CLASSES, min_side=0).pool.outliers) == 9
