"""One replan of a scenario: its time and readings as text, and its answer as JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from oximal.circuits.dae.system import Dae
from oximal.control.planner.planner import Planner, state_of
from oximal.control.state import ControllerState
from oximal.errors import DataError, OximalError, status_of
from oximal.profiles.clock import Clock, Time, is_number
from oximal.results.result import Plan
from oximal.scenario.document import Entry
from oximal.scenario.scenario import Scenario
from oximal.scenario.settings import unit_of
from oximal.scenario.wording import reword

JSON_FORMAT = 1


def read_measured(scenario: Scenario, readings: Sequence[str]) -> dict[str, float]:
    """Readings such as "battery.soc=43%", in SI."""
    dae = scenario._dae
    measured: dict[str, float] = {}
    for reading in readings:
        name, equals, text = reading.rpartition("=")
        if not equals:
            raise DataError(f"--measured {reading} has no value. Write NAME=VALUE, as in battery.soc=43%.")
        name = name if name in dae.units else name.strip()
        if name in measured:
            raise DataError(f"--measured gives {name} twice. Remove one.")
        unit = unit_of(dae, name, "--measured")
        value = {"true": 1, "false": 0}.get(text.strip().lower(), text) if not unit else text
        measured[name] = Entry(value, f"--measured {name}").quantity(unit)
    return measured


def _source(state: ControllerState, failure: OximalError | None, before: Plan | None) -> str:
    if state.plan is not before:
        return "nearest_plan" if failure else "new_plan"
    return "last_plan" if state.covers(state.time or 0.0) else "rule"


def read_time(scenario: Scenario, given: Entry) -> Time:
    """A time from the command line, in the scenario's zone."""
    now = given.time(scenario._zone)
    if is_number(now) and any(p.clock and p.clock.origin is not None for p in scenario._inputs().values()):
        raise given.wrong("The scenario's data has time stamps. Give one, such as 2025-06-02T14:00, or now.")
    return now


def setpoints_json(
    scenario: Scenario,
    planner: Planner,
    setpoints: Mapping[str, float],
    failure: OximalError | None,
    before: Plan | None,
) -> str:
    """What to do now, and where that comes from, after a replan that raised `failure` or none.

    `before` is the plan that the planner had until then.
    """
    state = state_of(planner)
    time = (state.clock or Clock()).time(state.time or 0.0)
    message = message_of(failure, state.plan if state.plan is not before else None)
    fields = answer(scenario._dae, time, status_of(failure), _source(state, failure, before), setpoints, message)
    return json.dumps(fields, indent=2, allow_nan=False)


def message_of(failure: OximalError | None, new: Plan | None) -> str:
    """A replan's error, and on a line of their own the notes of its new plan."""
    return "\n".join(filter(None, (reword(str(failure or "")), reword(" ".join(new.notes if new else ())))))


def answer(
    dae: Dae, time: Time, status: str, source: str, setpoints: Mapping[str, float], message: str
) -> dict[str, Any]:
    return {
        "format": JSON_FORMAT,
        "time": time if isinstance(time, float) else time.isoformat(),
        "status": status,
        "source": source,
        "setpoints": {name: value + 0.0 for name, value in setpoints.items()},
        "units": {name: dae.units[name] for name in setpoints},
        "message": message,
    }
