"""A search without a plan: the true cause as an error, or the plan that the solver missed."""

from __future__ import annotations

from typing import cast

from oximal.errors import InfeasibleError, ModelError, SolverError
from oximal.problems.request import starting_after
from oximal.results.result import Plan
from oximal.solving import diagnosis
from oximal.solving.backends.ipopt import STOPPED_BY, Answer
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.mesh_solver import MeshSolution, MeshSolver
from oximal.solving.search import Search
from oximal.solving.settings import Settings

# In a replan, the share of the time left that goes into naming the conflict. The rest is for the nearest plan.
_DIAGNOSING = 0.4


def rescue(solver: MeshSolver, failed: Search, effort: Effort, diagnose: bool) -> Search:
    """A search that has an answer, after one that had none. Otherwise this raises the reason."""
    found, request = cast(MeshSolution, failed.found.best), failed.request
    _raise_plain_causes(found.answer, effort.settings)
    if pinned := found.instance.scaled.jumping & request.initial.keys():
        again = Search(solver, starting_after(request, pinned), effort)
        return again if again.run().solutions else rescue(solver, again, effort, diagnose)
    infeasible = found.answer.outcome == "infeasible" and not failed.found.relaxable
    with effort.within(effort.left * (_DIAGNOSING if request.live and infeasible else 1)):
        if diagnose and (missed := _diagnose(solver, failed, effort)) is not None:
            return missed
        raise SolverError(
            f"IPOPT stopped with {found.answer.status}. No conflict between limits was found. Check values and units, "
            "or pass options={'print_level': 5}.",
            found.answer.status,
        )
    if not infeasible:
        raise OutOfTime
    raise InfeasibleError(
        f"No plan keeps every limit, and the time limit of {effort.settings.time_limit:g} s ended the search for "
        "the limits that conflict. Allow more time to have them named."
    )


def _raise_plain_causes(answer: Answer, settings: Settings) -> None:
    if answer.outcome == "unbounded":
        raise ModelError(
            "The objective can fall without end, so no plan is best. Give the components limits, "
            "for example import_max and export_max where selling pays more than buying."
        )
    if (option := STOPPED_BY.get(answer.status, "")) in settings.options:
        raise SolverError(
            f"IPOPT stopped with {answer.status}, because the option {option} is {settings.options[option]}. "
            "Allow it more time or iterations. Unlike that option, time_limit returns the best plan found in time.",
            answer.status,
        )


def _diagnose(solver: MeshSolver, failed: Search, effort: Effort) -> Search | None:
    request, original = failed.request, solver.problem
    for stage, problem in enumerate(diagnosis.elastic_problems(original)):
        if not (elastic := Search(solver.relative(stage, problem), request, effort).run()).solutions:
            continue
        if conflicts := diagnosis.conflicts(elastic, original, request.clock):
            raise diagnosis.infeasible(conflicts, certain=not failed.found.relaxable)
        # Nothing had to give, so there is a plan, with no room around it.
        steep = Search(MeshSolver(diagnosis.penalized(original)), request, effort)
        return (
            steep
            if (found := steep.run()).solutions and not diagnosis.conflicts(found, original, request.clock)
            else None
        )
    return None


def out_of_time(settings: Settings) -> SolverError:
    message = f"Time ran out: no plan was found within the time limit of {settings.time_limit:g} s. Allow more."
    return SolverError(message, "Maximum_WallTime_Exceeded")


def out_of_memory() -> SolverError:
    message = "The solver ran out of memory. Use a longer step or a shorter horizon, or replan in windows with Planner."
    return SolverError(message, "Insufficient_Memory")


def failed_audit(attempt: Plan) -> SolverError:
    return SolverError(
        f"The solver's answer fails its audit, even on {len(attempt.times) - 1} elements.\n{attempt.audit}\n"
        "Check that the circuit is stable there, or try a shorter step or a wider tolerance.",
        "Audit_Failed",
        attempt,
    )
