"""A planner's state in a file, and the check that it suits the planner that reads it."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator

from oximal.archive import container, fields
from oximal.archive.container import Document, Numbers
from oximal.archive.records import get_plan, put_plan
from oximal.circuits.dae.symbolic import dependencies, stack
from oximal.circuits.dae.system import Dae
from oximal.control.state import ControllerState
from oximal.errors import DataError
from oximal.results.loading import as_plan
from oximal.units import show


def checkpoint(state: ControllerState, dae: Dae) -> bytes:
    """All of a planner's state, with enough of its grid to recognise it by."""
    numbers = Numbers()
    body = {
        "grid": _describe(dae),
        "clock": fields.put_clock(state.clock),
        "time": None if state.time is None else fields.put_float(state.time),
        "values": fields.put_floats(state.values),
        "changed": fields.put_floats(state.changed),
        "forecasts": fields.put_profiles(state.forecasts, numbers),
        "scenarios": [
            {"weight": fields.put_float(weight), "forecasts": fields.put_profiles(forecasts, numbers)}
            for weight, forecasts in state.scenarios
        ],
        "readings": {name: numbers.put(rows) for name, rows in state.readings.items()},
        "plan": None if state.plan is None else put_plan(state.plan, numbers, quickly=True),
        "assumed": fields.put_profiles(state.assumed, numbers),
        "priced": bool(state.priced),
        "elements": int(state.elements),
        "outdated": list(state.outdated),
    }
    return container.packed("checkpoint", body, numbers)


def read_checkpoint(dae: Dae, path: str | os.PathLike[str], data: bytes | None = None) -> ControllerState:
    """The saved state. The grid may have newer data, prices and limits, but must be the same circuit."""
    with container.opened(path, "checkpoint", data=data) as (_, saved, numbers):
        state = ControllerState(
            clock=fields.get_clock(saved["clock"]),
            time=None if saved["time"] is None else float(saved["time"]),
            values=fields.get_floats(saved["values"]),
            changed=fields.get_floats(saved["changed"]),
            forecasts=fields.get_profiles(saved["forecasts"], numbers),
            scenarios=tuple(
                (float(each["weight"]), fields.get_profiles(each["forecasts"], numbers)) for each in saved["scenarios"]
            ),
            readings={name: numbers.get(rows, 2) for name, rows in saved["readings"].items()},
            plan=None if saved["plan"] is None else as_plan(get_plan(saved["plan"], numbers)),
            assumed=fields.get_profiles(saved["assumed"], numbers),
            priced=bool(saved["priced"]),
            elements=int(saved["elements"]),
            outdated=tuple(map(str, saved["outdated"])),
        )
        cause = next(_differences(saved["grid"], _describe(dae), dae), None) or next(_misfits(state, dae), None)
    if cause:
        raise DataError(
            f"{path} is a checkpoint of another grid: {cause}. Resume it with the grid and constraints that it was "
            "saved from, or start a new planner and give it the measured state."
        )
    return state


def _describe(dae: Dae) -> Document:
    """What gives the carried state and the last plan their meaning. The order of components does not."""
    symbols = [v.name for v in dae.variables] * 2 + [i.name for i in dae.inputs]
    balances = [e for e in dae.equations if e.bus]
    uses = dependencies(stack([e.residual for e in balances]), dae.point)
    sizes = [f"{name}.{'voltage' if role == 'bus' else 'capacity'}" for name, role in dae.roles.items()]
    return {
        "roles": dict(dae.roles),
        "variables": {v.name: v.kind for v in dae.variables},
        "buses": {
            e.bus: sorted({symbols[k].rpartition(".")[0] for k in row} - {e.bus})
            for e, row in zip(balances, uses, strict=True)
        },
        "sizes": {
            n: float(dae.quantities[n]) for n in sizes if n in dae.quantities and dae.quantities[n].is_constant()
        },
    }


def _differences(saved: Document, present: Document, dae: Dae) -> Iterator[str]:
    for table, noun in (("roles", "component"), ("variables", "variable")):
        then, now = saved[table], present[table]
        yield from (f"it has the {noun} {name!r}, which this planner lacks" for name in then if name not in now)
        yield from (f"it lacks the {noun} {name!r}" for name in now if name not in then)
        yield from (
            f"{name!r} is of the kind {then[name]!r} there and {now[name]!r} here"
            for name in now
            if then.get(name, now[name]) != now[name]
        )
    for bus, components in present["buses"].items():
        if moved := sorted(set(components) ^ set(saved["buses"].get(bus, components))):
            yield f"{moved[0]!r} is wired to the bus {bus!r} in only one of the two"
    for name, size in present["sizes"].items():
        if not math.isclose(before := saved["sizes"].get(name, size), size, rel_tol=1e-9):
            yield f"{name} is {show(before, dae.units[name])} there and {show(size, dae.units[name])} here"


def _misfits(state: ControllerState, dae: Dae) -> Iterator[str]:
    inputs = dae.profiles()
    for forecasts in (state.forecasts, state.assumed, *(each for _, each in state.scenarios)):
        yield from (f"it has data for {name!r}, an input that this planner lacks" for name in forecasts.keys() - inputs)
    for name, profile in inputs.items():
        if state.clock and profile.clock and state.clock.kind != profile.clock.kind:
            yield f"its times are {state.clock.kind}, but {name} has {profile.clock.kind}"
