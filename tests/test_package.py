import ast
import re
from pathlib import Path

import pytest
from builders import photo, python, save

import rba as package
from rba.cli import COMMANDS

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("scoring", "metrics", "data", "models.networks", "models.fast", "models.storage"),
    *("inference", "evaluation", "reports", "scanning", "searching", "training", "cli"),
]


def test_help_imports_nothing_heavy():
    script = (
        "import sys, rba.cli as c\n"
        "for name in ([], *([each] for each in c.COMMANDS)): c.cli.main([*name, '--help'], standalone_mode=False)\n"
        "assert not {'torch', 'numpy', 'transformers'} & sys.modules.keys()"
    )
    assert python("-c", script).stdout.count("Usage:") == 1 + len(COMMANDS)


@pytest.mark.slow
def test_a_name_that_the_output_cannot_spell_is_escaped(model_folder, tmp_path):
    save(tmp_path / "牛.png", photo())
    arguments = "score", tmp_path / "牛.png", "--model", model_folder, "--out", tmp_path / "牛"
    assert "\\u725b" in python("-m", "rba", *arguments, PYTHONIOENCODING="cp1252").stdout


def test_metrics_need_no_torch():
    python("-c", "import sys, rba; rba.PixelMetrics(); assert 'torch' not in sys.modules")


def test_imports_point_up_the_layers():
    for position, layer in enumerate(LAYERS):
        for path in (ROOT / "rba" / layer.replace(".", "/")).rglob("*.py"):
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            below = tuple(f"rba.{name}." for name in LAYERS[position + 1 :])
            assert not [module for module in modules if f"{module}.".startswith(below)], path


def test_every_public_name_has_a_docstring():
    assert all(getattr(package, name).__doc__ for name in package.__all__)


def test_lower_bounds_are_the_tested_versions():
    pins = set((ROOT / ".ci/lower-bounds.txt").read_text().replace("_", "-").split())
    pins |= set(re.findall(r"\w+==[\d.]+", (ROOT / ".ci/oldest").read_text()))
    declared = (ROOT / "pyproject.toml").read_text().split("[project]")[1].replace("_", "-")
    assert {f"{name}=={version}" for name, version in re.findall(r'"([\w-]+)>=([\d.]+)"', declared)} <= pins


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("score absent.jpg --out o", "no file or folder absent.jpg"),
        ("score a.png --out o --model nope", "rba-small"),
        ("score a.png --out o --scorer nope", "energy"),
        ("score a.png --out a.png --model MODEL", "is a file"),
        ("score a.png --out o --model MODEL --region lava", "sky, road, car"),
        ("score a.png --out o --model .", "no config.json"),
        ("score a.png", "--out"),
        ("evaluate absent", "road-anomaly"),
        ("evaluate .", "images/"),
        ("finetune --out o", "--data"),
        ("train --config absent.yaml", "no file"),
        ("convert a.png --out o", "checkpoint"),
        ("scroe", "No such command"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, rba, model_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "a.png", photo())
    status, output, errors = rba(*(model_folder if word == "MODEL" else word for word in arguments.split()))
    assert status != 0 and output == "" and errors.count("\n") == 1 and message in errors
