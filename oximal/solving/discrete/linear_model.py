"""The problem linearized at a point, with its discrete choices as whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from oximal.circuits.dae.system import SAME_TIME, Variable
from oximal.collocation.nlp import Bounds
from oximal.collocation.structure import NlpStructure, Pair
from oximal.solving.backends.highs import Highs, LinearProgram
from oximal.solving.discrete.choices import CAP, IDLE, Choices, Switch
from oximal.solving.discrete.tangents import LinearObjective
from oximal.solving.discrete.tightening import LinearRows, add_flow_covers, implied_bounds, linear_rows, whole_balances
from oximal.solving.mesh_program import MeshProgram


class LinearModel:
    """A mixed-integer program whose first columns are the instance's own unknowns.

    A pair gets a flag only on the elements where it is `flagged`. The rest may overlap, so it stays a relaxation.

    Attributes:
        flags: by pair, scenario and element, the column that is 1 if the first variable acts; −1 where there is none.
        changes: (starts and stops, switches, scenarios, elements), the columns that are 1 where a switch changes.
        trusted: whether its optimum is a bound from below.
        highs: its solver. `dispatch` leaves out starts and least times, which is quicker where switches are fixed.
        ranks: the order in which to settle pairs, highest first.
        implied: the bounds on the instance's unknowns that its rows imply.
    """

    def __init__(
        self,
        program: MeshProgram,
        x: np.ndarray,
        flagged: np.ndarray,
        within: Bounds | None = None,
    ) -> None:
        """Bounds `within` the instance's own make the flags tighter."""
        self.choices = choices = program.choices
        self.effort = program.effort
        instance, model = program.instance, LinearProgram()
        rows = linear_rows(instance, x)
        lower, upper = within or choices.capped
        # An unknown that costs nothing may have drifted far above its own lower bound, which must stay in reach.
        bounds = np.where(np.isfinite(lower), lower, x - CAP), np.minimum(upper, x + CAP)
        implied = implied_bounds(rows, bounds)
        objective = LinearObjective(instance, x, implied, self._switched(rows, bounds))
        self._constant, self.implied, self.within = objective.constant, implied, within
        # Tangents to the losses of lines and stores lie below them. Of other equations nothing is known.
        self.trusted = objective.convex and (
            instance.structure.nlp.linear_rows or instance.scaled.longest_mean_step > 0
        )

        whole = np.zeros(len(x), dtype=bool)
        for switch in choices.switches:
            whole[switch.index] = True
        model.variables(len(x), *bounds, objective.gradient, whole)
        model.rows(len(rows.low), rows.low, rows.high, rows.matrix)
        for columns, offsets, slopes in objective.curved:
            rises, each = model.variables(len(columns), -np.inf, np.inf, 1.0), np.arange(len(columns))[:, None]
            for offset, slope in zip(offsets, slopes, strict=True):
                model.rows(len(columns), offset, np.inf, (rises, 1.0), (each, columns, -slope))
        self.ranks = _ranks(choices, objective.gradient)
        self.flags = np.full(flagged.shape, -1)
        for k, pair in enumerate(choices.pairs):
            self.flags[k][flagged[k]] = self._add_pair(model, pair, flagged[k], rows, implied)
        self.dispatch = Highs(model.arrays(), program.effort)
        timing = [self._add_timing(model, switch) for switch in choices.switches]
        self.changes = np.array(timing, dtype=int).reshape(-1, 2, *choices.index.shape[:2]).swapaxes(0, 1)
        self.highs = Highs(model.arrays(), program.effort) if choices.switches else self.dispatch

    def value(self, solution: np.ndarray) -> float:
        return self._constant + float(self.highs.cost @ solution)

    def bound(self, cost: float) -> float:
        """The bound on the true objective that goes with a bound on this program's cost."""
        return self._constant + cost if self.trusted else -np.inf

    def changing_only(self, allowed: np.ndarray) -> Bounds:
        """Bounds that let switches change only at the start of the `allowed` elements."""
        lower, upper = self.highs.bounds[0], self.highs.bounds[1].copy()
        upper[self.changes[..., ~allowed]] = 0.0
        return lower, upper

    def with_switches(self, on: np.ndarray) -> Bounds:
        return self.pinned(self.highs.bounds, on, np.zeros(self.flags.shape, dtype=bool), np.False_)

    def pinned(self, bounds: Bounds, on: np.ndarray | None, first_off: np.ndarray, where: Any) -> Bounds:
        """As `Choices.pinned`, with the flags to match."""
        lower, upper = self.choices.pinned(bounds, on, first_off, where)
        flagged = (self.flags >= 0) & where
        lower[self.flags[flagged]] = upper[self.flags[flagged]] = ~first_off[flagged]
        return lower, upper

    def _switched(self, rows: LinearRows, bounds: Bounds) -> dict[int, np.ndarray]:
        """For each switch's slot in an element, the slots that its limits hold at zero while it is off."""
        limits, found = np.flatnonzero(rows.low < rows.high), {}
        index = self.choices.index
        for switch in self.choices.switches:
            lower, upper = bounds[0].copy(), bounds[1].copy()
            lower[switch.index] = upper[switch.index] = 0.0
            ends = implied_bounds(
                LinearRows(rows.matrix.tocsr()[limits], rows.low[limits], rows.high[limits]), (lower, upper)
            )
            zero = (np.abs(ends).max(axis=0)[index] < IDLE).all(axis=(0, 1))
            found[int(np.flatnonzero(index[0, 0] == switch.index[0, 0])[0])] = np.flatnonzero(zero)
        return found

    def _add_pair(
        self, model: LinearProgram, pair: Pair, flagged: np.ndarray, rows: LinearRows, implied: Bounds
    ) -> np.ndarray:
        """Each side passes its level only while the flag lets it, and then by no more than it can."""
        flags = model.variables(int(flagged.sum()), 0, 1, whole=True)
        if not flags.size:
            return flags
        structure, sides = self.choices.instance.structure, [places[flagged] for places in pair.places]
        element_of_row = _element_of_row(structure, rows)
        # Only rows that carry nothing from one element to the next let all elements be narrowed at once.
        inside = np.flatnonzero(element_of_row >= 0)
        instant = LinearRows(rows.matrix.tocsr()[inside], rows.low[inside], rows.high[inside])
        for side, (own, level) in enumerate(zip(sides, pair.levels, strict=True)):
            upper = implied[1].copy()
            if pair.opposed:
                upper[sides[1 - side]] = implied[0][sides[1 - side]]
                upper = implied_bounds(instant, (implied[0], upper))[1]
            room, each = np.maximum(upper[own.ravel()] - level, 0), np.repeat(flags, own.shape[1])
            model.rows(own.size, -np.inf, level + side * room, (own.ravel(), 1.0), (each, (2 * side - 1) * room))
        if pair.opposed and sides[0].shape[1] == 1:
            whole = whole_balances(rows, element_of_row, np.unique(sides[0]), _circuit_unknowns(structure))
            at = np.flatnonzero(flagged)
            at = at[: np.searchsorted(at, len(whole.low))]
            balances = LinearRows(whole.matrix[at], whole.low[at], whole.high[at])
            for side in (0, 1):
                own, other, acts = sides[side][: len(at), 0], sides[1 - side][: len(at), 0], (flags, side, 1 - 2 * side)
                add_flow_covers(model, balances, implied, own, other, acts, structure.exclusive)
        return flags

    def _add_timing(self, model: LinearProgram, switch: Switch) -> np.ndarray:
        """Starts and stops, with their costs and least times."""
        instance = self.choices.instance
        times = instance.mesh.nodes[:-1]
        count, each = len(times), np.arange(len(times))
        changes = np.empty((2, *switch.index.shape), dtype=int)
        for s, (on, chance) in enumerate(zip(switch.index, instance.chances, strict=True)):
            starts = changes[0, s] = model.variables(count, 0, 1, chance * switch.start_cost)
            stops = changes[1, s] = model.variables(count, 0, 1)
            before = np.where(each == 0, switch.before, 0.0)
            model.rows(count, before, before, (on, 1.0), (each[1:], on[:-1], -1.0), (starts, -1.0), (stops, 1.0))
            # A start within the least time on means that it is on; a stop within the least time off, that it is off.
            for own, least, sign in ((starts, switch.timing.min_on, -1.0), (stops, switch.timing.min_off, 1.0)):
                reach = np.maximum(each + 1 - np.searchsorted(times, times - least + SAME_TIME), 1)
                rows = np.repeat(each, reach)
                back = np.arange(len(rows)) - np.repeat(np.cumsum(reach) - reach, reach)
                model.rows(count, -np.inf, max(sign, 0.0), (rows, own[rows - back], 1.0), (on, sign))
        return changes


def _element_of_row(structure: NlpStructure, rows: LinearRows) -> np.ndarray:
    """Each row's element, counted through the scenarios; −1 if it holds a state, or an unknown of the whole horizon."""
    mask, element = structure.masks["always"], structure.element
    found = np.full(len(rows.low), -1)
    found[: mask.sum()] = np.nonzero(mask.reshape(-1, mask.shape[2]))[0]
    carried = _unknowns_of(structure, lambda v: v.kind in ("state", "constant", "peak"))
    for slots, (_, joint) in zip(element.slots, element.spaces, strict=True):
        carried[structure.index[..., slots[[0, -1]]]] |= joint != "broken"
    return np.where(abs(rows.matrix) @ carried.astype(float) > 0, -1, found)


def _circuit_unknowns(structure: NlpStructure) -> np.ndarray:
    return _unknowns_of(structure, lambda v: v.unit in ("A", "V"))


def _unknowns_of(structure: NlpStructure, chosen: Callable[[Variable], bool]) -> np.ndarray:
    marked = np.zeros(structure.size, dtype=bool)
    for variable, slots in zip(structure.element.dae.variables, structure.element.slots, strict=True):
        marked[structure.index[..., slots]] = chosen(variable)
    return marked


def _ranks(choices: Choices, gradient: np.ndarray) -> np.ndarray:
    """An order of the pairs, highest for those whose sides have the greatest price of their own."""
    prices = [sum(np.abs(gradient[places]).mean() for places in pair.places) for pair in choices.pairs]
    return np.argsort(np.argsort(prices))
