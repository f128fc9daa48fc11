from dataclasses import fields

import pytest
import yaml
from builders import eomt, mask2former

from rba.cli import COMMANDS, cli
from rba.training.recipes import read_recipe
from rba.training.settings import FinetuneSettings, TrainSettings

CAMERA = {"recipe": "camera", "steps": 200, "objective": "likelihood", "inlier_weight": 12.0, "cache_samples": 400}


def printed(rba, *arguments):
    status, output, errors = rba(*arguments, "--print-config")
    assert status == 0, errors
    return yaml.safe_load(output)


@pytest.mark.parametrize(("settings", "name"), [(FinetuneSettings, "paper"), (TrainSettings, "light")])
def test_the_default_recipes_say_what_the_defaults_are(settings, name):
    assert settings(**read_recipe(name)) == settings()


@pytest.mark.parametrize(
    ("model", "flags", "expected"),
    [
        (None, [], {"recipe": "paper", "steps": 2000, "objective": "rba", "scope": "heads"}),
        (None, ["--ordinary", "a"], CAMERA | {"scope": "decoders", "keep_start": 0.2, "crop": [308, 504]}),
        (None, ["--recipe", "camera", "--heads-only"], CAMERA | {"scope": "heads"}),
        (None, ["--ordinary", "a", "--recipe", "paper"], {"steps": 2000, "inlier_weight": 1.0, "paste": "photos"}),
        (mask2former, ["--ordinary", "a", "--steps", 7], CAMERA | {"scope": "heads", "steps": 7}),
        (eomt, ["--ordinary", "a"], CAMERA | {"steps": 100, "cache_samples": 0}),
    ],
)
def test_printed_settings_are_whole_and_can_be_given_back(model, flags, expected, rba, model_folder, tmp_path):
    if model:
        model().save_pretrained(model_folder := tmp_path / "model")
    settings = printed(rba, "finetune", "--model", model_folder, *flags)
    assert settings.items() >= expected.items() and list(settings) == [each.name for each in fields(FinetuneSettings)]
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(settings))
    assert printed(rba, "finetune", "--config", tmp_path / "run.yaml") == settings


def test_the_papers_closed_set_schedule(rba):
    settings = printed(rba, "train", "--recipe", "closed-set", "--batch-size", 4)
    assert settings.items() >= {"steps": 90000, "scope": "all", "architecture": "one_level", "batch_size": 4}.items()
    assert "paper" in rba("finetune", "--recipe", "closed-set")[2]


def test_a_run_names_its_recipe(rba, model_folder, classes, coco, tmp_path):
    inputs = "--model", model_folder, "--data", classes, "--outliers", coco, "--min-outlier-side", 0
    assert "the recipe paper" in rba("finetune", *inputs, "--preview", tmp_path / "a.png")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_an_example_that_parses(name, rba):
    text, command = rba(name, "--help")[1], cli.get_command(None, name)
    assert text.index(f"rba {name}", text.index("Example:")) < text.index(":\n  -")
    command.make_context(name, command.example.split()[2:])
    assert set(command.main_options) <= {each.name for each in command.params}
    assert all(text.count(f"\n  {each.opts[0]} ") == 1 for each in command.params if each.opts[0].startswith("--"))
    if name in ("train", "finetune"):
        assert text.partition("Other options:")[2].split()[0] == "-h," and "[required]" in text
        assert ("[paper: 2000; camera: 200]" if name == "finetune" else "closed-set: 90000") in " ".join(text.split())
