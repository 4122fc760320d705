"""A program's discrete choices, in terms of its scaled unknowns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.circuits.dae.system import Timing
from oximal.collocation.instance import NlpInstance
from oximal.records.totals import count_starts

# An exclusive variable with no tighter limit is capped at this many times its scale while its partner may act too;
# otherwise buying and selling at once could pay without end.
CAP = 1e3
# Below this share of its scale a variable does not count as acting.
IDLE = 1e-6


@dataclass(frozen=True)
class Switch:
    """A switch's unknowns for each scenario and element, its value before the horizon, and its scaled start cost."""

    index: np.ndarray
    before: float
    timing: Timing
    start_cost: float


class Choices:
    def __init__(self, instance: NlpInstance, since: Mapping[str, float]) -> None:
        self.instance, self.index = instance, instance.structure.index
        element, dae = instance.element, instance.element.dae
        self.lower, self.upper = instance.lower, instance.upper
        self.pairs, self.switches = instance.structure.pairs, []
        for variable, places in zip(dae.variables, element.slots, strict=True):
            if variable.kind == "switch":
                timing, before = variable.timing, instance.initial.get(variable.name, 0.0)
                cost = timing.start_cost * instance.weight * element.problem.money_weight
                self.switches.append(switch := Switch(self.index[..., places[0]], before, timing, cost))
                left = timing.locked_for(before, since.get(variable.name, np.inf))
                bound = switch.index[:, instance.mesh.nodes[:-1] - instance.mesh.nodes[0] < left]
                self.lower, self.upper = self.lower.copy(), self.upper.copy()
                self.lower[bound] = self.upper[bound] = before
        cap = CAP + np.maximum(self.lower, 0)
        self._open = instance.structure.exclusive & (self.upper > cap)
        self.capped = self.lower, np.where(self._open, cap, self.upper)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far each side of each pair passes its level: (pairs, sides, scenarios, elements)."""
        table = np.empty((len(self.pairs), 2, *self.index.shape[:2]))
        for k, pair in enumerate(self.pairs):
            for side, places in enumerate(pair.places):
                table[k, side] = (x[places[..., 0]] if places.shape[2] == 1 else x[places].max(axis=2)) - pair.levels[
                    side
                ]
        return table

    def overlaps(self, x: np.ndarray) -> np.ndarray:
        return self.excess(x).min(axis=1) > IDLE

    def settled(self, x: np.ndarray) -> bool:
        """Whether a relaxed solution leaves nothing to choose."""
        return not (self.switches or self.overlaps(x).any() or (x[self._open] > 0.99 * CAP).any())

    def without_overlap(self, x: np.ndarray) -> np.ndarray:
        """x with the overlap of each two-way pair taken from both its sides."""
        x = x.copy()
        for pair in (pair for pair in self.pairs if pair.two_way):
            sides = pair.places
            both = np.minimum(x[sides[0]] * pair.scales[0], x[sides[1]] * pair.scales[1])
            for side, scale in zip(sides, pair.scales, strict=True):
                x[side] -= both / scale
        return x

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Whether x leans to holding each pair's first variable down: (pairs, scenarios, elements)."""
        table, first_off = x[self.index], np.empty((len(self.pairs), *self.index.shape[:2]), dtype=bool)
        for k, (pair, excess) in enumerate(zip(self.pairs, self.excess(x), strict=True)):
            first, second = (
                table[..., s].mean(axis=-1) * scale for s, scale in zip(pair.slots, pair.scales, strict=True)
            )
            # A state cannot be pushed back below its level at will, but the control can be held down.
            first_off[k] = excess[1] > IDLE if pair.second_is_state else first < second
        return first_off

    def idle(self, x: np.ndarray) -> np.ndarray:
        """Where neither side of a pair acts, so that either choice would do."""
        return self.excess(x).max(axis=1) <= 10 * IDLE

    def fixed(self, x: np.ndarray, first_off: np.ndarray, free: Any = np.False_) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that fix the switches as in x, and hold down each pair's first variable where `first_off`, else its
        second. Pairs are left alone on the elements marked `free`.
        """
        lower, upper = self.lower.copy(), self.upper.copy()
        for pair, first in zip(self.pairs, first_off, strict=True):
            for side, where in enumerate((first & ~free, ~first & ~free)):
                np.minimum.at(upper, self.index[where][:, pair.slots[side]], pair.levels[side])
        for switch in self.switches:
            lower[switch.index] = upper[switch.index] = np.round(x[switch.index])
        return lower, np.where(np.abs(upper - lower) < IDLE, lower, upper)

    def start_costs(self, x: np.ndarray) -> float:
        starts = [count_starts(x[s.index], s.before) * s.start_cost for s in self.switches]
        return float(sum(self.instance.chances @ each for each in starts))
