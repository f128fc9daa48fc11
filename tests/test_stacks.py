"""Older and newer versions of torch and `transformers`."""

import json
import os
import sys
from pathlib import Path

import pytest
from builders import mask2former, python

from rba import AnomalySegmenter, RbaError

OTHER = os.environ.get("RBA_OTHER_PYTHON")


@pytest.mark.slow
@pytest.mark.skipif(not OTHER, reason="RBA_OTHER_PYTHON does not name a second environment")
@pytest.mark.parametrize("order", [1, -1], ids=["from here", "to here"])
def test_what_one_stack_stored_opens_on_the_other(order, tmp_path):
    script = Path(__file__).with_name("stacks.py")
    for executable, action in zip((sys.executable, OTHER)[::order], ("write", "read"), strict=True):
        python(script, action, tmp_path, executable=executable)
    assert (tmp_path / "light-run/model.safetensors").is_file()


@pytest.mark.parametrize("part", ["model", "backbone"])
def test_a_model_from_a_newer_transformers_says_so(part, tmp_path):
    mask2former().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (config if part == "model" else config["backbone_config"])["model_type"] = "next_year"
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(RbaError, match=r"^[^\n]*next_year\) needs a newer transformers[^\n]*$"):
        AnomalySegmenter.from_pretrained(tmp_path)
