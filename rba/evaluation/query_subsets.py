"""Running a model with some of its queries removed before the decoder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import nn
from transformers import PreTrainedModel

from rba.models.networks.parts import parts_of


def can_mask_queries(model: PreTrainedModel) -> bool:
    return bool(parts_of(model).queries)


@contextmanager
def only_queries(model: PreTrainedModel, kept: Sequence[int]) -> Iterator[None]:
    tables = {table: table.weight for table in map(model.get_submodule, parts_of(model).queries)}
    count = getattr(model.config, "num_queries", None)
    try:
        for table, weight in tables.items():
            table.weight = nn.Parameter(weight[list(kept)], requires_grad=False)
        model.config.num_queries = len(kept)  # EoMT splits its tokens by this.
        yield
    finally:
        for table, weight in tables.items():
            table.weight = weight
        model.config.num_queries = count
