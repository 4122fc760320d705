"""Proposes discrete choices by a mixed-integer program on the linearized problem (outer approximation)."""

from __future__ import annotations

from typing import Any

import numpy as np

from oximal.circuits.dae.system import SAME_TIME
from oximal.solving.backends.highs import LinearProgram
from oximal.solving.discrete.choices import CAP, Choices, Switch
from oximal.solving.settings import Settings

# More binary variables than this are left to rounding. The node limit keeps results the same on every machine.
_MOST_BINARIES = 3000
_MOST_NODES = 500
_MOST_SECONDS = 60.0


class OuterApproximation:
    """The rows linearized at the latest point, and each element's objective bounded by its tangents at all of them.

    Attributes:
        value: the last proposal's objective in that model.
        bound: a bound from below on the true objective if the problem is convex, else −inf.
    """

    def __init__(self, choices: Choices, x: np.ndarray, enough: float, settings: Settings) -> None:
        self._choices, self._instance, self._enough = choices, choices.instance, enough
        self._nlp, self._settings = choices.instance.structure.nlp, settings
        self._tangents: list[tuple[np.ndarray, Any]] = []
        self._chosen = choices.overlaps(x)
        self.value = self.bound = -np.inf
        lower, upper = choices.lower, choices.upper
        ends = [] if self._nlp.linear else [np.where(np.isfinite(b), b, x + s) for b, s in ((lower, -1), (upper, 1))]
        self.add(x, *ends)

    def add(self, x: np.ndarray, *others: np.ndarray) -> None:
        for point in (*others, x):
            terms, gradients, rows, jacobian = self._nlp.linearize(point, self._instance.parameters)
            if np.isfinite(terms).all() and np.isfinite(gradients.data).all():
                self._tangents.append((terms - gradients @ point, gradients))
        self._x, self._offset, self._jacobian = x, rows - jacobian @ x, jacobian

    def propose(self) -> np.ndarray | None:
        """Unknowns in which no exclusive pair overlaps, or None. Only pairs seen to overlap get a binary variable."""
        x = None
        for attempt in range(6):
            if attempt == 3 and self._chosen.size <= _MOST_BINARIES:
                self._chosen[:] = True
            if self._chosen.sum() > _MOST_BINARIES or (found := self._solve()) is None:
                break
            x = found
            new = self._choices.overlaps(x) & ~self._chosen
            if not new.any() or self._settings.hurried:
                break
            self._chosen |= new
        return x

    def _solve(self) -> np.ndarray | None:
        choices, model = self._choices, LinearProgram()
        lower, upper = np.maximum(choices.lower, self._x - CAP), np.minimum(choices.capped[1], self._x + CAP)
        whole = np.zeros(len(lower))
        for switch in choices.switches:
            whole[switch.index] = 1
        constant, gradients = self._tangents[-1]
        model.variables(len(lower), lower, upper, gradients.sum(axis=0) if self._nlp.linear else 0.0, whole)
        low, high = self._instance.structure.row_bounds
        model.rows(len(low), low - self._offset, high - self._offset, self._jacobian)
        if not self._nlp.linear:
            terms = model.variables(len(constant), -np.inf, np.inf, 1.0)
            for offset, slopes in self._tangents:
                model.rows(len(terms), offset, np.inf, (terms, 1.0), -slopes)
        self._add_pairs(model, upper)
        for switch in choices.switches:
            self._add_timing(model, switch)

        base = constant.sum() if self._nlp.linear else 0.0
        seconds = min(max(self._settings.time_left / 3, 1e-3), _MOST_SECONDS)
        gaps = {"mip_rel_gap": 0.0, "mip_abs_gap": float(self._enough)}
        found = model.solve(gaps | {"mip_max_nodes": _MOST_NODES, "time_limit": float(seconds)})
        if found is None:
            return None
        x, value, bound = found
        self.value = value + base
        if self._nlp.linear_rows:
            self.bound = bound + base
        return x[: len(lower)]

    def _add_pairs(self, model: LinearProgram, upper: np.ndarray) -> None:
        for pair, chosen in zip(self._choices.pairs, self._chosen, strict=True):
            first_acts = model.variables(int(chosen.sum()), 0, 1, whole=1)
            for side, (slots, level) in enumerate(zip(pair.slots, pair.levels, strict=True)):
                columns = self._choices.index[chosen][:, slots].ravel()
                room, flags = np.maximum(upper[columns] - level, 0), np.repeat(first_acts, len(slots))
                model.rows(len(columns), -np.inf, level + side * room, (columns, 1.0), (flags, (2 * side - 1) * room))

    def _add_timing(self, model: LinearProgram, switch: Switch) -> None:
        times = self._instance.mesh.nodes[:-1]
        count, each = len(times), np.arange(len(times))
        for on, chance in zip(switch.index, self._instance.chances, strict=True):
            starts, stops = model.variables(count, 0, 1, chance * switch.start_cost), model.variables(count, 0, 1)
            before = np.where(each == 0, switch.before, 0.0)
            model.rows(count, before, before, (on, 1.0), (each[1:], on[:-1], -1.0), (starts, -1.0), (stops, 1.0))
            # A start within the least time on means that it is on; a stop within the least time off, that it is off.
            for changes, least, sign in ((starts, switch.timing.min_on, -1.0), (stops, switch.timing.min_off, 1.0)):
                reach = np.maximum(each + 1 - np.searchsorted(times, times - least + SAME_TIME), 1)
                rows = np.repeat(each, reach)
                back = np.arange(len(rows)) - np.repeat(np.cumsum(reach) - reach, reach)
                model.rows(count, -np.inf, max(sign, 0.0), (rows, changes[rows - back], 1.0), (on, sign))
