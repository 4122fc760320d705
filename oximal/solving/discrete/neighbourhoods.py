"""Better and better whole solutions of one linear model.

A branch and bound on the whole model is slow to find good ones, so quick roundings and small moves come first. It then
proves how good they are, or finds better. Last come branch and bounds that free a few choices and keep the rest.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from oximal.solving.backends.highs import Branching
from oximal.solving.discrete.choices import IDLE, Schedule, widened
from oximal.solving.discrete.linear_model import LinearModel
from oximal.solving.discrete.moves import descend
from oximal.solving.discrete.patience import Patience
from oximal.solving.discrete.rounding import depth_first, dive, fix_in_order, sum_up_rounding
from oximal.solving.effort import OutOfTime

# Units may first change at about so many times, and directions are reconsidered for so many elements at once.
_COARSE, _WINDOW = 24, 4
# A window gets so many linear programs for each of its elements.
_SOLVES = 4
# The work for one small branch and bound, and for the first one on the whole model. Each round triples the latter.
_SMALL_RUN, _WHOLE_RUN = 0.35, 0.5
# The work for the cuts that improve the bound of a brief search.
_BRIEF_RUN = 0.2
# A descent stops with this share of its own time to spare, to settle the directions of what it has found.
_WINDING_UP = 0.1
# The price of turning on a unit that a hint has off, where each element's objective is about one.
_RELUCTANCE = 1e3


class Neighbourhoods:
    """Holds the best solution so far. `improve` may be interrupted by the deadline and called again.

    Attributes:
        x: that solution, in the model's columns; None until there is one.
        unflagged: the pairs without flags whose overlap has misled the model, which is then worth building anew.
        proved: whether nothing better is left in the model.
    """

    def __init__(
        self,
        model: LinearModel,
        patience: Patience,
        hints: Sequence[Schedule],
        floor: float = np.inf,
    ) -> None:
        """`floor` bounds the plans that the model leaves out."""
        self.model, self._choices = model, model.choices
        self._patience, self._floor = patience, floor
        self.x: np.ndarray | None = None
        self.unflagged, self.proved = np.zeros(len(model.flags), dtype=bool), False
        self._count, self._stage, self._descended, self._window = len(model.choices.instance.mesh), 0, b"", 0
        self._hints, self._started = list(hints), False
        # An earlier schedule needs only small changes, so they come before a fresh start.
        starts = [self._descend, self._fix_in_order, self._descend][not hints :]
        windows = [self._windows] * bool((model.flags >= 0).any())
        units = [*starts, self._whole, self._near, self._coarse, *windows]
        self._stages: list[Callable[[int], None]] = units if self._choices.switches else [*windows, self._whole]

    @property
    def value(self) -> float:
        return np.inf if self.x is None else self.model.value(self.x)

    def _start(self) -> None:
        """The relaxation's bound, and a quick rounding of it. That also fills in the hints that end too soon."""
        highs = self.model.highs
        if (relaxed := highs.relax(highs.bounds)) is None:
            self.proved = True
            return
        self._bounded(highs.cost @ relaxed)
        rounded = sum_up_rounding(self._choices, relaxed)
        for hint in self._hints:
            self._follow(replace(hint, on=np.where(np.isnan(hint.on), rounded, hint.on)))
        if not self._choices.switches:
            self._offer(relaxed)
        elif self.x is None and self._patience.timed:
            self._offer(self._mended(rounded))

    def _follow(self, hint: Schedule) -> None:
        model = self.model
        if not self._offer(
            model.highs.relax(model.pinned(model.highs.bounds, hint.on, hint.first_off, hint.contested))
        ):
            self._offer(self._mended(hint.on))

    def _fix_in_order(self, round_: int) -> None:
        if not round_:
            self._offer(fix_in_order(self.model))

    def improve(self, until_found: bool = False) -> None:
        while self._choices.switches and self._hints and not np.isnan(self._hints[0].on).any():
            self._follow(self._hints[0])
            del self._hints[0]
        if not (self._started or (until_found and self.x is not None)):
            self._start()
            self._started = True
        while not (
            self.proved or self._patience.spent() or (self.x is not None and (until_found or self.unflagged.any()))
        ):
            self._stages[self._stage % len(self._stages)](self._stage // len(self._stages))
            self.model.effort.check()
            self._stage += 1
            if self.unflagged.any():
                return

    def improve_briefly(self) -> None:
        """For a start and a bound, where another search follows."""
        self.improve(until_found=True)
        self._fix_in_order(self._stage)
        self._descend(0)
        if not self._patience.closed:
            self._branch_on_all(lambda run: run.work > _BRIEF_RUN or run.nodes > 0)

    def _offer(self, x: np.ndarray | None) -> bool:
        """Keep a solution with whole switches if, with its directions settled, it is the best so far."""
        model, choices = self.model, self._choices
        if x is None or model.value(x) >= self.value:
            return False
        on = np.round(choices.on(x))
        if (overlaps := choices.overlaps(x)).any():
            promised, x = model.value(x), dive(model, model.with_switches(on))
            if x is None or model.value(x) > promised + 10 * self._patience.enough:
                self.unflagged |= (overlaps & (model.flags < 0)).any(axis=(1, 2))
        if x is not None and (model.flags >= 0).any():  # the flags too must be whole, to start a branch and bound
            x = model.highs.relax(model.pinned(model.highs.bounds, on, choices.rounded(x), np.True_))
        if x is None or model.value(x) >= self.value:
            return False
        self.x = x
        self._patience.found(self.value)
        return True

    def _offer_late(self, x: np.ndarray | None) -> None:
        """A branch and bound may run right up to the deadline, which leaves no time for another solve."""
        if x is not None and self.model.value(x) < self.value:
            if self._choices.overlaps(x).any():
                self._offer(x)
            else:
                self.x = x
                self._patience.found(self.value)

    def _mended(self, on: np.ndarray) -> np.ndarray | None:
        """The solution for these switches, or if there is none, with as few more units on as it takes."""
        model, highs = self.model, self.model.highs
        if (x := highs.relax(model.with_switches(on))) is not None:
            return x
        surcharge, on = np.zeros(len(highs.cost)), on > 0.5
        for switch in self._choices.switches:
            surcharge[switch.index] = _RELUCTANCE
        while (x := highs.relax(model.with_switches(np.where(on, 1.0, np.nan)), surcharge=surcharge)) is not None:
            needed = np.where(on, 0.0, self._choices.on(x))
            if needed.max(initial=0.0) <= IDLE:
                return highs.relax(model.with_switches(1.0 * on))
            on |= (needed > IDLE) & (needed == needed.max(axis=0))
        return None

    def _bounded(self, cost: float) -> None:
        self._patience.bound = max(self._patience.bound, min(self.model.bound(cost), self._floor))

    def _branch(self, allowed: np.ndarray) -> None:
        """Let units change only at the start of the `allowed` elements."""

        def enough(run: Branching) -> bool:
            return self._may_stop(run) and (run.work - run.found_at > _SMALL_RUN or run.work > 2 * _SMALL_RUN)

        bounds = self.model.changing_only(allowed)
        self._offer_late(self.model.highs.branch(bounds, self.x, 3 * self._patience.enough, enough).x)

    def _may_stop(self, run: Branching) -> bool:
        """HiGHS finds most of its solutions at the end of the root, so where time allows it always gets that far."""
        return run.nodes > 0 or (bool(self._choices.switches) and not self._patience.timed)

    def _branch_on_all(self, enough: Callable[[Branching], bool]) -> None:
        run = self.model.highs.branch(self.model.highs.bounds, self.x, self._patience.enough, enough)
        self._bounded(run.bound)
        self._offer_late(run.x)
        self.proved = run.bound >= run.value - 1.001 * self._patience.enough

    def _descend(self, _round: int) -> None:
        model, patience, value, began = self.model, self._patience, self.value, time.monotonic()
        if self.x is None or (on := self._choices.on(self.x) > 0.5).tobytes() == self._descended:
            return

        def tired(gained: float) -> bool:
            patience.promising(value - gained)
            return patience.spent() or model.effort.left < _WINDING_UP * (time.monotonic() - began)

        on = descend(model, on, patience.enough, tired)
        hurried = model.effort.left < _WINDING_UP * (time.monotonic() - began)
        self._offer(model.highs.relax(model.with_switches(1.0 * on)))
        if hurried:
            raise OutOfTime
        self._descended = on.tobytes()

    def _changes(self, reach: int) -> np.ndarray:
        """The elements within `reach` of one at which any unit starts or stops, or of the first."""
        changes = np.arange(self._count) == 0
        if self.x is not None:
            changes[1:] = np.diff(self._choices.on(self.x) > 0.5).any(axis=(0, 1))
        return widened(changes, reach)

    def _coarse(self, round_: int) -> None:
        """Let units change at a few times across the whole horizon, and where they do now."""
        if (stride := self._count // _COARSE) > 1:
            allowed = self._changes(0)
            allowed[round_ * (stride // 2 + 1) % stride :: stride] = True
            self._branch(allowed)

    def _near(self, round_: int) -> None:
        """Let units change only near where they do now."""
        if self.x is not None and not (allowed := self._changes(max(self._count // 48, 2) + round_)).all():
            self._branch(allowed)

    def _windows(self, round_: int) -> None:
        """Reconsider the directions for one short stretch of time after another. Each pass takes longer ones."""
        model, choices, began = self.model, self._choices, self.model.effort.work
        passes = self._window // self._count
        length = _WINDOW + 2 * passes
        while self.x is not None and self._window // self._count == passes and not self._patience.spent():
            if model.effort.work - began > _WHOLE_RUN * 2**round_:  # the next round goes on from here
                return
            free = np.zeros(self._count, dtype=bool)
            free[self._window % self._count :][:length] = True
            # A pair that is idle stays free to take either direction.
            kept = ~free & (choices.excess(self.x).max(axis=1) > IDLE)
            bounds = model.pinned(model.highs.bounds, np.round(choices.on(self.x)), choices.rounded(self.x), kept)
            self._offer(depth_first(model, bounds, model.highs.cost @ self.x - self._patience.enough, _SOLVES * length))
            self._window += length // 2

    def _whole(self, round_: int) -> None:
        def enough(run: Branching) -> bool:
            idle = run.work - run.found_at
            stalled = run.x is not None and self._may_stop(run) and idle > _WHOLE_RUN * 3**round_
            return (stalled and not self._patience.thorough) or self._patience.spent(
                run.work, idle, run.value - run.bound
            )

        self._branch_on_all(enough)
