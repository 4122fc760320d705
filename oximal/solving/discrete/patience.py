"""When a search for better choices stops paying."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.solving.discrete.choices import Choices
from oximal.solving.effort import Effort

# Shares of the objective's turnover: a gap that is closed, one that is small, and a gain that counts as progress.
CLOSED, _SMALL, _PROGRESS = 1e-4, 2e-3, 2e-3
# The work to spend without progress on a small gap, and at first on a wider one.
_BRIEF, _PATIENT = 0.25, 1.3
# That allowance shrinks to the brief one as all work nears this. Only steady progress carries a search further.
_USUAL = 2.0
# Work ends here in any case, or at so many times that while there is no answer at all.
_MOST, _DESPERATE = 2.5, 8
# With so few whole numbers, one branch and bound that is left to run beats any restart. It gets so much work.
_FEW, _THOROUGH = 200, 4.0
# A replan that has come within this gap by going on from the last plan does so much work. The next goes on again.
_CARRIED_GAP, _CARRIED = 1e-2, 0.2
# A scaled price below the first only breaks ties; one that is so many times the usual is a penalty.
_FELT, _DEAR = 1e-3, 100.0


class Searched(NamedTuple):
    """How far above its relaxation an earlier search ended, and whether it had proved that nothing is better."""

    gap: float
    proved: bool


class Patience:
    """Follows the best value and the bound. It counts work, not time, so that a search ends alike on every machine.

    Under a time limit, a wide gap is worked on for as long as the limit allows.
    """

    def __init__(self, effort: Effort, turnover: float, elements: int, bound: float, carried: bool = False) -> None:
        """A search is `carried` if it goes on from an earlier plan's switches."""
        self._carried, self.thorough = carried, False
        self._effort, self._turnover, self.bound = effort, turnover, bound
        # The solver's own error is of this size, whatever the turnover.
        self.enough = CLOSED * turnover + 1e-7 * elements
        self.value = self._at_progress = np.inf
        self.timed = effort.settings.time_limit is not None
        self._began = self._progressed = effort.work

    def suit(self, whole_numbers: int) -> None:
        """Take the size of a model with switches into account."""
        self.thorough = whole_numbers <= _FEW and not (self._carried or self.timed)

    def found(self, value: float) -> None:
        self.value = min(self.value, value)
        self.promising(value)

    def promising(self, value: float) -> None:
        """Count a value as progress, though its directions may still have to be settled."""
        if value < self._at_progress - _PROGRESS * self._turnover:
            self._at_progress, self._progressed = value, self._effort.work

    @property
    def closed(self) -> bool:
        return self.value <= self.bound + self.enough

    def searched_before(self, gap: float, earlier: Searched | None) -> bool:
        """Whether a replan may keep the last plan's choices, which are now `gap` above the relaxation.

        Better ones would show as a relaxation that has pulled away since they were searched for.
        """
        if earlier is None or gap <= self.enough:
            return gap <= self.enough
        unchanged = earlier.proved and gap >= earlier.gap - self.enough
        return gap <= earlier.gap + self.enough and (unchanged or gap <= _CARRIED_GAP * self._turnover)

    def spent(self, more: float = 0.0, idle: float | None = None, gap: float | None = None) -> bool:
        """Whether to stop. A branch and bound that is running gives its `more` work, its `idle` work and its `gap`."""
        work, gap = self._effort.work + more, self.value - self.bound if gap is None else gap
        idle = work - self._progressed if idle is None else idle
        if self._carried and gap <= _CARRIED_GAP * self._turnover and work - self._began > _CARRIED:
            return True
        if gap <= _SMALL * self._turnover + self.enough:
            return gap <= self.enough or idle > _BRIEF
        if self.timed:
            return False
        if gap == np.inf and self.value == np.inf:
            return work - self._began > _DESPERATE * _MOST
        work -= self._effort.work_before
        if self.thorough:
            return work > _THOROUGH
        return work > _MOST or idle > max(_PATIENT * (1 - (work - idle) / _USUAL), _BRIEF)


def turnover(instance: NlpInstance, choices: Choices, x: np.ndarray) -> float:
    """The objective's terms, all counted as positive, at a relaxed solution: the yardstick for a gap.

    It leaves out what choices can hardly change, and what would make every other cost look like rounding: buying and
    selling at once, the worth of what was there all along, and penalties far dearer than the usual prices.
    """
    nlp, x = instance.structure.nlp, choices.without_overlap(x)
    slopes = np.abs(nlp.linearize(x, instance.parameters).gradient)
    places = [np.unique(instance.structure.index[..., slots]) for slots in instance.element.slots]
    prices = np.nan_to_num([slopes[own].sum() for own in places])
    dae, felt = instance.element.dae, np.sort(prices[prices > _FELT * len(instance.mesh)])
    slacks = {limit.slack for limit in dae.limits}
    for variable, own, price in zip(dae.variables, places, prices, strict=True):
        dear = felt.size and price > _DEAR * felt[(len(felt) - 1) // 2] and variable.kind == "control"
        if variable.name in slacks or variable.name in instance.element.problem.penalties or dear:
            x[own] = np.clip(0.0, instance.lower[own], instance.upper[own])
    terms, at_rest = (nlp.terms(at, instance.parameters) for at in (x, instance.start().x))
    ends = len(instance.chances) * len(instance.mesh)
    return float(np.abs(np.nan_to_num(terms[:ends])).sum() + np.abs(np.nan_to_num(terms - at_rest)[ends:]).sum())
