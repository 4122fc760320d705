"""The executor: decides who absorbs a forecast error between replans."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from oximal.circuits.dae.symbolic import depends, stack
from oximal.circuits.dae.system import LASTING
from oximal.control.executor.inner_loop import InnerLoop
from oximal.control.protocol import Command
from oximal.control.state import ControllerState
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.settling import typical_power
from oximal.profiles.profile import Profile, on_clock
from oximal.profiles.sampling import integrals_between, knots_between, magnitude, sample_pieces, value_at

# Steps within about this factor of each other settle the same fast states, so one inner loop serves them.
_LIKE_STEPS = 30
# Seconds that set-points hold for when neither the caller nor a plan says.
_DEFAULT_HOLD = 60.0
# A source that is planned at this share of what it has is not being curtailed.
_UNCURTAILED = 0.999
# An input within this share of its forecast is as forecast.
_NO_ERROR = 1e-9

Pairs = dict[str, tuple[float, float]]


class Executor:
    """Turns the last plan and the present measurements into set-points that balance every bus.

    Where the plan's marginal values are exact, each device is weighed at its price now against the value of stored
    energy, so a forecast error goes to whichever absorbs it most cheaply. Otherwise the plan is followed and storage
    absorbs the error. Without a plan, every device follows the self-consumption rule.
    """

    def __init__(self, problem: ContinuousProblem, own_limits: Collection[str], levels: Sequence[str]) -> None:
        """Limits not in `own_limits` are the user's. `levels` are reported as expected, besides the set-points."""
        self._problem, self._own_limits, self._levels = problem, own_limits, levels
        self._loops: dict[tuple[bool, int], InnerLoop] = {}
        dae = problem.dae
        self._forecast = np.array([i.kind in LASTING and not i.made for i in dae.inputs], dtype=bool)
        moving = depends(stack(list(dae.rests.values())), stack([i.symbol for i in dae.inputs]))
        self._follow = {n: dae.roles[n.rpartition(".")[0]] for n, moves in zip(dae.rests, moving, strict=True) if moves}

    def command(
        self,
        state: ControllerState,
        inputs: Mapping[str, Profile],
        present: np.ndarray,
        longest: float,
        step: float | None,
        *,
        whole: bool = False,
        renewed: bool = False,
    ) -> Command:
        """Set-points from the state's time for `longest` seconds: all of them if `whole`, else until the plan changes.

        The plan was made for `inputs` at a usual `step`; `present` holds their values now. Set-points that
        will be `renewed` before they lapse keep the limits as long, but aim at what the plan does now.
        """
        dae, now = self._problem.dae, state.time or 0.0
        profiles = [inputs[i.name] for i in dae.inputs]
        errors = _or_zero(present - [value_at(profile, now) for profile in profiles])
        data, dt, straight = np.array([present, present]), longest if math.isfinite(longest) else _DEFAULT_HOLD, False
        unchanged = dt
        if state.covers(now):
            nodes = state.nodes()
            later = min(int(nodes.searchsorted(now + 1e-6 * min(longest, nodes[-1] - nodes[0]))), len(nodes) - 1)
            unchanged = min(longest, nodes[later] - now)
            dt = longest if whole else unchanged
            for k, (given, profile) in enumerate(zip(dae.inputs, profiles, strict=True)):
                if profile.degree and given.kind not in ("start", "end"):
                    ahead = value_at(profile, now + dt, "left") + errors[k]
                    data[1, k], straight = min(max(ahead, given.least), given.most), True
        key = straight, round(math.log(step or dt, _LIKE_STEPS))
        if key not in self._loops:
            sizes = np.maximum([magnitude(profile) for profile in profiles], np.abs(present))
            power = typical_power(dae, dict(zip((i.name for i in dae.inputs), sizes, strict=True)))
            self._loops[key] = InnerLoop(self._problem, power, step or dt, sizes, straight, self._own_limits)
        inner = self._loops[key]
        if whole:
            data = _tightest(inner.tightening, profiles, data, now, dt)
        across_nodes = dt > unchanged * (1 + 1e-9) and not renewed
        # Where the plan can be followed as it is, there is nothing to weigh; prices know nothing of its choices.
        priced = state.priced and (across_nodes or (np.abs(errors) > _NO_ERROR * np.abs(present))[self._forecast].any())
        return self._dispatch(
            inner,
            state,
            dt,
            data,
            errors,
            self._planned(inner, state, dt if across_nodes else unchanged, across_nodes),
            bool(priced),
        )

    def _planned(self, inner: InnerLoop, state: ControllerState, dt: float, across_nodes: bool) -> Pairs:
        """The plan at both ends of a step. Across its nodes, powers are its means and switches stay as they are."""
        now = state.time or 0.0
        if state.plan is None or state.clock is None or not state.covers(now):
            return {}
        # Marginal values do not hold across a switch, so even one that is no set-point is kept as planned.
        switches = [inner.dae.variables[j].name for j in inner.switches]
        names = [name for name in (*inner.names, *self._levels, *switches) if state.plans(name)]
        planned = {name: (state.planned(name, now), state.planned(name, now + dt, "left")) for name in names}
        if across_nodes:
            edges = np.array([now, min(now + dt, state.nodes()[-1])])
            for name in planned.keys() - self._levels:
                mean = integrals_between(on_clock(state.plan[name], state.clock), edges)[0] / (edges[1] - now)
                planned[name] = (planned[name][0],) * 2 if name in switches else (mean, mean)  # type: ignore[assignment]
        return planned

    def _dispatch(
        self,
        inner: InnerLoop,
        state: ControllerState,
        dt: float,
        data: np.ndarray,
        errors: np.ndarray,
        planned: Pairs,
        priced: bool,
    ) -> Command:
        variables, now = inner.dae.variables, state.time or 0.0
        start = np.array([state.values.get(v.name, np.nan) for v in variables])
        for j, variable in enumerate(variables):
            if variable.kind in ("peak", "constant") and state.covers(now):
                start[j] = np.fmax(start[j], state.planned(variable.name, now))
            elif np.isnan(start[j]) and not (variable.kind == "control" and variable.continuous):
                start[j] = inner.guess[j]
        values = None
        if planned and priced:
            values = _or_zero(np.array([state.planned(f"{variables[j].name}_value", now) for j in inner.slow]))
        since = {name: now - time for name, time in state.changed.items()}
        wanted = self._corrected(inner, planned, start, data[0], errors) if planned and self._follow else planned
        step = inner.dispatch(start, data, dt, wanted, since, values)
        points = np.concatenate([step.values, 0 * step.values, data[: inner.points]], axis=1)
        found = inner.read(points)[[0, -1], : len(inner.names)].T.tolist()
        setpoints = {name: a if a == b else (a, b) for name, (a, b) in zip(inner.names, found, strict=True)}
        return Command(setpoints, dt, planned)

    def _corrected(
        self,
        inner: InnerLoop,
        planned: Pairs,
        start: np.ndarray,
        present: np.ndarray,
        errors: np.ndarray,
    ) -> Pairs:
        """The plan with dispatchable loads, and sources that it does not curtail, moved by their forecasts' errors."""
        points = np.array([np.concatenate([start, 0 * start, inputs]) for inputs in (present, present - errors)])
        true, forecast = inner.read(points)[:, len(inner.names) :]
        corrected = dict(planned)
        for name, now, assumed in zip(inner.names, true.tolist(), forecast.tolist(), strict=True):
            if (
                name in planned
                and name in self._follow
                and (self._follow[name] == "load" or planned[name][0] >= _UNCURTAILED * assumed)
            ):
                corrected[name] = planned[name][0] + now - assumed, planned[name][1] + now - assumed
        return corrected


def _or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0.0, values)


def _tightest(
    tightening: np.ndarray, profiles: Sequence[Profile], data: np.ndarray, now: float, dt: float
) -> np.ndarray:
    """The inputs with each limit that changes during the step at its tightest."""
    data = data.copy()
    for k in np.flatnonzero(tightening).tolist():
        if (knots := knots_between(profiles[k], now + 1e-9 * dt, now + dt * (1 - 1e-9))).size or profiles[k].degree:
            later = sample_pieces(profiles[k], np.r_[now, knots, now + dt], np.linspace(0, 1, 9))
            data[:, k] = tightening[k] * np.nanmax(tightening[k] * np.r_[later.ravel(), data[:, k]])
    return data
