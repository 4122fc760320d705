"""The executor: decides who absorbs a forecast error between replans."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from oximal.circuits.dae.symbolic import dependencies, stack
from oximal.control.executor.inner_loop import InnerLoop
from oximal.control.protocol import Command
from oximal.control.state import ControllerState
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.settling import typical_power
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import magnitude, value_at
from oximal.records.record import details

# Steps within about this factor of each other settle the same fast states, so one inner loop serves them.
_LIKE_STEPS = 30
# Seconds that set-points hold for when neither the caller nor a plan says.
_DEFAULT_HOLD = 60.0
# A source that is planned at this share of what it has is not being curtailed.
_UNCURTAILED = 0.999


class Executor:
    """Turns the last plan and the present measurements into set-points that balance every bus.

    Where the plan's marginal values are exact, each device is weighed at its price now against the value of stored
    energy, so a forecast error goes to whichever absorbs it most cheaply. Otherwise the plan is followed and storage
    absorbs the error. Without a plan, every device follows the self-consumption rule.
    """

    def __init__(self, problem: ContinuousProblem, own_limits: int, levels: Sequence[str]) -> None:
        """Limits past `own_limits` are the user's. `levels` are reported as expected, besides the set-points."""
        self._problem, self._own_limits, self._levels = problem, own_limits, levels
        self._loops: dict[tuple[bool, int], InnerLoop] = {}
        dae = problem.dae
        moving = dependencies(stack(list(dae.rests.values())), stack([i.symbol for i in dae.inputs])).any(axis=1)
        self._follow = {n: dae.roles[n.rpartition(".")[0]] for n, moves in zip(dae.rests, moving, strict=True) if moves}

    def command(
        self,
        state: ControllerState,
        inputs: Mapping[str, Profile],
        present: np.ndarray,
        longest: float,
        step: float | None,
    ) -> Command:
        """Set-points from the state's time until the plan's next node, for `longest` seconds at most.

        The plan was made for `inputs` at a usual `step`; `present` holds their values now.
        """
        dae, now = self._problem.dae, state.time or 0.0
        profiles = [inputs[i.name] for i in dae.inputs]
        errors = np.nan_to_num(present - [value_at(profile, now) for profile in profiles])
        data, dt, straight = np.array([present, present]), longest if math.isfinite(longest) else _DEFAULT_HOLD, False
        if state.plan is not None and state.covers(now):
            nodes = details(state.plan).nodes + (state.clock or Clock()).offset(details(state.plan).clock)
            later = min(np.searchsorted(nodes, now + 1e-6 * min(longest, nodes[-1] - nodes[0])), len(nodes) - 1)
            dt = min(longest, nodes[later] - now)
            for k, (given, profile) in enumerate(zip(dae.inputs, profiles, strict=True)):
                if profile.degree and given.kind not in ("start", "end"):
                    ahead = value_at(profile, now + dt, "left") + errors[k]
                    data[1, k], straight = min(max(ahead, given.least), given.most), True
        key = straight, round(math.log(step or dt, _LIKE_STEPS))
        if key not in self._loops:
            sizes = np.maximum([magnitude(profile) for profile in profiles], np.abs(present))
            power = typical_power(dae, dict(zip((i.name for i in dae.inputs), sizes, strict=True)))
            self._loops[key] = InnerLoop(self._problem, power, step or dt, sizes, straight, self._own_limits)
        return self._dispatch(self._loops[key], state, dt, data, errors)

    def _dispatch(
        self, inner: InnerLoop, state: ControllerState, dt: float, data: np.ndarray, errors: np.ndarray
    ) -> Command:
        variables, now = inner.dae.variables, state.time or 0.0
        start = np.array([state.values.get(v.name, np.nan) for v in variables])
        for j, variable in enumerate(variables):
            if variable.kind in ("peak", "constant") and state.covers(now):
                start[j] = np.fmax(start[j], state.planned(variable.name, now))
            elif np.isnan(start[j]) and not (variable.kind == "control" and variable.continuous):
                start[j] = inner.guess[j]
        planned, values = {}, None
        if state.covers(now):
            planned = {
                n: (state.planned(n, now), state.planned(n, now + dt, "left")) for n in (*inner.names, *self._levels)
            }
            if state.priced:
                values = np.array([state.planned(f"{variables[j].name}_value", now) for j in inner.slow])
        since = {name: now - time for name, time in state.changed.items()}
        wanted = self._corrected(inner, planned, start, data[0], errors) if planned and self._follow else planned
        step = inner.dispatch(start, data, dt, wanted, since, values)
        points = np.hstack([step.values, 0 * step.values, data if inner.points == 2 else data[:1]])
        found = inner.read(points)[[0, -1], : len(inner.names)].T.tolist()
        setpoints = {name: a if a == b else (a, b) for name, (a, b) in zip(inner.names, found, strict=True)}
        return Command(setpoints, dt, planned)

    def _corrected(
        self,
        inner: InnerLoop,
        planned: dict[str, tuple[float, float]],
        start: np.ndarray,
        present: np.ndarray,
        errors: np.ndarray,
    ) -> dict[str, tuple[float, float]]:
        """The plan with dispatchable loads, and sources that it does not curtail, moved by their forecasts' errors."""
        points = np.array([np.r_[start, 0 * start, inputs] for inputs in (present, present - errors)])
        true, forecast = inner.read(points)[:, len(inner.names) :]
        corrected = dict(planned)
        for name, now, assumed in zip(inner.names, true.tolist(), forecast.tolist(), strict=True):
            if name in self._follow and (self._follow[name] == "load" or planned[name][0] >= _UNCURTAILED * assumed):
                corrected[name] = planned[name][0] + now - assumed, planned[name][1] + now - assumed
        return corrected
