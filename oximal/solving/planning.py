"""The solve from end to end: refine until the audit passes, or find out why there is no plan."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oximal.circuits.arguments import number
from oximal.circuits.dae.system import initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.collocation.instance import WarmStart
from oximal.collocation.nodes import merge, read_steps, split_elements, subdivide
from oximal.errors import ModelError, SolverError
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.profiles.clock import Duration, Time, duration
from oximal.profiles.profile import on_clock
from oximal.profiles.spans import clock_of, span_of
from oximal.records.findings import EXCURSION, TOLERANCE
from oximal.records.outline import Outline, outline
from oximal.results.result import Plan
from oximal.solving import diagnosis
from oximal.solving.backends.ipopt import Settings
from oximal.solving.build_plan import build_plan
from oximal.solving.mesh_solver import MeshSolution, MeshSolver
from oximal.solving.request import SolveRequest

_ATTEMPTS = 14
# How often the mesh is halved when the relaxation has a solution but no choice for each element fits.
_HALVINGS = 3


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
    profiles = {given.name: given.profile for given in problem.dae.inputs}
    clock = clock_of(profiles, start, end)
    profiles = {name: on_clock(profile, clock) for name, profile in profiles.items()}
    first, last = span_of(profiles, clock, start, end)
    steps, settings = read_steps(step), read_settings(options, time_limit)
    request = SolveRequest(
        clock, first, last, steps, [profiles], initial_values(problem.dae), settings, read_tolerance(tolerance)
    )
    return solve(MeshSolver(problem), request, outline(dae_of(grid)))[0]


def read_settings(options: Mapping[str, Any] | None, time_limit: Duration) -> Settings:
    if not isinstance(options, Mapping | None):
        raise ModelError(f"options is {options!r}. Give a dict of IPOPT's options, such as {{'max_iter': 100}}.")
    plain = {str(key).removeprefix("ipopt."): value for key, value in (options or {}).items()}
    return Settings(plain, None if time_limit is None else duration(time_limit, "time_limit"))


def read_tolerance(tolerance: float | None) -> float:
    return TOLERANCE if tolerance is None else number("tolerance", tolerance, least=1e-8, most=1)


def solve(
    solver: MeshSolver, request: SolveRequest, grid: Outline, warm_start: WarmStart | None = None
) -> tuple[Plan, WarmStart | None]:
    """An audited plan, and what a later solve can start from."""
    request.check_data()
    if not solver.problem.dae.variables:
        raise ModelError("The grid has nothing to plan. Add a component with a variable.")
    search = _Search(request)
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


def _worth_halving(attempt: MeshSolution) -> bool:
    """Units switch on the mesh that was asked for; a direction or a taper's stage may change at any time."""
    infeasible = attempt.discrete.answer.outcome == "infeasible"
    return infeasible and not any(v.kind == "switch" for v in attempt.instance.scaled.dae.variables)


class _Search:
    """The attempts made for one task, within its time limit."""

    def __init__(self, request: SolveRequest) -> None:
        deadline = time.monotonic() + (request.settings.time_limit or np.inf)
        self.request, self.iterations = replace(request, settings=replace(request.settings, deadline=deadline)), 0

    def run(self, solver: MeshSolver, warm_start: WarmStart | None = None, *, refine: bool = True) -> MeshSolution:
        """Solve, with more nodes or limits each time, until the audit passes or nothing more can help."""
        request, scaled, nodes = solver.prepare(self.request)
        most, guide, halvings, refinements = 20 * len(nodes) + 2000, None, 0, 0
        for _ in range(_ATTEMPTS):
            attempt = solver.attempt(request, scaled, nodes, warm_start, guide)
            discrete, warm_start = attempt.discrete, None
            self.iterations += discrete.iterations
            if attempt.passed or discrete.answer.outcome == "stopped" or len(nodes) > most:
                break
            self._check_time()
            request, unchosen = solver.holding(request, nodes), None if attempt.solutions else discrete.flows
            # Limits that were left out may be why the solve went astray, but cannot be why it is infeasible.
            beyond = discrete.answer.outcome in ("failed", "unbounded")
            beyond |= any(i.audit.excursion.share > EXCURSION for i in attempt.inspections)
            if unchosen and (guide is None or unchosen.rounds) and unchosen.crossings.size:
                nodes, guide = merge(request.first, request.last, [nodes, unchosen.crossings]), unchosen
            elif scaled.reduced.unchecked and beyond:
                scaled = solver.prepare(self.request, drop_remote=False)[1]
            elif unchosen and refine and halvings < _HALVINGS and len(nodes) < 500 and _worth_halving(attempt):
                nodes, guide, halvings = subdivide(nodes, np.diff(nodes) / 2), None, halvings + 1
            elif not attempt.solutions or not refine:
                break
            else:
                errors = np.max([i.errors for i in attempt.inspections], axis=0)
                after_jump = attempt.instance.data.jumps.any(axis=0) | (np.arange(len(errors)) == 0)
                nodes = split_elements(nodes, errors >= min(errors.max() / 8, 1.0), after_jump & (errors > 1))
                # An error that shorter elements do not cure may be a kink that the optimum needs.
                refinements += 1
                request = replace(request, kinked=refinements > 3)
        return attempt

    def rescue(self, solver: MeshSolver, failed: MeshSolution) -> MeshSolution:
        """After a failed solve: raise the reason, or find the plan that the solver missed."""
        request, answer = self.request, failed.discrete.answer
        if answer.outcome == "unbounded":
            raise ModelError(
                "The objective can fall without end, so no plan is best. Give the components limits, "
                "for example import_max and export_max where selling pays more than buying."
            )
        if answer.outcome == "stopped" and (request.settings.time_limit or "max_iter" in request.settings.options):
            raise self._failure(failed, "Allow it more time or iterations.")
        fast = {v.name for v in failed.instance.scaled.dae.variables if not v.continuous and v.kind != "switch"}
        if pinned := sorted(fast & failed.instance.initial.keys()):
            note = f"The first value of {', '.join(pinned)} lasts far less than a step; the plan starts after it."
            initial = {name: value for name, value in request.initial.items() if name not in pinned}
            self.request = replace(request, initial=initial, notes=(*request.notes, note))
            attempt = self.run(solver)
            return attempt if attempt.solutions else self.rescue(solver, attempt)

        for problem in diagnosis.elastic_problems(solver.problem):
            elastic = self.run(MeshSolver(problem), refine=False)
            if elastic.solutions and (found := diagnosis.conflicts(elastic, solver.problem, request.clock)):
                raise diagnosis.infeasible(found, certain=failed.discrete.flows is None)
            if elastic.solutions:  # nothing had to give, so there is a plan, with no room around it
                attempt = self.run(MeshSolver(diagnosis.penalized(solver.problem)))
                if attempt.solutions and not diagnosis.conflicts(attempt, solver.problem, request.clock):
                    return attempt
                break
        raise self._failure(
            failed, "No conflict between limits was found. Check values and units, or pass options={'print_level': 5}."
        )

    def _check_time(self) -> None:
        if self.request.settings.time_left <= 0:
            message = f"No plan was found within the time limit of {self.request.settings.time_limit:g} s. Allow more."
            raise SolverError(message, "Maximum_WallTime_Exceeded")

    def _failure(self, failed: MeshSolution, remedy: str) -> SolverError:
        answer = failed.discrete.answer
        return SolverError(
            f"IPOPT stopped with {answer.status} after {answer.iterations} iterations. {remedy}", answer.status
        )
