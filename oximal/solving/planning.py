"""ox.plan, and the solve from end to end that replans share with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from oximal.circuits.dae.system import initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.collocation.instance import WarmStart
from oximal.errors import ModelError, SolverError
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.problems.request import SolveRequest, read_steps
from oximal.profiles.clock import Duration, Time
from oximal.profiles.spans import common_span
from oximal.records.outline import Outline, outline
from oximal.results.result import Plan
from oximal.solving.build_plan import build_plan
from oximal.solving.mesh_solver import MeshSolver
from oximal.solving.refinement import Refinement
from oximal.solving.settings import Settings, read_settings, read_tolerance


def plan(
    grid: Microgrid,
    objective: Objective,
    *,
    constraints: Constraint | Iterable[Constraint] | None = (),
    start: Time = None,
    end: Time = None,
    step: Duration = None,
    tolerance: float | None = None,
    time_limit: Duration = None,
    options: Mapping[str, Any] | None = None,
) -> Plan:
    """The plan that minimizes an objective and keeps every limit at every instant.

    Args:
        start, end: the horizon; by default the span that all profiles cover.
        step: the longest element. Finer data is averaged, except limits. By default the mesh has all stamps.
        tolerance: the imbalance and state drift allowed, as a share of their scales; by default 0.01.
            The mesh is refined where the error is until the audit passes.
        time_limit: how long the solver may take.
        options: IPOPT's own, such as {"print_level": 5}.

    Raises:
        ModelError, DataError: before any solve, for input that cannot be used.
        InfeasibleError: when limits conflict.
        SolverError: when the solver fails, or no mesh passes the audit.
    """
    problem = formulate(grid, objective, constraints)
    profiles = problem.dae.profiles()
    clock, profiles, first, last = common_span(profiles, start, end)
    steps, settings = read_steps(step), read_settings(options, time_limit)
    request = SolveRequest(
        clock, first, last, steps, [profiles], initial_values(problem.dae), read_tolerance(tolerance)
    )
    return solve(MeshSolver(problem), request, settings, outline(dae_of(grid)))[0]


def solve(
    solver: MeshSolver, request: SolveRequest, settings: Settings, grid: Outline, warm_start: WarmStart | None = None
) -> tuple[Plan, WarmStart | None]:
    """An audited plan, and what a later solve can start from."""
    request.check_data()
    if not solver.problem.dae.variables:
        raise ModelError("The grid has nothing to plan. Add a component with a variable.")
    search = Refinement(request, settings)
    attempt = search.run(solver, warm_start)
    if not attempt.solutions:
        attempt = search.rescue(solver, attempt)
    result = build_plan(attempt, search.request, grid, search.iterations)
    if not attempt.passed:
        raise SolverError(
            f"The solver's answer fails its audit, even on {len(attempt.instance.mesh)} elements.\n{result.audit}\n"
            "Check that the circuit is stable there, or try a shorter step or a wider tolerance.",
            "Audit_Failed",
            result,
        )
    return result, attempt.instance.remember(attempt.discrete.priced)
