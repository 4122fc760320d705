"""The central equivalent consumption minimization strategy."""

from __future__ import annotations

from typing import Any

import numpy as np

from oximal.circuits.microgrid import Microgrid
from oximal.control.market.bidding import Bidder, attainable
from oximal.control.market.clearing import CEILING, price_level
from oximal.control.market.market import Market, Round, Schedules
from oximal.errors import SolverError
from oximal.profiles.clock import Duration, duration
from oximal.solving.backends.quadratic import QuadraticProgram

_EXPANSIONS = 100


class ECMS(Market):
    """Shares the measured load of one bus at the least cost over the next `step`, with no forecast:

        minimize Σ (a unit's declared costs − the gain in its stored worth),    Σ power = load

    Stored energy counts at its `energy_value`; a `Curve` that falls with the charge is the usual charge feedback.
    `Run.replans` also gets `iterations`, `price` (money a joule) and `mismatch` (W that no unit can supply or take).
    """

    def __init__(self, grid: Microgrid, *, step: Duration) -> None:
        super().__init__(grid, np.array([0.0, duration(step, "step")]), predictive=False)
        self._bidders = {name: Bidder(*self._recipe(name)) for name in self._units}
        self._program: QuadraticProgram | None = None
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.grid, self.every)

    def reset(self) -> None:
        super().reset()
        self._level = 0.0
        for bidder in self._bidders.values():
            bidder.reset()

    def _settle(self, current: Round) -> tuple[Schedules | None, dict[str, Any]]:
        bidders, situations = self._bidders, current.situations
        self._level = self._level or price_level([b.asking_price(situations[n]) for n, b in bidders.items()])
        try:
            for name, bidder in bidders.items():
                bidder.open(situations[name], self._level)
            for iterations in range(1, _EXPANSIONS + 1):  # noqa: B007
                try:
                    moved, price, short = self._improve(current)
                except SolverError:
                    for bidder in bidders.values():
                        bidder.model = attainable(bidder.model)
                    moved, price, short = self._improve(current)
                if moved < 1e-6:
                    break
                for bidder in bidders.values():
                    bidder.recentre()
        except SolverError as error:
            return None, {"status": "failed", "message": str(error)}
        status = "unbalanced" if abs(short) > 1e-6 * self._power else "ok" if moved < 1e-6 else "iteration limit"
        schedules = {name: table for b in bidders.values() for name, table in b.schedule().items()}
        return schedules, {"status": status, "iterations": iterations, "price": price, "mismatch": abs(short)}

    def _improve(self, current: Round) -> tuple[float, float, float]:
        """Solve all units' expansions as one program. Returns the greatest change, the price and the shortfall."""
        from scipy.linalg import block_diag

        models = [bidder.model for bidder in self._bidders.values()]
        money = self._level * self._power * self.every
        need = (current.demand - sum(m.power for m in models)) / self._power
        # Two more unknowns, at the highest price, stand for what nothing can supply and what nothing can take.
        hessian = block_diag(*(m.hessian / money for m in models), CEILING * np.eye(2))
        gradient = np.concatenate([*(m.gradient / money for m in models), [CEILING, CEILING]])
        balance = np.concatenate([*(m.response[0] / self._power for m in models), [1.0, -1.0]])
        rows = np.vstack([block_diag(*(m.rows for m in models), np.eye(2)), balance])
        lower = np.concatenate([*(m.lower for m in models), [0.0, 0.0], need])
        upper = np.concatenate([*(m.upper for m in models), [np.inf, np.inf], need])
        self._program = self._program or QuadraticProgram(len(gradient), len(rows))
        change, multipliers = self._program(hessian, gradient, rows, lower, upper)
        parts = np.split(change, np.cumsum([len(m.gradient) for m in models]))
        for bidder, part in zip(self._bidders.values(), parts, strict=False):
            bidder.z = bidder.z + part
        short = (change[-2] - change[-1]) * self._power
        return float(np.abs(change[:-2]).max()), float(-multipliers[-1] * self._level), float(short)


def _rebuilt(grid: Microgrid, step: float) -> ECMS:
    return ECMS(grid, step=step)
