"""The problem on one element, as symbolic rows in that element's own unknowns.

Equations hold at the scheme's collocation points, and limits through their Bernstein coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from oximal.circuits.dae.instants import AT_END, AT_START, FLAG_OF, RESETS, has_symbolically
from oximal.circuits.dae.symbolic import Expr, Formula, dependencies, stack, used
from oximal.circuits.dae.system import When
from oximal.collocation.kernel import Kernel
from oximal.collocation.scheme import ENDS, Row, Shape, collocation_points
from oximal.collocation.solution import MOST_DEGREE
from oximal.discretization import Mesh, SplineSpace, bernstein, gauss
from oximal.discretization.spaces import node_value
from oximal.problems.continuous import STRETCH
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.scaling import Sensitivity
from oximal.problems.reduction.settling import held_voltages
from oximal.profiles import nodal

# Weight of the differences between a control's neighbouring coefficients, relative to the preferences.
SMOOTHING = 3.0
# A limit that is no polynomial is bounded through an interpolant of this degree; the audit checks the rest.
_INTERPOLANT = 6
# A ramp limit's row is scaled by that limit, but by no less than this share of a full swing on one element.
_LEAST_RAMP = 1e-3
# Parameters of every element, before the data. With a free end, TAIL is 1 where it stretches, and INTO_TAIL its start.
WIDTH, BLEND, TAIL, INTO_TAIL, OBJECTIVE, TIES, PENALTY, LEADING = 0, slice(1, 3), 3, 4, 5, 6, 7, 8
# Removes the third Legendre polynomial, whose Bernstein points are (−1, 3, −3, 1), from a cubic.
_TO_QUADRATIC = np.eye(4) - np.outer([-1, 3, -3, 1], [-1, 3, -3, 1]) / 20


@dataclass(frozen=True)
class Part:
    """A kernel with the meaning of its rows."""

    kernel: Kernel
    rows: list[Row]


# Every element is this one, stretched to its width.
_UNIT = Mesh([0.0, 1.0])


def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    return _UNIT.points(gauss(count)[0]), _UNIT.weights(count)


@cache
def to_bernstein(degree: int) -> np.ndarray:
    return bernstein.from_values(nodal.points(degree))


class Element:
    """The symbolic problem on an element of a given shape.

    Attributes:
        slots: for each reduced variable, the positions of its unknowns among the element's.
        used: the inputs whose values follow the leading parameters.
        boxes: the limits that become bounds on unknowns.
        parts: the kernel for every element ("always"), and those for the horizon's "start" and "end".
    """

    def __init__(self, scaled: ScaledProblem, shape: Shape) -> None:
        self.scaled, self.shape = scaled, shape
        self.problem = scaled.reduced.problem
        self.dae = dae = self.problem.dae
        self.scale = scaled.scale[scaled.kept]
        self.spaces = [shape.space(v) for v in dae.variables]
        own = [degree for degree, _ in self.spaces]
        self.degrees = [*own, *(max(d - 1, 0) for d in own), *shape.data, *(0 for _ in scaled.reduced.probes)]
        self.limit_degrees = scaled.gap_formula.degrees(self.degrees)
        # Where the end is free, a bound that moves in time moves with it.
        moving = (
            scaled.gap_formula.degrees([0] * 2 * len(own) + self.degrees[2 * len(own) :])
            if STRETCH in dae.position
            else None
        )
        self.boxes = {
            k: (j, factor)
            for k, (j, factor) in scaled.boxes.items()
            if (dae.limits[k].when != "always" or self.limit_degrees[k] <= own[j])
            and (moving is None or not moving[k])
            and not (dae.limits[k].when == "at" and dae.variables[j].resets)
        }
        self._as_rows = [k for k in range(len(dae.limits)) if k not in self.boxes]
        self._preference = ca.SX(sum(dae.preferences.values()))
        self._samples: list[tuple[Expr, Expr]] = []
        self._operators: dict[tuple[int, bool, bytes], np.ndarray] = {}
        self._make_symbols()
        parts = {"always": self._interior(), "start": self._boundary("start"), "end": self._boundary("end")}
        self.parts = {when: part for when, part in parts.items() if part is not None}

    def operator(self, degree: int, tau: np.ndarray, *, slope: bool = False) -> np.ndarray:
        """The splines' E, or D for the `slope` by τ, on one element: from its Bernstein points to fractions `tau`."""
        key = degree, slope, tau.tobytes()
        if key not in self._operators:
            space = SplineSpace(_UNIT, degree, "broken")
            self._operators[key] = (space.D(tau) if slope else space.E(tau)).toarray()
        return self._operators[key]

    @cached_property
    def slot_scale(self) -> np.ndarray:
        """The scale of each of the element's unknowns."""
        return self.scale.repeat(list(map(len, self.slots)))[np.concatenate(self.slots).argsort()]

    def _make_symbols(self) -> None:
        dae, count = self.dae, len(self.dae.variables)
        needed = [self.problem.running, self.problem.terminal, self._preference]
        needed += [e.residual for e in dae.equations] + [self.scaled.gaps[k] for k in self._as_rows]
        needed += [dae.input(v.resets).symbol for v in dae.variables if v.resets]
        uses = used(stack(needed), dae.point)[2 * count :]
        self.used = [i for i in range(len(self.shape.data)) if uses[i]]
        self._leading = ca.SX.sym("p", LEADING)
        self._data = [ca.SX.sym("d", 1, self.shape.data[i] + 1) for i in self.used]
        self._probes = ca.SX.sym("probe", len(self.scaled.reduced.probes))

        # Variables of one space are handled as one matrix, a row for each.
        self._groups, self.slots, unknowns, offset = [], [np.empty(0, int)] * count, [], 0
        keys = [(*space, v.kind == "state") for space, v in zip(self.spaces, dae.variables, strict=True)]
        for space in dict.fromkeys(keys):
            members = [j for j in range(count) if keys[j] == space]
            z = ca.SX.sym("z", len(members), space[0] + 1)
            for row, j in enumerate(members):
                self.slots[j] = offset + row + len(members) * np.arange(space[0] + 1)
            offset += z.numel()
            unknowns.append(ca.vec(z))
            z = self._after_resets(members, z) if space[2] else z
            if space[1] == "smooth":
                left, right = ca.vertsplit(self._leading[BLEND])
                z = ca.horzcat(node_value(z[:, 0], z[:, 1], left), z[:, 1:3], node_value(z[:, 3], z[:, 2], right))
            self._groups.append((members, z))
        self._unknowns = ca.vcat(unknowns)
        self._parameters = ca.vcat([self._leading, *(d.T for d in self._data)])
        self._width, self._stretch = self._leading[WIDTH], ca.SX(1)
        if STRETCH in dae.position:
            j = dae.position[STRETCH]
            self._stretch += self._leading[TAIL] * (self.scale[j] * self._unknowns[int(self.slots[j][0])] - 1)

    def _after_resets(self, states: list[int], z: Expr) -> Expr:
        """A node's unknown is a state's value just before it. After a reset, the element starts from zero instead."""
        z = ca.SX(z)
        for row, j in enumerate(states):
            if gate := self.dae.variables[j].resets:
                z[row, 0] *= 1 - has_symbolically(self._data[self.used.index(self.dae.input_position[gate])], RESETS)
        return z

    def _at(
        self, expressions: Sequence[Expr], tau: np.ndarray, *, projected: bool = False, means: bool = False
    ) -> Expr:
        """The expressions at fractions of the element: a row for each expression and a column for each fraction.

        If `projected`, cubic controls and data are replaced by their nearest quadratics. With `means`,
        a ramp-limited power in the step-wise model is its mean.
        """
        count = len(self.dae.variables)

        def basis(degree: int) -> np.ndarray:
            return self.operator(degree, tau) @ (_TO_QUADRATIC if projected and degree == 3 else np.eye(degree + 1))

        point = ca.SX.zeros(self.dae.point.numel(), len(tau))
        for members, z in self._groups:
            degree, physical, first = z.size2() - 1, z * self.scale[members], self.dae.variables[members[0]]
            values = ca.mtimes(physical, (self.operator(degree, tau) if first.kind == "state" else basis(degree)).T)
            if means and degree == 2 and not self.shape.degree:
                values = ca.repmat(physical[:, 1], 1, len(tau))
            point[members, :] = self._sampled(values)
            if first.continuous:
                slopes = ca.mtimes(physical, self.operator(degree, tau, slope=True).T) / self._width
                point[[count + j for j in members], :] = self._sampled(slopes) / self._stretch
        if self.used:
            rows = [ca.mtimes(d, to_bernstein(d.size2() - 1) @ basis(d.size2() - 1).T) for d in self._data]
            point[[2 * count + i for i in self.used], :] = ca.vcat(rows) + self._data_shift(tau)
        if self._probes.numel():
            point[point.size1() - self._probes.numel() :, :] = ca.repmat(self._probes, 1, len(tau))
        return ca.Function("at", [self.dae.point], [stack(expressions)])(point)

    def _data_shift(self, tau: np.ndarray) -> Expr:
        """How the data changes, to first order, as a free end moves these fractions of the element in time."""
        if self._stretch.is_one():
            return 0
        later = (self._stretch - 1) * (self._leading[INTO_TAIL] / self._width + ca.DM(tau).T)
        slopes = [
            ca.mtimes(d, to_bernstein(d.size2() - 1) @ self.operator(d.size2() - 1, tau, slope=True).T)
            for d in self._data
        ]
        return ca.vcat([slope * later for slope in slopes])

    def _sizes(self, by_values: np.ndarray, by_slopes: np.ndarray) -> Expr:
        """The sizes of rows. One with a slope is multiplied by the stretch, which that slope is divided by."""
        sizes = by_values + by_slopes / self._width
        return sizes if self._stretch.is_one() else sizes / (1 + 1.0 * (by_slopes > 0) * (self._stretch - 1))

    def _sampled(self, values: Expr) -> Expr:
        """Symbols that stand for splines' values, so that the kernel can differentiate at single instants."""
        if self.shape.degree <= 1:
            return values
        self._samples.append((symbols := ca.SX.sym("y", *values.shape), values))
        return symbols

    def _interior(self) -> Part:
        equations, equation_rows = self._equations()
        limits, limit_rows = self._limits("always")
        integrands = [self.problem.running, self._preference]
        degree = Formula(self.dae.point, stack(integrands)).degrees(self.degrees).max()
        tau, weights = _quadrature(int(min(degree, self.shape.integrand_degree)) // 2 + 1)
        running, preference = ca.vertsplit(ca.mtimes(self._at(integrands, tau, means=True), weights))
        for members, z in self._groups:
            rows = [row for row, j in enumerate(members) if self.dae.variables[j].kind == "control"]
            if rows and self.shape.degree > 1:
                preference += SMOOTHING * ca.sumsqr(z[rows, 1:] - z[rows, :-1])
        p, running = self._leading, running * self._stretch
        objective = self._width * (p[OBJECTIVE] * running + p[TIES] * preference + p[PENALTY] * self._penalty(False))
        return self._part(objective, ca.vertcat(equations, limits), equation_rows + limit_rows)

    def _boundary(self, when: When) -> Part | None:
        limits, rows = self._limits(when)
        objective = ca.SX(0)
        if when == "start":
            for name, weight in self.problem.reluctance.items():
                moved = self._unknowns[int(self.slots[self.dae.position[name]][0])]
                objective += self._width * self._leading[TIES] * weight * moved
        if when == "end":
            terminal = self._at([self.problem.terminal], np.ones(1))
            objective = self._leading[OBJECTIVE] * terminal + self._leading[PENALTY] * self._penalty(True)
        return self._part(objective, limits, rows) if rows or not objective.is_zero() else None

    def _part(self, objective: Expr, constraints: Expr, rows: list[Row]) -> Part:
        samples = [ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(pair[k]) for pair in self._samples))) for k in (0, 1)]
        self._samples = []
        return Part(Kernel(self._unknowns, self._parameters, self._probes, objective, constraints, *samples), rows)

    def _penalty(self, once: bool) -> Expr:
        total = ca.SX(0)
        for name, weight in self.problem.penalties.items():
            j = self.dae.position[name]
            if (self.dae.variables[j].kind == "constant") == once:
                total += weight * ca.sum1(self._unknowns[self.slots[j].tolist()]) / len(self.slots[j])
        return total

    def _equations(self) -> tuple[Expr, list[Row]]:
        dae, held = self.dae, held_voltages(self.dae)
        if not dae.equations:
            return ca.SX(0, 1), []
        residuals = stack([e.residual for e in dae.equations])
        a, b = Sensitivity.of(dae, ca.vertsplit(residuals), self.scaled.small_point).swings(self.scale)
        size = self._sizes(a, b)
        if not self.shape.degree:
            return self._at(ca.vertsplit(residuals), np.array([0.5]), means=True) / size, [Row(0)] * len(a)

        owners = [dae.variable(e.owner or "") for e in dae.equations]
        if self.shape.degree == 1:
            at = [np.array([0.5] if v.kind == "state" else [0.0, 1.0]) for v in owners]
            parts = [
                self._at([e.residual], tau).T / size[k]
                for k, (e, tau) in enumerate(zip(dae.equations, at, strict=True))
            ]
            return ca.vcat(parts), [Row(0)] * sum(map(len, at))
        uses, degrees = dependencies(residuals, dae.point), Formula(dae.point, residuals).degrees(self.degrees)
        kinds = ["algebraic" if v.kind != "state" else "held" if v.name in held else "state" for v in owners]
        parts, rows = [], list[Row]()
        for kind in dict.fromkeys(kinds):
            group = [k for k, own in enumerate(kinds) if own == kind]
            values = self._residuals([dae.equations[k].residual for k in group], kind, degrees[group].max())
            inner, picks = values.size2() - len(ENDS), []
            for place, k in enumerate(group):
                points = collocation_points(dae, self.shape, owners[k], uses[k], inner)
                picks += [place + len(group) * column for column in points]
                rows += points.values()
            parts.append(ca.vec(values / size[group])[picks])
        return ca.vcat(parts), rows

    def _residuals(self, equations: list[Expr], kind: str, degree: float) -> Expr:
        """Equations of one kind and at most this degree in time, at ENDS and then at the Gauss points."""
        inner, weights = _quadrature(self.shape.gauss_points(of_state=kind != "algebraic"))
        # A cubic state's slope is a quadratic. Matched to a cubic control at three points it would miss a part
        # that the optimizer then uses for free; matched to the control's projection it misses nothing that counts.
        values = self._at(equations, np.r_[ENDS, inner], projected=kind == "state" and not self.shape.breaks)
        if degree >= 2 * len(inner) and (kind == "held" or self.shape.exact):
            # The Gauss points miss part of v·v′ or of R·i². Without the exact mean, a ripple would make energy.
            tau, exact = _quadrature(int(min(degree, MOST_DEGREE)) // 2 + 1)
            missed = ca.mtimes(self._at(equations, tau), exact) - ca.mtimes(values[:, len(ENDS) :], weights)
            values[:, len(ENDS) :] += missed
        return values

    def _limits(self, when: When) -> tuple[Expr, list[Row]]:
        """The rows of one part. A limit at instants has some on every element, of which only the flagged count."""
        gated = {"always": FLAG_OF.items(), "start": (), "end": [("at", AT_END)]}[when]
        columns, rows = zip(
            self._rows(when, when == "end"), *(self._rows(w, flag != AT_START, flag) for w, flag in gated), strict=True
        )
        return ca.vcat(columns), sum(rows, [])

    def _rows(self, when: str, at_end: bool, flag: int = 0) -> tuple[Expr, list[Row]]:
        chosen = [k for k in self._as_rows if self.dae.limits[k].when == when]
        degrees = np.where(np.isinf(self.limit_degrees), _INTERPOLANT, np.minimum(self.limit_degrees, MOST_DEGREE))
        parts, rows = [ca.SX(0, 1)], []
        for degree in dict.fromkeys(int(degrees[k]) if when == "always" else 0 for k in chosen):
            group = [k for k in chosen if when != "always" or degrees[k] == degree]
            gaps = [self.scaled.gaps[k] for k in group]
            a, b = Sensitivity.of(self.dae, gaps, self.scaled.small_point).swings(self.scale)
            size = self._sizes(a, b)
            if b.any():
                bounds = Sensitivity.of(self.dae, [self.dae.limits[k].bound for k in group], self.scaled.small_point)
                size = ca.fmin(size, ca.fmax(np.where(b > 0, bounds.value, np.inf), _LEAST_RAMP * size))
            tau = nodal.points(degree) if when == "always" else np.array([float(at_end)])
            parts.append(ca.vec(ca.mtimes(self._at(gaps, tau), to_bernstein(degree)) / size))
            limits = [self.dae.limits[k] for k in group]
            rows += [
                Row(b.sign, "at", (self.dae.input_position[b.gate],), flag) if b.gate else Row(b.sign) for b in limits
            ] * (degree + 1)
        return ca.vcat(parts), rows
