"""How far a mesh keeps the objective from the continuous optimum: the same problem is solved on one twice as fine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Point
from oximal.collocation.nodes import merge, subdivide
from oximal.collocation.solution import PiecewiseSolution
from oximal.errors import ModelError
from oximal.profiles.profile import Profile
from oximal.profiles.spans import stamps
from oximal.solving.discrete.choices import Schedule
from oximal.solving.effort import Effort
from oximal.solving.mesh_solver import MeshSolution, MeshSolver, Setup
from oximal.solving.refinement import Refinement, most_nodes

# Halving removes at least half of the error, at a corner of the optimum; where that is smooth, nearly all of it.
_BOTH_HALVES = 2.0


class Estimate(NamedTuple):
    """The error in the objective's units, and the share of it that arises on each element."""

    error: float
    by_element: np.ndarray


@dataclass(frozen=True)
class Candidate:
    """What it takes to carry an answer to another mesh. It holds no solver, so a plan can keep it."""

    setup: Setup
    instance: NlpInstance
    point: Point
    objective: float
    solution: PiecewiseSolution
    schedule: Schedule | None

    @classmethod
    def of(cls, found: MeshSolution) -> Candidate:
        choices, nodes, x, schedule = found.program.choices, found.instance.mesh.nodes, found.answer.point.x, None
        if found.instance.scaled.dae.has_choices:
            contested = (
                found.schedule.on_mesh(nodes).contested if found.schedule else np.zeros_like(choices.overlaps(x))
            )
            schedule = choices.schedule(x, contested)
        setup = cast(Setup, found.setup)
        setup = replace(setup, request=replace(setup.request, previous={}))  # or each replan would keep all before it
        return cls(setup, found.instance, found.answer.point, found.objective, found.solutions[0], schedule)

    def trajectories(self) -> dict[str, Profile]:
        """Each variable on the mesh's own times."""
        nodes, clock = self.instance.mesh.nodes.copy(), self.setup.request.clock
        variables = self.instance.scaled.dae.variables
        return {v.name: Profile(nodes, self.solution.of_symbol(j).copy(), clock) for j, v in enumerate(variables)}

    def solved_on(self, solver: MeshSolver, nodes: np.ndarray, effort: Effort) -> MeshSolution:
        """From this answer and with its units' schedule. Data is averaged only as far as these nodes need."""
        request = replace(self.setup.request, guess=self.trajectories(), guess_is_plan=True, averaged=())
        shape = self.instance.element.shape
        refinement = Refinement(solver, replace(self.setup, request=request), effort, self.schedule, not shape.smooth)
        return refinement.run(nodes, self.instance.remember(self.point))


def estimate(solver: MeshSolver, coarse: Candidate, effort: Effort) -> Estimate | None:
    """None if the finer problem cannot be solved."""
    nodes, request = coarse.instance.mesh.nodes, coarse.setup.request
    finer = subdivide(nodes, np.diff(nodes) / 2) if coarse.instance.varies else nodes
    lost = [stamps(s[name], nodes[0], nodes[-1]) for name in coarse.instance.data.averaged for s in request.scenarios]
    finer = merge(nodes[0], nodes[-1], [finer, *lost])
    if len(finer) > most_nodes(nodes):
        finer = subdivide(nodes, np.diff(nodes) / 4)
    try:
        fine = coarse.solved_on(solver, finer, effort)
    except (ModelError, MemoryError):  # it is too large
        return None
    if not fine.solutions:
        return None
    instance, change = fine.instance, abs(coarse.objective - fine.objective)
    parts = _contributions(instance, fine.answer.point, instance.fitted(coarse.trajectories())) / instance.weight
    by_element = np.abs(np.bincount(nodes[1:-1].searchsorted(instance.mesh.points([0.5])), parts, len(nodes) - 1))
    # Errors of both signs can cancel by chance, so they count apart wherever the two problems are truly alike.
    alike = (
        instance.element is coarse.instance.element and len(request.scenarios) == 1 and not (lost or coarse.schedule)
    )
    error = _BOTH_HALVES * max(change, by_element.sum() * alike)
    return Estimate(error, by_element / (by_element.sum() or 1.0))


def _contributions(instance: NlpInstance, optimum: Point, x: np.ndarray) -> np.ndarray:
    """By how much x is worse than the optimum on each element. They sum to the whole difference.

    Each is the element's own change of the objective, less its share of the Lagrangian's gradient times the change.
    That takes out what one element merely passes on to the next, such as energy that is stored and used later.
    """
    structure, count, moved = instance.structure, len(instance.mesh), x - optimum.x
    jacobian = structure.nlp.linearize(optimum.x, instance.parameters).jacobian
    places = {"always": np.arange(count), "start": np.zeros(1, int), "end": np.full(1, count - 1)}
    of_terms = np.concatenate([np.tile(places[when], len(mask)) for when, mask in structure.masks.items()])
    of_rows = np.concatenate([places[when][np.nonzero(mask)[1]] for when, mask in structure.masks.items()])
    own = structure.nlp.terms(x, instance.parameters) - structure.nlp.terms(optimum.x, instance.parameters, moved)
    users = np.bincount(structure.index.ravel())
    bounds = (cast(np.ndarray, optimum.bound_multipliers) * moved / users)[structure.index].sum(axis=(0, 2))
    return (
        np.bincount(of_terms, own, count)
        - np.bincount(of_rows, optimum.multipliers * (jacobian @ moved), count)
        - bounds
    )
