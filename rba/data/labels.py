"""The values that decoding gives, beside those of a finished label map."""

from collections.abc import Iterable

from rba.utils.label_values import VOID

Colour = tuple[int, int, int]

UNANNOTATED = -2  # Outside every shape, or transparent.
FIRST_COLOUR = 1 << 24  # From here on, a colour that no class list names.
VOID_VALUES = (VOID, -1, 65535)  # All bits set, at any depth.


def value_of_colour(colour: Colour) -> int:
    red, green, blue = colour
    return red if red == green == blue else FIRST_COLOUR | red << 16 | green << 8 | blue


def spell(value: int) -> str:
    """A value as the flags take it."""
    if value == UNANNOTATED:
        return "background"
    return f"#{value - FIRST_COLOUR:06x}" if FIRST_COLOUR <= value < 2 * FIRST_COLOUR else str(value)


def spell_all(values: Iterable[int], most: int = 10) -> str:
    ordered = sorted(values)
    return f"[{', '.join([*map(spell, ordered[:most]), *['…'] * (len(ordered) > most)])}]"
