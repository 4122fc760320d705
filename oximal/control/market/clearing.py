"""The coordinator's side of price coordination: finding the prices at which the bids meet the demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from oximal.control.market.local_problem import shift

# Beyond this many times the price level, the search takes it that no price closes an interval's gap.
CEILING = 1e3
_RECENTRINGS, _FEW_CALLS = 3, 20
# Damping is a rise in marginal cost over a unit's range, in price levels: where it starts, and its bounds.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 0.01, 4.0

# From prices to the sum of the bids. With a damping, the units first recentre on their last bids.
Ask = Callable[[np.ndarray, float | None], np.ndarray]


def price_level(asking: Iterable[float]) -> float:
    """The order of the market's prices. Where nothing costs anything, any level serves."""
    return max((price for price in asking if np.isfinite(price)), default=0.0) or 1e-7


@dataclass(frozen=True)
class Clearing:
    """The last prices called, the greatest gap in watts between their bids and the demand, and the calls made."""

    prices: np.ndarray
    mismatch: float
    iterations: int
    status: str
    damping: float


class PriceSearch:
    """Kopka et al., Algorithm 1, with a step that it learns: price ← price − K · (Σ bids − demand).

    The surplus is the gradient of the convex dual function, so K is the BFGS estimate of that function's inverse
    curvature, from how the bids answered earlier steps. K and the prices carry over to the next optimization.

    Units at their limits put kinks in the dual function. When that makes a search slow, the units are asked for
    `damping`, a cost on leaving their last schedule, which rounds the kinks. It fades once searches are quick again.
    """

    def __init__(self, level: float, power: float, tolerance: float, limit: int) -> None:
        self.level, self.damping = level, 0.0
        self._power, self._tolerance, self._limit = power, tolerance, limit
        self._edges = self._prices = np.empty(0)

    def clear(self, edges: np.ndarray, demand: np.ndarray, ask: Ask) -> Clearing:
        """Search from the last prices, shifted to these intervals. Inside, prices count in levels."""
        widths = np.diff(edges)
        self._weights, self._demand, self._ask, self._calls = widths / widths.mean(), demand, ask, 0
        if warm := bool(self._edges.size):
            self._call(shift(self._prices, self._edges, edges))
        else:
            self._forget()
            self._call(np.ones(len(widths)))
        # No damping for one price, which is bracketed; nor where a search is slow for want of K or of calls.
        self._edges, recentred, damped = edges, 0, len(widths) == 1 or not warm or self._limit < _FEW_CALLS
        since = 0  # when the bids last met the demand
        while self._calls < self._limit:
            if self._met:
                if recentred == _RECENTRINGS or self._calls > 2 * self._limit / 3:
                    break
                recentred, since = recentred + 1, self._calls
                self._call(self._prices, self.damping)
                if self._met:
                    break
            elif self._calls == self._limit - 1 and self._best[0] < np.abs(self._surplus).max():
                self._call(self._best[1])  # so that the bids that stand are not those of a wild trial
            elif self._calls - since >= self._limit / 2 and not damped:
                self.damping, damped = min(max(2 * self.damping, _DAMPING), _MOST_DAMPING), True
                self._forget()
                self._call(self._prices, self.damping)
            else:
                self._step()
        used = self.damping
        if self._calls <= self._limit / 4:
            self.damping *= 0.9 * (self.damping > _LEAST_DAMPING)
        status = "ok" if self._mismatch <= self._tolerance else "unbalanced" if self._met else "iteration limit"
        return Clearing(self._prices * self.level, self._mismatch, self._calls, status, used)

    def _forget(self) -> None:
        """K is size · unexplored + learned, so that directions not yet tried get the step of the latest one."""
        self._size, self._unexplored = max(0.1, self.damping), np.diag(1 / self._weights)
        self._learned = np.zeros_like(self._unexplored)

    def _call(self, prices: np.ndarray, damping: float | None = None) -> np.ndarray:
        """The dual function's gradient at these prices, which become the present ones."""
        gap = self._ask(prices * self.level, damping) - self._demand
        # Past the ceiling an imagined bidder steps in, so that a shortage on one interval spoils no other.
        self._surplus = gap / self._power + (prices - np.clip(prices, -CEILING, CEILING)) / CEILING
        worst = np.abs(self._surplus).max()
        if not self._calls or damping is not None or worst < self._best[0]:
            self._best: tuple[float, np.ndarray] = worst, prices
        self._prices, self._mismatch, self._calls = prices, float(np.abs(gap).max()), self._calls + 1
        self._met = worst * self._power <= self._tolerance
        return self._surplus * self._weights

    def _step(self) -> None:
        """Go along the quasi-Newton direction until the slope has eased. Bids tell no dual value, only its slope."""
        start, gradient = self._prices, self._surplus * self._weights
        direction = -(self._size * self._unexplored + self._learned) @ gradient
        first = float(direction @ gradient)
        below, above, length, last = (0.0, first), None, 1.0, first
        while True:
            change = self._call(start + length * direction) - gradient
            slope = first + float(direction @ change)
            if 0.9 * first <= slope <= -0.5 * first or self._met or self._calls >= self._limit - 1:
                break
            below, above = ((length, slope), above) if slope < 0 else (below, (length, slope))
            if above is None:
                length *= -first / max(slope - first, -first / 30)
            else:
                # Where the slope has hardly changed, the bids are saturated and a secant would creep.
                share = 0.5 if 0.7 < slope / last < 1.4 else below[1] / (below[1] - above[1])
                length = below[0] + (above[0] - below[0]) * min(max(share, 0.02), 0.7)
            last = slope
        step = length * direction
        if slope - first > -1e-6 * first:
            across = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            self._learned = across @ self._learned @ across.T + np.outer(step, step) / (step @ change)
            self._unexplored = across @ self._unexplored @ across.T
            self._size = float(step @ change / (change @ (change / self._weights)))
