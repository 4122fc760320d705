"""Solves on finer meshes until the audit passes, and after a failure asks the diagnosis why."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from oximal.collocation.instance import WarmStart
from oximal.collocation.mesh_data import with_averages_fixed
from oximal.collocation.nodes import merge, split_elements, subdivide
from oximal.errors import ModelError, SolverError
from oximal.problems.request import SolveRequest
from oximal.records.findings import EXCURSION
from oximal.solving import diagnosis
from oximal.solving.mesh_solver import MeshSolution, MeshSolver
from oximal.solving.settings import Settings

_ATTEMPTS = 14
# How often the mesh is halved when the relaxation has a solution but no choice for each element fits.
_HALVINGS = 3
# On more nodes than this, choices are already made often enough.
_MOST_HALVED = 500
# A mesh that has grown past so many times the first, plus so many nodes, is not converging.
_GROWTH, _SPARE_NODES = 20, 2000
# An error that so many refinements do not cure may be a kink that the optimum needs.
_SMOOTH_REFINEMENTS = 3
# Elements are split whose error is at least this share of the worst one's, since halving cuts it by more.
_SPLIT_SHARE = 1 / 8


class Refinement:
    """The attempts made for one request, within its time limit."""

    def __init__(self, request: SolveRequest, settings: Settings) -> None:
        deadline = time.monotonic() + (settings.time_limit or np.inf)
        self.request, self._settings, self.iterations = request, replace(settings, deadline=deadline), 0

    def run(self, solver: MeshSolver, warm_start: WarmStart | None = None, *, refine: bool = True) -> MeshSolution:
        """Solve, with more nodes or limits each time, until the audit passes or nothing more can help."""
        request, scaled, nodes = solver.prepare(self.request)
        most, guide, halvings, refinements = _GROWTH * len(nodes) + _SPARE_NODES, None, 0, 0
        for _ in range(_ATTEMPTS):
            attempt = solver.attempt(request, self._settings, scaled, nodes, warm_start, guide)
            discrete, warm_start = attempt.discrete, None
            self.iterations += discrete.iterations
            if attempt.passed or discrete.answer.outcome == "stopped" or len(nodes) > most:
                break
            self._check_time()
            request, unchosen = (
                with_averages_fixed(scaled.dae.inputs, request, nodes),
                None if attempt.solutions else discrete.flows,
            )
            if unchosen and (guide is None or unchosen.rounds) and unchosen.crossings.size:
                nodes, guide = merge(request.first, request.last, [nodes, unchosen.crossings]), unchosen
            elif _needs_remote_limits(attempt):
                scaled = solver.prepare(self.request, drop_remote=False)[1]
            elif unchosen and refine and halvings < _HALVINGS and _worth_halving(attempt):
                nodes, guide, halvings = subdivide(nodes, np.diff(nodes) / 2), None, halvings + 1
            elif not attempt.solutions or not refine:
                break
            else:
                nodes, refinements = _split_where_wrong(attempt), refinements + 1
                request = replace(request, kinked=refinements > _SMOOTH_REFINEMENTS)
        return attempt

    def rescue(self, solver: MeshSolver, failed: MeshSolution) -> MeshSolution:
        """After a failed solve: raise the reason, or find the plan that the solver missed."""
        request, answer = self.request, failed.discrete.answer
        if answer.outcome == "unbounded":
            raise ModelError(
                "The objective can fall without end, so no plan is best. Give the components limits, "
                "for example import_max and export_max where selling pays more than buying."
            )
        if answer.outcome == "stopped" and (self._settings.time_limit or "max_iter" in self._settings.options):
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
        if self._settings.time_left <= 0:
            message = f"No plan was found within the time limit of {self._settings.time_limit:g} s. Allow more."
            raise SolverError(message, "Maximum_WallTime_Exceeded")

    def _failure(self, failed: MeshSolution, remedy: str) -> SolverError:
        answer = failed.discrete.answer
        return SolverError(
            f"IPOPT stopped with {answer.status} after {answer.iterations} iterations. {remedy}", answer.status
        )


def _worth_halving(attempt: MeshSolution) -> bool:
    """Units switch on the mesh that was asked for; a direction or a taper's stage may change at any time."""
    infeasible = attempt.discrete.answer.outcome == "infeasible"
    return (
        infeasible
        and len(attempt.instance.mesh.nodes) < _MOST_HALVED
        and not any(v.kind == "switch" for v in attempt.instance.scaled.dae.variables)
    )


def _needs_remote_limits(attempt: MeshSolution) -> bool:
    """Limits that were left out may be why the solve went astray, but cannot be why it is infeasible."""
    astray = attempt.discrete.answer.outcome in ("failed", "unbounded")
    passed = any(i.audit.excursion.share > EXCURSION for i in attempt.inspections)
    return attempt.instance.scaled.reduced.unchecked and (astray or passed)


def _split_where_wrong(attempt: MeshSolution) -> np.ndarray:
    errors = np.max([i.errors for i in attempt.inspections], axis=0)
    after_jump = attempt.instance.data.jumps.any(axis=0) | (np.arange(len(errors)) == 0)
    marked = errors >= min(_SPLIT_SHARE * errors.max(), 1.0)
    return split_elements(attempt.instance.mesh.nodes, marked, after_jump & (errors > 1))
