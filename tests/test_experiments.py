import json
from pathlib import Path

import numpy as np
import pytest
import transformers as hf
from builders import dinov2

from experiments import running
from experiments.__main__ import main
from experiments.study import Study
from experiments.tables import beyond_noise

RECIPES = sorted((Path(__file__).parents[1] / "experiments").glob("*.yaml"))


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.name)
def test_the_recipes_vary_all_that_the_paper_does(recipe):
    titles = {table.title for table in Study.load(recipe, "data", "coco").tables()}
    assert {"objective", "scope", "alpha", "paste_probability", "steps", "backbone, fine-tuned"} < titles


def test_an_interrupted_study_goes_on_and_repeats_nothing(classes, coco, anomalies, tmp_path, monkeypatch):
    hf.Dinov2Model(dinov2()).save_pretrained(tmp_path / "backbone")
    recipe = {
        "seeds": [0, 1],
        "shared": {"steps": 1, "batch_size": 1, "mask_loss": "dense"},
        "train": {"backbone": str(tmp_path / "backbone"), "width": 32, "queries": 4},
        "finetune": {"paste": "instances", "paste_probability": 1, "min_outlier_side": 0},
        "measure": {"split": None, "class_frames": 2, "longest_side": 64},
        "scorers": ["max_logit"],
        "vary_finetune": {"objective": ["rba", "kl"]},
        "vary_train": {},
    }
    (tmp_path / "recipe.json").write_text(json.dumps(recipe))
    sets = "--data", classes, "--outliers", coco, "--benchmark", anomalies
    arguments = list(map(str, (tmp_path / "recipe.json", *sets, "--out", tmp_path / "runs")))
    started, finetune = [], running.finetune

    def interrupted_once(**settings):
        started.append(settings["out"])
        if len(started) == 2:
            raise KeyboardInterrupt
        finetune(**settings)

    monkeypatch.setattr(running, "finetune", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        main(arguments)
    main(arguments)
    assert (len(started), len(set(started))) == (5, 4)
    rows = [line for line in (tmp_path / "runs/tables.md").read_text().splitlines() if "±" in line]
    assert [row.split("|")[1].strip() for row in rows] == ["max_logit", "max_logit", "rba", "kl"]


def test_noise_is_judged_seed_by_seed():
    base = np.array([50.0, 60.0, 70.0])
    assert beyond_noise(base + np.array([1.0, 1.1, 0.9]), base)
    assert not beyond_noise(base + np.array([9.0, -1.0, 4.0]), base)
    assert not beyond_noise(base, base)
