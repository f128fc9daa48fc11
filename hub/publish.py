"""Publish every model in this folder, with its card, under an account on the Hugging Face Hub.

python hub/publish.py ACCOUNT
"""

import argparse
from pathlib import Path

from rba import AnomalySegmenter


def main(account: str, private: bool = False) -> None:
    for settings in sorted(Path(__file__).parent.glob("*/rba_config.json")):
        folder, repository = settings.parent, f"{account}/{settings.parent.name}"
        segmenter = AnomalySegmenter.from_pretrained(folder, device="cpu", fast=False)
        # A Mask2Former goes up whole, so that plain transformers opens it. Its card then names the repository.
        card = (folder / "README.md").read_text("utf-8")
        segmenter.bundle.card = card.replace(f'"hub/{folder.name}"', f'"{repository}"')
        print(repository, segmenter.push_to_hub(repository, private=private or None))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("account")
    parser.add_argument("--private", action="store_true")
    main(**vars(parser.parse_args()))
