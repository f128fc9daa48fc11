"""The docs' examples and the notebooks run, in a folder of generated stand-ins."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from builders import as_detectron2, dinov2, mask2former, one_level, photo, resnet, save, serialised, write_clip, zipped
from huggingface_hub import constants
from servers import FileServer
from transformers import Dinov2Model

from rba.scoring import SCORERS
from rba.training.objectives import OBJECTIVES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```(python|bash)\n(.*?)```", re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


@pytest.fixture
def workplace(tmp_path, monkeypatch, classes, anomalies, coco):
    folders = {"my-data": classes, "camvid": classes, "road-anomaly": anomalies, "photos": anomalies / "images"}
    tmp_path = tmp_path / "work"
    for place in (tmp_path, tmp_path.parent):  # The notebooks lie one folder below the repository's root.
        shutil.copytree(ROOT / "hub", place / "hub", ignore=shutil.ignore_patterns("rba-small*"))
    for name, source in folders.items():
        shutil.copytree(source, tmp_path / name)
    shutil.copytree(coco, tmp_path / "coco")
    annotations = tmp_path / "coco/annotations/instances_train2017.json"
    # The default settings want COCO photos of 480 pixels and more.
    content = json.loads(re.sub(r'"(height|width)": 48', r'"\1": 480', annotations.read_text()))
    polygons = [each for each in content["annotations"] if isinstance(each["segmentation"], list)]
    annotations.write_text(json.dumps(content | {"annotations": polygons}))
    for number in range(3):
        save(tmp_path / f"coco/train2017/{number}.jpg", photo(size=(480, 480)))
    save(tmp_path / "street.jpg", photo())
    write_clip(tmp_path / "drive.mp4")
    mask2former(backbone_config=resnet(), decoder_layers=2, encoder_layers=1).save_pretrained(tmp_path / "my-model")
    Dinov2Model(dinov2()).save_pretrained(tmp_path / "tiny")
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "checkpoint/model_final.pth").write_bytes(serialised(as_detectron2(one_level())))
    monkeypatch.chdir(tmp_path)
    registered = [(registry, set(registry)) for registry in (SCORERS, OBJECTIVES)]
    archive = zipped({"model_final.pth": (tmp_path / "checkpoint/model_final.pth").read_bytes()})
    with FileServer({"/swin_b_1dl_rba_ood_coco.zip": archive}) as server:
        monkeypatch.setenv("RBA_RELEASE_URL", server.url)
        yield tmp_path
    for registry, names in registered:
        for name in set(registry) - names:
            del registry[name]


@pytest.fixture
def hub_with_backbone(request, default_segmenter):
    """The local Hub, for a user who has downloaded DINOv2 before."""
    downloaded = Path(constants.HF_HUB_CACHE, "models--facebook--dinov2-small")
    request.getfixturevalue("hub")
    shutil.copytree(downloaded, Path(constants.HF_HUB_CACHE, downloaded.name), symlinks=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, workplace, rba, request):
    if "you/" in page.read_text():
        request.getfixturevalue("hub_with_backbone")
    names = {"model": mask2former(), "pixel_values": torch.randn(1, 3, 64, 96)}  # The README starts from a user's own.
    for language, code in BLOCK.findall(
        page.read_text().replace("--backbone facebook/dinov2-small", "--backbone tiny")
    ):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for _, *arguments in map(shlex.split, code.splitlines()):
            brief = ["--steps", 1, "--batch-size", 2] * (arguments[0] in ("train", "finetune"))
            status, _, errors = rba(*arguments, *brief)
            assert status == 0, errors


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks(path, workplace, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
