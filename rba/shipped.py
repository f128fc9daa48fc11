"""The models that come with the package. Each name stands for the same weights for good."""

from pathlib import Path

# Newest first. Each was the default in its time.
DEFAULT_MODELS = ("rba-small-3", "rba-small-2", "rba-small")
DEFAULT_MODEL = DEFAULT_MODELS[0]
SHIPPED_MODELS = (*DEFAULT_MODELS, "rba-base")


def shipped_folder(name: str) -> Path:
    """Inside the package when installed from a wheel; under `hub/` in a checkout."""
    package = Path(__file__).parent
    return package / "models" / name if (package / "models" / name).is_dir() else package.parent / "hub" / name
