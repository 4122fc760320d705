"""The [plan], [planner], [savings] and [simulation] tables, as arguments for the functions of those names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from oximal.circuits.dae.system import Dae, suggest_quantity
from oximal.errors import DataError
from oximal.scenario.controllers import read_controller
from oximal.scenario.document import Entry
from oximal.scenario.objects import Objects
from oximal.scenario.profiles import Profiles
from oximal.solving.free_end import Free

_SOLVING = ("step", "tolerance", "time_limit", "options")
KEYS = {
    "plan": ("start", "end", "guess", *_SOLVING),
    "planner": ("horizon", "end", "extend", "forecasters", "scenarios", "shared", "triggers", "nowcast", *_SOLVING),
    "savings": ("start", "end", "every", *_SOLVING),
    "simulation": ("controller", "actual", "start", "end", "every", "plant", "step", "noise", "seed"),
}
# IPOPT has other options that load a library or write a file, which data must not be able to do.
_IPOPT: dict[str, Callable[[Entry], Any]] = {
    **dict.fromkeys(("max_iter", "acceptable_iter", "print_level"), Entry.whole),
    **dict.fromkeys(("tol", "acceptable_tol", "constr_viol_tol", "mu_init"), lambda entry: entry.quantity("")),
    "mu_strategy": lambda entry: entry.choice(("adaptive", "monotone")),
}


def unit_of(dae: Dae, name: str, place: str, *, inputs_only: bool = False) -> str:
    """The unit of an input, or of any other quantity that can be measured."""
    units = {**({} if inputs_only else dae.units), **{given.name: given.unit for given in dae.inputs}}
    if name not in units:
        noun = "input" if inputs_only else "quantity"
        raise DataError(f"{place}: there is no {noun} {name!r}. {suggest_quantity(name, units)}")
    return units[name]


class Settings:
    """Reads settings that name the inputs and quantities of `dae`."""

    def __init__(self, profiles: Profiles, objects: Objects, dae: Dae) -> None:
        self._profiles, self._objects, self._dae = profiles, objects, dae

    def read(self, section: str, entry: Entry) -> dict[str, Any]:
        """A section's arguments, but for the plant, which is a grid of its own."""
        readers: dict[str, Callable[[Entry], Any]] = {
            "start": self._time,
            "end": self._end if section == "plan" else self._time,
            **dict.fromkeys(("horizon", "extend", "shared", "every", "time_limit"), Entry.duration),
            **dict.fromkeys(("triggers", "noise"), self._sizes),
            "step": Entry.duration if section in ("simulation", "savings") else _steps,
            "tolerance": lambda each: each.quantity("fraction"),
            "options": lambda each: {key: _IPOPT[key](option) for key, option in each.table(_IPOPT).items()},
            "nowcast": Entry.flag,
            "seed": Entry.whole,
            "controller": self._controller,
            "actual": self._inputs,
            "guess": self._guess,
            "forecasters": self._forecasters,
            "scenarios": lambda each: [self._scenario(one) for one in each.tables()],
        }
        return {key: readers[key](each) for key, each in entry.table(KEYS[section]).items() if key != "plant"}

    def _forecasters(self, entry: Entry) -> dict[str, Any]:
        return {name: self._objects.forecaster(each) for name, each in entry.named().items()}

    def _controller(self, entry: Entry) -> Any:
        readers: dict[str, Callable[[Entry], Any]] = {
            "step": _steps,
            "forecaster": self._objects.forecaster,
            "forecasters": self._forecasters,
            "online": lambda table: {name: self._profiles.value(each, "") for name, each in table.table().items()},
        }
        return read_controller(entry, readers)

    def _time(self, entry: Entry) -> Any:
        return self._profiles.time(entry)

    def _end(self, entry: Entry) -> Any:
        if not isinstance(entry.value, dict):
            return self._time(entry)
        keys = entry.table(["type", "min", "max"], ["type", "min", "max"])
        keys["type"].choice(["Free"])
        return Free(self._time(keys["min"]), self._time(keys["max"]))

    def _guess(self, entry: Entry) -> dict[str, Any]:
        return {n: self._profiles.value(each, unit_of(self._dae, n, entry.path)) for n, each in entry.named().items()}

    def _sizes(self, entry: Entry) -> dict[str, float]:
        return {name: each.quantity(unit_of(self._dae, name, entry.path)) for name, each in entry.named().items()}

    def _inputs(self, entry: Entry) -> dict[str, Any]:
        return {
            name: self._profiles.value(each, unit_of(self._dae, name, entry.path, inputs_only=True))
            for name, each in entry.named().items()
        }

    def _scenario(self, entry: Entry) -> tuple[float, dict[str, Any]]:
        keys = entry.table(["weight", "forecast"], ["weight"])
        return keys["weight"].quantity("fraction"), self._inputs(keys["forecast"]) if "forecast" in keys else {}


def _steps(entry: Entry) -> float | dict[float, float]:
    if not isinstance(entry.value, dict):
        return entry.duration()
    return {Entry(lead, f"A key of {entry.path}").duration(): each.duration() for lead, each in entry.table().items()}
