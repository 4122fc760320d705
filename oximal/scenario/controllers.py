"""The controller of a [simulation]: a name, or a table with its `type` and settings."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import oximal
from oximal.circuits.microgrid import Microgrid
from oximal.control.protocol import Controller
from oximal.errors import DataError
from oximal.scenario.document import Entry

CONTROLLERS = (
    *("Planner", "SelfConsumption", "FilterSplit", "ECMS", "PriceCoordinator"),
    *("TurbineRule", "TurbineECMS", "TurbineMPCECMS"),
)
# A cluster is reached from Python only, so that a file cannot open a connection.
_NOT_IN_FILES = ("grid", "client", "timeout")
_PLAIN: dict[str, Callable[[Entry], Any]] = {
    **dict.fromkeys(("turbine", "battery", "supercapacitor"), Entry.text),
    **dict.fromkeys(("smoothing", "every", "horizon", "time_constant"), Entry.duration),
    **dict.fromkeys(("factor", "gain", "load_gain"), lambda entry: entry.quantity("")),
    **dict.fromkeys(("threshold", "tolerance"), lambda entry: entry.quantity("W")),
    "band": lambda entry: tuple(each.quantity("fraction") for each in entry.items()),
    "factors": lambda entry: tuple(each.quantity("") for each in entry.items()),
    "max_iterations": Entry.whole,
}


def read_controller(
    entry: Entry, readers: dict[str, Callable[[Entry], Any]]
) -> str | Callable[[Microgrid], Controller]:
    """ "Planner", or what makes the controller of a grid. `readers` are for the settings that name other things."""
    stated = isinstance(entry.value, dict)
    name = (entry.table(needed=["type"])["type"] if stated else entry).choice(CONTROLLERS)
    if name == "Planner":
        if stated:
            entry.table(["type"])  # its settings are in [planner]
        return name
    cls = getattr(oximal, name)
    own = {key: each for key, each in inspect.signature(cls).parameters.items() if key not in _NOT_IN_FILES}
    needed = [key for key, each in own.items() if each.default is each.empty]
    if needed and not stated:
        raise DataError(f'{entry.path} needs settings. Write {{ type = "{name}", {needed[0]} = ... }}.')
    keys = entry.table(["type", *own], needed) if stated else {}
    return partial(cls, **{key: (_PLAIN | readers)[key](each) for key, each in keys.items() if key != "type"})
