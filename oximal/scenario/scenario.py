"""Scenario: a grid, what to ask of it, and the settings, read from a TOML file."""

from __future__ import annotations

import datetime
import functools
import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oximal.circuits.dae.system import Dae
from oximal.circuits.field_units import unit_of
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.planner.planner import Planner
from oximal.control.plant.simulation import simulate
from oximal.control.protocol import Controller
from oximal.errors import DataError, ModelError
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.profiles.clock import Time, is_number
from oximal.profiles.feeds.feed import Feed
from oximal.profiles.feeds.providers import PROVIDERS
from oximal.profiles.profile import Profile
from oximal.profiles.reading.zones import as_zone
from oximal.profiles.spans import check_covers, common_span
from oximal.results.result import Plan, Run
from oximal.results.savings import Savings
from oximal.scenario.controllers import read_controller
from oximal.scenario.document import Entry, read_document
from oximal.scenario.feeds import Fetch
from oximal.scenario.objects import Objects
from oximal.scenario.placeholders import with_placeholders
from oximal.scenario.profiles import Profiles
from oximal.scenario.settings import KEYS, Settings
from oximal.scenario.wording import reword
from oximal.solving.free_end import Free
from oximal.solving.planning import plan
from oximal.solving.settings import read_tolerance
from oximal.studies.savings.study import savings


@dataclass(frozen=True)
class Origins:
    """What a service needs in order to read a scenario's data again: the entry and unit of each input, and [live]."""

    profiles: Profiles
    inputs: Mapping[str, tuple[Entry, str]]
    live: Entry


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scenario file describes. Keywords given to its methods take the place of the file's settings.

    Attributes:
        files: the scenario file, and the data files that it reads.
    """

    grid: Microgrid
    objective: Objective
    constraints: tuple[Constraint, ...]
    files: tuple[Path, ...]
    _settings: Mapping[str, Mapping[str, Any]] = field(repr=False)
    _zone: datetime.tzinfo | None = field(repr=False)
    _repeating: frozenset[Time] = field(repr=False)
    _origins: Origins = field(repr=False)

    def plan(self, **settings: Any) -> Plan:
        """`oximal.plan`, with the settings of [plan]."""
        settings = {**self._settings.get("plan", {}), **settings}
        self._span("plan", settings)
        return plan(self.grid, self.objective, **{"constraints": self.constraints, **settings})

    def planner(self, **settings: Any) -> Planner:
        """A new `Planner`, with the settings of [planner]."""
        settings = {"constraints": self.constraints, **self._settings.get("planner", {}), **settings}
        if settings.get("horizon") is None and settings.get("end") is None and not self._has_ends(self._inputs()):
            raise DataError("No data ends, so the planner does not know how far to look. Give [planner] a horizon.")
        return Planner(self.grid, self.objective, **settings)

    def simulate(self, **settings: Any) -> Run:
        """`oximal.simulate`, with the settings of [simulation]."""
        settings = {**self._settings.get("simulation", {}), **settings}
        self._span("simulation", settings)
        return simulate(self._controller(settings.pop("controller", "Planner")), **settings)

    def savings(self, vary: Mapping[str, Any], **settings: Any) -> Savings:
        """`oximal.savings`, with the settings of [savings], or else of [plan]. Replans are as in [planner]."""
        section = "savings" if "savings" in self._settings else "plan"
        own = {key: value for key, value in self._settings.get(section, {}).items() if key != "guess"}
        settings = {"constraints": self.constraints, "planner": self._settings.get("planner"), **own, **settings}
        self._span(section, settings)
        return savings(self.grid, self.objective, vary, **settings)

    def _controller(self, given: Any) -> Controller:
        if isinstance(given, str) and (given := read_controller(Entry(given, "controller"), {})) == "Planner":
            return self.planner()
        return given(self.grid) if isinstance(given, functools.partial) else given

    @functools.cached_property
    def _dae(self) -> Dae:
        return formulate(self.grid, self.objective, self.constraints).dae

    def _inputs(self) -> dict[str, Profile]:
        return self._dae.profiles()

    def _has_ends(self, profiles: Mapping[str, Profile]) -> bool:
        return any(not p.endless and p.end not in self._repeating for p in profiles.values())

    def _span(self, section: str, settings: Mapping[str, Any]) -> tuple[str, str]:
        """The start and end of a plan or a simulation, if all data covers them."""
        start, end, profiles = settings.get("start"), settings.get("end"), self._inputs()
        end = end.max if isinstance(end, Free) else end
        if section == "simulation":
            profiles = dae_of(settings.get("plant") or self.grid).profiles(settings.get("actual"))
        if not self._has_ends(profiles):
            # Where a daily profile happens to begin is no place to count from.
            elapsed = any(map(is_number, (start, end))) and not all(map(is_number, self._repeating))
            if end is None or (start is None and self._repeating) or elapsed:
                how = ", as time stamps" if elapsed else ""
                raise DataError(f"No data ends, so the span is unknown. Give [{section}] start and end{how}.")
        try:
            clock, profiles, first, last = common_span(profiles, start, end)
            for name, profile in profiles.items():
                check_covers(name, profile, first, last)
        except DataError as error:
            hint = "`oximal check` shows what each profile covers, and its key `shift` or `year` moves it."
            hint += " A feed takes a `start` and an `end`." * any(
                PROVIDERS.keys() & p.sources for p in profiles.values()
            )
            raise DataError(f"{self.files[0]}, [{section}]: {reword(str(error))} {hint}") from None
        return clock.show(first), clock.show(last)


def read_scenario(path: str | os.PathLike[str], *, now: Time = None) -> Scenario:
    """A scenario file's `grid`, `objective` and `constraints`, ready to `plan()`, `simulate()` or make a `planner()`.

    The file is data: reading it runs none of it. Its feeds are fetched. Daily profiles are laid out from the
    earliest time that it names until 400 days after the latest, or after today. `now` is one more time for
    them to cover, and the present for times such as "tomorrow".

    Raises:
        DataError, ModelError: with the file, the key, the cause and the remedy.
    """
    return load_scenario(path, now)


def load_scenario(
    path: str | os.PathLike[str], now: Time, fetch: Fetch = Feed.needed, cache: Path | None = None
) -> Scenario:
    """`read_scenario`, with a say in how feeds are fetched and where they are kept."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is of type {type(path).__name__}. Give the name of a scenario file.")
    document = read_document(Path(path))
    try:
        return _scenario(document, Path(path), now, fetch, cache)
    except (DataError, ModelError) as error:
        raise type(error)(f"{path}: {reword(str(error))}") from None
    except RecursionError:
        raise DataError(f"{path} nests its tables too deeply. Flatten them.") from None


def _scenario(document: Entry, path: Path, now: Time, fetch: Fetch, cache: Path | None) -> Scenario:
    top = document.table(
        ["format", "tz", "currency", "components", "placeholders", "live", "objectives", "constraints", *KEYS],
        ["components", "objectives"],
    )
    zone = as_zone(top["tz"].text()) if "tz" in top else None
    if now is not None:
        now = Entry(f"{now} s" if isinstance(now, int | float) else now, "now").time(zone)
    tables, stand_ins = with_placeholders(top["components"].table(), top.get("placeholders"))
    profiles = Profiles(document, path.parent, zone, now, stand_ins, fetch, cache)
    objects, currency = Objects(profiles, tables), top["currency"].text() if "currency" in top else ""
    grid = Microgrid((objects.component(name, entry) for name, entry in tables.items()), currency=currency)

    objects = Objects(profiles, tables, dae_of(grid))
    terms = [objects.objective(entry) for entry in top["objectives"].tables()]
    if not terms:
        raise DataError('objectives is empty. Give at least one, such as { type = "Cost" }.')
    objective = functools.reduce(operator.add, terms)
    constraints = tuple(map(objects.constraint, top["constraints"].tables())) if "constraints" in top else ()

    reader = Settings(profiles, objects, formulate(grid, objective, constraints).dae)
    settings = {section: reader.read(section, top[section]) for section in KEYS if section in top}
    if "simulation" in top and (changes := top["simulation"].table().get("plant")):
        settings["simulation"]["plant"] = _plant(grid, tables, changes, objects)
    files = tuple(dict.fromkeys([path, *profiles.files]))
    origins = Origins(profiles, _profile_entries(grid, tables), top.get("live", Entry({}, "live")))
    scenario = Scenario(grid, objective, constraints, files, settings, zone, frozenset(profiles.repeating), origins)
    read_tolerance(settings.get("plan", {}).get("tolerance"))
    # The service makes its own planner, with defaults of its own.
    if "planner" in top and "live" not in top and fetch is Feed.needed:
        with top["planner"].blamed():
            scenario.planner()
    return scenario


def _profile_entries(grid: Microgrid, tables: Mapping[str, Entry]) -> dict[str, tuple[Entry, str]]:
    inputs = dae_of(grid).profiles()
    return {
        f"{name}.{key}": (entry, unit_of(type(grid[name]), key, table.value) or "")
        for name, table in tables.items()
        for key, entry in table.table().items()
        if f"{name}.{key}" in inputs and isinstance(entry.value, dict)
    }


def parts_of(scenario: Scenario) -> tuple[Dae, datetime.tzinfo | None, Mapping[str, Any], Origins]:
    """A scenario's system, zone, settings of [planner] and origins, for the service."""
    return scenario._dae, scenario._zone, scenario._settings.get("planner", {}), scenario._origins


def _plant(grid: Microgrid, tables: Mapping[str, Entry], changes: Entry, objects: Objects) -> Microgrid:
    """The grid with some of its components' keys changed."""
    changed = {
        name: objects.component(name, Entry(tables[name].value | entry.value, entry.path))
        for name, entry in changes.table(tables).items()
        if entry.table()
    }
    with changes.blamed():
        return Microgrid((changed.get(component.name, component) for component in grid), currency=grid.currency)
