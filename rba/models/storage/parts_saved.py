"""How much of a model is saved. This needs no torch, so that settings are checked at once."""

from typing import Literal

from rba.errors import RbaError

Stored = Literal["whole", "decoders", "heads"]


def stored_part(heads_only: bool, decoders_only: bool) -> Stored:
    if heads_only and decoders_only:
        raise RbaError("A model is saved with --heads-only (heads_only) or --decoders-only, not both. Drop one.")
    return "heads" if heads_only else "decoders" if decoders_only else "whole"
