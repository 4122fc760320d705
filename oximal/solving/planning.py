"""ox.plan, and the solve from end to end that replans share with it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from oximal.circuits.dae.system import Dae, initial_values, made_inputs
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.errors import DataError, ModelError
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.guesses import read_guess
from oximal.problems.objectives import Objective
from oximal.problems.request import SolveRequest, read_steps
from oximal.profiles.clock import Duration, Time
from oximal.profiles.profile import Profile, ProfileLike
from oximal.profiles.spans import common_span, origin_of
from oximal.progress import status_line
from oximal.records.outline import Outline, outline
from oximal.records.record import Record, details
from oximal.results.result import Plan
from oximal.solving.accuracy import made_accurate
from oximal.solving.build_plan import build_plan
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.failures import failed_audit, out_of_memory, out_of_time, rescue
from oximal.solving.free_end import EndSearch, Free, with_free_end
from oximal.solving.mesh_solver import MeshSolution, MeshSolver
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
    guess: Plan | Mapping[str, ProfileLike] | None = None,
) -> Plan:
    """The plan that minimizes an objective and keeps every limit at every instant.

    Args:
        start, end: the horizon; by default the span that all profiles cover. With `end=Free(...)` the plan chooses.
        step: the longest element. Finer data is averaged, except limits. By default the mesh has all stamps.
        tolerance: the imbalance and state drift allowed, as a share of their scales; by default 0.01.
            The mesh is refined where the error is until the audit passes. Without a `step`, it is also refined
            until the objective is within a tenth of this share of the continuous optimum.
        time_limit: how long the whole call may take. The best plan found by then is returned, with a note.
        options: IPOPT's own, such as {"print_level": 5}.
        guess: where to start: an earlier plan, or numbers and profiles by quantity's name.

    Raises:
        ModelError, DataError: before any solve, for input that cannot be used.
        InfeasibleError: when limits conflict.
        SolverError: when the solver fails, no mesh passes the audit, or time runs out before there is any plan.
    """
    began = time.monotonic()
    solver, request, earliest = _posed(grid, objective, constraints, start, end, step, tolerance)
    request, hint = _guessed(solver.problem.dae, request, guess)
    request.check_data()
    with status_line("Planning") as show:
        effort = Effort(read_settings(options, time_limit), began, show)
        first = None if earliest is None else EndSearch(solver, request, earliest, effort, hint).run
        return solve(solver, request, effort, outline(grid), first=first)[0]


def check_plan(
    grid: Microgrid,
    objective: Objective,
    *,
    constraints: Any = (),
    start: Time = None,
    end: Time = None,
    step: Duration = None,
    tolerance: float | None = None,
    **others: Any,
) -> None:
    """Raise what `plan` would for the same arguments before it builds anything, as for a lack of memory."""
    solver, request, _ = _posed(grid, objective, constraints, start, end, step, tolerance)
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
) -> tuple[MeshSolver, SolveRequest, float | None]:
    """The solver, the request, and for a free end the earliest time of it."""
    problem, earliest = formulate(grid, objective, constraints), None
    problem = with_free_end(problem) if isinstance(end, Free) else problem
    own = problem.dae.profiles()
    clock, profiles, first, last = common_span(own, start, end.max if isinstance(end, Free) else end)
    if isinstance(end, Free):
        origin = origin_of(clock, own)
        earliest = first if end.min is None else origin.second(end.min) + clock.offset(origin)
        if earliest > last:
            raise DataError(f"Free has min={end.min!r} after max={end.max!r}. Swap or correct them.")
    profiles |= made_inputs(problem.dae, dae_of(grid).profiles(), clock, first, last)
    initial = initial_values(problem.dae)
    request = SolveRequest(clock, first, last, read_steps(step), [profiles], initial, read_tolerance(tolerance))
    return MeshSolver(problem), request, earliest


def _guessed(dae: Dae, request: SolveRequest, guess: Any) -> tuple[SolveRequest, float | None]:
    """The request with a user's guess, and where that ends if it is a plan. A plan for another time is moved here."""
    if guess is None:
        return request, None
    if isinstance(guess, Mapping):
        return replace(request, guess=read_guess(dae, request, guess)), None
    if not isinstance(guess, Record):
        raise ModelError(
            f"guess is a {type(guess).__name__}. Give an earlier plan, or a dict such as {{'battery.soc': 0.5}}."
        )
    shift, nodes = request.clock.offset(details(guess).clock), details(guess).nodes
    if not (nodes[0] + shift < request.last and nodes[-1] + shift > request.first):
        shift = request.first - nodes[0]
    known = {name: guess[name] for name in dae.position if name in guess}
    if not known:
        raise ModelError("The guess is a plan of another grid: they have no variable in common. Give one of this grid.")
    moved = {name: Profile(p.knots + shift, p.values, request.clock) for name, p in known.items()}
    return replace(request, guess=moved, guess_is_plan=True, previous=moved), float(nodes[-1] + shift)


def solve(
    solver: MeshSolver,
    request: SolveRequest,
    effort: Effort,
    grid: Outline,
    warm: WarmStarts | None = None,
    *,
    diagnose: bool = True,
    first: Callable[[], Search] | None = None,
) -> tuple[Plan, WarmStarts]:
    """An audited plan, and what a later solve can start from. Unless it is to `diagnose`, a failure names no cause.

    The request's data must have been checked. `first` runs the first search, where that is not just one of the request.
    """
    if not solver.problem.dae.variables:
        raise ModelError("The grid has nothing to plan. Add a component with a variable.")
    try:
        search = first() if first else Search(solver, request, effort, warm).finished()
        if not cast(MeshSolution, search.found.best).solutions:
            search = rescue(solver, search, effort, diagnose)
        accuracy = made_accurate(search, effort)
    except OutOfTime:
        raise out_of_time(effort.settings) from None
    except MemoryError:
        raise out_of_memory() from None
    result = build_plan(accuracy, grid, effort)
    if not result.audit.passed:
        raise failed_audit(result)
    return result, accuracy.search.warm
