"""The replay: states integrated afresh from the start, under the solution's currents and powers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from oximal.collocation.solution import PiecewiseSolution
from oximal.solving.audit.dynamics import ExplicitDynamics

# States that change their own slopes by less than this share over the horizon are replayed by quadrature.
_WEAK_FEEDBACK = 0.1
# Dynamics are unstable if they can multiply an error by this along a solution.
_UNSTABLE = 100.0


class Growth(NamedTuple):
    """The fastest growing mode: its rate (1/s), the state that it moves most, and the element."""

    rate: float
    state: int
    element: int


def fastest_growth(matrices: np.ndarray) -> Growth:
    """Among these linearized dynamics."""
    element = int(np.linalg.eigvals(matrices).real.max(axis=1).argmax())
    rates, modes = np.linalg.eig(matrices[element])
    return Growth(float(rates.real.max()), int(np.abs(modes[:, rates.real.argmax()]).argmax()), element)


def instability(dynamics: ExplicitDynamics, solution: PiecewiseSolution) -> Growth | None:
    """The growing mode, if there is one that an open-loop replay cannot follow."""
    if not dynamics.states or dynamics.feedback * (solution.nodes[-1] - solution.nodes[0]) < np.log(_UNSTABLE):
        return None
    matrices = dynamics.linearized(solution.points(np.array([0.5]))[:, 0])
    exponents = np.r_[0.0, np.cumsum(np.linalg.eigvals(matrices).real.max(axis=1) * solution.widths)]
    return (
        fastest_growth(matrices) if (exponents - np.minimum.accumulate(exponents)).max() > np.log(_UNSTABLE) else None
    )


def replay_error(
    dynamics: ExplicitDynamics,
    solution: PiecewiseSolution,
    tau: np.ndarray,
    rates: np.ndarray,
    pause: Callable[[], None],
    unstable: bool,
) -> np.ndarray:
    """Replayed less planned states, at every other one of the evenly spaced `tau`, or at both of two.

    No state is ever reset, unless the dynamics are `unstable`. Each element is then replayed from its planned start,
    as feedback would have it, and its error is added to those before it.

    `rates` are the slopes that the equations give along the solution, at all of `tau`.
    """
    planned = solution.points(tau, columns=dynamics.states)[:, :: min(len(tau) - 1, 2)]
    if unstable:
        errors = np.abs(_integrated(dynamics, solution, planned, pause, reset=True) - planned)
        return (
            errors
            + np.r_[
                0 * errors[:1, -1], np.cumsum(np.nan_to_num(errors[:-1, -1]).clip(0, np.abs(planned).max()), axis=0)
            ][:, None]
        )
    if dynamics.feedback * (solution.nodes[-1] - solution.nodes[0]) > _WEAK_FEEDBACK:
        return _integrated(dynamics, solution, planned, pause, reset=False) - planned
    # The states hardly act on their own slopes, so the replay is a quadrature, in one pass.
    return (
        accumulated(gains_by_quadrature(rates, solution.widths), planned, dynamics.restarts(solution.table)) - planned
    )


def accumulated(gains: np.ndarray, recorded: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """States from their `gains` on each element. They start as `recorded`, at first and wherever one `restarts`."""
    before = gains[:, -1].cumsum(axis=0) - gains[:, -1]
    if not restarts.any():
        return (recorded[0, 0] + before)[:, None] + gains
    since = np.maximum.accumulate(restarts * np.arange(len(gains))[:, None], axis=0)
    return (np.take_along_axis(recorded[:, 0] - before, since, axis=0) + before)[:, None] + gains


def gains_by_quadrature(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From (elements, evenly spaced samples, states), the integral from each element's start to every other sample."""
    return _simpson(rates.shape[1]) @ rates * widths[:, None, None]


def _integrated(
    dynamics: ExplicitDynamics,
    solution: PiecewiseSolution,
    planned: np.ndarray,
    pause: Callable[[], None],
    *,
    reset: bool,
) -> np.ndarray:
    """The states at the times of `planned`; NaN from where they diverge."""
    path, state, restarts = np.full_like(planned, np.nan), planned[0, 0], dynamics.restarts(solution.table) | reset
    for k, width in enumerate(solution.widths):
        if not np.isfinite(state := np.where(restarts[k], planned[k, 0], state)).all():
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
    if samples == 2:  # the ends of a straight line
        return np.array([[0.0, 0.0], [0.5, 0.5]])
    panels = np.zeros(((samples + 1) // 2, samples))
    for k in range(1, len(panels)):
        panels[k, 2 * k - 2 : 2 * k + 1] = np.array([1, 4, 1]) / (3 * (samples - 1))
    return np.cumsum(panels, axis=0)
