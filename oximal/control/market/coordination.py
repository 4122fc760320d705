"""Distributed control of one bus by a price."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from oximal.circuits.arguments import number
from oximal.circuits.microgrid import Microgrid
from oximal.collocation.mesh_choice import choose_nodes
from oximal.control.market.clearing import PriceSearch, price_level
from oximal.control.market.exchange import ClusterExchange, LocalExchange
from oximal.control.market.market import Market, Round, Schedules
from oximal.errors import ModelError
from oximal.problems.request import read_steps
from oximal.profiles.clock import Duration, duration
from oximal.profiles.forecasts import Forecaster
from oximal.profiles.profile import Profile, ProfileLike

# Each bid is a dense program, whose work grows with the cube of this.
_MOST_INTERVALS = 300


class PriceCoordinator(Market):
    """Dual decomposition on one bus, after Kopka et al. Each unit bids the power that is most profitable to it at a
    price, from its own declared costs and limits. The coordinator sees only bids, and moves the price until

        |Σ bids − load| ≤ tolerance    on every interval.

    Args:
        step: the length of an interval, or one for each lead time as in {"5min": "30s", "1h": "5min"}.
        horizon: how far it looks, with a price for each interval (distributed MPC). Without one it takes the load
            as measured, for one step (distributed ECMS).
        tolerance: watts; by default a thousandth of the grid's typical power.
        max_iterations: the most price calls in one optimization. The latest bids then stand; storage closes the gap.
        online: for named units, a profile that is 1 while they take part and 0 while they have left.
        forecasters: as for `Planner`.
        client: a Dask client or a scheduler's address, to run the bidders on its workers. `close()` releases them.
        timeout: how long to wait for a worker's answer before going on without it.

    `Run.replans` also gets `iterations`, `price` (money a joule, on the first interval), `mismatch` (the greatest
    gap in W), `damping` (zero unless slow searches have called for it) and `silent` (the units that gave no answer).
    """

    def __init__(
        self,
        grid: Microgrid,
        *,
        step: Duration | Mapping[Duration, Duration],
        horizon: Duration = None,
        tolerance: float | None = None,
        max_iterations: int = 45,
        online: Mapping[str, ProfileLike] | None = None,
        forecasters: Mapping[str, Forecaster] | None = None,
        client: Any = None,
        timeout: Duration = 5.0,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        if not (steps := read_steps(step)):
            raise ModelError("step is None. Give the length of an interval, such as '30s'.")
        if horizon is None and (forecasters or len(steps) > 1):
            raise ModelError("Forecasters and steps by lead time need a horizon. Give one, such as '15min'.")
        offsets = choose_nodes(0.0, steps[0][1] if horizon is None else duration(horizon, "horizon"), steps, (), ())
        if len(offsets) > _MOST_INTERVALS + 1:
            raise ModelError(
                f"The horizon has {len(offsets) - 1} intervals; the most is {_MOST_INTERVALS}. "
                "Use longer steps further ahead, as in step={'5min': '30s', '1h': '5min'}."
            )
        super().__init__(grid, offsets, horizon is not None, online, forecasters)
        self._tolerance = 1e-3 * self._power if tolerance is None else number("tolerance", tolerance, above=0)
        if number("max_iterations", max_iterations, least=2) % 1:
            raise ModelError(f"max_iterations is {max_iterations}, but must be a whole number.")
        self._limit, patience = int(max_iterations), duration(timeout, "timeout")
        recipes = {name: self._recipe(name) for name in self._units}
        self._exchange: LocalExchange | ClusterExchange | None = (
            LocalExchange(recipes) if client is None else ClusterExchange(recipes, client, patience)
        )
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        PriceCoordinator.__init__(self, **arguments)

    @property
    def prices(self) -> Profile | None:
        """The last optimization's price on each of its intervals, in money a joule."""
        return self._prices

    def reset(self) -> None:
        super().reset()
        self._search: PriceSearch | None = None
        self._prices: Profile | None = None
        self._ask("reset", dict.fromkeys(self._units, ()))

    def close(self) -> None:
        """Release the bidders, and the connection to a cluster if it was opened from an address."""
        if self._exchange is not None:
            self._exchange.close()
        self._exchange = None

    def _ask(self, method: str, requests: Mapping[str, tuple[Any, ...]]) -> dict[str, Any]:
        if self._exchange is None:
            raise ModelError("This PriceCoordinator is closed. Make a new one.")
        return self._exchange.ask(method, requests)

    def _settle(self, current: Round) -> tuple[Schedules | None, dict[str, Any]]:
        situations = current.situations
        if self._search is None:
            asking = self._ask("asking_price", {name: (own,) for name, own in situations.items()})
            self._search = PriceSearch(price_level(asking.values()), self._power, self._tolerance, self._limit)
        search, bids = self._search, None

        def total(prices: np.ndarray, damping: float | None) -> np.ndarray:
            nonlocal bids
            if bids is None:
                terms = search.level, prices, search.damping
                bids = self._ask("first_bid", {name: (own, *terms) for name, own in situations.items()})
            else:
                bids = self._ask("bid", dict.fromkeys(bids, (prices, damping)))
            return np.sum([bids[n] if n in bids else self._without(n, current)[0] for n in self._units], axis=0)

        clearing = search.clear(current.edges, current.demand, total)
        self._prices = Profile(current.edges, clearing.prices[:, None], self._state.clock, unit="/J")
        answers, schedules = self._ask("schedule", dict.fromkeys(bids or (), ())), Schedules()
        for name in self._units:
            schedules |= answers[name] if name in answers else self._without(name, current)[1]
        return schedules, {
            "status": clearing.status,
            "iterations": clearing.iterations,
            "price": float(clearing.prices[0]),
            "mismatch": clearing.mismatch,
            "damping": clearing.damping,
            "silent": ", ".join(name for name in situations if name not in answers),
        }
