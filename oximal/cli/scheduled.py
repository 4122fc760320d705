"""`plan --now`: one replan of a scheduled job, with its set-points as JSON."""

from __future__ import annotations

import datetime
import json
import os
from collections.abc import Sequence
from pathlib import Path

from oximal.circuits.dae.system import Dae
from oximal.cli.commands import load
from oximal.cli.outputs import Outputs
from oximal.cli.terminal import warn, working
from oximal.control.planner.planner import Planner
from oximal.errors import DataError, InfeasibleError, ModelError, OximalError, SolverError
from oximal.profiles.clock import Clock, Time, is_number
from oximal.scenario.document import Entry
from oximal.scenario.settings import unit_of
from oximal.scenario.wording import reword

JSON_FORMAT = 1


def replan(path: Path, when: str, readings: Sequence[str], checkpoint: Path | None, outputs: Outputs) -> None:
    """Print what to do now. After a failed replan that is the fallback, and the failure is then raised."""
    given = Entry(datetime.datetime.now(datetime.UTC).replace(microsecond=0) if when == "now" else when, "--now")
    scenario = load(path, given.time(None))
    outputs.check(scenario.files, checkpoint)
    now, measured = given.time(scenario._zone), read_measured(readings, scenario._dae)
    if is_number(now) and any(p.clock and p.clock.origin is not None for p in scenario._inputs().values()):
        raise given.wrong("The scenario's data has time stamps. Give one, such as 2025-06-02T14:00, or now.")
    planner = scenario.planner()
    if checkpoint and os.path.exists(checkpoint):
        planner.resume(checkpoint)
        _check_order(planner, now, checkpoint)

    failure: OximalError | None = None
    with working("Planning"):
        try:
            setpoints = planner.replan(now, measured).setpoints
        except OximalError as error:
            # Data that has run out is worth a fallback only in a job that has worked before.
            if isinstance(error, DataError | ModelError) and planner.plan is None:
                raise
            failure, setpoints = error, planner.setpoints(now, measured)

    state = planner._state
    time = (state.clock or Clock()).time(state.time or 0.0)
    answer = {
        "format": JSON_FORMAT,
        "time": time if isinstance(time, float) else time.isoformat(),
        "status": _status(failure),
        "source": "new_plan" if not failure else "last_plan" if state.covers(state.time or 0.0) else "rule",
        "setpoints": {name: value + 0.0 for name, value in setpoints.items()},
        "units": {name: scenario._dae.units[name] for name in setpoints},
        "message": reword(str(failure)) if failure else " ".join(planner.plan.notes if planner.plan else ()),
    }
    # The devices need their set-points even if the disk is full.
    try:
        print(json.dumps(answer, indent=2, allow_nan=False), flush=True)
    finally:
        if checkpoint:
            planner.save(checkpoint)
    if failure:
        raise failure
    if planner.plan is not None:
        outputs.write(planner.plan)


def read_measured(readings: Sequence[str], dae: Dae) -> dict[str, float]:
    """Readings such as "battery.soc=43%", in SI."""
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


def _check_order(planner: Planner, now: Time, checkpoint: Path) -> None:
    clock, then = planner._state.clock, planner._state.time
    if clock is not None and then is not None and clock.second(now) < then:
        warn(f"{checkpoint} holds the state at {clock.show(then)}, which is after --now. Check the time, or delete it.")


def _status(failure: OximalError | None) -> str:
    if isinstance(failure, SolverError):
        return "late" if "Time" in failure.status else "failed"
    return "ok" if failure is None else "infeasible" if isinstance(failure, InfeasibleError) else "bad_input"
