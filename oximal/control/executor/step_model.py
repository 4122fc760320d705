"""One short step of a circuit in symbols: its unknowns, equations, limits and set-points.

The unknowns are the controls and algebraic variables at the step's start and end, or one constant set of them, and
the power that each bus is short of or has to spare.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, depends, stack
from oximal.circuits.dae.system import Bound, Dae
from oximal.solving.audit.dynamics import ExplicitDynamics

# A "wish" is a user's limit or a paid peak. A "network" limit is on a voltage or current that no device sets.
Firmness = Literal["wish", "network", "rating", "physical"]


class Gap(NamedTuple):
    """A limit at one instant of the step, which is kept while `expression` ≤ 0."""

    expression: Expr
    firmness: Firmness


class StepModel:
    """The symbolic step of one system.

    Attributes:
        free: the positions of the variables that a step decides; `slow` those of the states that it can foresee.
        points: 1 if controls are constant over a step, 2 if they run in a straight line.
        z: the scaled unknowns, a column for each point: the free variables, then `short` and `spare` for the `buses`.
        parameters: all variables as they start, the inputs, the step's length, the set-points' targets and
            weights, the slow states' marginal values, and what money weighs.
        residuals, misses: the equations, and each set-point less its target, a column for each point.
        curvature: for each equation, by how much its mean over the step differs from the mean of its ends.
        spending: the objective a second, with stored energy at its marginal value.
        ends: the slow states at the step's end.
    """

    def __init__(
        self,
        dae: Dae,
        running: Expr,
        own_limits: Collection[str],
        scale: np.ndarray,
        power: float,
        dynamics: ExplicitDynamics,
        slow: list[int],
        points: int,
    ) -> None:
        """Limits that `own_limits` does not name are the user's."""
        self.dae, self.scale, self.power, self.slow, self.points = dae, scale, power, slow, points
        given = set(dynamics.states)
        self.free = [j for j, v in enumerate(dae.variables) if j not in given and v.kind not in _NOT_DECIDED]
        decided = {dae.variables[j].name for j in self.free}
        self.equations = [e for e in dae.equations if e.owner in decided]
        self.buses = [e.bus for e in self.equations if e.bus]
        self.short = len(self.free) + np.arange(len(self.buses))
        self.spare = self.short + len(self.buses)

        self.z = ca.SX.sym("z", len(self.free) + 2 * len(self.buses), points)
        self.now, self._dt = ca.SX.sym("now", len(dae.variables)), ca.SX.sym("dt")
        data, targets = ca.SX.sym("d", len(dae.inputs), points), ca.SX.sym("target", len(dae.setpoints), points)
        self.weights, self.money = ca.SX.sym("weight", len(dae.setpoints)), ca.SX.sym("money")
        values = ca.SX.sym("value", len(slow))
        self.parameters = ca.vertcat(
            self.now, ca.vec(data), self._dt, ca.vec(targets), self.weights, values, self.money
        )
        self._during = self._instants(dynamics, data)

        rates = stack([dynamics.expressions[k] for k in np.flatnonzero(np.isin(dynamics.states, slow)).tolist()])
        gain = self._gain(rates)
        self.ends = stack([self.now[j] for j in slow]) + self._dt * gain
        self.spending = ca.sum2(self.at(running)) / points - ca.dot(values, gain)
        self.residuals, self.curvature = self._residuals()
        self.misses = self.at(stack(list(dae.setpoints.values()))) - targets
        self.gaps = self._gaps(own_limits, self.at(rates)[:, 0])

    def _instants(self, dynamics: ExplicitDynamics, data: Expr) -> Expr:
        dae, count = self.dae, len(self.dae.variables)
        values, slopes = ca.repmat(self.now, 1, self.points), ca.SX.zeros(count, self.points)
        if self.free:
            values[self.free, :] = self.z[: len(self.free), :] * self.scale[self.free]
        smooth = [j for j in self.free if dae.variables[j].continuous]
        if smooth:
            slopes[smooth, :] = ca.repmat((values[smooth, -1] - values[smooth, 0]) / self._dt, 1, self.points)
        if dynamics.states:
            slopes[dynamics.states, :] = dynamics.rates.function(ca.vertcat(values, slopes, data))
        return ca.vertcat(values, slopes, data)

    def at(self, expressions: Expr, instants: Expr | None = None) -> Expr:
        """A column of expressions at the step's points, or at other instants."""
        instants = self._during if instants is None else instants
        if not expressions.numel():
            return ca.SX(0, instants.size2())
        return ca.Function("at", [self.dae.point], [ca.densify(expressions)])(instants)

    def _curvature(self, expressions: Expr) -> Expr:
        """Each expression's mean over the step, by Simpson's rule, less the mean of its ends."""
        result = ca.SX.zeros(expressions.numel())
        if self.points == 2 and expressions.numel():
            count, moving = len(self.dae.variables), np.ones(self.dae.point.numel())
            moving[: 2 * count] = np.isin(np.arange(2 * count), self.free)
            curved = np.flatnonzero(Formula(self.dae.point, expressions).degrees(moving.tolist()) > 1).tolist()
            if curved:
                middle = self.at(expressions[curved], ca.sum2(self._during) / 2)
                result[curved] = 2 / 3 * (middle - ca.sum2(self.at(expressions[curved])) / 2)
        return result

    def _gain(self, rates: Expr) -> Expr:
        """The slow states' mean slopes. That of one which leaks decays exponentially over the step."""
        if not self.slow:
            return ca.SX(0, 1)
        leak = -ca.diag(ca.jacobian(rates, stack([self.dae.variables[j].symbol for j in self.slow])))
        mean = ca.sum2(self.at(rates)) / self.points + self._curvature(rates)
        decay = self._dt * self.at(leak)[:, 0]
        return mean if decay.is_zero() else mean * ca.if_else(ca.fabs(decay) > 1e-9, -ca.expm1(-decay) / decay, 1)

    def _residuals(self) -> tuple[Expr, Expr]:
        """Power balances hold in the mean over a step, or losses that grow with the square would make energy."""
        curvature = self._curvature(stack([e.residual if e.unit == "W" else 0.0 for e in self.equations]))
        residuals = self.at(stack([e.residual for e in self.equations])) + ca.repmat(curvature, 1, self.points)
        if balances := [k for k, e in enumerate(self.equations) if e.bus]:
            residuals[balances, :] += self.power * (self.z[self.short.tolist(), :] - self.z[self.spare.tolist(), :])
        return residuals, curvature

    def _gaps(self, own_limits: Collection[str], first_rates: Expr) -> list[Gap]:
        dae = self.dae
        path = [b for b in dae.limits if b.when in ("always", "steps")]
        kept = [(b, sign) for b in path for sign in ((b.sign,) if b.sign else (-1, 1))]
        column = stack([sign * b.gap for b, sign in kept])
        peaks, controls = ([j for j, v in enumerate(dae.variables) if v.kind == kind] for kind in ("peak", "control"))
        on_slow, on_free, on_peak, on_control = (
            depends(column, stack([dae.variables[j].symbol for j in group]))
            for group in (self.slow, self.free, peaks, controls)
        )
        final, middle = ca.SX(self._during[:, -1]), ca.SX(self._during[:, -1])
        if self.slow:
            # The middle Bernstein point of a parabola, which with its ends bounds it over the whole step.
            final[self.slow], middle[self.slow] = self.ends, middle[self.slow] + self._dt / 2 * first_rates
        during = zip(*map(ca.vertsplit, ca.horzsplit(self.at(column))), strict=True)
        at_end, midway = (ca.vertsplit(self.at(column, instant)) for instant in (final, middle))
        gaps = []
        for row, ((limit, _), found) in enumerate(zip(kept, during, strict=True)):
            if on_slow[row] and on_free[row]:
                found = (at_end[row],)
            elif on_slow[row]:
                found = self._no_further(found[-1], midway[row], at_end[row])
            passive = on_free[row] and not (on_control[row] or on_slow[row])
            firmness = _firmness(limit, limit.name not in own_limits or on_peak[row], passive)
            gaps += [Gap(expression, firmness) for expression in found]
        return gaps

    def _no_further(self, now: Expr, midway: Expr, at_end: Expr) -> tuple[Expr, ...]:
        """A state that is beyond its limit, or cannot stop before it, may stay there but go no further."""
        beyond = ca.fmax(now, 0)
        return (at_end - beyond,) if self.points == 1 else (midway - beyond, at_end - ca.fmax(midway, beyond))


_NOT_DECIDED = ("switch", "peak", "constant")


def _firmness(limit: Bound, wish: bool, passive: bool) -> Firmness:
    return "wish" if wish else "physical" if limit.physical else "network" if passive else "rating"
