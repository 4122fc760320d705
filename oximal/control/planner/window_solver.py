"""Solves one window after another, each from where the last left off."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, stack
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.planner.recovery import excess_input, recovering
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.request import SolveRequest
from oximal.profiles.profile import Profile
from oximal.records.outline import outline
from oximal.results.result import Plan
from oximal.solving.diagnosis import nearest
from oximal.solving.effort import Effort
from oximal.solving.mesh_solver import MeshSolver
from oximal.solving.planning import solve
from oximal.solving.search import WarmStarts
from oximal.units import show

# Being beyond a limit weighs this much against the objective's typical size, for each share of its range.
_RECOVERY = 1e3


class WindowSolver:
    def __init__(self, problem: ContinuousProblem, grid: Microgrid) -> None:
        self._problem, self._outline = problem, outline(dae_of(grid))
        self._solvers: dict[tuple[tuple[int, ...], bool], MeshSolver] = {}
        self._warm = WarmStarts()
        dae = problem.dae
        self.levels = tuple(
            name for name in dae.quantities if name in self._outline.levels and dae.units[name] == "fraction"
        )
        variables = stack([v.symbol for v in dae.variables])
        self._linear = not ca.depends_on(ca.jacobian(problem.running, variables), variables)

    def forget(self) -> None:
        self._warm = WarmStarts()

    def solve(
        self,
        request: SolveRequest,
        effort: Effort,
        beyond: Collection[int],
        present: np.ndarray,
        near: bool = False,
    ) -> tuple[Plan, bool]:
        """The plan, and whether its marginal values are exact enough to dispatch by.

        `beyond` are the limits that the state passes at the instant `present`. With `near`, final conditions
        are met only as nearly as they can be.
        """
        key, dae = tuple(sorted(beyond)), self._problem.dae
        if (key, near) not in self._solvers:
            problem = recovering(self._problem, key, _RECOVERY) if key else self._problem
            self._solvers[key, near] = MeshSolver(nearest(problem) if near else problem)
        if key:
            limits = [dae.limits[k] for k in key]
            sides = Formula(dae.point, stack([side for b in limits for side in (b.expression, b.bound)]))(
                present
            ).reshape(-1, 2)
            starts = {excess_input(k): Profile.constant(value) for k, (value, _) in zip(key, sides, strict=True)}
            notes = tuple(
                f"The plan starts at {show(value, b.unit)}, beyond {b.name} ({show(bound, b.unit)}). "
                "It goes no further, and recovers as fast as it can."
                for b, (value, bound) in zip(limits, sides, strict=True)
            )
            request = replace(request, scenarios=[{**each, **starts} for each in request.scenarios], notes=notes)
        plan, self._warm = solve(self._solvers[key, near], request, effort, self._outline, self._warm)
        static = self._warm.final is not None and self._warm.final.element.shape.degree == 0
        return plan, (static or self._linear) and not (key or near)
