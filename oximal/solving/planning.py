"""The solve from end to end: refine until the audit passes, or find out why there is no plan."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oximal.circuits.dae.component import number
from oximal.circuits.microgrid import Microgrid
from oximal.collocation import nodes as meshing
from oximal.collocation.instance import Memory
from oximal.errors import ModelError, SolverError
from oximal.problems.constraints import Constraint, state
from oximal.problems.objectives import Objective
from oximal.profiles.clock import Duration, Time, duration
from oximal.records.findings import EXCURSION, TOLERANCE
from oximal.results.plan import Plan
from oximal.results.result import Outline
from oximal.solving import diagnosis
from oximal.solving.backends.ipopt import Settings
from oximal.solving.build_plan import outline, read_plan
from oximal.solving.mesh_solver import Attempt, Problem
from oximal.solving.request import Task, clock_of, initial_values, span_of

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
    statement = state(grid, objective, constraints)
    profiles = {given.name: given.profile for given in statement.dae.inputs}
    clock = clock_of(profiles, start, end)
    profiles = {name: profile._on(clock) for name, profile in profiles.items()}
    first, last = span_of(profiles, clock, start, end)
    steps, settings = meshing.read_steps(step), read_settings(options, time_limit)
    task = Task(
        clock, first, last, steps, [profiles], initial_values(statement.dae), settings, read_tolerance(tolerance)
    )
    return solve(Problem(statement), task, outline(grid))[0]


def read_settings(options: Mapping[str, Any] | None, time_limit: Duration) -> Settings:
    if not isinstance(options, Mapping | None):
        raise ModelError(f"options is {options!r}. Give a dict of IPOPT's options, such as {{'max_iter': 100}}.")
    plain = {str(key).removeprefix("ipopt."): value for key, value in (options or {}).items()}
    return Settings(plain, None if time_limit is None else duration(time_limit, "time_limit"))


def read_tolerance(tolerance: float | None) -> float:
    return TOLERANCE if tolerance is None else number("tolerance", tolerance, least=1e-8, most=1)


def solve(problem: Problem, task: Task, grid: Outline, memory: Memory | None = None) -> tuple[Plan, Memory | None]:
    """An audited plan, and what a later solve can start from."""
    task.check_data()
    if not problem.statement.dae.variables:
        raise ModelError("The grid has nothing to plan. Add a component with a variable.")
    search = _Search(task)
    attempt = search.run(problem, memory)
    if not attempt.curves:
        attempt = search.rescue(problem, attempt)
    result = read_plan(attempt, search.task, grid, search.iterations)
    if not attempt.passed:
        raise SolverError(
            f"The solver's answer fails its audit, even on {len(attempt.numbers.mesh)} elements.\n{result.audit}\n"
            "Check that the circuit is stable there, or try a shorter step or a wider tolerance.",
            "Audit_Failed",
            result,
        )
    return result, attempt.numbers.remember(attempt.decision.priced)


def _worth_halving(attempt: Attempt) -> bool:
    """Units switch on the mesh that was asked for; a direction or a taper's stage may change at any time."""
    infeasible = attempt.decision.answer.outcome == "infeasible"
    return infeasible and not any(v.kind == "switch" for v in attempt.numbers.form.dae.variables)


class _Search:
    """The attempts made for one task, within its time limit."""

    def __init__(self, task: Task) -> None:
        deadline = time.monotonic() + (task.settings.time_limit or np.inf)
        self.task, self.iterations = replace(task, settings=replace(task.settings, deadline=deadline)), 0

    def run(self, problem: Problem, memory: Memory | None = None, *, refine: bool = True) -> Attempt:
        """Solve, with more nodes or limits each time, until the audit passes or nothing more can help."""
        task, form, nodes = problem.prepare(self.task)
        most, guide, halvings, refinements = 20 * len(nodes) + 2000, None, 0, 0
        for _ in range(_ATTEMPTS):
            attempt = problem.attempt(task, form, nodes, memory, guide)
            decision, memory = attempt.decision, None
            self.iterations += decision.iterations
            if attempt.passed or decision.answer.outcome == "stopped" or len(nodes) > most:
                break
            self._check_time()
            task, unchosen = problem.holding(task, nodes), None if attempt.curves else decision.flows
            # Limits that were left out may be why the solve went astray, but cannot be why it is infeasible.
            beyond = decision.answer.outcome in ("failed", "unbounded")
            beyond |= any(i.audit.excursion.share > EXCURSION for i in attempt.inspections)
            if unchosen and (guide is None or unchosen.rounds) and unchosen.crossings.size:
                nodes, guide = meshing.merge(task.first, task.last, [nodes, unchosen.crossings]), unchosen
            elif form.reduced.unchecked and beyond:
                form = problem.prepare(self.task, drop_remote=False)[1]
            elif unchosen and refine and halvings < _HALVINGS and len(nodes) < 500 and _worth_halving(attempt):
                nodes, guide, halvings = meshing.subdivide(nodes, np.diff(nodes) / 2), None, halvings + 1
            elif not attempt.curves or not refine:
                break
            else:
                errors = np.max([i.errors for i in attempt.inspections], axis=0)
                after_jump = attempt.numbers.data.jumps.any(axis=0) | (np.arange(len(errors)) == 0)
                nodes = meshing.refine(nodes, errors >= min(errors.max() / 8, 1.0), after_jump & (errors > 1))
                # An error that shorter elements do not cure may be a kink that the optimum needs.
                refinements += 1
                task = replace(task, kinked=refinements > 3)
        return attempt

    def rescue(self, problem: Problem, failed: Attempt) -> Attempt:
        """After a failed solve: raise the reason, or find the plan that the solver missed."""
        task, answer = self.task, failed.decision.answer
        if answer.outcome == "unbounded":
            raise ModelError(
                "The objective can fall without end, so no plan is best. Give the components limits, "
                "for example import_max and export_max where selling pays more than buying."
            )
        if answer.outcome == "stopped" and (task.settings.time_limit or "max_iter" in task.settings.options):
            raise self._failure(failed, "Allow it more time or iterations.")
        fast = {v.name for v in failed.numbers.form.dae.variables if not v.continuous and v.kind != "switch"}
        if pinned := sorted(fast & failed.numbers.initial.keys()):
            note = f"The first value of {', '.join(pinned)} lasts far less than a step; the plan starts after it."
            initial = {name: value for name, value in task.initial.items() if name not in pinned}
            self.task = replace(task, initial=initial, notes=(*task.notes, note))
            attempt = self.run(problem)
            return attempt if attempt.curves else self.rescue(problem, attempt)

        for statement in diagnosis.elastic_statements(problem.statement):
            elastic = self.run(Problem(statement), refine=False)
            if elastic.curves and (found := diagnosis.conflicts(elastic, problem.statement, task.clock)):
                raise diagnosis.infeasible(found, certain=failed.decision.flows is None)
            if elastic.curves:  # nothing had to give, so there is a plan, with no room around it
                attempt = self.run(Problem(diagnosis.penalized(problem.statement)))
                if attempt.curves and not diagnosis.conflicts(attempt, problem.statement, task.clock):
                    return attempt
                break
        raise self._failure(
            failed, "No conflict between limits was found. Check values and units, or pass options={'print_level': 5}."
        )

    def _check_time(self) -> None:
        if self.task.settings.time_left <= 0:
            message = f"No plan was found within the time limit of {self.task.settings.time_limit:g} s. Allow more."
            raise SolverError(message, "Maximum_WallTime_Exceeded")

    def _failure(self, failed: Attempt, remedy: str) -> SolverError:
        answer = failed.decision.answer
        return SolverError(
            f"IPOPT stopped with {answer.status} after {answer.iterations} iterations. {remedy}", answer.status
        )
