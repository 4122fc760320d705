"""A step as a sequence of sparse quadratic programs: who does what, given set-points and limits.

The circuit's equations always hold. So do the limits, unless a `Concession` lets some give way. All else is an exact
(absolute-value) penalty, and is met strictly in order of weight: a bus's balance, then loads, wishes and set-points.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled, Expr, boxes, stack
from oximal.control.executor.step_model import Firmness, Gap, StepModel
from oximal.solving.backends.quadratic import INPUTS, QuadraticSolver

# Weights for each unit of scale. Set-points weigh up to 150.
_WISH, _UNSERVED, _BALANCE, _RATING, _PHYSICAL = 400.0, 2e3, 4e3, 2e4, 1e5
# Below every set-point: a two-way device goes one way where going both gains nothing, which saves trying each.
_OVERLAP = 1e-4
# Each penalty also grows with the square, by this share, so that equal devices share a burden equally.
_SHARING = 0.02
# The weight of a change's square. It grows by this factor whenever an iteration is not under half the one before.
_DAMPING, _STIFFER, _ITERATIONS = 5e-5, 8.0, 40
# A change under the first may be the last one. A change under the second leaves nothing but rounding.
_NEAR, _SETTLED = 1e-3, 3e-5
# Light damping leaves rounding errors. Beyond the first share they are polished off, and beyond the second refused.
_EXACT, _HOLDS = 1e-9, 1e-7
_POLISHES, _POLISHING = 2, 10.0
# A bus with less flow than this share of the typical power is judged as if it had that much.
_LEAST_FLOW = 1e-2


@dataclass(frozen=True, eq=False)
class Concession:
    """The limits that `give` way, with their weights. With `anything`, any bus may fall short and any power jump."""

    give: Mapping[Firmness, float]
    anything: bool = False


# Tried in turn. A load moves a voltage by far less than its scale, so a voltage's limit needs the greater weight.
CONCESSIONS = (
    Concession({"wish": _WISH}),
    Concession({"wish": _WISH, "network": 100 * _RATING}),
    Concession({"wish": _WISH, "network": _RATING, "rating": _RATING, "physical": _PHYSICAL}, anything=True),
)


class Verdict(NamedTuple):
    """How good a step is.

    Attributes:
        violation: how far an equation or a firm limit is from holding.
        shortfall: unserved and spilled power, and `strain` how far limits other than wishes are passed, in scales.
        curvature: how far straight lines leave a bus out of balance within the step, as a share of its flows.
        spending: the objective a second.
    """

    merit: float
    violation: float
    shortfall: float
    strain: float
    curvature: float
    spending: float


class Solved(NamedTuple):
    """The unknowns, and the slow states at the step's end."""

    z: np.ndarray
    ends: np.ndarray
    verdict: Verdict


class StepProgram:
    """The program for a model's steps under one concession."""

    def __init__(self, model: StepModel, concession: Concession) -> None:
        self._model, z = model, ca.vec(model.z)
        gaps, lower, upper = self._as_bounds([*model.gaps, *self._shunts(concession)], concession)
        caps, damping = ca.SX.sym("caps", z.numel()), ca.SX.sym("damping")
        lower, upper, pins = self._pinned(ca.fmin(lower, upper), upper, concession.anything)
        firm = [gap for gap in gaps if gap.firmness not in concession.give]
        soft = [gap for gap in (*gaps, *pins) if gap.firmness in concession.give]

        parts = ca.vec(model.residuals), _column(firm), ca.vec(model.misses), _column(soft)
        edges = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
        units = [e.unit for e in model.equations] * model.points + [""] * len(firm)
        units += [model.dae.units[name] for name in model.dae.setpoints] * model.points + [""] * len(soft)
        self._linear = not ca.depends_on(ca.jacobian(ca.vertcat(*parts, model.spending), z), z)
        rows, jacobian = _scaled(ca.vertcat(*parts), z, units, model.power)
        residuals, firm_gaps, misses, soft_gaps = ca.vertsplit(rows, edges)

        weights = ca.vertcat(ca.repmat(model.weights, model.points), stack([concession.give[g.firmness] for g in soft]))
        unmet = np.tile(self._unmet_weights(), model.points)
        economics = model.points * model.money * model.spending
        passed = ca.fmax(soft_gaps, 0)
        verdict = Verdict(
            merit=ca.dot(weights, ca.vertcat(ca.fabs(misses), passed)) + ca.dot(unmet, z) + economics,
            violation=ca.mmax(ca.vertcat(0, ca.fabs(residuals), firm_gaps)),
            shortfall=ca.dot(1.0 * (unmet > 0), z),
            strain=ca.dot(stack([float(gap.firmness != "wish") for gap in soft]), passed),
            curvature=self._curvature(jacobian, z),
            spending=model.spending,
        )
        self._assess = Compiled(ca.Function("assess", [z, model.parameters], [stack(verdict), ca.densify(model.ends)]))

        # The unknowns are the change in z, how far each miss and soft gap is over, and how far each miss is under.
        hessian, gradient = ca.hessian(economics, z)
        steepness = damping + ca.fabs(ca.diag(hessian)) + _SHARING * unmet
        penalties = ca.vertcat(weights, weights[: misses.numel(), 0]) + 1e-7
        over = ca.vertcat(ca.SX(edges[2], weights.numel()), ca.SX.eye(weights.numel()))
        two_sided = np.repeat([True, False, True, False], np.diff(edges))
        program = {
            "h": ca.diag(ca.densify(ca.vertcat(steepness, _SHARING * penalties + 1e-5))),
            "g": ca.vertcat(gradient + unmet * (1 + _SHARING * z) + self._overlap_weights(), penalties),
            "a": ca.horzcat(jacobian, -over, over[:, : misses.numel()]),
            "lba": stack([-row if both else -np.inf for row, both in zip(ca.vertsplit(rows), two_sided, strict=False)]),
            "uba": -rows,
            "lbx": ca.vertcat(lower - z, np.zeros(penalties.numel())),
            "ubx": ca.vertcat(ca.fmin(upper, caps) - z, np.full(penalties.numel(), np.inf)),
        }
        numbers = [program[name] if name in ("h", "a") else ca.densify(program[name]) for name in INPUTS]
        self._linearize = Compiled(ca.Function("linearize", [z, model.parameters, caps, damping], numbers))
        self._solver = QuadraticSolver(program["a"].sparsity())

    def solve(self, z: np.ndarray, parameters: np.ndarray, caps: np.ndarray) -> Solved | None:
        """The best step that is found from `z`, with each unknown at most its cap.

        None if the solver finds none, or if its answer does not keep the equations and the firm limits.
        """
        damping, before, polished = _DAMPING, np.inf, 0
        for left in reversed(range(_ITERATIONS)):
            found = self._solver(*self._linearize(z, parameters, caps, damping)) if len(z) else z
            if found is None:
                return None
            z, change = z + found[: len(z)], np.abs(found[: len(z)]).max(initial=0.0)
            if self._linear or change < _NEAR or not left:
                numbers, ends = self._assess(z, parameters)
                if (verdict := Verdict(*numbers.tolist())).violation <= _EXACT or polished == _POLISHES:
                    break
            if self._linear or change < _SETTLED:
                damping, polished = max(damping, _POLISHING), polished + 1
            elif change > before / 2:
                damping *= _STIFFER
            before = change
        return Solved(z, ends, verdict) if verdict.violation <= _HOLDS and np.isfinite(verdict.merit) else None

    def _unmet_weights(self) -> np.ndarray:
        model = self._model
        relief = [_UNSERVED * (model.dae.variables[j].kind == "relief") for j in model.free]
        return np.r_[relief, np.full(2 * len(model.buses), _BALANCE)]

    def _overlap_weights(self) -> np.ndarray:
        model = self._model
        two_way = [pair for pair in model.dae.exclusives if pair.within_component and not pair.second_level]
        flows = [model.dae.position[name] for pair in two_way for name in (pair.first, pair.second)]
        return np.tile(np.r_[_OVERLAP * np.isin(model.free, flows), np.zeros(2 * len(model.buses))], model.points)

    def _shunts(self, concession: Concession) -> list[Gap]:
        """A bus whose voltage follows from the circuit lacks no more than its shunt draws, or it would be a source."""
        model, dae = self._model, self._model.dae
        shunts = {
            int(k): dae.quantities[f"{bus}.loss"] / model.power
            for k, bus in zip(model.short, model.buses, strict=True)
            if f"{bus}.voltage" in dae.position and not dae.variable(f"{bus}.voltage").continuous
        }
        if concession.anything or not shunts:
            return []
        beyond = model.z[list(shunts), :] - model.at(stack(list(shunts.values())))
        return [Gap(expression, "physical") for expression in ca.vertsplit(ca.vec(beyond))]

    def _as_bounds(self, gaps: list[Gap], concession: Concession) -> tuple[list[Gap], Expr, Expr]:
        """The gaps that need a row, and bounds on z from the others. A device keeps its own range in any case."""
        model, z, column = self._model, ca.vec(self._model.z), _column(gaps)
        loose = concession.give.keys() & {"wish", "network"}
        simple = {k: box for k, box in boxes(column, z).items() if gaps[k].firmness not in loose}
        at_zero = ca.vertsplit(ca.substitute(column, z, ca.SX.zeros(z.numel())))
        lower = ([-np.inf] * len(model.free) + [0.0] * 2 * len(model.buses)) * model.points
        upper = [np.inf] * z.numel()
        for k, (j, factor) in simple.items():
            if factor > 0:
                upper[j] = ca.fmin(upper[j], -at_zero[k] / factor)
            else:
                lower[j] = ca.fmax(lower[j], -at_zero[k] / factor)
        moved = set(ca.jacobian_sparsity(column, z).row()) if gaps and z.numel() else set()
        return [gap for k, gap in enumerate(gaps) if k in moved and k not in simple], stack(lower), stack(upper)

    def _pinned(self, lower: Expr, upper: Expr, may_jump: bool) -> tuple[Expr, Expr, list[Gap]]:
        """A continuous variable starts where it is, unless a limit has jumped past it or that is not known (NaN)."""
        model, lower, upper, pins = self._model, ca.SX(lower), ca.SX(upper), []
        for k, j in enumerate(model.free):
            if model.dae.variables[j].continuous:
                now = model.now[j] / model.scale[j]
                level, known = ca.fmin(ca.fmax(now, lower[k]), upper[k]), now < np.inf
                if may_jump:
                    pins += [Gap(ca.if_else(known, sign * (model.z[k, 0] - level), 0), "physical") for sign in (-1, 1)]
                else:
                    lower[k], upper[k] = (ca.if_else(known, level, side[k]) for side in (lower, upper))
        return lower, upper, pins

    def _curvature(self, jacobian: Expr, z: Expr) -> Expr:
        model = self._model
        if model.curvature.is_zero():
            return 0.0
        flows = _largest(ca.mtimes(jacobian[: model.residuals.numel(), :], ca.diag(z)))
        flows = ca.reshape(stack(flows), model.residuals.shape)
        return ca.mmax(ca.fabs(model.curvature) / model.power / ca.fmax(ca.fmax(flows[:, 0], flows[:, 1]), _LEAST_FLOW))


def _column(gaps: list[Gap]) -> Expr:
    return stack([gap.expression for gap in gaps])


def _scaled(rows: Expr, z: Expr, units: list[str], power: float) -> tuple[Expr, Expr]:
    """Rows and their Jacobian. Watts count alike wherever they are; any other row by how far z can move it."""
    jacobian = ca.jacobian(rows, z)
    sizes = [power if unit == "W" else most for unit, most in zip(units, _largest(jacobian), strict=True)]
    size = ca.fmax(stack(sizes), 1e-4 * ca.fabs(rows) + 1e-12)
    return rows / size, ca.mtimes(ca.diag(1 / size), jacobian)


def _largest(matrix: Expr) -> list[Expr]:
    """The greatest size of an entry in each row, or one if it has none."""
    return [ca.mmax(row) if row.nnz() else 1.0 for row in map(_entries, ca.horzsplit(ca.fabs(matrix).T))]


def _entries(column: Expr) -> Expr:
    return ca.sparsity_cast(column, ca.Sparsity.dense(column.nnz(), 1))
