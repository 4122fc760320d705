"""The search for discrete choices on the step-wise model.

A linear model of it proposes them. Before they become a plan, the true program is solved with the choices fixed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from oximal.collocation.nlp import Bounds, Point
from oximal.profiles.profile import Profile
from oximal.solving.backends.ipopt import Answer
from oximal.solving.discrete.choices import PENALTY, Schedule, previous_schedule, widened
from oximal.solving.discrete.linear_model import LinearModel
from oximal.solving.discrete.neighbourhoods import Neighbourhoods
from oximal.solving.discrete.patience import Patience, Searched
from oximal.solving.discrete.peaks import PeakRange, narrowed
from oximal.solving.discrete.rounding import cautious_roundings, sum_up_rounding
from oximal.solving.mesh_program import MeshProgram, no_choice_fits

# Flags go on the elements this near to an overlap, which would otherwise just move next door.
_FLAG_REACH = 96
# How often the linear model is built at most: with more flags, about a better point, or for another range of a peak.
_MODELS = 8


class ChoiceSearch:
    """Holds the best answer with every choice made. `improve` may be interrupted by the deadline and called again.

    Attributes:
        best: that answer, or the last failure while there is none.
        finished: whether the search ended because it no longer paid.
    """

    def __init__(self, program: MeshProgram, relaxed: Answer, turnover: float, previous: Mapping[str, Profile]) -> None:
        """`turnover` is scaled. `previous` are an earlier plan's trajectories, whose choices are tried first."""
        self._program, self._choices, self._relaxed, self.turnover = program, program.choices, relaxed, turnover
        x, instance = relaxed.point.x, program.instance
        self.best, self.finished = no_choice_fits(relaxed), False
        self._hints = [hint for hint in [previous_schedule(self._choices, previous)] if hint is not None]
        carried = bool(self._hints and self._choices.switches)
        self._patience = Patience(program.effort, self.turnover, len(instance.mesh), relaxed.objective, carried)
        self._flagged = self._flags_for(self._choices.overlaps(x))
        self._open: Neighbourhoods | None = None
        self._within: Bounds | None = None
        self._ranges: list[PeakRange] = []
        self._about, self._linear_rows = x, instance.structure.nlp.linear_rows
        self._models, self._concluded = 0, np.inf
        self._kept: Searched | None = None

    @property
    def total(self) -> float:
        return self._program.total(self.best)

    @property
    def bound(self) -> float:
        return min(self._patience.bound, self.total)

    def searched(self) -> Searched | None:
        """What a later replan should know, with the gap in the user's units."""
        if not (self.finished and self.best.solved):
            return None
        gap = (self.total - self._relaxed.objective) / self._program.instance.weight
        # A gap that creeps up from replan to replan is held against the one at the last search.
        kept = self._kept or Searched(gap, self._patience.closed)
        return kept._replace(gap=min(kept.gap, gap))

    def carry_on(self, earlier: Searched | None) -> None:
        """Try the last plan's choices as they are. If they still serve as well as they did, the search is over."""
        choices, x, instance = self._choices, self._relaxed.point.x, self._program.instance
        if not (self._hints and instance.structure.nlp.linear) or instance.data.approximate:
            return
        hint = self._hints[0]
        on = np.where(np.isnan(hint.on), np.round(choices.on(x)), hint.on)
        if not choices.keeps_least_times(on > 0.5):
            return
        held = hint.contested & self._flagged
        answer = self._program.solve(None, choices.pinned(choices.capped, on, hint.first_off, held), insist=False)
        if not (answer.solved and choices.settled(answer.point.x)):
            return
        scaled = earlier and earlier._replace(gap=earlier.gap * instance.weight)
        if self._patience.searched_before(self._program.total(answer) - self._relaxed.objective, scaled):
            self.best, self.finished, self._kept = answer, True, earlier

    def begin(self) -> None:
        """Get any answer, the quickest way."""
        choices, x = self._choices, self._relaxed.point.x
        # A linear model knows little of switches in true dynamics, which rounding suits well.
        if not choices.switches or not (self._linear_rows or self._program.instance.scaled.longest_mean_step):
            for first_off in cautious_roundings(choices, x):
                if not self.best.solved:
                    self._settle(sum_up_rounding(choices, x), first_off, self._start(), insist=False)
        while not (self.best.solved or self.finished or self.best.outcome == "unbounded"):
            self._step(until_found=True)

    def improve(self) -> None:
        while not self.finished:
            self._step(until_found=False)

    def improve_briefly(self) -> None:
        """For an answer that only serves as a start for another search."""
        self._open = self._open or self._neighbourhoods()
        self._open.improve_briefly()

    def conclude(self) -> None:
        """Take the linear model's best choices, if they are new; solved for, where its rows are not exact."""
        search, choices, instance = self._open, self._choices, self._program.instance
        if search is None or search.x is None or search.value >= self._concluded:
            return
        x = np.clip(search.x[: len(choices.lower)], choices.lower, choices.upper)
        if self._linear_rows:
            answer = Answer(Point(x), float(instance.structure.nlp.terms(x, instance.parameters).sum()), "solved", "")
            self.best = answer if self._program.total(answer) < self.total else self.best
        else:
            self._settle(np.round(choices.on(x)), choices.rounded(x), Point(x), insist=not self.best.solved)
        self._concluded = search.value

    def polished(self) -> tuple[Answer, Point]:
        """The best answer on the true program, with ties broken; and the point whose multipliers give its prices.

        Fixed choices make the multipliers ambiguous. Where they cost nothing, the relaxation's still hold.
        """
        if self.best.point.multipliers is None:
            x = self.best.point.x
            if not (answer := self._fixed(np.round(self._choices.on(x)), self._choices.rounded(x))).solved:
                return answer, answer.point
            self.best = answer
        return self.best, self._relaxed.point if self._cost_nothing else self.best.point

    @property
    def _cost_nothing(self) -> bool:
        return self.total <= self._relaxed.objective + self._patience.enough

    def means(self) -> dict[str, np.ndarray]:
        return self._program.instance.means(self.best.point.x)

    def schedule(self) -> Schedule:
        """The best answer's choices. Contested are the directions that would not follow by themselves."""
        choices, x = self._choices, self.best.point.x
        found = choices.schedule(x, choices.overlaps(self._relaxed.point.x))
        # An overlap that gains nothing is the solver's rounding. Holding its direction would bind the splines.
        found.contested[choices.opposed] &= not self._cost_nothing
        if not choices.pairs:
            return found
        highs = LinearModel(self._program, x, np.zeros_like(found.contested)).highs
        while (
            free := highs.relax(choices.pinned(highs.bounds, found.on, found.first_off, found.contested))
        ) is not None:
            if not (new := choices.overlaps(free) & ~found.contested).any():
                break
            found.contested[widened(new, 1)] = True
        return found

    def _step(self, until_found: bool) -> None:
        patience = self._patience
        if self.total <= patience.bound + patience.enough or (self._open is None and self._models == _MODELS):
            self.finished = True
            return
        search = self._open = self._open or self._neighbourhoods()
        search.improve(until_found)
        before = self.total
        self.conclude()
        if until_found and self.best.solved:
            return
        # The true circuit may differ from its linearization at these choices, and so may have better ones.
        misled = (
            search.x is not None and not self._linear_rows and abs(search.value - self.total) > 10 * patience.enough
        )
        worth_it = (self.total < before or self._models == 1) and (patience.closed or not patience.spent())
        if search.unflagged.any() or (misled and (worth_it or not self.best.solved)):
            self._flagged |= search.unflagged[:, None, None]
            if not self._linear_rows and search.x is not None:
                self._about = self.best.point.x if self.total < before else search.x[: len(self._about)]
            self._open = None
        elif search.proved and self._ranges and self._ranges[0].value < self.total - 10 * patience.enough:
            self._within, self._open = self._ranges.pop(0).bounds, None
        elif until_found and search.x is not None and not (search.proved or patience.spent()):
            search.improve()
        else:
            self.finished = True

    def _neighbourhoods(self) -> Neighbourhoods:
        program, choices, patience, hints = self._program, self._choices, self._patience, list(self._hints)
        if self.best.solved:
            hints.insert(0, choices.schedule(self.best.point.x, np.ones_like(self._flagged)))

        def build(within: Bounds | None) -> LinearModel:
            return LinearModel(program, self._about, self._flagged, within)

        model = build(self._within)
        if self._within is None:
            model, self._ranges = narrowed(model, build)
            self._within = model.within
        if not self._linear_rows:  # what one linearization showed does not hold for the next
            patience.bound = self._relaxed.objective
        if choices.switches and self._linear_rows and not program.instance.data.approximate:
            patience.suit(model.highs.open_whole_numbers)
        patience.value, self._models, self._concluded = np.inf, self._models + 1, np.inf
        return Neighbourhoods(model, patience, hints, floor=self._ranges[0].value if self._ranges else np.inf)

    def _flags_for(self, overlaps: np.ndarray) -> np.ndarray:
        """One flow's direction bears on every other's, so all opposed pairs get flags where any overlaps."""
        opposed, flagged = self._choices.opposed, widened(overlaps, _FLAG_REACH)
        flagged[opposed] = flagged[opposed].any(axis=0)
        flagged[~opposed] |= bool(self._choices.switches)  # a unit that starts charges faster than the relaxation did
        return flagged

    def _settle(self, on: np.ndarray, first_off: np.ndarray, start: Point, insist: bool) -> None:
        """Solve with choices that may not quite fit. A flow may turn round where it has to, at a price."""
        choices, program = self._choices, self._program
        priced = np.broadcast_to(choices.opposed[:, None, None], first_off.shape)
        bounds = choices.pinned(choices.capped, on, first_off, ~priced)
        answer = program.solve(start, bounds, PENALTY * choices.penalty(first_off, priced), insist=insist)
        if answer.solved and not choices.settled(answer.point.x):
            answer = self._fixed(on, choices.rounded(answer.point.x))
        if program.total(answer) < self.total or (not self.best.solved and answer.outcome == "unbounded"):
            self.best = answer

    def _fixed(self, on: np.ndarray, first_off: np.ndarray) -> Answer:
        choices = self._choices
        return self._program.solve(self._start(), choices.pinned((choices.lower, choices.upper), on, first_off))

    def _start(self) -> Point:
        """Other bounds spoil a linear program's multipliers, and its cold start is quick."""
        point = self.best.point if self.best.solved else self._relaxed.point
        return Point(self._choices.without_overlap(point.x)) if self._program.instance.structure.nlp.linear else point
