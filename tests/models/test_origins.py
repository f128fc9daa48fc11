"""A model that `transformers` loaded gets the scorer and threshold that were saved with those very weights."""

import socket

import pytest
import transformers as hf
from builders import mask2former, photo
from servers import point_hub_at

from rba import AnomalySegmenter, register_with_transformers

load = hf.AutoModelForUniversalSegmentation.from_pretrained
PLACES = [({}, "rba", -1), ({"revision": "old"}, "energy", -2), ({"subfolder": "inner"}, "entropy", -3)]


@pytest.fixture
def pushed(hub):
    for place, scorer, threshold in PLACES:
        AnomalySegmenter(mask2former(), scorer, threshold=threshold).push_to_hub("me/model", private=True, **place)
    return hub


def settings(segmenter):
    result = segmenter(photo())
    return result.scorer, result.threshold


def test_the_pipeline_follows_revision_subfolder_and_token(pushed, monkeypatch):
    register_with_transformers()
    monkeypatch.delenv("HF_TOKEN")
    for place, *expected in [*PLACES, ({"model_kwargs": {"subfolder": "inner"}}, "entropy", -3)]:
        pipeline = hf.pipeline("anomaly-segmentation", "me/model", token=pushed.TOKEN, max_pixels=2000, **place)
        assert list(settings(pipeline.segmenter)) == expected
        assert pipeline.segmenter.bundle.preprocessing.max_pixels == 2000


def test_a_loaded_model_finds_its_revision_and_subfolder(pushed, caplog):
    models = [load("me/model", **place) for place, *_ in PLACES]
    assert [settings(AnomalySegmenter(model)) for model in models] == [place[1:] for place in PLACES]
    assert not [record for record in caplog.records if record.name.startswith("rba")]


def test_a_local_subfolder(tmp_path):
    AnomalySegmenter(mask2former(), threshold=-1).save_pretrained(tmp_path)
    AnomalySegmenter(mask2former(), "energy", threshold=-2).save_pretrained(tmp_path / "inner")
    assert settings(AnomalySegmenter(load(tmp_path, subfolder="inner"))) == ("energy", -2)


def test_settings_that_cannot_be_fetched_are_missed_aloud(pushed, monkeypatch, caplog):
    model = load("me/model", revision="old")
    monkeypatch.delenv("HF_TOKEN")
    assert settings(AnomalySegmenter(model)) == ("rba", None)
    assert "me/model" in caplog.text and "threshold" in caplog.text


def test_offline_nothing_is_retried(pushed, monkeypatch, caplog):
    model = load("me/model", revision="old")
    AnomalySegmenter(model)
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("it waited for the Hub"))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        point_hub_at(f"http://127.0.0.1:{closed.getsockname()[1]}", monkeypatch)
        assert settings(AnomalySegmenter(model)) == ("energy", -2)
