"""Names for interchangeable parts: scorers, objectives, scopes and dataset layouts."""

from collections.abc import Callable
from typing import Generic, TypeVar

from rba.errors import RbaError

Part = TypeVar("Part")
Entry = TypeVar("Entry")


class Registry(dict[str, Part], Generic[Part]):
    """A dictionary that refuses a name twice and lists its names when one is unknown."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def register(self, name: str) -> Callable[[Entry], Entry]:
        """A decorator that adds a part under `name`."""

        def add(part: Entry) -> Entry:
            if name in self:
                raise RbaError(f"The {self.kind} name {name!r} is taken. Choose another.")
            self[name] = part  # type: ignore[assignment]
            return part

        return add

    def name_of(self, instance: object) -> str | None:
        """The name of `instance` or of its exact class, if either is registered."""
        return next((name for name, part in self.items() if part is instance or part is type(instance)), None)

    def __missing__(self, name: str) -> Part:
        raise RbaError(f"Unknown {self.kind} {name!r}. Choose one of: {', '.join(sorted(self))}.")
