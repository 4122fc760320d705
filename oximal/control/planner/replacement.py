"""What a planner keeps of its state when one of its components is changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.component import Component
from oximal.circuits.dae.system import Dae, initial_values
from oximal.circuits.microgrid import Microgrid
from oximal.control.state import ControllerState
from oximal.errors import ModelError
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile, on_clock


def changed_grid(grid: Microgrid, name: str, changes: Mapping[str, Any]) -> tuple[Microgrid, bool]:
    """The grid with one component changed, and whether that component has a new window, whose need starts afresh."""
    if changes.get("name", name) != name:
        raise ModelError(f"A planner knows {name!r} by its name, so that cannot change. Make a new planner.")
    old = grid[name]
    afresh = {field.name: field.default for field in dataclasses.fields(old) if field.name in (old.progress or ())}
    renewed = old.progress is not None and any(_moved(old, side, changes) for side in ("start", "end"))
    return grid.replace(name, **{**(afresh if renewed else {}), **changes}), renewed


def _moved(component: Component, side: str, changes: Mapping[str, Any]) -> bool:
    if side not in changes or (before := getattr(component, side, None)) is None:
        return False
    then, now = Clock.starting(before), Clock.starting(changes[side])
    return then.kind != now.kind or then.second(before) != then.second(changes[side])


def carried_over(state: ControllerState, old: Dae, new: Dae, name: str, renewed: bool) -> ControllerState:
    """The state for the `new` system. Forecasts stay, except of inputs that the change gave other values."""
    before, after = old.profiles(), new.profiles()
    if state.clock is not None:
        for profile in after.values():
            on_clock(profile, state.clock)  # refuses another kind of clock
    same = {n for n in after.keys() & before if _alike(before[n], after[n])}
    same -= {i.name for i in new.inputs if i.made and i.name.rpartition(".")[0] == name}

    def kept(inputs: Mapping[str, Any]) -> dict[str, Any]:
        return {n: each for n, each in inputs.items() if n in same}

    def carried(variable: str) -> bool:
        return variable in new.position and not (renewed and variable.rpartition(".")[0] == name)

    values = {} if state.time is None else {n: value for n, value in state.values.items() if carried(n)}
    if (stored := f"{name}.energy") in values and (ratio := _capacity(new, name) / _capacity(old, name)) > 0:
        values[stored] *= ratio  # what a battery reports is its charge, so that is what it keeps
    return replace(
        state,
        values=initial_values(new) | values,
        changed={n: time for n, time in state.changed.items() if carried(n)},
        forecasts=kept(state.forecasts),
        scenarios=tuple((weight, kept(each)) for weight, each in state.scenarios),
        assumed=kept(state.assumed),
        outdated=tuple(dict.fromkeys((*state.outdated, *[name] * renewed))),
    )


def _alike(a: Profile, b: Profile) -> bool:
    return a is b or (
        a.clock == b.clock and np.array_equal(a.knots, b.knots) and np.array_equal(a.values, b.values, True)
    )


def _capacity(dae: Dae, name: str) -> float:
    """A store's fixed capacity, or NaN."""
    if f"{name}.soc" not in dae.quantities or f"{name}.energy" not in dae.position:
        return np.nan
    share = ca.jacobian(dae.quantities[f"{name}.soc"], dae.variable(f"{name}.energy").symbol)
    return 1 / float(share) if share.is_constant() and not share.is_zero() else np.nan
