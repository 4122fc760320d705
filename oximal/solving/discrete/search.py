"""Discrete choices: which of two exclusive variables acts on each element, and which units are on.

IPOPT first solves the relaxation, in which both may act. If none do, that is the answer. Otherwise the choices are
rounded and improved one by one; and if they still cost anything, a mixed-integer program on the linearized problem
proposes better ones. Whatever is chosen, IPOPT solves the true problem with the choices fixed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Point
from oximal.problems.request import SolveRequest
from oximal.solving.backends.ipopt import Answer, Ipopt
from oximal.solving.discrete.choices import Choices
from oximal.solving.discrete.crossings import Flows
from oximal.solving.settings import Settings

# A choice this close to the bound, as a share of the objective's turnover, is good enough. Where controls vary
# within an element, the mesh costs more than that, and the mixed-integer program is far larger.
GAP, CURVED_GAP = 1e-4, 2e-3
# With such controls, more contested choices than this are left as they are once a plan is in hand.
_MOST_CURVED = 60
_TURNS, _ROUNDS = 6, 5


@dataclass(frozen=True)
class DiscreteSolution:
    """The answer with its choices fixed, the point whose multipliers give prices, and a bound from below.

    `total` is the answer's scaled objective with the cost of starts, and `turnover` the sum of its terms' sizes.
    `flows` are the relaxation's, if that left anything to choose.
    """

    answer: Answer
    priced: Point
    total: float
    bound: float
    iterations: int
    turnover: float = 0.0
    flows: Flows | None = None


def decide(
    ipopt: Ipopt, instance: NlpInstance, start: Point, request: SolveRequest, settings: Settings, guide: Flows | None
) -> DiscreteSolution:
    """Solve with every discrete choice made.

    Without a `guide` from a coarser mesh, it stops unsolved if flows cross zero inside elements, so that nodes can
    be put there first; a replan, which would have to be rebuilt for that, stops only if rounding fails.
    """
    choices = Choices(instance, request.since)
    relaxed = ipopt.solve(instance, start, settings, choices.capped)
    if relaxed.outcome == "failed" or (relaxed.outcome == "infeasible" and start.multipliers is not None):
        again = ipopt.solve(instance, instance.start(), replace(settings, careful=True), choices.capped)
        relaxed = replace(again, iterations=relaxed.iterations + again.iterations)
    if not relaxed.solved or choices.settled(relaxed.point.x):
        return DiscreteSolution(relaxed, relaxed.point, relaxed.objective, relaxed.objective, relaxed.iterations)

    search, x = _Search(ipopt, choices, relaxed, settings), relaxed.point.x
    splittable = guide is None and search.flows.crossings.size > 0
    if splittable and not request.live:
        return search.best
    if not choices.switches:
        if guide is not None:
            first_off = guide.guide(instance.mesh.nodes, choices.rounded(x))
            answer = search.attempt(x, first_off, guided=True)
            if (
                answer.outcome == "infeasible"
                and guide.rounds < _ROUNDS
                and search.loosen(answer, first_off, guide.rounds)
            ):
                return search.best
        if not search.done:
            search.attempt(x)
        if splittable and not search.best.answer.solved:
            return search.best
        search.reverse_idle_choices()
    curved = instance.element.shape.degree and choices.overlaps(x).sum() > _MOST_CURVED
    if not (search.done or (curved and search.best.answer.solved)):
        search.approximate()
    return search.best


class _Search:
    """Tries choices, and keeps the best."""

    def __init__(self, ipopt: Ipopt, choices: Choices, relaxed: Answer, settings: Settings) -> None:
        self._ipopt = ipopt
        self._choices, self._instance, self._relaxed, self._settings = (
            choices,
            choices.instance,
            relaxed,
            settings,
        )
        instance, x = self._instance, relaxed.point.x
        # Buying and selling at once would inflate the turnover, and so would the worth of what was there all along.
        terms, at_rest = (
            instance.structure.nlp.terms(at, instance.parameters)[0]
            for at in (choices.without_overlap(x), instance.start().x)
        )
        ends = len(instance.chances) * len(instance.mesh)
        turnover = float(np.abs(terms[:ends]).sum() + np.abs(np.nan_to_num(terms - at_rest)[ends:]).sum())
        self._enough = (CURVED_GAP if instance.element.shape.degree else GAP) * turnover + 1e-7 * len(instance.mesh)
        self.flows, self._first_off = Flows.of(choices, x), choices.rounded(x)
        unsolved = replace(relaxed, outcome="infeasible", status="No_Choice_Fits")
        self.best = DiscreteSolution(
            unsolved, relaxed.point, np.inf, relaxed.objective, relaxed.iterations, turnover, self.flows
        )

    @property
    def done(self) -> bool:
        best = self.best
        if best.answer.solved:
            return best.total <= best.bound + self._enough or self._settings.hurried
        return best.answer.outcome in ("stopped", "unbounded")

    def attempt(self, x: np.ndarray, first_off: np.ndarray | None = None, *, guided: bool = False) -> Answer:
        """Solve with the switches as in x, and each pair's first variable `first_off` or as x leans."""
        first_off = self._choices.rounded(x) if first_off is None else first_off
        bounds = self._choices.fixed(x, first_off)
        answer = self._ipopt.solve(self._instance, self.best.priced, self._settings, bounds)
        # A warm start can be wrong about infeasibility, but a guided choice that fails is mended anyway.
        doubtful = answer.outcome in (("failed",) if guided else ("failed", "infeasible", "unbounded"))
        if doubtful and self._settings.time_left > 0:
            answer = self._ipopt.solve(
                self._instance, Point(self._choices.without_overlap(x)), replace(self._settings, careful=True), bounds
            )
        best = replace(self.best, iterations=self.best.iterations + answer.iterations)
        total = answer.objective + self._choices.start_costs(answer.point.x)
        if answer.solved and total < best.total:
            # Fixed choices make the multipliers ambiguous; where they cost nothing, the relaxation's still hold.
            priced = self._relaxed.point if total <= self._relaxed.objective + self._enough else answer.point
            best, self._first_off = replace(best, answer=answer, priced=priced, total=total), first_off
        elif not best.answer.solved:
            best = replace(best, answer=answer)
        self.best = best
        return answer

    def loosen(self, failed: Answer, first_off: np.ndarray, rounds: int) -> bool:
        """Free the choices around the elements where they could not be kept, and offer the flows that result."""
        instance, structure = self._instance, self._instance.structure
        rows = structure.nlp.linearize(failed.point.x, instance.parameters)[2]
        missed = np.abs(rows - np.clip(rows, *structure.row_bounds))
        stuck = (structure.spread(missed)["always"] > 1e-7).any(axis=(0, 2))
        stuck = np.convolve(stuck, np.ones(3))[1:-1] > 0
        answer = self._ipopt.solve(
            instance, self._relaxed.point, self._settings, self._choices.fixed(failed.point.x, first_off, stuck)
        )
        if not (answer.solved and stuck.any()):
            return False
        flows = Flows.of(self._choices, answer.point.x)
        halves = (instance.mesh.nodes[:-1] + instance.mesh.widths / 2)[stuck]
        self.best = replace(
            self.best, flows=replace(flows, crossings=np.r_[flows.crossings, halves], rounds=rounds + 1)
        )
        return True

    def reverse_idle_choices(self) -> None:
        """Turn round each choice whose chosen side does nothing. The last answer stays possible, so none is worse."""
        for _ in range(
            0 if self._instance.structure.nlp.linear and not self._instance.element.shape.degree else _TURNS
        ):
            before, x = self.best.total, self.best.answer.point.x
            if self.done or not self.best.answer.solved or not (idle := self._choices.idle(x)).any():
                return
            self.attempt(x, self._first_off ^ idle)
            if self.best.total > before - self._enough:
                return

    def approximate(self) -> None:
        from oximal.solving.discrete.outer_approximation import OuterApproximation

        nlp = self._instance.structure.nlp
        master = OuterApproximation(self._choices, self._relaxed.point.x, self._enough, self._settings)
        for _ in range(1 if nlp.linear else 8 if nlp.linear_rows else 3):
            if (proposal := master.propose()) is None:
                return
            self.best = replace(self.best, bound=max(self.best.bound, master.bound))
            answer = self.attempt(proposal)
            if self.done or self.best.total <= master.value + self._enough:
                return
            master.add(answer.point.x if answer.solved else proposal, proposal)
