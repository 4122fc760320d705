"""From a schedule of choices to audited splines: more nodes where flows change direction, and where the audit fails."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from oximal.collocation.instance import WarmStart
from oximal.collocation.mesh_choice import with_turn_nodes
from oximal.collocation.nlp import Point
from oximal.collocation.nodes import split_elements
from oximal.records.findings import EXCURSION
from oximal.solving.backends.ipopt import Answer
from oximal.solving.coarse_start import coarse_start
from oximal.solving.discrete.choices import IDLE, PENALTY, Choices, Schedule
from oximal.solving.discrete.crossings import crossings
from oximal.solving.effort import Effort
from oximal.solving.mesh_program import MeshProgram, no_choice_fits
from oximal.solving.mesh_solver import MeshSolution, MeshSolver, Setup
from oximal.solving.unwinding import unwound

_ATTEMPTS, _UNWINDINGS = 14, 3
# A mesh that has grown past so many times the first, plus so many nodes, is not converging.
_GROWTH, _SPARE_NODES = 20, 2000
# An error that so many refinements do not cure may be a kink that the optimum needs.
_SMOOTH_REFINEMENTS = 3
# Elements are split whose error is at least this share of the worst one's, since halving cuts it by more.
_SPLIT_SHARE = 1 / 8
# So many rounds of nodes for changes of direction must halve the overlap.
_TURNS = 4
# An overlap under this share of its scale is cut off rather than solved away. The audit judges the result.
_SLIGHT = 1e-4


class Refinement:
    """Solves on one mesh after another, keeping the units' schedule.

    A direction that is in doubt is not forbidden but priced. The program then stays feasible, and its answer shows
    where a flow has to turn inside an element, which gets a node.

    Attributes:
        relaxed: the objective in the user's units if a solve left every choice open, else −inf.
    """

    def __init__(
        self, solver: MeshSolver, setup: Setup, effort: Effort, schedule: Schedule | None = None, kinked: bool = False
    ) -> None:
        """If `kinked`, controls may jump at every node from the first mesh on."""
        self._kinked = kinked
        self._solver, self._setup, self._effort, self._schedule = solver, setup, effort, schedule
        self._turns, self._splits, self.relaxed = 0, 0, -np.inf
        self._overlaps: list[float] = []

    def run(self, nodes: np.ndarray, warm_start: WarmStart | None = None) -> MeshSolution:
        most, turned, given = most_nodes(nodes), False, self._schedule
        for _ in range(_ATTEMPTS):
            self._effort.doing(f"solving on {len(nodes) - 1:,} elements")
            kinked = self._kinked or self._splits > _SMOOTH_REFINEMENTS
            program = self._solver.program(self._setup, nodes, self._effort, kinked=kinked)
            start = (
                program.instance.start(warm_start) if warm_start else coarse_start(self._solver, self._setup, program)
            )
            if turned:  # every direction is now as the last answer had it
                self._schedule = program.choices.schedule(start.x, np.ones_like(program.choices.overlaps(start.x)))
            answer = _trimmed(program.choices, self._solve(program, start))
            if turned := answer.solved and self._undecided(program.choices, answer.point.x):
                warm_start, nodes = (
                    program.instance.remember(answer.point),
                    self._with_turns(program.choices, answer.point.x),
                )
                found = MeshSolution(program, no_choice_fits(answer), answer.point)
                if self._hopeless(program.choices, answer.point.x):
                    break
            else:
                found = self._solver.audited(self._setup, program, answer)
                # Without choices, going on from this answer stays near the same local optimum.
                carried = not self._setup.request.live and (warm_start or not self._setup.scaled.dae.has_choices)
                warm_start = program.instance.remember(answer.point) if carried else None
                if found.passed or not answer.solved or needs_remote_limits(found):
                    break
                nodes, self._splits = split_where_wrong(found), self._splits + 1
            if len(nodes) > most:
                break
            self._setup = self._setup.with_averages_fixed(program.instance.mesh.nodes)
        return replace(found, schedule=given)

    def _solve(self, program: MeshProgram, start: Point) -> Answer:
        choices = program.choices
        if self._schedule is None:
            answer = program.solve(start, choices.capped)
            for _ in range(_UNWINDINGS):
                if (x := unwound(program.instance, answer.point.x)) is None:
                    break
                again = program.solve(Point(x, near=True), choices.capped)
                if not program.total(again) < program.total(answer):
                    break
                answer = again
            self.relaxed = answer.objective / program.instance.weight if answer.solved else self.relaxed
            return answer
        wanted = self._schedule.on_mesh(program.instance.mesh.nodes)
        on, first_off, contested = wanted.on, wanted.first_off, wanted.contested
        if self._turns:
            answer = program.solve(start, choices.pinned((choices.lower, choices.upper), on, first_off), insist=False)
            if answer.solved:
                return answer
        # Only a flow that should be zero can be priced. A taper's stage is fixed, unless that leaves no plan.
        priced = contested & choices.opposed[:, None, None]
        penalty = PENALTY ** min(self._turns + 1, 3) * choices.penalty(first_off, priced)
        answer = program.solve(start, choices.pinned(choices.capped, on, first_off, contested & ~priced), penalty)
        if answer.outcome in ("infeasible", "failed") and (contested & ~priced).any():
            answer = program.solve(start, choices.pinned(choices.capped, on, first_off, np.False_), penalty)
        return answer

    def _undecided(self, choices: Choices, x: np.ndarray) -> bool:
        return bool(choices.overlaps(x).any()) or (not self._turns and choices.at_cap(x))

    def _hopeless(self, choices: Choices, x: np.ndarray) -> bool:
        """Whether more nodes have long failed to shrink the overlap, as when a switch that is on forces it."""
        self._overlaps.append(
            float(choices.excess(x).min(axis=1).clip(0).max(axis=(0, 1)) @ choices.instance.mesh.widths)
        )
        return len(self._overlaps) > _TURNS and self._overlaps[-1] > self._overlaps[-_TURNS] / 2

    def _with_turns(self, choices: Choices, x: np.ndarray) -> np.ndarray:
        """A node at each change of direction. Where that has not helped before, the element is halved as well."""
        mesh = choices.instance.mesh
        self._turns += 1
        if self._setup.request.live and self._turns == 1:  # a replan on other nodes would have to be built anew
            return mesh.nodes
        stuck = choices.overlaps(x).any(axis=(0, 1)) & (self._turns > 2)
        return with_turn_nodes(self._setup.scaled, mesh.nodes, np.r_[crossings(choices, x), mesh.points([0.5])[stuck]])


def most_nodes(first: np.ndarray) -> int:
    return _GROWTH * len(first) + _SPARE_NODES


def _trimmed(choices: Choices, answer: Answer) -> Answer:
    """The answer without its overlaps, if all are slight."""
    x, excess = answer.point.x, choices.excess(answer.point.x)
    if not (answer.solved and IDLE < excess.min(axis=1).max(initial=0.0) < _SLIGHT):
        return answer
    upper = choices.pinned((choices.lower, choices.upper), None, excess[:, 0] < excess[:, 1], choices.overlaps(x))[1]
    return replace(answer, point=replace(answer.point, x=np.minimum(x, upper)))


def needs_remote_limits(found: MeshSolution) -> bool:
    """Limits that were left out may be why the solve went astray, but cannot be why it is infeasible."""
    astray = found.answer.outcome in ("failed", "unbounded", "stopped")
    passed = any(i.audit.excursion.share > EXCURSION for i in found.inspections)
    return found.instance.scaled.reduced.unchecked and (astray or passed)


def split_where_wrong(found: MeshSolution) -> np.ndarray:
    errors = np.max([i.errors for i in found.inspections], axis=0)
    after_jump = found.instance.data.jumps.any(axis=0) | (np.arange(len(errors)) == 0)
    marked = errors >= min(_SPLIT_SHARE * errors.max(), 1.0)
    return split_elements(found.instance.mesh.nodes, marked, after_jump & (errors > 1))
