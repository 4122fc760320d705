"""Tables as the library's objects: components, objectives, constraints, forecasters, sizes and curves."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any
from unicodedata import normalize

from oximal.circuits.dae.component import Component
from oximal.circuits.dae.system import Dae, suggest_quantity
from oximal.circuits.dae.values import Curve, Size
from oximal.circuits.field_units import unit_of
from oximal.errors import DataError, ModelError
from oximal.problems.constraints import Constraint, Limit, Soft, Total, integral_unit
from oximal.problems.expressions import Expression, quantity
from oximal.problems.objectives import Objective
from oximal.scenario import fields, quantities
from oximal.scenario.document import Entry
from oximal.scenario.profiles import Profiles


class Objects:
    """Makes objects of tables. `names` are the components', and `dae` is their grid's, once there is one."""

    def __init__(self, profiles: Profiles, names: Collection[str], dae: Dae | None = None) -> None:
        self._profiles, self._names, self._dae = profiles, names, dae

    def component(self, name: str, entry: Entry) -> Component:
        return self._make(entry, fields.under(Component), name=name)

    def objective(self, entry: Entry) -> Objective:
        made, keys = self._make(entry, fields.under(Objective), "weight"), entry.table()
        return made * keys["weight"].quantity("money") if "weight" in keys else made

    def constraint(self, entry: Entry) -> Constraint:
        return self._make(entry, fields.under(Constraint))

    def forecaster(self, entry: Entry) -> Any:
        return self._make(entry, lambda cls: cls.__name__ in fields.FORECASTERS)

    def _make(self, entry: Entry, wanted: Callable[[type], bool], *extra: str, **values: Any) -> Any:
        cls = _class(entry, wanted)
        own = {name: field for name, field in fields.fields_of(cls).items() if name not in values}
        keys = entry.table(["type", *own, *extra], [name for name, field in own.items() if fields.is_needed(field)])
        for name, field in own.items():
            if name in keys:
                values[name] = self._field(cls, field, keys, values)
        with entry.blamed():
            return cls(**values)

    def _field(self, cls: type, field: dataclasses.Field, keys: Mapping[str, Entry], made: Mapping[str, Any]) -> Any:
        entry, takes = keys[field.name], fields.accepts(field)
        value, unit = entry.value, unit_of(cls, field.name, keys)
        typed = isinstance(value, dict) and "type" in value
        # TOML has no null. Where the value names a component, "none" might be that name.
        if value == "none" and "None" in takes and not ("str" in takes and field.default is None):
            return None
        if "Expression" in takes:
            return self._expression(entry)
        if "quantity" in made and field.name in fields.LIKE_QUANTITY:
            unit = self._unit(keys["quantity"])
            unit = integral_unit(unit) if cls is Total else unit
        if cls is Soft and field.name == "price":
            return self._soft_price(entry, made["limit"], keys["limit"])
        if "Constraint" in takes and isinstance(value, dict):
            return self.constraint(entry)
        if "Forecaster" in takes:
            return self.forecaster(entry)
        if "str" in takes and (unit is None or self._is_name(entry)):
            return self._name(entry.text())
        if "Time" in takes:
            return self._profiles.time(entry)
        if "Duration" in takes and "Sequence" not in takes:
            return (
                "month"
                if isinstance(value, str) and re.fullmatch("(1 ?)?month", value.strip())
                else entry.quantity("s")
            )
        if takes <= {"bool", "None"}:
            return entry.flag()
        if takes <= {"int", "None"}:
            return entry.whole()
        if typed or unit is None:
            return self._nested(entry, field.name, takes, unit or "")
        if "Sequence" in takes:
            return _rows(entry, unit.split(", "))
        return self._profiles.value(entry, unit) if "ProfileLike" in takes else _plain(entry, unit)

    def _name(self, text: str) -> str:
        """A component's name, however its accents are encoded; any other text as it is."""
        alike = (name for name in self._names if normalize("NFC", name) == normalize("NFC", text))
        return text if text in self._names or text.isascii() else next(alike, text)

    def _is_name(self, entry: Entry) -> bool:
        """Whether a field that takes a bus or a value has been given a bus."""
        return isinstance(entry.value, str) and (entry.value in self._names or not entry.value.strip()[:1].isdigit())

    def _nested(self, entry: Entry, name: str, takes: set[str], unit: str) -> Any:
        takes = takes | {"Curve"} if name in fields.CURVES and "Callable" in takes else takes
        if not any(map(fields.public_class, takes)):
            raise entry.wrong(f"It takes no table with a type. Give {quantities.kind(unit)}.")
        cls = _class(entry, lambda cls: any(base.__name__ in takes for base in cls.__mro__))
        if cls is Curve:
            return _curve(entry, *fields.CURVES[name])
        if cls is Size:
            keys = entry.table(["type", *fields.fields_of(Size)])
            sizes = {k: e.quantity(f"/{unit}" if k == "cost" else unit) for k, e in keys.items() if k != "type"}
            with entry.blamed():
                return Size(**sizes)
        return self._make(entry, lambda other: other is cls)

    def _unit(self, entry: Entry) -> str:
        """The unit of a named quantity, or of a weighted sum of them."""
        known = self._dae.units if self._dae else {}
        names = list(entry.named()) if isinstance(entry.value, dict) else [entry.text()]
        for name in names:
            if name not in known:
                raise ModelError(f"{entry.path}: there is no quantity {name!r}. {suggest_quantity(name, known)}")
        if len({known[name] for name in names}) != 1:
            raise entry.wrong('Give quantities of one kind with their weights, as in { "a.power" = 1, "b.power" = 1 }.')
        return known[names[0]]

    def _expression(self, entry: Entry) -> str | Expression:
        self._unit(entry)
        if isinstance(entry.value, str):
            return entry.value
        first, *rest = (quantity(name) * weight.quantity("") for name, weight in entry.named().items())
        return sum(rest, first)

    def _soft_price(self, entry: Entry, limit: str | Constraint, stated: Entry) -> float:
        if isinstance(limit, str):
            limits = {b.name: b for b in (self._dae.limits if self._dae else ()) if b.named}
            if limit not in limits:
                raise stated.wrong(f"The grid has no such limit. {suggest_quantity(limit, limits)}")
            unit, lasting = limits[limit].unit, limits[limit].when == "always"
        else:
            unit = self._unit(stated.table(needed=["quantity"])["quantity"])
            unit, lasting = integral_unit(unit) if isinstance(limit, Total) else unit, isinstance(limit, Limit)
        if unit in ("", "fraction"):
            return entry.quantity("/s" if lasting else "money")
        return entry.quantity("/J" if unit == "W" and lasting else f"/{unit}/s" if lasting else f"/{unit}")


def _class(entry: Entry, wanted: Callable[[type], bool]) -> type:
    named = entry.table().get("type")
    cls = fields.public_class(named.text()) if named else None
    if cls is None or not wanted(cls):
        choices = {cls.__name__: cls for cls in fields.public_classes(wanted)}
        if named is None:
            raise DataError(f"{entry.path} lacks 'type'. Choose from {', '.join(map(repr, choices))}.")
        return choices[named.choice(choices)]
    return cls


def _plain(entry: Entry, unit: str) -> float:
    """One value, for a field whose own unit may not be SI."""
    return entry.quantity(unit) / (quantities.measure(unit) or quantities.Measure()).scale


def _rows(entry: Entry, units: list[str]) -> list[tuple[float, ...]]:
    rows = []
    for row in entry.items():
        if not isinstance(row.value, list) or len(row.value) != len(units):
            raise row.wrong(f"Give a list of {' and '.join(map(quantities.kind, units))}.")
        rows.append(tuple(each.quantity(unit) for each, unit in zip(row.items(), units, strict=True)))
    return rows


def _curve(entry: Entry, argument: str, value: str) -> Curve:
    if "coefficients" in entry.value:
        terms = entry.table(["type", "coefficients"])["coefficients"].items()
        units = [f"{value}/{argument}^{k}" if k and argument != "fraction" else value for k in range(len(terms))]
        coefficients = [term.quantity(unit) for term, unit in zip(terms, units, strict=True)]
        with entry.blamed():
            return Curve(*coefficients)
    keys = entry.table(["type", "coefficients", "points", "degree"], ["points"])
    points: Any = _rows(keys["points"], [argument, value])
    degree = {"degree": keys["degree"].whole()} if "degree" in keys else {}
    with entry.blamed():
        return Curve.fit(points, **degree)
