"""One short step of a circuit as a small quadratic program: who does what, given set-points and limits.

Every wish is an exact (absolute-value) penalty, so they are met strictly in order of weight: limits, then loads,
then set-points. The unknowns are the controls at the step's start and end, or one constant set of them.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled, Expr, boxes, dependencies, stack
from oximal.circuits.dae.system import Dae
from oximal.solving.audit.dynamics import ExplicitDynamics
from oximal.solving.backends.daqp import daqp

# Weights for each unit of scale. Set-points weigh 1 to 150.
_WISH, _UNSERVED, _BALANCE, _RATING, _PHYSICAL = 400.0, 2e3, 4e3, 2e4, 1e5
# Each penalty also grows with the square, by this share, so that equal devices share a burden equally.
_SHARING = 0.02


class StepProgram:
    """The symbolic program for steps of one system.

    Attributes:
        free: the positions of the variables that a step decides; `slow` those of the states that it can foresee.
        points: 1 if controls are constant over a step, 2 if they run in a straight line.
        iterate: (z, parameters, caps, damping) to the next z, from one linearization.
        assess: (z, parameters) to [merit, shortfall, how far limits are passed], and the slow states at the end.
    """

    def __init__(
        self,
        dae: Dae,
        running: Expr,
        wishes: set[int],
        scale: np.ndarray,
        power: float,
        dynamics: ExplicitDynamics,
        slow: list[int],
        points: int,
    ) -> None:
        self.points, self.slow, self._dae, self._scale = points, slow, dae, scale
        self.free = [
            j
            for j, v in enumerate(dae.variables)
            if j not in dynamics.states and v.kind not in ("switch", "peak", "constant")
        ]
        self._z = z = ca.SX.sym("z", len(self.free), points)
        self._now, self._data = ca.SX.sym("now", len(dae.variables)), ca.SX.sym("d", len(dae.inputs), points)
        self._dt = ca.SX.sym("dt")
        targets, weights = ca.SX.sym("target", len(dae.setpoints), points), ca.SX.sym("weight", len(dae.setpoints))
        values, money = ca.SX.sym("value", len(slow)), ca.SX.sym("money")
        parameters = ca.vertcat(self._now, ca.vec(self._data), self._dt, ca.vec(targets), weights, values, money)

        rates = dynamics.expressions[[dynamics.states.index(j) for j in slow]] if slow else ca.SX(0, 1)
        self._during = self._instants(dynamics)
        gain = ca.sum2(self._at(rates)) / points
        ends = stack([self._now[j] for j in slow]) + self._dt * gain
        economics = money * (ca.sum2(self._at(running)) / points - ca.dot(values, gain))

        equations = [e for e in dae.equations if dae.position[e.owner or ""] in self.free]
        residuals = ca.vec(self._at(stack([e.residual for e in equations])))
        gaps, gap_weights, lower, upper = self._limits(wishes, ends, self._at(rates)[:, 0])
        misses = ca.vec(self._at(stack(list(dae.setpoints.values()))) - targets)
        relief = np.tile([_UNSERVED * (dae.variables[j].kind == "relief") for j in self.free], points)

        z = ca.vec(z)
        rows = ca.vertcat(residuals, misses, gaps)
        jacobian = ca.jacobian(rows, z)
        # Watts count alike wherever they are; any other row is measured by how far the controls can move it.
        units = [e.unit for e in equations] * points + [dae.units[name] for name in dae.setpoints] * points
        sizes = [
            power if unit == "W" else _largest(jacobian[k, :]) for k, unit in enumerate(units + [""] * gaps.numel())
        ]
        size = ca.fmax(stack(sizes), 1e-4 * ca.fabs(rows) + 1e-12)
        weight = ca.vertcat(
            np.tile([_BALANCE if e.bus else _PHYSICAL for e in equations], points),
            ca.repmat(weights, points),
            np.array(gap_weights),
        )
        both = residuals.numel() + misses.numel()
        rows, jacobian = rows / size, ca.mtimes(ca.diag(1 / size), jacobian)
        passed = ca.vertcat(ca.fabs(rows[:both, 0]), ca.fmax(rows[both:, 0], 0))
        merit = ca.dot(weight, passed) + ca.dot(relief, z) + points * economics
        shortfall = ca.sum1(passed[: residuals.numel(), 0]) + ca.dot(relief / _UNSERVED, z)
        strain = ca.dot(passed[both:, 0], 1.0 * (np.array(gap_weights) > _WISH)) if gap_weights else 0
        verdict = ca.densify(ca.vertcat(merit, shortfall, strain))
        self.assess = Compiled(ca.Function("assess", [z, parameters], [verdict, ca.densify(ends)]))
        self.linear = not ca.depends_on(ca.jacobian(ca.vertcat(residuals, misses, gaps, economics), z), z)

        # The unknowns are the change in z, then how far each row is over, then how far the two-sided ones are under.
        caps, damping = ca.SX.sym("caps", z.numel()), ca.SX.sym("damping")
        curvature, gradient = ca.hessian(points * economics, z)
        penalties = ca.vertcat(weight, weight[:both, 0]) + 1e-7
        upper = ca.fmin(upper, caps)
        lower = ca.fmin(lower, upper)
        lower, upper = self._pinned(lower, upper)
        program = {
            "h": ca.diag(ca.densify(ca.vertcat(damping + ca.fabs(ca.diag(curvature)), _SHARING * penalties + 1e-5))),
            "g": ca.vertcat(gradient + relief, penalties),
            "a": ca.horzcat(jacobian, -ca.SX.eye(rows.numel()), ca.SX.eye(rows.numel())[:, :both]),
            "lba": ca.vertcat(-rows[:both, 0], np.full(gaps.numel(), -np.inf)),
            "uba": -rows,
            "lbx": ca.vertcat(lower - z, np.zeros(penalties.numel())),
            "ubx": ca.vertcat(upper - z, np.full(penalties.numel(), np.inf)),
        }
        self.iterate = _solver(program, [z, parameters, caps, damping])

    def _instants(self, dynamics: ExplicitDynamics) -> Expr:
        dae, count = self._dae, len(self._dae.variables)
        values, slopes = ca.repmat(self._now, 1, self.points), ca.SX.zeros(count, self.points)
        if self.free:
            values[self.free, :] = self._z * self._scale[self.free]
        smooth = [j for j in self.free if dae.variables[j].continuous]
        if smooth:
            slopes[smooth, :] = ca.repmat((values[smooth, -1] - values[smooth, 0]) / self._dt, 1, self.points)
        if dynamics.states:
            slopes[dynamics.states, :] = dynamics.rates.function(ca.vertcat(values, slopes, self._data))
        return ca.vertcat(values, slopes, self._data)

    def _at(self, expressions: Expr, instants: Expr | None = None) -> Expr:
        if not expressions.numel():
            return ca.SX(0, self.points if instants is None else instants.size2())
        return ca.Function("at", [self._dae.point], [ca.densify(expressions)])(
            self._during if instants is None else instants
        )

    def _limits(self, wishes: set[int], ends: Expr, first_rates: Expr) -> tuple[Expr, list[float], Expr, Expr]:
        """The limits as rows with their weights, and as bounds on z where they are that simple."""
        dae, z = self._dae, ca.vec(self._z)
        path = [(k, b) for k, b in enumerate(dae.limits) if b.when in ("always", "steps")]
        kept = [(k, b, sign) for k, b in path for sign in ((b.sign,) if b.sign else (-1, 1))]
        column = stack([sign * (b.expression - b.bound) for _, b, sign in kept])
        uses = dependencies(column, dae.point)
        final, middle = ca.SX(self._during[:, -1]), ca.SX(self._during[:, -1])
        if self.slow:
            # The middle Bernstein point of a parabola, which with its ends bounds it over the whole step.
            final[self.slow], middle[self.slow] = ends, middle[self.slow] + self._dt / 2 * first_rates
        during, at_end, midway = self._at(column), self._at(column, final), self._at(column, middle)
        gaps, weights = [], []
        for row, (k, limit, _) in enumerate(kept):
            found = ca.vertsplit(during[row, :].T)
            if uses[row, self.slow].any() and uses[row, self.free].any():
                found = [at_end[row]]
            elif uses[row, self.slow].any():
                # A state that is beyond its limit, or cannot stop before it, may stay there but go no further.
                beyond = ca.fmax(found[-1], 0)
                found = [at_end[row] - beyond]
                if self.points == 2:
                    found = [midway[row] - beyond, at_end[row] - ca.fmax(midway[row], beyond)]
            gaps += found
            weights += [_WISH if k in wishes else _PHYSICAL if limit.physical else _RATING] * len(found)

        column = stack(gaps)
        simple = {k: box for k, box in boxes(column, z).items() if weights[k] > _WISH}
        at_zero = ca.substitute(column, z, ca.SX.zeros(z.numel()))
        lower, upper = [-np.inf] * z.numel(), [np.inf] * z.numel()
        for k, (j, factor) in simple.items():
            if factor > 0:
                upper[j] = ca.fmin(upper[j], -at_zero[k] / factor)
            else:
                lower[j] = ca.fmax(lower[j], -at_zero[k] / factor)
        rows = [k for k, moves in enumerate(dependencies(column, z).any(axis=1)) if moves and k not in simple]
        return stack([gaps[k] for k in rows]), [weights[k] for k in rows], stack(lower), stack(upper)

    def _pinned(self, lower: Expr, upper: Expr) -> tuple[Expr, Expr]:
        """A continuous variable starts where it is, unless a limit has jumped past it or that is not known (NaN)."""
        lower, upper = ca.SX(lower), ca.SX(upper)
        for k, j in enumerate(self.free):
            if self._dae.variables[j].continuous:
                now = self._now[j] / self._scale[j]
                level = ca.fmin(ca.fmax(now, lower[k]), upper[k])
                lower[k], upper[k] = (ca.if_else(now < np.inf, level, side[k]) for side in (lower, upper))
        return lower, upper


def _largest(row: Expr) -> Expr:
    return ca.mmax(ca.fabs(row)) if row.nnz() else 1.0


def _solver(program: dict[str, Expr], symbols: list[Expr]) -> Compiled:
    """One function that builds the quadratic program and solves it with a dense active-set method."""
    parts = [part if name in "ha" else ca.densify(part) for name, part in program.items()]
    build = ca.Function("build", symbols, parts)
    solve = daqp(program["h"].sparsity(), program["a"].sparsity())
    given = [ca.MX.sym("given", s.numel()) for s in symbols]
    built = dict(zip(program, build(*given), strict=True))
    change = solve(**built)["x"]
    # The weights span many decades, which leaves rounding errors; what is that near a bound is at it.
    change = ca.if_else(change < built["lbx"] + 1e-7, built["lbx"], change)
    change = ca.if_else(change > built["ubx"] - 1e-7, built["ubx"], change)
    return Compiled(ca.Function("iterate", given, [given[0] + change[: symbols[0].numel(), 0]]))
