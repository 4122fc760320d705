"""Narrows down a peak that is charged for.

While the peak is open, the relaxation imports a little all the time in place of much for some of the time, and its
bound is useless. With the peak known to lie in a narrow range, a flag's row is tight again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oximal.collocation.nlp import Bounds
from oximal.solving.discrete.linear_model import LinearModel

# So many times, the range with the lowest bound is halved, if that takes no more work than this.
_HALVINGS, _MOST_WORK = 8, 0.7


class PeakRange(NamedTuple):
    """A range of the peak, with the model for it and the value of that model's relaxation."""

    value: float
    low: float
    high: float
    model: LinearModel

    @property
    def bounds(self) -> Bounds | None:
        return self.model.within


def narrowed(model: LinearModel, build: Callable[[Bounds], LinearModel]) -> tuple[LinearModel, list[PeakRange]]:
    """The model for the most promising range of the first peak, and the other ranges, best first."""
    choices, element = model.choices, model.choices.instance.element
    peak = next((j for j, v in enumerate(element.dae.variables) if v.kind == "peak"), None)
    watched = None if peak is None else element.dae.position.get(element.dae.variables[peak].watches or "")
    if peak is None or watched is None or len(choices.index) > 1 or not _shares_time(model, watched):
        return model, []
    column, began = choices.index[0, 0, element.slots[peak][0]], model.effort.work
    top = model.implied[1][choices.index[..., element.slots[watched]]].max() * element.scale[watched]

    def within(low: float, high: float, parent: LinearModel) -> PeakRange:
        lower, upper = choices.capped[0].copy(), choices.capped[1].copy()
        lower[column], upper[column] = low, high
        part = build((lower, upper))
        part.highs.start_like(parent.highs)
        x = part.highs.relax(part.highs.bounds)
        return PeakRange(np.inf if x is None else part.value(x), low, high, part)

    ranges = [PeakRange(-np.inf, choices.lower[column], max(top / element.scale[peak], choices.lower[column]), model)]
    for _ in range(_HALVINGS):
        _, low, high, parent = ranges.pop(0)
        ranges += [within(low, (low + high) / 2, parent), within((low + high) / 2, high, parent)]
        ranges.sort(key=lambda each: each.value)
        if model.effort.work - began > _MOST_WORK:
            break
    return ranges[0].model, ranges[1:]


def _shares_time(model: LinearModel, watched: int) -> bool:
    """Whether the watched flow is in a pair that overlaps in the model's relaxation."""
    element, x = model.choices.instance.element, model.highs.relax(model.highs.bounds)
    name = element.dae.variables[watched].name
    own = [name in (pair.first, pair.second) and pair.within_component for pair in element.dae.exclusives]
    return x is not None and bool(model.choices.overlaps(x)[own].any())
