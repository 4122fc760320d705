"""The audit: a solution sampled densely against the equations as the components declared them, and replayed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, stack
from oximal.collocation.solution import PiecewiseSolution
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.scaling import probe_point
from oximal.profiles.clock import Clock
from oximal.records.findings import EXCURSION, Audit, Finding
from oximal.solving.audit.replay import ExplicitDynamics

SAMPLES = 21
# A limit within this share of its range binds.
BINDING = 1e-5
# States that change their own slopes by less than this share over the horizon are replayed by quadrature.
_WEAK_FEEDBACK = 0.1
# Numbers sampled at a time, which bounds the memory.
_CHUNK = 1_000_000


@dataclass(frozen=True)
class Inspection:
    """An audit with its detail for each element.

    Attributes:
        errors: each element's own error, as a multiple of what is allowed.
        gaps, bounds: for each limit, its greatest sign · (expression − bound), and the bound at that instant.
        ranges: each limit's range.
    """

    audit: Audit
    errors: np.ndarray
    gaps: np.ndarray
    bounds: np.ndarray
    ranges: np.ndarray


class Auditor:
    """Audits the solutions of one scaled problem."""

    def __init__(self, scaled: ScaledProblem, sizes: np.ndarray) -> None:
        self._scaled, dae = scaled, scaled.dae
        self.dynamics = dynamics = ExplicitDynamics(dae, scaled.scale, probe_point(scaled.guess, scaled.scale, sizes))
        instant = [k for k, e in enumerate(dae.equations) if dae.position[e.owner or ""] not in dynamics.states]
        self._flows = scaled.equation_sizes.by_value[instant]
        # The checks are the equations that hold at each instant, then the limits, then the replayed states.
        self._items: list[Any] = [
            *(dae.equations[k] for k in instant),
            *dae.limits,
            *(dae.variables[j] for j in dynamics.states),
        ]
        self._limits = slice(len(instant), len(instant) + len(dae.limits))
        self._signs = np.array([b.sign for b in dae.limits])
        gaps = [(b.sign or 1) * (b.expression - b.bound) for b in dae.limits]
        self._two_sided = np.flatnonzero(np.r_[np.ones(len(instant)), self._signs == 0])
        residuals = stack([dae.equations[k].residual for k in instant])
        columns = ca.vertcat(residuals, stack(gaps), dynamics.expressions, stack([b.bound for b in dae.limits]))
        self._checks = Formula(dae.point, columns)
        self._at = {w: [k for k, b in enumerate(dae.limits, len(instant)) if b.when == w] for w in ("start", "end")}
        self._swings = scaled.limit_sizes.swings(scaled.scale)
        keys = np.array([b.expression.element_hash() if b.when == "always" else -k for k, b in enumerate(dae.limits)])
        self._opposite = (keys[:, None] == keys) & (self._signs[:, None] == -self._signs)

    def inspect(self, solution: PiecewiseSolution, clock: Clock, tolerance: float, data_drift: Finding) -> Inspection:
        # Straight lines are known from their ends, so constant controls need few points.
        straight = solution.degree <= 1 and self._checks.degrees(solution.degrees).max(initial=0) <= 1
        tau = _fractions(3 if straight else SAMPLES)
        step = max(_CHUNK // (len(tau) * len(solution.degrees)), 1)
        chunks = [self._sample(solution, tau, k, k + step) for k in range(0, len(solution.widths), step)]
        worst, at, bounds, rates = chunks[0] if len(chunks) == 1 else map(np.concatenate, zip(*chunks, strict=True))
        miss = self._replay(solution, tau, rates)
        worst = np.hstack([worst, np.abs(miss).max(axis=1)])
        at = np.hstack([at, 2 * np.abs(miss).argmax(axis=1)])

        # Scales are the plan's own magnitudes.
        peaks = np.abs(solution.table[:, :, : len(self._scaled.scale)]).max(axis=(0, 1))
        peaks = np.maximum(peaks, 1e-2 * self._scaled.scale)
        flows = (self._flows * peaks).max(axis=1, initial=0.0)
        ranges = self._ranges(bounds, solution.nodes[-1] - solution.nodes[0])
        scales = np.concatenate([np.where(flows > 0, flows, self._scaled.power), ranges, peaks[self.dynamics.states]])
        shares = worst / scales
        shares[np.isnan(shares)] = np.inf

        def finding(columns: slice) -> Finding:
            part = shares[:, columns]
            element, k = divmod(int(part.argmax()), part.shape[1]) if part.size else (0, 0)
            if not part.size or part[element, k] <= 0:
                return Finding()
            k += columns.start
            time = clock.time(solution.nodes[element] + solution.widths[element] * tau[at[element, k]])
            item = self._items[k]
            return Finding(float(worst[element, k]), item.unit, float(shares[element, k]), item.name, time)

        limits, states = self._limits, slice(self._limits.stop, None)
        audit = Audit(finding(slice(0, limits.start)), finding(limits), finding(states), data_drift, tolerance)
        if not audit.passed:  # an element is to blame only for the drift that arises in it
            shares[:, states] = np.nan_to_num(np.abs(miss - miss[:, :1]).max(axis=1) / scales[states], nan=np.inf)
        shares[:, limits] *= tolerance / EXCURSION
        return Inspection(
            audit, np.minimum(shares.max(axis=1, initial=0) / tolerance, 1e9), worst[:, limits], bounds, ranges
        )

    def _sample(self, solution: PiecewiseSolution, tau: np.ndarray, first: int, last: int) -> tuple[np.ndarray, ...]:
        """On some elements: each check's worst value and its place, each limit's bound there, and the slopes."""
        table, count = self._checks(solution.points(tau, slice(first, last))), self._limits.stop
        table[:, :, self._two_sided] = np.abs(table[:, :, self._two_sided])
        for when, element, point in (("start", 0, 0), ("end", len(solution.widths) - 1, len(tau) - 1)):
            if columns := self._at[when]:
                kept = table[element - first, point, columns] if first <= element < last else None
                table[:, :, columns] = -np.inf
                if kept is not None:
                    table[element - first, point, columns] = kept
        at, rows = table[:, :, :count].argmax(axis=1), np.arange(len(table))[:, None]
        bounds = table[rows, at[:, self._limits], np.arange(len(self._items), table.shape[2])]
        return table[rows, at, np.arange(count)], at, bounds, table[:, :, count : len(self._items)].copy()

    def _ranges(self, bounds: np.ndarray, span: float) -> np.ndarray:
        """From a limit to its opposite where there is one, else its own size; never a sliver of its expression's."""
        low, high = bounds.min(axis=0), bounds.max(axis=0)
        between = np.where(self._signs[:, None] > 0, high[:, None] - low, high - low[:, None])
        between = np.where(self._opposite, between, np.inf).min(axis=1, initial=np.inf)
        swing = self._swings[0] + self._swings[1] / span
        return np.maximum(
            np.where(np.isfinite(between), between, np.maximum(np.maximum(-low, high), swing)), 0.05 * swing
        )

    def _replay(self, solution: PiecewiseSolution, tau: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Replayed less planned states, at every other sample. The replay runs from the first instant without reset."""
        dynamics, states = self.dynamics, self.dynamics.states
        planned = solution.points(tau, columns=states)
        strength = dynamics.feedback * (solution.nodes[-1] - solution.nodes[0])
        if strength > _WEAK_FEEDBACK:
            path, state = np.empty_like(planned[:, ::2]), planned[0, 0]
            for k, width in enumerate(solution.widths):
                path[k] = np.nan
                if np.isfinite(state).all():
                    path[k] = dynamics.integrate(state, solution.table[k], width, path.shape[1])[:, : len(states)]
                state = path[k, -1]
            return path - planned[:, ::2]
        # The states hardly act on their own slopes, so the replay is a quadrature: Simpson's rule, in one pass.
        gains = _simpson(len(tau)) @ rates * solution.widths[:, None, None]
        starts = planned[0, 0] + np.cumsum(gains[:, -1], axis=0) - gains[:, -1]
        return starts[:, None] + gains - planned[:, ::2]


@cache
def _fractions(samples: int) -> np.ndarray:
    return np.linspace(0, 1, samples)


@cache
def _simpson(samples: int) -> np.ndarray:
    """The matrix from evenly spaced values on [0, 1] to their running integral at every other one."""
    panels = np.zeros(((samples + 1) // 2, samples))
    for k in range(1, len(panels)):
        panels[k, 2 * k - 2 : 2 * k + 1] = np.array([1, 4, 1]) / (3 * (samples - 1))
    return np.cumsum(panels, axis=0)
