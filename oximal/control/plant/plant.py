"""The plant: a grid's own equations, advanced step by step under the actual data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, stack
from oximal.circuits.dae.system import LASTING, initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.executor.inner_loop import InnerLoop
from oximal.control.executor.step_solver import Dispatch
from oximal.errors import ModelError, SolverError
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.settling import typical_power
from oximal.profiles import nodal
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import magnitude, values_at

# The degree at which a step with fast dynamics is recorded.
_DYNAMIC_DEGREE = 4
# Its record is halved, at most so many times, until it is within this share of each state's scale.
_HALVINGS, _RESOLUTION = 12, 5e-4
# A step in trouble is halved until its controls are straight to this share of their scales, so many times in all.
_STRAIGHT, _MOST_SPLITS = 1e-4, 100
# So is one whose straight lines leave a bus out of balance, between its ends, by this share of its flows.
_CURVED = 1e-3
# In a plant a peak records and does not limit, so the inner loop sees it at this many times the typical power.
_NO_PEAK = 1e6


def part_of(values: Mapping[str, Any], left: float, right: float) -> Mapping[str, Any]:
    """Set-points or expectations for a share of their step."""
    if right - left == 1:
        return values
    pairs = {name: v for name, v in values.items() if isinstance(v, tuple)}
    return {**values, **{name: (a + left * (b - a), a + right * (b - a)) for name, (a, b) in pairs.items()}}


class Plant:
    """Devices follow their set-points as far as their true limits allow, and the rest of the grid makes up for them.

    States that only accumulate are integrated exactly; others by variable-order BDF.

    Attributes:
        values: each variable now; NaN for a continuous control that has not started.
        tables: for each piece of each step taken, every symbol of the system at the piece's Lobatto points.
        surpluses: likewise, the watts that each of the inner loop's buses spills, or if negative is short of.
    """

    def __init__(
        self, grid: Microgrid, profiles: Mapping[str, Profile], first: float, last: float, step: float
    ) -> None:
        dae = dae_of(grid)
        for variable in dae.variables:
            if (variable.kind == "constant" and variable.name not in dae.setpoints) or (
                variable.kind == "state" and variable.initial is None and variable.settles is None
            ):
                what = "is left to the optimizer" if variable.kind == "constant" else "has no initial value"
                raise ModelError(f"{variable.name} {what}, so there is no plant to simulate. Give it a number.")
        # Scales come from the forecasts where there are any, so that not even rounding depends on the future.
        sizes = {i.name: magnitude(i.profile) or magnitude(profiles[i.name], first, last) for i in dae.inputs}
        self.power = typical_power(dae, sizes)
        straight = any(profiles[i.name].degree and i.kind not in ("start", "end") for i in dae.inputs)
        # A lagging device reports where its set-point has got to, which must be a ramp's end and not its mean.
        straight = straight or any(f"{name}_setpoint" in dae.quantities for name in dae.setpoints)
        problem = ContinuousProblem(replace(dae, preferences={}), ca.SX(0), ca.SX(0))
        self.inner = inner = InnerLoop(
            problem, self.power, step, np.array(list(sizes.values())), straight, {b.name for b in dae.limits}
        )
        self.dae = dae = inner.dae
        self.degree = _DYNAMIC_DEGREE if inner.dynamic else inner.points
        self._tau = nodal.points(self.degree)[:, None]
        self._from_even = np.linalg.inv(nodal.basis(self.degree, np.linspace(0, 1, self.degree + 1)))
        self._between = nodal.basis(self.degree, (np.arange(self.degree) + 0.5) / self.degree)

        given = initial_values(dae)
        unknown = [
            np.nan if v.kind == "control" and v.continuous else g
            for v, g in zip(dae.variables, inner.guess, strict=True)
        ]
        self.values = np.array([given.get(v.name, other) for v, other in zip(dae.variables, unknown, strict=True)])
        self.since = {dae.variables[j].name: dae.variables[j].timing.since for j in inner.switches}
        self._peaks = [j for j, v in enumerate(dae.variables) if v.kind == "peak"]
        self._watched = Formula(dae.point, stack([dae.quantities[dae.variables[j].watches or ""] for j in self._peaks]))
        for j in self._peaks:
            self.values[j] = values_at(profiles[f"{dae.variables[j].name}_paid"], np.array([first]))[0]
        self._quantities = Formula(dae.point, stack(list(dae.quantities.values())))
        balances = {e.bus: e.residual for e in dae.equations}
        self._balances = Formula(dae.point, stack([balances[bus] for bus in inner.buses]))
        self._gates = {i.name: k for k, i in enumerate(dae.inputs) if i.kind == "instant"}
        self._spells = Formula(dae.point, stack(list(dae.spells.values())))
        self._adding = [bill for bill in dae.bills if bill.adds_to]
        self.amounts = Formula(dae.point, stack([ca.fmax(bill.amount, 0) for bill in self._adding]))
        self.tables: list[np.ndarray] = []
        self.surpluses: list[np.ndarray] = []

    def pass_instants(self, data: np.ndarray) -> None:
        """Between two steps: where a gate has fallen to the inputs `data`, close its bills and reset its variables."""
        if not (self._gates and self.tables):
            return
        dae, last = self.dae, self.tables[-1][-1]
        fallen = {name for name, k in self._gates.items() if data[k] < last[dae.column(name)]}
        for bill, amount in zip(self._adding, self.amounts(last), strict=True):
            self.values[dae.position[bill.adds_to or ""]] += amount * (bill.gate in fallen)
        self.values[[v.resets in fallen for v in dae.variables]] = 0.0

    def measure(self, data: np.ndarray) -> dict[str, float]:
        """Every quantity as the last step left it, and each input at its present value in `data`."""
        rest = self.tables[-1][-1, len(self.values) :] if self.tables else np.r_[np.zeros(len(self.values)), data]
        values = self._quantities(np.concatenate([self.values, rest])).tolist()
        measured = {n: v for n, v in zip(self.dae.quantities, values, strict=True) if v == v}
        return measured | {i.name: v for i, v in zip(self.dae.inputs, data.tolist(), strict=True) if i.kind in LASTING}

    def spell(self, data: np.ndarray, commanded: Collection[str]) -> float:
        """The seconds until a device that went on as it would now has to change."""
        if not self.dae.spells:
            return np.inf
        spells = self._spells(np.r_[np.nan_to_num(self.values), np.zeros(len(self.values)), data])
        return float(spells[(spells > 0) & [name not in commanded for name in self.dae.spells]].min(initial=np.inf))

    def advance(self, dt: float, data: np.ndarray, setpoints: Mapping[str, float | tuple[float, float]]) -> list[float]:
        """Take one step, under the inputs at its start and end. Returns the shares of it at which its pieces end."""
        shares, right, splits = [0.0], 1.0, 0

        def dispatch(right: float) -> tuple[Dispatch, np.ndarray]:
            left, now = shares[-1], self.values.copy()
            now[self._peaks] = _NO_PEAK * self.power
            if right - left == 1:
                return self.inner.dispatch(now, data, dt, setpoints, self.since), data
            inputs = data[0] + np.array([[left], [right]]) * (data[1] - data[0])
            return self.inner.dispatch(
                now, inputs, dt * (right - left), part_of(setpoints, left, right), self.since
            ), inputs

        while (left := shares[-1]) < 1:
            step, inputs = dispatch(right)
            longest = 2 * (left - shares[-2]) if len(shares) > 1 else 1.0
            # One straight line cannot show a ramp that catches up early, or a store that runs out on the way.
            while self.inner.points == 2 and right - left > 0.5**_HALVINGS and splits < _MOST_SPLITS:
                if not ((curved := step.verdict.curvature > _CURVED) or step.troubled):
                    break
                if curved and right - left > 2 * longest:  # a piece is seldom much longer than the one before
                    step, inputs = dispatch(right := left + longest)
                    continue
                half, its_inputs = dispatch((left + right) / 2)
                straight = np.array([step.values[0], step.values.mean(axis=0)])
                bend = np.abs((half.values - straight) / self.inner.scale).max()
                if bend < _STRAIGHT and not curved:
                    break
                step, inputs, right, splits = half, its_inputs, (left + right) / 2, splits + 1
            *inner, _ = self._take(step, inputs, dt * (right - left))
            shares += [*(left + share * (right - left) for share in inner), right]
            right = 1.0
        return shares[1:]

    def _take(self, step: Dispatch, data: np.ndarray, dt: float) -> list[float]:
        inner, count, states, now = self.inner, len(self.values), self.inner.dynamics.states, self.values
        ends = np.zeros((2, 2 * count + data.shape[1]))
        ends[:, :count], ends[:, 2 * count :] = step.values, data
        ends[:, count : 2 * count] = (ends[1, :count] - ends[0, :count]) / dt

        if inner.dynamic:
            pieces = self._resolved(now[states], ends, dt, 0.0, 1.0)
        else:
            table = ends[0] + self._tau * (ends[1] - ends[0])
            table[-1, states] = step.ends
            if states and self.degree == 2:  # the slopes run in a line, so the states are parabolas
                first, last = inner.dynamics.rates(ends)
                table[1, states] = (now[states] + step.ends) / 2 + dt * (first - last) / 8
            pieces = {1.0: table}
        for j in inner.switches:
            name = self.dae.variables[j].name
            self.since[name] = dt + (self.since[name] if ends[0, j] == self.values[j] else 0.0)
        for table in pieces.values():
            self._record(table)
            # The devices cannot answer within a step to what fast states do, so that shows in the balances.
            moved = step.surplus[0] + self._tau * (step.surplus[-1] - step.surplus[0])
            self.surpluses.append(self._balances(table) if inner.dynamic else moved)
        return list(pieces)

    def _resolved(
        self, start: np.ndarray, ends: np.ndarray, dt: float, left: float, right: float
    ) -> dict[float, np.ndarray]:
        """The tables of a share of a step, by where each ends. A transient far shorter than the step gets its own."""
        dynamics, line = self.inner.dynamics, ends[0] + np.array([[left], [right]]) * (ends[1] - ends[0])
        path = dynamics.integrate(start, line, dt * (right - left), 2 * self.degree + 1)
        table, states = line[0] + self._tau * (line[1] - line[0]), dynamics.states
        table[:, states + dynamics.algebraic] = path[0] + self._from_even @ (path[::2] - path[0])
        missed = np.abs(self._between @ table[:, states] - path[1::2, : len(states)]) / self.inner.scale[states]
        if not missed.max() > _RESOLUTION or right - left <= 0.5**_HALVINGS:
            return {right: table}
        middle = (left + right) / 2
        pieces = self._resolved(start, ends, dt, left, middle)
        return pieces | self._resolved(pieces[middle][-1, states], ends, dt, middle, right)

    def _record(self, table: np.ndarray) -> None:
        count, dynamics = len(self.values), self.inner.dynamics
        if not np.isfinite(table).all():
            raise SolverError(
                "The plant's equations diverged, as when a bus's voltage collapses. Give the bus more support, "
                "or the controller a shorter period.",
                "Plant_Diverged",
            )
        if dynamics.states:
            table[:, [count + j for j in dynamics.states]] = dynamics.rates(table)
        if self._peaks:
            table[:, self._peaks] = np.maximum(self.values[self._peaks], self._watched(table).max(axis=0))
        self.values = table[-1, :count].copy()
        self.tables.append(table)
