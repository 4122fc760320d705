"""One component by itself over a few intervals: what it delivers, what that costs, and what limits it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from oximal.circuits.components.parallel import Parallel
from oximal.circuits.dae.assembly import assemble
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.matching import match
from oximal.circuits.dae.symbolic import Compiled, Expr, stack
from oximal.circuits.dae.system import Dae
from oximal.discretization import gauss
from oximal.errors import ModelError

_REFUSED = {
    "switch": "is on or off, and no price can settle that",
    "peak": "is a peak over the whole run",
    "constant": "is a size left to the optimizer",
}


@dataclass(frozen=True)
class Situation:
    """What a unit knows when an optimization opens: the intervals' `edges` in seconds, the present `values` of its
    states and continuous controls, and the mean of each of its `inputs` on each interval.
    """

    edges: np.ndarray
    values: Mapping[str, float]
    inputs: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """A unit's problem about a point, for a change d of its unknowns. Its cost changes by gradient · d + d · hessian ·
    d / 2, it delivers power + response · d watts on each interval, and it must keep lower ≤ rows · d ≤ upper.
    """

    gradient: np.ndarray
    hessian: np.ndarray
    power: np.ndarray
    response: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def refuse(name: str, reason: str) -> NoReturn:
    raise ModelError(f"{name} cannot be dispatched by a price: {reason}. Use ox.Planner for this grid.")


def isolate(component: Component, bus: str, voltage: float) -> Dae:
    """The system of a component alone on a held bus, whose balance is then the power that it delivers."""
    try:
        dae = assemble([Parallel(bus, voltage), component])
    except ModelError as error:
        refuse(component.name, f"it cannot stand alone on a held bus ({str(error).partition('. ')[0]})")
    for variable in dae.variables:
        if variable.kind in _REFUSED:
            refuse(component.name, f"{variable.name} {_REFUSED[variable.kind]}")
    if dae.bills or any(v.resets for v in dae.variables) or any(b.gate for b in dae.limits):
        refuse(component.name, "it has a bill or a limit that falls due at set times")
    relief = [v.symbol for v in dae.variables if v.kind == "relief"]
    return dae.substituted(relief, [0.0] * len(relief))


def delivered(dae: Dae) -> Expr:
    return next(e.residual for e in dae.equations if e.bus)


class Unit:
    """A component's declarations on `count` intervals, with its states and equations eliminated.

    A control is constant on an interval, or a straight line if it is continuous. States follow the linearly implicit
    midpoint rule. Costs are integrated at two Gauss points, and limits hold at each interval's end.

    Attributes:
        scale: the size of each free control; an unknown is a control on an interval, divided by it.
        size: the unit's typical power in watts.
    """

    def __init__(self, component: Component, bus: str, voltage: float, count: int, power: float) -> None:
        self.name, self.count = component.name, count
        self.dae = dae = match(isolate(component, bus, voltage))
        own = [e for e in dae.equations if not e.bus]
        self._owners = [dae.position[e.owner or ""] for e in own]
        self._free = [j for j, v in enumerate(dae.variables) if j not in self._owners and v.kind != "relief"]
        if not self._free:
            refuse(self.name, "it has variables, but no control that a price could move")
        self._smooth = np.array([v.continuous for v in dae.variables])
        hints = stack([h for v in dae.variables for h in (v.scale, v.guess)])
        scale, self._guess = np.array(ca.evalf(ca.substitute(hints, dae.typical_power, power))).reshape(-1, 2).T
        self.scale = np.where(scale != 0, np.abs(scale), power)[self._free]
        dae = dae.substituted([dae.typical_power], [power])

        residuals = stack([e.residual for e in dae.equations if not e.bus])
        solved = stack([dae.variables[j].slope if self._smooth[j] else dae.variables[j].symbol for j in self._owners])
        if own and ca.depends_on(ca.jacobian(residuals, solved), solved):
            refuse(self.name, "its equations are not linear in the variables that they determine")
        if ca.depends_on(ca.jacobian(delivered(dae), dae.point), dae.point[: 2 * len(dae.variables)]):
            refuse(self.name, "the power that it delivers is not linear in its variables; make that a variable")

        self._z = z = ca.SX.sym("z", len(self._free) * count)
        self._widths, self._now = ca.SX.sym("dt", count), ca.SX.sym("now", len(dae.variables))
        self._known, self._data = ca.SX.sym("known", len(dae.variables)), ca.SX.sym("d", len(dae.inputs), count)
        given = ca.vertcat(self._widths, self._now, self._known, ca.vec(self._data))
        self._march(residuals)

        running = stack([sum(dae.costs.values())])
        cost = sum(ca.mtimes(self._at(running, tau), self._widths) for tau in gauss()[0]) / 2
        cost += self._at(stack([sum(dae.charges.values()) - sum(dae.worth.values())]), 1.0)[-1]
        output = self._at(stack([delivered(dae)]), 0.5).T
        rows, lower, upper = self._limits(dae)
        hessian, gradient = ca.hessian(cost, z)
        response, jacobian = ca.jacobian(output, z), ca.jacobian(rows, z)
        parts = [gradient, hessian, output, response.T, jacobian.T, lower - rows, upper - rows]
        self._expand = Compiled(ca.Function("expand", [z, given], [ca.densify(p) for p in parts], {"cse": True}))
        setpoints = stack(list(dae.setpoints.values()))
        ends = ca.vertcat(*(ca.vec(self._at(setpoints, tau)) for tau in (0.0, 1.0)))
        self._setpoints = Compiled(ca.Function("setpoints", [z, given], [ca.densify(ends)]))
        self.rest = np.tile(self._guess[self._free] / self.scale, count)
        watts = [s for s, j in zip(self.scale, self._free, strict=True) if dae.variables[j].unit == "W"]
        self.size = float(max(watts, default=power))

    def _march(self, residuals: Expr) -> None:
        """Each variable at the start and end of each interval."""
        dae, z, count = self.dae, ca.reshape(self._z, len(self._free), self.count), len(self.dae.variables)
        smooth = self._smooth.astype(float)
        first, last = ca.SX.sym("first", count), ca.SX.sym("last", count)
        dt, data = ca.SX.sym("dt"), ca.SX.sym("d", len(dae.inputs))
        start = smooth * first + (1 - smooth) * last
        found = ca.SX(last)
        if self._owners:
            middle = ca.Function("middle", [dae.point], [residuals])(
                ca.vertcat((start + last) / 2, (last - start) / dt, data)
            )
            found[self._owners] -= ca.solve(ca.jacobian(middle, last[self._owners]), middle)
        step = ca.Function("step", [first, last, dt, data], [found])

        starts, ends, before = [], [], self._now
        for k in range(self.count):
            trial = ca.SX(smooth * before)
            trial[self._free] = z[:, k] * self.scale
            if k == 0:  # a continuous control that has no value yet starts level
                before = self._known * before + (1 - self._known) * trial
            after = step(before, trial, self._widths[k], self._data[:, k])
            starts.append(smooth * before + (1 - smooth) * after)
            ends.append(before := after)
        self._starts, self._ends = ca.hcat(starts), ca.hcat(ends)

    def _at(self, expressions: Expr, tau: float) -> Expr:
        """A column of expressions at a fraction of each interval."""
        change = self._ends - self._starts
        values = self._ends if tau == 1 else self._starts + tau * change
        slopes = change / ca.repmat(self._widths.T, change.size1(), 1)
        function = ca.Function("at", [self.dae.point], [ca.densify(expressions)])
        return function.map(self.count)(ca.vertcat(values, slopes, self._data))

    def _limits(self, dae: Dae) -> tuple[Expr, Expr, Expr]:
        """Rows with their lower and upper bounds. Limits on one expression share a row, which makes a bid cheaper."""
        unknowns, merged = dae.point[: 2 * len(dae.variables)], dict[Any, list[Expr]]()
        for limit in dae.limits:
            moving = ca.depends_on(limit.bound, unknowns)
            row, bound = (limit.gap, 0.0) if moving else (limit.expression, limit.bound)
            if limit.when in ("always", "end") and ca.depends_on(row, unknowns):
                entry = merged.setdefault((row.element_hash(), limit.when), [row, -np.inf, np.inf])
                entry[1] = ca.fmax(entry[1], bound) if limit.sign <= 0 else entry[1]
                entry[2] = ca.fmin(entry[2], bound) if limit.sign >= 0 else entry[2]
        others = stack([s for v in dae.variables for s in ([v.slope] if v.kind == "state" else [v.symbol, v.slope])])
        blocks = [ca.SX(3, 0)]
        for (_, when), entry in merged.items():
            block = self._at(stack(entry), 1.0)
            if when == "always" and not ca.depends_on(entry[0], others):
                # A state that is already beyond a limit may stay there, but go no further.
                now, low, high = ca.vertsplit(self._at(stack(entry), 0.0)[:, 0])
                block[1, :] = ca.if_else(now < low, ca.fmin(block[1, :], now), block[1, :])
                block[2, :] = ca.if_else(now > high, ca.fmax(block[2, :], now), block[2, :])
            blocks.append(block if when == "always" else block[:, -1])
        rows, lower, upper = (row.T for row in ca.vertsplit(ca.hcat(blocks)))
        return rows, lower, upper

    def given(self, situation: Situation) -> np.ndarray:
        """A situation as the numbers that `expand` and `setpoints` take."""
        variables = self.dae.variables
        now = [situation.values.get(v.name, guess) for v, guess in zip(variables, self._guess, strict=True)]
        known = [v.name in situation.values or v.kind == "state" for v in variables]
        data = np.array([situation.inputs[i.name] for i in self.dae.inputs])
        return np.concatenate([np.diff(situation.edges), now, known, data.T.ravel()])

    def expand(self, z: np.ndarray, given: np.ndarray) -> Expansion:
        gradient, hessian, power, response, rows, lower, upper = self._expand(z, given)
        hessian, response, rows = (matrix.reshape(-1, z.size) for matrix in (hessian, response, rows))
        norms = np.abs(rows).max(axis=1, initial=1e-100)
        return Expansion(gradient, hessian, power, response, rows / norms[:, None], lower / norms, upper / norms)

    def setpoints(self, z: np.ndarray, given: np.ndarray) -> dict[str, np.ndarray]:
        """Each set-point at the start and end of each interval, as (intervals, 2)."""
        table = self._setpoints(z, given)[0].reshape(2, self.count, -1)
        return {name: table[:, :, k].T for k, name in enumerate(self.dae.setpoints)}

    def shifted(self, z: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Unknowns on intervals with `old` edges, moved to `new` ones."""
        return np.column_stack([shift(column, old, new) for column in z.reshape(self.count, -1).T]).ravel()


def shift(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """A value for each interval between `old` edges, read at the middles of `new` ones. The last value holds on."""
    return np.interp(new[:-1] + new[1:], old[:-1] + old[1:], values)
