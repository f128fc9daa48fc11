"""What the values of a label map mean."""

from typing import NamedTuple

# In anomaly labels.
INLIER, ANOMALY, VOID = 0, 1, 255

# Training masks hold class ids, VOID and these two.
ORDINARY = 253  # Not an outlier, but of no particular class.
OUTLIER = 254


class MaskValues(NamedTuple):
    """How the masks that a model was trained on are numbered, by its image processor.

    Attributes:
        first_id: The value of the model's first class: 1 with `do_reduce_labels`.
        void: The processor's `ignore_index`.
    """

    first_id: int = 0
    void: int = VOID


PLAIN_MASKS = MaskValues()
