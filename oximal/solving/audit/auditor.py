"""The audit: a solution sampled densely against the equations as the components declared them, and replayed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from oximal.collocation.solution import PiecewiseSolution
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.scaling import Derivatives, owners, probe_point
from oximal.profiles import nodal
from oximal.profiles.clock import Clock
from oximal.records.findings import EXCURSION, Audit, Finding
from oximal.solving.audit.dynamics import PRECISION, ExplicitDynamics
from oximal.solving.audit.replay import Growth, instability, replay_error
from oximal.solving.audit.sampling import Checks, worst_finding

# Where each element is sampled; a straight line is known from its ends.
_CURVED, _STRAIGHT = np.linspace(0, 1, 21), nodal.points(1)
# Errors are measured against the solution's own magnitudes, but against no less than this share of their scales.
_LEAST_PEAK = 1e-2
# The replay's own errors add up over thousands of steps, so each gets this share of the tolerance, down to rounding.
_REPLAY, _FINEST = 1e-6, 1e-14
# A limit within this share of its range binds.
BINDING = 1e-5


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
    notes: tuple[str, ...]


class Auditor:
    """Audits the solutions of one scaled problem."""

    def __init__(self, scaled: ScaledProblem, sizes: np.ndarray, tolerance: float) -> None:
        self._scaled, dae = scaled, scaled.dae
        point, precision = (
            probe_point(scaled.guess, scaled.scale, sizes),
            min(max(_REPLAY * tolerance, _FINEST), PRECISION),
        )
        self.dynamics = dynamics = ExplicitDynamics(dae, scaled.scale, point, precision)
        instant = np.flatnonzero(~np.isin(owners(dae), dynamics.states)).tolist()
        self._instant = instant
        # The checks are the equations that hold at each instant, then the limits, then the replayed states.
        self._items: list[Any] = [
            *(dae.equations[k] for k in instant),
            *dae.limits,
            *(dae.variables[j] for j in dynamics.states),
        ]
        self._checks = Checks(
            dae, self._items[: len(instant)], dae.limits, ca.vertsplit(dynamics.expressions) if dynamics.states else ()
        )
        self._swings = scaled.limit_sizes.swings(scaled.scale)

    def inspect(
        self,
        solution: PiecewiseSolution,
        clock: Clock,
        tolerance: float,
        data_drift: Finding,
        pause: Callable[[], None],
    ) -> Inspection:
        """`pause` is called between pieces of the work, and may raise to end it."""
        straight = solution.degree <= 1 and self._checks.formula.degrees(solution.degrees).max(initial=0) <= 1
        tau = _STRAIGHT if straight else _CURVED
        misses = self._checks.misses(solution, tau, pause)
        growth = instability(self.dynamics, solution)
        drift = replay_error(self.dynamics, solution, tau, misses.extras, pause, growth is not None)
        strays = np.abs(drift)
        worst = np.concatenate([misses.values, strays.max(axis=1)], axis=1)
        at = np.concatenate([misses.at, strays.argmax(axis=1) / (strays.shape[1] - 1)], axis=1)

        limits = self._checks.limit_columns
        equations, states = slice(limits.start), slice(limits.stop, None)
        scales = self._scales(solution, misses.bounds)
        shares = worst / scales
        shares[np.isnan(shares)] = np.inf
        imbalance, excursion, strayed = (
            worst_finding(self._items[part], worst[:, part], shares[:, part], at[:, part], solution.nodes, clock)
            for part in (equations, limits, states)
        )
        audit = Audit(imbalance, excursion, strayed, data_drift, tolerance)
        if not audit.passed:  # an element is to blame only for the drift that arises in it
            shares[:, states] = np.nan_to_num(np.abs(drift - drift[:, :1]).max(axis=1) / scales[states], nan=np.inf)
        shares[:, limits] *= tolerance / EXCURSION
        errors = np.minimum(shares.max(axis=1, initial=0) / tolerance, 1e9)
        notes = (
            ()
            if growth is None
            else (_needs_feedback(growth, self._items[states][growth.state].name, solution, clock),)
        )
        return Inspection(audit, errors, worst[:, limits], misses.bounds, scales[limits], notes)

    def _scales(self, solution: PiecewiseSolution, bounds: np.ndarray) -> np.ndarray:
        """What each check is measured against: an equation's largest term, a limit's range, a state's peak."""
        peaks = peaks_of(solution, self._scaled.scale)
        swing = self._swings[0] + self._swings[1] / (solution.nodes[-1] - solution.nodes[0])
        flows = largest_terms(self._scaled.equation_sizes.by_value, peaks, self._scaled.power)[self._instant]
        return np.concatenate([flows, self._checks.ranges(bounds, swing), peaks[self.dynamics.states]])


def _needs_feedback(growth: Growth, name: str, solution: PiecewiseSolution, clock: Clock) -> str:
    return (
        f"This plan needs feedback: the system is unstable along it. An error in {name} grows at {growth.rate:.3g}/s "
        f"from {clock.show(solution.nodes[growth.element])}, so the audit replayed each element by itself."
    )


def peaks_of(solution: PiecewiseSolution, scale: np.ndarray) -> np.ndarray:
    """Each variable's greatest size in a solution, but no less than a small share of its scale."""
    return np.maximum(solution.peaks, _LEAST_PEAK * scale)


def largest_terms(derivatives: Derivatives, peaks: np.ndarray, default: float) -> np.ndarray:
    """For each equation, the most that one variable contributes to it."""
    terms = derivatives.largest(peaks)
    return np.where(terms > 0, terms, default)
