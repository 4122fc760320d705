"""`plan --now`: one replan of a scheduled job, with its set-points as JSON."""

from __future__ import annotations

import datetime
import os
from collections.abc import Sequence
from pathlib import Path

from oximal.cli.commands import load
from oximal.cli.outputs import Outputs
from oximal.cli.terminal import warn, working
from oximal.control.planner.planner import Planner, state_of
from oximal.errors import DataError, ModelError, OximalError
from oximal.profiles.clock import Time
from oximal.scenario.document import Entry
from oximal.scenario.setpoints import read_measured, read_time, setpoints_json


def replan(path: Path, when: str, readings: Sequence[str], checkpoint: Path | None, outputs: Outputs) -> None:
    """Print what to do now. After a failed replan that is the fallback, and the failure is then raised."""
    given = Entry(datetime.datetime.now(datetime.UTC).replace(microsecond=0) if when == "now" else when, "--now")
    scenario = load(
        path, given.value if isinstance(given.value, str) and given.value[:1].isalpha() else given.time(None)
    )
    outputs.check(scenario.files, checkpoint)
    now, measured = read_time(scenario, given), read_measured(scenario, readings)
    planner = scenario.planner()
    if checkpoint and os.path.exists(os.path.expanduser(checkpoint)):
        planner.resume(checkpoint)
        _check_order(planner, now, checkpoint)

    failure: OximalError | None = None
    before = planner.plan
    with working("Planning"):
        try:
            setpoints = planner.replan(now, measured).setpoints
        except OximalError as error:
            # Data that has run out is worth a fallback only in a job that has worked before.
            if isinstance(error, DataError | ModelError) and planner.plan is None:
                raise
            failure, setpoints = error, planner.setpoints(now, measured)

    # The devices need their set-points even if the disk is full.
    try:
        print(setpoints_json(scenario, planner, setpoints, failure, before), flush=True)
    finally:
        if checkpoint:
            planner.save(checkpoint)
    if failure:
        raise failure
    if planner.plan is not None:
        outputs.write(planner.plan)


def _check_order(planner: Planner, now: Time, checkpoint: Path) -> None:
    clock, then = state_of(planner).clock, state_of(planner).time
    if clock is not None and then is not None and clock.second(now) < then:
        warn(f"{checkpoint} holds the state at {clock.show(then)}, which is after --now. Check the time, or delete it.")
