"""A unit's side of price coordination: the power that is most profitable to it at a price."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from oximal.circuits.dae.component import Component
from oximal.control.market.local_problem import Expansion, Situation, Unit
from oximal.errors import SolverError
from oximal.solving.backends.quadratic import QuadraticProgram

# With a straight cost a bid would be all or nothing, and no price would balance the bus. So where the marginal cost
# rises by less than _FLAT of the price level over the unit's range, leaving the last schedule is made to cost _DAMPED.
_FLAT, _DAMPED = 1e-3, 2e-2


class Bidder:
    """Answers prices (money a joule on each interval) with watts. After Kopka et al., Algorithm 2:

        bid = argmax Σ price · power · Δt − cost

    The unit's problem is expanded to second order about its last schedule, so that a bid is one small quadratic
    program. `recentre` expands it about the last bid; a bid that this does not move is exact.
    """

    def __init__(self, component: Component, bus: str, voltage: float, count: int, power: float) -> None:
        self.unit = Unit(component, bus, voltage, count, power)
        self._program: QuadraticProgram | None = None
        self.reset()

    def reset(self) -> None:
        self.z, self._edges = self.unit.rest, np.empty(0)

    def asking_price(self, situation: Situation) -> float:
        """The size of the unit's marginal cost at half its range, which tells the market where to start."""
        model = self.unit.expand(self.unit.rest + 0.5, self.unit.given(situation))
        energy = np.abs(np.diff(situation.edges) @ model.response).sum()
        return float(np.abs(model.gradient).sum() / energy) if energy else 0.0

    def open(self, situation: Situation, level: float, damping: float = 0.0) -> None:
        """Begin an optimization in a market whose prices are of the order of `level`."""
        if self._edges.size:
            self.z = self.unit.shifted(self.z, self._edges, situation.edges)
        self._edges, self._widths = situation.edges, np.diff(situation.edges)
        self._given = self.unit.given(situation)
        # The money in one unknown's range on its interval, as a root.
        self.weights = np.sqrt(np.repeat(self._widths, len(self.unit.scale)) * level * self.unit.size)
        self.recentre(damping)

    def recentre(self, damping: float = 0.0) -> None:
        """Expand about the last bid. Leaving it costs `damping` price levels more over the unit's range."""
        model = self.unit.expand(self.z, self._given)
        if not (np.isfinite(model.hessian).all() and np.isfinite(model.gradient).all()):
            raise SolverError(f"The cost of {self.unit.name} is not finite here. Make it smooth over its whole range.")
        outer = np.outer(self.weights, self.weights)
        curvature = model.hessian / outer
        try:
            np.linalg.cholesky(curvature - _FLAT * np.eye(len(outer)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(curvature)
            curvature = (vectors * np.where(values < _FLAT, _DAMPED, values)) @ vectors.T
        self._centre, self.model = self.z, replace(model, hessian=(curvature + damping * np.eye(len(outer))) * outer)

    def first_bid(self, situation: Situation, level: float, price: np.ndarray, damping: float) -> np.ndarray:
        self.open(situation, level, damping)
        return self.bid(price)

    def bid(self, price: np.ndarray, damping: float | None = None) -> np.ndarray:
        """The watts on each interval. Given a `damping`, it recentres first."""
        if damping is not None:
            self.recentre(damping)
        try:
            change = self._best(price)
        except SolverError:
            self.model = attainable(self.model)
            change = self._best(price)
        self.z = self._centre + change
        return self.model.power + self.model.response @ change

    def _best(self, price: np.ndarray) -> np.ndarray:
        model, money = self.model, self.weights[0] ** 2
        self._program = self._program or QuadraticProgram(self.z.size, len(model.rows))
        gradient = model.gradient - (price * self._widths) @ model.response
        return self._program(model.hessian / money, gradient / money, model.rows, model.lower, model.upper)[0]

    def schedule(self) -> dict[str, np.ndarray]:
        """The set-points that deliver the last bid."""
        return self.unit.setpoints(self.z, self._given)


def attainable(model: Expansion) -> Expansion:
    """The problem with its limits widened as little as makes them possible, as for a reserve out of reach."""
    from scipy.optimize import linprog

    count, unknowns = model.rows.shape
    bounds = np.r_[model.upper, -model.lower]
    finite = np.isfinite(bounds)
    rows = np.block([[model.rows, -np.eye(count)], [-model.rows, -np.eye(count)]])
    # A limit on one unknown is a rating, and gives way last.
    weights = np.where(np.count_nonzero(model.rows, axis=1) == 1, 1e4, 1.0)
    ranges = [(None, None)] * unknowns + [(0, None)] * count
    found = linprog(np.r_[np.zeros(unknowns), weights], rows[finite], bounds[finite], bounds=ranges)
    if not found.success:
        return model
    reached = model.rows @ found.x[:unknowns]
    return replace(model, lower=np.minimum(model.lower, reached - 1e-7), upper=np.maximum(model.upper, reached + 1e-7))
