"""The reader's options, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from oximal.errors import DataError
from oximal.profiles.reading.quantities import EXAMPLES, PLAIN, Unit, parse_unit
from oximal.profiles.reading.zones import Zone

_CHOICES: dict[str, tuple[Any, ...]] = {
    "stamps": ("start", "end"),
    "dayfirst": (True, False),
    "cumulative": (True, False),
    "gaps": ("zero", "hold", "interpolate"),
    "duplicates": ("first", "last", "mean", "sum"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_profile`, which describes them."""

    column: str | int | None
    unit: Unit | None
    tz: Zone | None
    stamps: str | None
    year: int | None = None
    dayfirst: bool | None = None
    cumulative: bool | None = None
    gaps: str | None = None
    duplicates: str | None = None
    where: Mapping[str, Any] | None = None
    time: str | int | None = None
    sheet: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is not None and (hasattr(value, "ndim") and value.ndim or value not in choices):
                raise DataError(f"{name} is {value!r}. Give {' or '.join(map(repr, choices))}.")
        if not isinstance(self.where, Mapping | None):
            raise DataError(f"where is {self.where!r}. Give columns and their values, as in {{'Register': 'Import'}}.")
        for key in self.column, self.time, *(self.where or ()):
            if not (isinstance(key, str | None) or _is_whole(key)):
                raise DataError(f"{key!r} does not name a column. Give one name, or one position counted from 0.")
        if not isinstance(self.sheet, str | None):
            raise DataError(f"sheet is {self.sheet!r}. Give the name of a sheet.")
        check_year(self.year)


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_year(year: int | None) -> None:
    if year is not None and not (_is_whole(year) and 1900 <= year <= 2200):
        raise DataError(f"year is {year!r}. Give a whole number from 1900 to 2200.")


def as_unit(text: str | None) -> Unit | None:
    if text is None:
        return None
    unit = (PLAIN if text == "1" else parse_unit(text)) if isinstance(text, str) else None
    if unit is None:
        raise DataError(f"unit is {text!r}, which is not a known unit. Give text such as {EXAMPLES}.")
    return unit
