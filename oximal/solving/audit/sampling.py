"""Equations and limits sampled along a solution, for plans and runs alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oximal.circuits.dae.instants import AT_END, FLAG_OF, has
from oximal.circuits.dae.symbolic import Expr, Formula, stack
from oximal.circuits.dae.system import Bound, Dae, Equation
from oximal.collocation.solution import PiecewiseSolution
from oximal.profiles.clock import Clock
from oximal.records.findings import Finding

# A limit's range is at least this share of how far its expression can swing.
_LEAST_RANGE = 0.05


class Misses(NamedTuple):
    """By element and check: the worst `values` and the fractions of the element `at` which they are.

    `bounds` are the limits' own values there, and `extras` the further expressions at every sample.
    """

    values: np.ndarray
    at: np.ndarray
    bounds: np.ndarray
    extras: np.ndarray


class Checks:
    """|residual| for some equations, then sign · (expression − bound) for some limits.

    Attributes:
        limit_columns: where the limits are among the checks.
    """

    def __init__(
        self, dae: Dae, equations: Sequence[Equation], limits: Sequence[Bound], extras: Sequence[Expr] = ()
    ) -> None:
        first, self._extras = len(equations), len(extras)
        self.limit_columns = slice(first, first + len(limits))
        self._signs = np.array([b.sign for b in limits])
        self._two_sided = np.flatnonzero(np.r_[np.ones(first), self._signs == 0])
        gaps = [b.excess for b in limits]
        self.formula = Formula(
            dae.point, stack([*(e.residual for e in equations), *gaps, *extras, *(b.bound for b in limits)])
        )
        self._at = {when: [k for k, b in enumerate(limits, first) if b.when == when] for when in ("start", "end")}
        self._gates = {k: (b.when, dae.column(b.gate)) for k, b in enumerate(limits, first) if b.gate}
        sides: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for k, limit in enumerate(limits):
            if limit.when == "always":
                sides[limit.expression.element_hash(), limit.sign].append(k)
        pairs = [(k, j) for (key, sign), own in sides.items() for k in own for j in sides.get((key, -sign), ())]
        # An equality is its own opposite, whenever it applies.
        pairs += [(k, k) for k, limit in enumerate(limits) if not limit.sign]
        self._opposite = np.array(pairs, dtype=np.int64).reshape(-1, 2).T

    def misses(self, solution: PiecewiseSolution, tau: np.ndarray, pause: Callable[[], None] = lambda: None) -> Misses:
        chunks = []
        for elements in solution.chunks(len(tau)):
            pause()
            chunks.append(self._sample(solution, tau, elements.start, elements.stop))
        return chunks[0] if len(chunks) == 1 else Misses(*map(np.concatenate, zip(*chunks, strict=True)))

    def _sample(self, solution: PiecewiseSolution, tau: np.ndarray, first: int, last: int) -> Misses:
        table, count = self.formula(solution.points(tau, slice(first, last))), self.limit_columns.stop
        table[:, :, self._two_sided] = np.abs(table[:, :, self._two_sided])
        for when, element, point in (("start", 0, 0), ("end", len(solution.widths) - 1, len(tau) - 1)):
            if columns := self._at[when]:
                kept = table[element - first, point, columns] if first <= element < last else None
                table[:, :, columns] = -np.inf
                if kept is not None:
                    table[element - first, point, columns] = kept
        for column, (when, gate) in self._gates.items():
            flags, applies = solution.table[first:last, 0, gate], np.zeros(table.shape[:2], dtype=bool)
            applies[:, 0 if when == "at" else -1] = has(flags, FLAG_OF[when])
            if when == "at" and last >= len(solution.widths):
                applies[-1, -1] = has(flags[-1], AT_END)
            table[~applies, column] = -np.inf
        at, (_, samples, width) = table[:, :, :count].argmax(axis=1), table.shape
        worst = (at + samples * np.arange(len(table))[:, None]) * width + np.arange(count)
        bounds = table.take(worst[:, self.limit_columns] + (width - count))
        return Misses(table.take(worst), tau.take(at), bounds, table[:, :, count : count + self._extras].copy())

    def ranges(self, bounds: np.ndarray, swing: np.ndarray) -> np.ndarray:
        """From each limit to its opposite where there is one, else its own size or its expression's `swing`."""
        low, high = bounds.min(axis=0), bounds.max(axis=0)
        (own, other), between = self._opposite, np.full(len(low), np.inf)
        np.minimum.at(between, own, np.where(self._signs[own] > 0, high[own] - low[other], high[other] - low[own]))
        alone = np.maximum(np.maximum(-low, high), swing)
        return np.maximum(np.where(np.isfinite(between), between, alone), _LEAST_RANGE * swing)


def worst_finding(
    items: Sequence[Any], values: np.ndarray, shares: np.ndarray, at: np.ndarray, nodes: np.ndarray, clock: Clock
) -> Finding:
    """The greatest of `shares`, by element and item, with its value and time. Items have a name and a unit."""
    element, k = divmod(int(shares.argmax()), shares.shape[1]) if shares.size else (0, 0)
    if not shares.size or shares[element, k] <= 0:
        return Finding()
    time = partial(clock.time, nodes[element] + (nodes[element + 1] - nodes[element]) * at[element, k])
    return Finding(float(values[element, k]), items[k].unit, float(shares[element, k]), items[k].name, time)
