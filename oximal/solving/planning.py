"""ox.plan, and the solve from end to end that replans share with it."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from typing import Any

from oximal.circuits.dae.system import initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.errors import ModelError
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.problems.request import SolveRequest, read_steps
from oximal.profiles.clock import Duration, Time
from oximal.profiles.spans import common_span
from oximal.progress import status_line
from oximal.records.outline import Outline, outline
from oximal.results.result import Plan
from oximal.solving.build_plan import build_plan
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.failures import failed_audit, out_of_memory, out_of_time, rescue
from oximal.solving.mesh_solver import MeshSolver
from oximal.solving.search import Search, WarmStarts
from oximal.solving.settings import read_settings, read_tolerance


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
        time_limit: how long the whole call may take. The best plan found by then is returned, with a note.
        options: IPOPT's own, such as {"print_level": 5}.

    Raises:
        ModelError, DataError: before any solve, for input that cannot be used.
        InfeasibleError: when limits conflict.
        SolverError: when the solver fails, no mesh passes the audit, or time runs out before there is any plan.
    """
    began = time.monotonic()
    solver, request = _posed(grid, objective, constraints, start, end, step, tolerance)
    with status_line("Planning") as show:
        return solve(solver, request, Effort(read_settings(options, time_limit), began, show), outline(dae_of(grid)))[0]


def check_plan(
    grid: Microgrid,
    objective: Objective,
    *,
    constraints: Any = (),
    start: Time = None,
    end: Time = None,
    step: Duration = None,
    tolerance: float | None = None,
    **_: Any,
) -> None:
    """Raise what `plan` would for the same arguments before it builds anything, as for a lack of memory."""
    solver, request = _posed(grid, objective, constraints, start, end, step, tolerance)
    if solver.problem.dae.variables:
        solver.prepare(request)


def _posed(
    grid: Microgrid,
    objective: Objective,
    constraints: Any,
    start: Time,
    end: Time,
    step: Duration,
    tolerance: float | None,
) -> tuple[MeshSolver, SolveRequest]:
    problem = formulate(grid, objective, constraints)
    clock, profiles, first, last = common_span(problem.dae.profiles(), start, end)
    initial = initial_values(problem.dae)
    request = SolveRequest(clock, first, last, read_steps(step), [profiles], initial, read_tolerance(tolerance))
    return MeshSolver(problem), request


def solve(
    solver: MeshSolver,
    request: SolveRequest,
    effort: Effort,
    grid: Outline,
    warm: WarmStarts | None = None,
    *,
    diagnose: bool = True,
) -> tuple[Plan, WarmStarts]:
    """An audited plan, and what a later solve can start from. Unless it is to `diagnose`, a failure names no cause."""
    request.check_data()
    if not solver.problem.dae.variables:
        raise ModelError("The grid has nothing to plan. Add a component with a variable.")
    search = Search(solver, request, effort, warm)
    try:
        if not search.run().solutions:
            search = rescue(solver, search, effort, diagnose)
    except OutOfTime:
        raise out_of_time(effort.settings) from None
    except MemoryError:
        raise out_of_memory() from None
    result = build_plan(search, grid, effort)
    if not result.audit.passed:
        raise failed_audit(result)
    return result, search.warm
