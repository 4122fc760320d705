"""From a plan that can be executed to the best one: right scales, and a mesh fine enough for the objective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from oximal.collocation.nodes import subdivide
from oximal.problems.reduction.inference import corrected_scales
from oximal.profiles import nodal
from oximal.records.findings import TOLERANCE
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.mesh_solver import MeshSolution
from oximal.solving.objective_error import Candidate, Estimate, estimate
from oximal.solving.refinement import most_nodes
from oximal.solving.search import Search

_RESCALINGS, _REFINEMENTS = 5, 14
# The objective is to be right to this share of the tolerance; but the solver resolves no less than the second share.
_OF_TOLERANCE, _RESOLVED = 0.1, 1e-6
# An objective under the first share of its expected size, or as many times over it, is weighed anew. Preferences
# would otherwise outweigh it. A tight tolerance raises that share, up to the second.
_SMALL, _SMALL_IF_TIGHT = 1e-3, 0.1
# An objective under this share of the size that was first expected is zero.
_ZERO = 1e-9
# Where gains and losses nearly cancel, the objective is judged against this share of their sum.
_OF_TURNOVER = 0.1
# Refinement ends when so many rounds have not halved the error.
_PATIENCE = 4
# With discrete choices each solve is slow. At the default tolerance, refining then gets so many iterations times
# unknowns, and a problem of more unknowns than the second figure is not checked unasked.
_WORK_WITH_CHOICES, _LARGE_WITH_CHOICES = 4e5, 4000
_UNCHECKED = (
    "This problem is too large to have been checked on a finer mesh, so the objective may be more than 0.1% from the "
    "continuous optimum. `objective_error` estimates how far, and a tighter tolerance refines the mesh."
)


@dataclass(frozen=True)
class Accuracy:
    """A search whose best answer is final. `error` gives the objective's, which costs a solve unless it is `known`."""

    search: Search
    error: Callable[[], float]
    known: bool
    notes: tuple[str, ...] = ()


def made_accurate(search: Search, effort: Effort) -> Accuracy:
    """Where time runs out, the plan in hand stays."""
    try:
        for _ in range(_RESCALINGS):
            if (again := _rescaled(search, effort)) is None:
                break
            search = again
    except OutOfTime:
        search.found.cut_short = True
    found, request = _best(search), search.request
    if not found.passed or found.instance.exact:
        return Accuracy(search, lambda: 0.0 if found.passed else math.nan, True)
    if request.steps or request.live or search.found.cut_short:
        return _estimated_later(search, effort)
    if _rationed(search) and found.instance.structure.size > _LARGE_WITH_CHOICES:
        return replace(_estimated_later(search, effort), notes=(_UNCHECKED,))
    try:
        return _refined(search, effort)
    except OutOfTime:
        search.found.cut_short = True
        return _estimated_later(search, effort)


def _best(search: Search) -> MeshSolution:
    return cast(MeshSolution, search.found.best)


def _rationed(search: Search) -> bool:
    return _best(search).instance.scaled.dae.has_choices and search.request.tolerance >= TOLERANCE


def _rescaled(search: Search, effort: Effort) -> Search | None:
    """The search once more, if its answer shows that the scales were wrong, and unless the new answer is worse."""
    found, solver = _best(search), search.solver
    scaled, before = found.instance.scaled, (solver.known_scales, solver.objective_size)
    if scales := corrected_scales(scaled.dae, scaled.scale, found.solutions[0].peaks):
        solver.known_scales, solver.objective_size = solver.known_scales | scales, None
    elif not _reweighed(search):
        return None
    request = replace(search.request, guess=Candidate.of(found).trajectories())
    again = Search(solver, request, effort).finished()
    # An answer on wrong scales may undercut the optimum, by as much as the audit lets pass.
    if _best(again).passed and (
        not found.passed or again.found.objective < found.objective + request.tolerance * _turnover(found)
    ):
        return again
    if _best(again).solutions and not found.passed:
        return again
    solver.known_scales, solver.objective_size = before
    return None


def _turnover(found: MeshSolution) -> float:
    """The objective with each element's part, and the part at the end, counted without its sign."""
    scaled, solution = found.instance.scaled, found.solutions[0]
    (rates,) = solution.sample(scaled.formula("the running objective", [scaled.full.running]))
    terminal = scaled.formula("the terminal objective", [scaled.full.terminal])(solution.end())
    return float(solution.widths @ np.abs(rates @ nodal.mean_weights(rates.shape[1] - 1)) + abs(terminal[0]))


def _expected(found: MeshSolution) -> float:
    nodes = found.instance.mesh.nodes
    return found.instance.scaled.objective_size(found.instance.data.sizes, nodes[-1] - nodes[0])


def _reweighed(search: Search) -> bool:
    """Give the solver the objective's true size, if it has gone by a very different one."""
    found, solver = _best(search), search.solver
    if search.request.live or solver.problem.penalties or not found.instance.element.shape.degree:
        return False
    size, small = _turnover(found), min(_SMALL * TOLERANCE / search.request.tolerance, _SMALL_IF_TIGHT)
    if size < _ZERO * _expected(found) or small < size * found.instance.weight / len(found.instance.mesh) < 1 / _SMALL:
        return False
    solver.objective_size = size
    return True


def _estimated_later(search: Search, effort: Effort) -> Accuracy:
    solver, candidate, settings = search.solver.lean(), Candidate.of(_best(search)), effort.settings
    unreached = _unreached_by_switching(search)

    def error() -> float:
        # A copy, so that the plan does not keep the program that the estimate builds.
        found = estimate(solver.lean(), candidate, Effort(replace(settings, time_limit=None)))
        return math.nan if found is None else found.error + unreached

    return Accuracy(search, error, False)


def _unreached_by_switching(search: Search) -> float:
    """Switches that drive dynamics and have no least times could reach the relaxation, by switching ever faster."""
    found = _best(search)
    timings = [switch.timing for switch in found.program.choices.switches]
    if (
        not timings
        or found.instance.scaled.longest_mean_step
        or any(t.min_on or t.min_off or t.start_cost for t in timings)
    ):
        return 0.0
    return max(found.objective - search.found.bound, 0.0) if search.found.bound > -np.inf else 0.0


def _refined(search: Search, effort: Effort) -> Accuracy:
    """Split the elements on which the objective's error arises, until it is small enough."""
    tolerance, most, errors = search.request.tolerance, most_nodes(_best(search).instance.mesh.nodes), list[float]()
    share = max(_OF_TOLERANCE * tolerance, min(tolerance, _RESOLVED))
    began = effort.iterations
    for left in reversed(range(_REFINEMENTS)):
        found = _best(search)
        candidate, nodes = Candidate.of(found), found.instance.mesh.nodes
        effort.doing(f"checking the objective on {len(nodes) - 1:,} elements")
        _reweighed(search)
        allowed = max(share * max(abs(found.objective), _OF_TURNOVER * _turnover(found)), _ZERO * _expected(found))
        if (known := estimate(search.solver, candidate, effort)) is None:
            errors.append(math.nan)
            break
        errors.append(known.error)
        stalled = len(errors) > _PATIENCE and known.error > errors[-1 - _PATIENCE] / 2
        stalled |= (
            _rationed(search) and (effort.iterations - began) * found.instance.structure.size > _WORK_WITH_CHOICES
        )
        if known.error <= allowed or stalled or not left or len(finer := _split(nodes, known, allowed)) > most:
            break
        if not (better := candidate.solved_on(search.solver, finer, effort)).passed:
            break
        search.found.best = better
    error = errors[-1] + _unreached_by_switching(search)
    return Accuracy(search, lambda: error, True, () if error <= allowed else (_note(error, share),))


def _split(nodes: np.ndarray, known: Estimate, allowed: float) -> np.ndarray:
    """The elements with the least errors stay, as far as half the allowance goes. The worst are cut into most parts."""
    errors = known.error * known.by_element
    order = np.argsort(errors)
    marked = np.ones(len(errors), dtype=bool)
    marked[order[np.cumsum(errors[order]) <= allowed / 2]] = False
    if not marked.any():
        return subdivide(nodes, np.diff(nodes) / 2)
    parts = 2 ** np.ceil(np.log2(errors * marked.sum() / (allowed / 2) + 1) / 3).clip(1, 3)
    return subdivide(nodes, np.diff(nodes) / np.where(marked, parts, 1))


def _note(error: float, share: float) -> str:
    if math.isnan(error):
        return (
            "A finer mesh could not be solved, so it is not known how near the objective is to the continuous optimum."
        )
    return (
        f"The mesh may keep the objective {error:.3g} from the continuous optimum, which is more than the "
        f"{100 * share:.2g}% aimed for. A short step may come nearer."
    )
