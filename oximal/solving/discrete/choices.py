"""A program's discrete choices, in terms of its scaled unknowns."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.circuits.dae.system import Timing
from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Bounds
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import values_at
from oximal.records.totals import count_starts

# An exclusive variable with no tighter limit is capped at this many times its scale while its partner may act too;
# otherwise buying and selling at once could pay without end.
CAP = 1e3
# Below this share of its scale a variable does not count as acting.
IDLE = 1e-6
# The price on a flow that goes against its direction, where each element's objective is about one.
PENALTY = 10.0


@dataclass(frozen=True)
class Switch:
    """A switch's unknowns for each scenario and element, its value before the horizon, and its scaled start cost."""

    name: str
    index: np.ndarray
    before: float
    timing: Timing
    start_cost: float


@dataclass(frozen=True)
class Schedule:
    """Discrete choices over time. Each table is by switch or by pair, then by scenario and interval.

    Attributes:
        on: 0 or 1; NaN where it is not known.
        first_off: whether a pair's first variable is kept down, or else its second.
        contested: whether both would act if they could. Elsewhere a direction may be left to the solver.
    """

    nodes: np.ndarray
    on: np.ndarray
    first_off: np.ndarray
    contested: np.ndarray

    def on_mesh(self, nodes: np.ndarray) -> Schedule:
        source = self.nodes[1:-1].searchsorted((nodes[:-1] + nodes[1:]) / 2)
        return Schedule(nodes, self.on[..., source], self.first_off[..., source], self.contested[..., source])


class Choices:
    """The switches and exclusive pairs of an instance.

    Attributes:
        lower, upper: the instance's bounds, with each switch fixed while it serves a least time from before the start.
        capped: the same for the relaxation, which needs an end to each pair's variables.
    """

    def __init__(self, instance: NlpInstance, since: Mapping[str, float]) -> None:
        self.instance, self.index = instance, instance.structure.index
        element, dae = instance.element, instance.element.dae
        self.lower, self.upper = instance.lower, instance.upper
        self.pairs, self.switches = instance.structure.pairs, []
        for variable, places in zip(dae.variables, element.slots, strict=True):
            if variable.kind == "switch":
                timing, before = variable.timing, instance.initial.get(variable.name, 0.0)
                cost = timing.start_cost * instance.weight * element.problem.money_weight
                self.switches.append(switch := Switch(variable.name, self.index[..., places[0]], before, timing, cost))
                left = timing.locked_for(before, since.get(variable.name, timing.since))
                bound = switch.index[:, instance.mesh.nodes[:-1] - instance.mesh.nodes[0] < left]
                self.lower, self.upper = self.lower.copy(), self.upper.copy()
                self.lower[bound] = self.upper[bound] = before
        self.opposed = np.array([pair.opposed for pair in self.pairs], dtype=bool)
        cap = CAP + np.maximum(self.lower, 0)
        self._open = instance.structure.exclusive & (self.upper > cap)
        self.capped = self.lower, np.where(self._open, cap, self.upper)

    def with_pairs(self, kept: np.ndarray) -> Choices:
        """The same choices, but blind to the pairs that are not `kept`."""
        other = copy.copy(self)
        other.pairs, other.opposed = list(itertools.compress(self.pairs, kept)), self.opposed[kept]
        return other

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

    def at_cap(self, x: np.ndarray) -> bool:
        """Whether only the cap holds a variable back."""
        return bool((x[self._open] > 0.99 * CAP).any())

    def settled(self, x: np.ndarray) -> bool:
        """Whether a solution leaves no direction to choose."""
        return not (self.overlaps(x).any() or self.at_cap(x))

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
        # A flow that one pair holds at zero anyway need not hold down its partner in another.
        for k, side, other, its_side in self._shared:
            held = first_off[other] != its_side
            first_off[k] = np.where(held, not side, first_off[k])
        return first_off

    @property
    def _shared(self) -> list[tuple[int, int, int, int]]:
        """Each two opposed pairs that have a variable in common, with the side that it is in each."""
        sides: dict[int, list[tuple[int, int]]] = {}
        for k in np.flatnonzero(self.opposed).tolist():
            for side, slots in enumerate(self.pairs[k].slots):
                sides.setdefault(int(slots[0]), []).append((k, side))
        return [(*a, *b) for each in sides.values() for a, b in itertools.permutations(each, 2)]

    def on(self, x: np.ndarray) -> np.ndarray:
        """The switches as in x: (switches, scenarios, elements)."""
        return np.array([x[s.index] for s in self.switches]).reshape(-1, *self.index.shape[:2])

    def schedule(self, x: np.ndarray, contested: np.ndarray) -> Schedule:
        return Schedule(self.instance.mesh.nodes, np.round(self.on(x)), self.rounded(x), contested.copy())

    def pinned(self, bounds: Bounds, on: np.ndarray | None, first_off: np.ndarray, where: Any = np.True_) -> Bounds:
        """Bounds with switches fixed where `on` is a number, and one side of each pair kept down `where` marked."""
        lower, upper = bounds[0].copy(), bounds[1].copy()
        for pair, first, marked in zip(self.pairs, first_off, np.broadcast_to(where, first_off.shape), strict=True):
            for side, off in enumerate((first & marked, ~first & marked)):
                np.minimum.at(upper, pair.places[side][off], pair.levels[side])
        for switch, position in zip(self.switches, () if on is None else on, strict=False):
            known = ~np.isnan(position) & (lower[switch.index] < upper[switch.index])
            lower[switch.index[known]] = upper[switch.index[known]] = position[known]
        return lower, np.where((upper < bounds[1]) & (np.abs(upper - lower) < IDLE), lower, upper)

    def penalty(self, first_off: np.ndarray, where: np.ndarray) -> np.ndarray:
        """One on the mean of the side that should be off, for each pair and element `where` marked."""
        penalty = np.zeros(len(self.lower))
        for pair, first, marked in zip(self.pairs, first_off, where, strict=True):
            for places, off in zip(pair.places, (first & marked, ~first & marked), strict=True):
                penalty[places[off]] = 1 / places.shape[2]
        return penalty

    def start_costs(self, on: np.ndarray) -> float:
        """The scaled cost of the starts in a table of the switches."""
        chances = self.instance.chances
        return float(
            sum(
                s.start_cost * chances @ count_starts(1.0 * own, s.before)
                for s, own in zip(self.switches, on, strict=True)
                if s.start_cost
            )
        )

    def keeps_least_times(self, on: np.ndarray) -> bool:
        """Also those from before the start, which fix a switch; and one position where scenarios share it."""
        times = self.instance.mesh.nodes
        for switch, table in zip(self.switches, on, strict=True):
            if (table < self.lower[switch.index]).any() or (table > self.upper[switch.index]).any():
                return False
            if len(table) > 1 and ((switch.index == switch.index[0]) & (table != table[0])).any():
                return False
            for row in table:
                changes = np.flatnonzero(row != np.append(bool(switch.before), row[:-1])).tolist()
                if any(
                    switch.timing.locked_for(row[a], times[b] - times[a]) > 0 for a, b in itertools.pairwise(changes)
                ):
                    return False
        return True


def widened(marked: np.ndarray, reach: int) -> np.ndarray:
    """Flags along the last axis, with `reach` more on each side of every one."""
    total, at = np.cumsum(np.insert(marked, 0, False, axis=-1), axis=-1), np.arange(marked.shape[-1])
    return total[..., np.minimum(at + reach + 1, len(at))] > total[..., np.maximum(at - reach, 0)]


def previous_schedule(choices: Choices, previous: Mapping[str, Profile]) -> Schedule | None:
    """The choices in an earlier plan's trajectories, on this mesh. Nothing is known beyond its end."""
    element, mesh, shape = choices.instance.element, choices.instance.mesh, choices.index.shape[:2]
    names = [s.name for s in choices.switches] + [name for p in element.dae.exclusives for name in (p.first, p.second)]
    if not all(name in previous for name in names):
        return None
    middles, x = mesh.points([0.5]), np.zeros(len(choices.lower))
    for name in names:
        j = element.dae.position[name]
        x[choices.index[..., element.slots[j]]] = values_at(previous[name], middles)[:, None] / element.scale[j]
    known = np.broadcast_to(middles < previous[names[0]].knots[-1], shape)
    acting = choices.excess(x).max(axis=1) > 10 * IDLE
    return Schedule(mesh.nodes, np.where(known, np.round(choices.on(x)), np.nan), choices.rounded(x), known & acting)
