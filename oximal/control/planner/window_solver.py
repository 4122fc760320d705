"""Solves one window after another, each from where the last left off."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import stack
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.planner.nearest import STAGES, nearest
from oximal.control.planner.recovery import Recovery
from oximal.control.planner.steadiness import steadied, steady_inputs, steady_powers
from oximal.errors import SolverError
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.request import SolveRequest
from oximal.records.outline import outline
from oximal.records.summary import falls_short
from oximal.results.result import Plan
from oximal.solving.effort import Effort
from oximal.solving.mesh_solver import MeshSolver
from oximal.solving.planning import solve
from oximal.solving.search import WarmStarts
from oximal.units import show

# So many forms of the problem stay built: the usual one, and those for recoveries and nearest plans.
_KEPT = 8
_NEAREST = "Set-points follow the nearest plan, since none keeps every limit."


@dataclass(frozen=True)
class Window:
    """A request with the grid as it is at its start.

    Attributes:
        beyond: the positions of the limits that the state passes at the instant `present`.
        doing: what each device is doing, by its set-point's name, as far as that is known.
    """

    request: SolveRequest
    beyond: Collection[int]
    present: np.ndarray
    doing: Mapping[str, float]


class Solved(NamedTuple):
    """A plan, whether its marginal values are exact enough to dispatch by, and the elements of its first mesh."""

    plan: Plan
    priced: bool
    elements: int


class WindowSolver:
    """A planner's problem in all its forms.

    Attributes:
        levels: the quantities that a controller's expectations cover, besides the set-points.
        steady: the set-points that plans keep as they are, where that costs nothing.
    """

    def __init__(self, problem: ContinuousProblem, grid: Microgrid) -> None:
        self._dae = dae = problem.dae
        self._outline, self._own_limits = outline(grid), {b.name for b in dae_of(grid).limits}
        self.steady = steady_powers(dae)
        self._problem = steadied(problem, self.steady)
        self._solvers: dict[tuple[tuple[int, ...], tuple[int, float] | None], tuple[MeshSolver, Recovery | None]] = {}
        self._warm = WarmStarts()
        self._last: MeshSolver | None = None
        self.levels = tuple(
            name for name in dae.quantities if name in self._outline.levels and dae.units[name] == "fraction"
        )
        variables = stack([v.symbol for v in dae.variables])
        self._linear = not ca.depends_on(ca.jacobian(problem.running, variables), variables)

    def forget(self) -> None:
        self._warm = WarmStarts()

    def solve(self, window: Window, effort: Effort) -> Solved:
        """The plan that keeps every limit. Otherwise this raises the reason."""
        return self._solve(window, effort, None)

    def nearest(self, window: Window, effort: Effort) -> Solved | None:
        """The plan that comes nearest to keeping every limit, if one is found in time."""
        span = 2.0 ** math.ceil(math.log2(window.request.span))
        for stage in STAGES:
            try:
                found = self._solve(window, effort, (stage, span))
            except SolverError:
                continue
            summary = found.plan.summary()
            unserved = falls_short(summary.unserved, summary.consumed)
            note = _NEAREST + f" It leaves {show(summary.unserved, 'J')} unserved." * unserved
            return found._replace(plan=replace(found.plan, notes=(note, *found.plan.notes)))
        return None

    def _solve(self, window: Window, effort: Effort, near: tuple[int, float] | None) -> Solved:
        solver, recovery = self._solver(tuple(sorted(window.beyond)), near)
        if solver is not self._last:  # a gap says nothing of another form of the problem
            self._last, self._warm = solver, self._warm._replace(searched=None)
        request = window.request if recovery is None else recovery.request(window.request, window.present)
        before = steady_inputs(self.steady, window.doing)
        request = replace(request, scenarios=[{**each, **before} for each in request.scenarios])
        plan, self._warm = solve(solver, request, effort, self._outline, self._warm, diagnose=near is None)
        static = self._warm.final is not None and self._warm.final.instance.element.shape.degree == 0
        return Solved(plan, (static or self._linear) and not (recovery or near), self._warm.elements)

    def _solver(self, beyond: tuple[int, ...], near: tuple[int, float] | None) -> tuple[MeshSolver, Recovery | None]:
        if (found := self._solvers.pop((beyond, near), None)) is None:
            recovery = Recovery(self._dae, beyond) if beyond else None
            problem = self._problem if recovery is None else recovery.relaxed(self._problem)
            found = (
                MeshSolver(problem if near is None else nearest(problem, near[0], self._own_limits, near[1])),
                recovery,
            )
        self._solvers = dict(list(self._solvers.items())[1 - _KEPT :]) | {(beyond, near): found}
        return found
