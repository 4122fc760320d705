"""The problem on one element, as symbolic rows in that element's own unknowns.

States are continuous cubics whose equations hold at the two Gauss points and at the element's end. That is of
fourth order everywhere and damps stiff modes. Where controls may jump, a state is instead one degree
above them, so that it holds their integral exactly. Limits hold through their Bernstein coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, dependencies, stack
from oximal.circuits.dae.system import Variable, When
from oximal.collocation.nlp import Kernel
from oximal.discretization import bernstein, gauss
from oximal.discretization.spaces import Joint
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.scaling import Sensitivity
from oximal.problems.reduction.settling import regulated
from oximal.profiles import nodal

# Weight of the differences between a control's neighbouring coefficients, relative to the preferences.
SMOOTHING = 3.0
# A limit that is no polynomial is bounded through an interpolant of this degree; the audit checks the rest.
_INTERPOLANT = 6
# Parameters of every element, before the data.
WIDTH, BLEND, OBJECTIVE, TIES, PENALTY, LEADING = 0, slice(1, 3), 3, 4, 5, 6
# Where equations may be imposed besides the Gauss points, and those places by name.
_ENDS = np.array([0.0, 1.0, 0.5])
_START, _END, _MIDDLE = range(3)
# Removes the third Legendre polynomial, whose Bernstein points are (−1, 3, −3, 1), from a cubic.
_TO_QUADRATIC = np.eye(4) - np.outer([-1, 3, -3, 1], [-1, 3, -3, 1]) / 20


class Shape(NamedTuple):
    """The controls' degree, whether they are smooth between breaks, whether there are any, and the inputs' degrees.

    `exact` asks for the exact mean of nonlinear equations.
    """

    degree: int
    smooth: bool
    breaks: bool
    data: tuple[int, ...]
    exact: bool = True

    def space(self, variable: Variable) -> tuple[int, Joint]:
        if variable.kind in ("constant", "peak", "switch", "slack"):
            return 0, "broken"
        if variable.kind == "state":
            return self.degree + 1 if self.breaks else 3, "continuous"
        return self.degree, "continuous" if variable.continuous else "smooth" if self.smooth else "broken"


class Row(NamedTuple):
    """A row's sign (0 for = 0, ±1 for ≤ 0 and ≥ 0) and the elements that it applies on.

    "first" and "last" are the ends of a smooth stretch; "jump" is wherever one of `inputs` jumps.
    """

    sign: int
    applies: str = "always"
    inputs: tuple[int, ...] = ()


@dataclass(frozen=True)
class Part:
    """A kernel with the meaning of its rows."""

    kernel: Kernel
    rows: list[Row]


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
        self._limit_degrees = scaled.gap_formula.degrees(self.degrees)
        self.boxes = {
            k: (j, factor)
            for k, (j, factor) in scaled.boxes.items()
            if dae.limits[k].when != "always" or self._limit_degrees[k] <= own[j]
        }
        self._as_rows = [k for k in range(len(dae.limits)) if k not in self.boxes]
        self._preference = ca.SX(sum(dae.preferences.values()))
        self._samples: list[tuple[Expr, Expr]] = []
        self._make_symbols()
        parts = {"always": self._interior(), "start": self._boundary("start"), "end": self._boundary("end")}
        self.parts = {when: part for when, part in parts.items() if part is not None}

    def _make_symbols(self) -> None:
        dae, count = self.dae, len(self.dae.variables)
        needed = [self.problem.running, self.problem.terminal, self._preference]
        needed += [e.residual for e in dae.equations] + [self.scaled.gaps[k] for k in self._as_rows]
        uses = dependencies(stack(needed), dae.point).any(axis=0)[2 * count :]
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
            if space[1] == "smooth":
                left, right = ca.vertsplit(self._leading[BLEND])
                z = ca.horzcat(z[:, 1] + left * (z[:, 0] - z[:, 1]), z[:, 1:3], z[:, 2] + right * (z[:, 3] - z[:, 2]))
            self._groups.append((members, z))
        self._unknowns = ca.vcat(unknowns)
        self._parameters = ca.vcat([self._leading, *(d.T for d in self._data)])
        self._width = self._leading[WIDTH]

    def _at(self, expressions: Sequence[Expr], tau: np.ndarray, *, projected: bool = False) -> Expr:
        """The expressions at fractions of the element: a row for each expression and a column for each fraction.

        If `projected`, cubic controls and data are replaced by their nearest quadratics.
        """
        count = len(self.dae.variables)

        def basis(degree: int) -> np.ndarray:
            return bernstein.basis(degree, tau) @ (_TO_QUADRATIC if projected and degree == 3 else np.eye(degree + 1))

        point = ca.SX.zeros(self.dae.point.numel(), len(tau))
        for members, z in self._groups:
            degree, physical, first = z.size2() - 1, z * self.scale[members], self.dae.variables[members[0]]
            values = ca.mtimes(physical, (bernstein.basis(degree, tau) if first.kind == "state" else basis(degree)).T)
            point[members, :] = self._sampled(values)
            if first.continuous:
                slopes = ca.mtimes(physical, bernstein.slope_basis(degree, tau).T) / self._width
                point[[count + j for j in members], :] = self._sampled(slopes)
        if self.used:
            rows = [ca.mtimes(d, to_bernstein(d.size2() - 1) @ basis(d.size2() - 1).T) for d in self._data]
            point[[2 * count + i for i in self.used], :] = ca.vcat(rows)
        if self._probes.numel():
            point[point.size1() - self._probes.numel() :, :] = ca.repmat(self._probes, 1, len(tau))
        return ca.Function("at", [self.dae.point], [stack(expressions)])(point)

    def _sampled(self, values: Expr) -> Expr:
        """Symbols that stand for splines' values, so that the kernel can differentiate at single instants."""
        if not self.shape.degree:
            return values
        self._samples.append((symbols := ca.SX.sym("y", *values.shape), values))
        return symbols

    def _interior(self) -> Part:
        equations, equation_rows = self._equations()
        limits, limit_rows = self._limits("always")
        integrands = [self.problem.running, self._preference]
        degree = Formula(self.dae.point, stack(integrands)).degrees(self.degrees).max()
        tau, weights = gauss(int(min(degree, 9 if self.shape.breaks else 7)) // 2 + 1)
        running, preference = ca.vertsplit(ca.mtimes(self._at(integrands, tau), weights))
        for members, z in self._groups:
            rows = [row for row, j in enumerate(members) if self.dae.variables[j].kind == "control"]
            if rows and z.size2() > 1:
                preference += SMOOTHING * ca.sumsqr(z[rows, 1:] - z[rows, :-1])
        p = self._leading
        objective = self._width * (p[OBJECTIVE] * running + p[TIES] * preference + p[PENALTY] * self._penalty(False))
        return self._part(objective, ca.vertcat(equations, limits), equation_rows + limit_rows)

    def _boundary(self, when: When) -> Part | None:
        limits, rows = self._limits(when)
        objective = ca.SX(0)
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
        dae, held = self.dae, regulated(self.dae)
        if not dae.equations:
            return ca.SX(0, 1), []
        residuals = stack([e.residual for e in dae.equations])
        a, b = Sensitivity.of(dae, ca.vertsplit(residuals), self.scaled.small_point).swings(self.scale)
        size = a + b / self._width
        if not self.shape.degree:
            return self._at(ca.vertsplit(residuals), np.array([0.5])) / size, [Row(0)] * len(a)

        owners = [dae.variable(e.owner or "") for e in dae.equations]
        uses, parts = dependencies(residuals, dae.point), []
        degrees = Formula(dae.point, residuals).degrees(self.degrees)
        kinds = ["algebraic" if v.kind != "state" else "held" if v.name in held else "state" for v in owners]
        rows: list[Row] = []
        for kind in dict.fromkeys(kinds):
            group = [k for k, own in enumerate(kinds) if own == kind]
            chosen = [dae.equations[k].residual for k in group]
            quartic = kind != "algebraic" and self.shape.degree == 3 and self.shape.breaks
            inner, weights = gauss(3 if quartic else 2)
            # A cubic state's slope is a quadratic. Matched to a cubic control at three points it would miss a part
            # that the optimizer then uses for free; matched to the control's projection it misses nothing that counts.
            values = self._at(chosen, np.r_[_ENDS, inner], projected=kind == "state" and not self.shape.breaks)
            degree = min(degrees[group].max(), 12)
            if degree >= 2 * len(inner) and (kind == "held" or self.shape.exact):
                # The Gauss points miss part of v·v′ or of R·i². Without the exact mean, a ripple would make energy.
                tau, exact = gauss(int(degree) // 2 + 1)
                values[:, len(_ENDS) :] += ca.mtimes(self._at(chosen, tau), exact) - ca.mtimes(
                    values[:, len(_ENDS) :], weights
                )
            values, picks = ca.vec(values / size[group]), []
            for place, k in enumerate(group):
                points = self._collocation(owners[k], uses[k], len(inner))
                picks += [place + len(group) * column for column in points]
                rows += points.values()
            parts.append(values[picks])
        return ca.vcat(parts), rows

    def _collocation(self, owner: Variable, uses: np.ndarray, inner: int) -> dict[int, Row]:
        """At which of the points an equation holds, and on which elements, given its owner and the symbols it uses."""
        points = dict.fromkeys((*range(len(_ENDS), len(_ENDS) + inner), _END), Row(0))
        if owner.kind == "state":
            return points
        if not owner.continuous:
            # The Gauss points alone cannot see two modes of each stretch of cubics; its ends pin them.
            return points | ({_START: Row(0, "first"), _END: Row(0, "last")} if self.shape.degree == 3 else {})
        count = len(self.dae.variables)
        others = [v for v, used in zip(self.dae.variables, uses[:count], strict=True) if used and not v.continuous]
        anywhere = any(v.kind not in ("constant", "peak") for v in others) or uses[count : 2 * count].any()
        inputs = tuple(np.flatnonzero(uses[2 * count :][: len(self.shape.data)]).tolist())
        points = points if self.shape.degree == 3 else dict.fromkeys((_MIDDLE, _END), Row(0))
        return points | {_START: Row(0) if anywhere else Row(0, "jump", inputs)}

    def _limits(self, when: When) -> tuple[Expr, list[Row]]:
        chosen = [k for k in self._as_rows if self.dae.limits[k].when == when]
        degrees = np.where(np.isinf(self._limit_degrees), _INTERPOLANT, np.minimum(self._limit_degrees, 12))
        parts, rows = [ca.SX(0, 1)], []
        for degree in dict.fromkeys(int(degrees[k]) if when == "always" else 0 for k in chosen):
            group = [k for k in chosen if when != "always" or degrees[k] == degree]
            gaps = [self.scaled.gaps[k] for k in group]
            a, b = Sensitivity.of(self.dae, gaps, self.scaled.small_point).swings(self.scale)
            size = a + b / self._width
            if b.any():  # a ramp limit can be far smaller than a full swing on one element
                bounds = Sensitivity.of(self.dae, [self.dae.limits[k].bound for k in group], self.scaled.small_point)
                size = ca.fmin(size, ca.fmax(np.where(b > 0, bounds.value, np.inf), 1e-3 * size))
            tau = nodal.points(degree) if when == "always" else np.array([float(when == "end")])
            parts.append(ca.vec(ca.mtimes(self._at(gaps, tau), to_bernstein(degree)) / size))
            rows += [Row(self.dae.limits[k].sign) for k in group] * (degree + 1)
        return ca.vcat(parts), rows
