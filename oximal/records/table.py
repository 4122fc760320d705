"""A mapping that is read-only and lazy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Table(Mapping[str, T], Generic[T]):
    """A mapping that cannot be changed, and makes each value when it is first asked for."""

    def __init__(self, names: Iterable[str], make: Callable[[str], T]) -> None:
        self._names, self._make = dict.fromkeys(names), make
        self._made: dict[str, T] = {}

    @classmethod
    def of(cls, values: Mapping[str, T]) -> Table[T]:
        table = cls(values, dict(values).__getitem__)
        table._made = dict(values)
        return table

    def made(self, name: str, default: T) -> T:
        """A value if it has been made already."""
        return self._made.get(name, default)

    def __getitem__(self, name: str) -> T:
        if name not in self._made:
            if name not in self._names:
                raise KeyError(name)
            self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table.of, (dict(self),)

    def __repr__(self) -> str:
        return repr(dict(self))
