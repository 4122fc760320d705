"""The replay: states integrated afresh from the start, under the solution's currents and powers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from oximal.collocation.solution import PiecewiseSolution
from oximal.solving.audit.dynamics import ExplicitDynamics

# States that change their own slopes by less than this share over the horizon are replayed by quadrature.
_WEAK_FEEDBACK = 0.1


def replay_error(
    dynamics: ExplicitDynamics,
    solution: PiecewiseSolution,
    tau: np.ndarray,
    rates: np.ndarray,
    pause: Callable[[], None],
) -> np.ndarray:
    """Replayed less planned states, at every other one of the evenly spaced `tau`. No state is ever reset.

    `rates` are the slopes that the equations give along the solution, at all of `tau`.
    """
    planned = solution.points(tau, columns=dynamics.states)[:, ::2]
    if dynamics.feedback * (solution.nodes[-1] - solution.nodes[0]) > _WEAK_FEEDBACK:
        return _integrated(dynamics, solution, planned, pause) - planned
    # The states hardly act on their own slopes, so the replay is a quadrature, in one pass.
    gains = gains_by_quadrature(rates, solution.widths)
    starts = planned[0, 0] + np.cumsum(gains[:, -1], axis=0) - gains[:, -1]
    return starts[:, None] + gains - planned


def gains_by_quadrature(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From (elements, evenly spaced samples, states), the integral from each element's start to every other sample."""
    return _simpson(rates.shape[1]) @ rates * widths[:, None, None]


def _integrated(
    dynamics: ExplicitDynamics, solution: PiecewiseSolution, planned: np.ndarray, pause: Callable[[], None]
) -> np.ndarray:
    """The states at the times of `planned`; NaN from where they diverge."""
    path, state = np.full_like(planned, np.nan), planned[0, 0]
    for k, width in enumerate(solution.widths):
        if not np.isfinite(state).all():
            break
        pause()
        path[k] = dynamics.integrate(state, solution.table[k], width, path.shape[1])[:, : len(state)]
        state = path[k, -1]
    return path


@cache
def _simpson(samples: int) -> np.ndarray:
    """The matrix from evenly spaced values on [0, 1] to their running integral at every other one.

    Simpson's rule is written out because loading scipy.integrate takes longer than most plans.
    """
    panels = np.zeros(((samples + 1) // 2, samples))
    for k in range(1, len(panels)):
        panels[k, 2 * k - 2 : 2 * k + 1] = np.array([1, 4, 1]) / (3 * (samples - 1))
    return np.cumsum(panels, axis=0)
