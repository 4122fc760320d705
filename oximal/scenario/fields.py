"""The classes that a scenario can name, and what each of their fields takes.

Keys, defaults and the kinds of value that a field takes all come from the class. A new class needs only the units
of its numbers in `circuits/field_units.py`, and a test says which are missing.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator

import oximal

# The units of a curve's argument and value.
CURVES = {"cost": ("W", "/s"), "energy_value": ("fraction", "/J"), "part_load": ("fraction", ""), "loss": ("W", "W")}
# These are in the unit of the quantity beside them.
LIKE_QUANTITY = ("value", "min", "max", "target")
_PUBLIC: list[str] = vars(oximal)["__all__"]
FORECASTERS = ("Yesterday", "Trend", "Blend", "Noisy")


def fields_of(cls: type) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(cls) if field.init}


def is_needed(field: dataclasses.Field) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def accepts(field: dataclasses.Field) -> set[str]:
    """The names in a field's annotation, such as {"float", "Size", "None"}."""
    return set(re.findall(r"\w+", str(field.type)))


def public_class(name: str) -> type | None:
    """The public dataclass of this name. Nothing else can be made from a file."""
    found = getattr(oximal, name) if name in _PUBLIC and name[0].isupper() else None
    return found if isinstance(found, type) and dataclasses.is_dataclass(found) else None


def public_classes(wanted: Callable[[type], bool]) -> Iterator[type]:
    return (cls for name in _PUBLIC if (cls := public_class(name)) and wanted(cls))


def under(base: type) -> Callable[[type], bool]:
    """A test for the classes that derive from `base`."""
    return lambda cls: issubclass(cls, base) and cls is not base
