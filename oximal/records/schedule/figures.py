"""The figures that a schedule is made of, each as a mean over every interval of a result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oximal.profiles import nodal
from oximal.records.plan import PlanDetails
from oximal.records.record import Record, details
from oximal.records.wording import teller

# A limit explains an action if it binds while this share of the action's energy flows.
_MOSTLY = 0.5


@dataclass(frozen=True)
class Stretch:
    """What one device does from node `first` to node `last`, with the joules of it in each of those intervals."""

    device: str
    action: str
    first: int
    last: int
    energy: np.ndarray

    @property
    def intervals(self) -> slice:
        return slice(self.first, self.last)

    def mean(self, values: np.ndarray) -> float:
        """A figure of each of the result's intervals, weighted by this stretch's energy."""
        return float(values[self.intervals] @ self.energy / self.energy.sum())


class Figures:
    def __init__(self, result: Record) -> None:
        own = details(result)
        self.result, self.roles, self.nodes, self.widths = result, own.outline.roles, own.nodes, np.diff(own.nodes)
        self.binding = own.binding if isinstance(own, PlanDetails) else {}
        self.planned = isinstance(own, PlanDetails)
        self.ties = [name for name, role in self.roles.items() if role == "tie" and f"{name}.buy" in result]
        self._buses = dict(own.outline.links)
        self._tellers = [teller(own.clock, own.nodes, dated=dated, exact=False) for dated in (False, True)]
        self._binds: dict[str, np.ndarray] = {}

    def means(self, name: str) -> np.ndarray:
        profile = self.result[name]
        return profile.values @ nodal.mean_weights(profile.degree)

    def at(self, name: str, node: int) -> float:
        """A level at a node."""
        values = self.result[name].values
        return float(values[node - 1, -1] if node else values[0, 0])

    def tell(self, node: int, seen_from: int) -> str:
        """A node's time, with its date if it is a day or more after the other node."""
        return self._tellers[bool(self.nodes[node] - self.nodes[seen_from] >= 86400)](self.nodes[node])

    def curtailed(self, source: str) -> np.ndarray:
        return self.means(f"{source}.available") - self.means(f"{source}.power")

    @cached_property
    def spare(self) -> np.ndarray:
        """The watts that all sources together leave unused."""
        sources = [name for name, role in self.roles.items() if role == "source" and f"{name}.available" in self.result]
        return sum(map(self.curtailed, sources), np.zeros(len(self.widths)))

    def marginal(self, device: str) -> np.ndarray | None:
        """The plan's price of one more joule on the device's bus, if its objective is money."""
        name = f"{self._buses.get(device)}.price"
        return self.means(name) if name in self.result and self.result.units[name] == "/J" else None

    def worth(self, device: str, delivered: np.ndarray) -> np.ndarray | None:
        """Money for each joule that a device delivers or draws, if the result has prices.

        With one grid tie, that is the change in its bill if the device did nothing: import is replaced at the buying
        price, export at the selling price, and power that would be curtailed is free. Otherwise, and while the tie
        is at its limit, it is the marginal price.
        """
        marginal = self.marginal(device)
        if len(self.ties) != 1 or (self.planned and marginal is None):
            return marginal
        tie = self.ties[0]
        buy, sell = self.means(f"{tie}.buy"), self.means(f"{tie}.sell")
        if not buy.any() and not sell.any():
            return marginal
        flow = self.means(f"{tie}.imported") - self.means(f"{tie}.exported")
        without = flow + delivered - np.where(delivered > 0, np.minimum(self.spare, delivered), 0)
        # More surplus is sold only where that pays, and where some is not curtailed already.
        refused = (sell < 0) | ((self.spare > 1e-3 * np.abs(delivered)) & (delivered < 0))
        without = np.where(refused, np.maximum(without, np.minimum(flow, 0)), without)

        def bill(watts: np.ndarray) -> np.ndarray:
            return watts * np.where(watts > 0, buy, sell)

        worth = np.divide(bill(without) - bill(flow), delivered, out=buy.copy(), where=delivered != 0)
        return worth if marginal is None else np.where(self.binds(f"{tie}.import_max"), marginal, worth)

    def binds(self, limit: str) -> np.ndarray:
        """In which intervals a limit binds."""
        if limit not in self._binds:
            edges = np.ravel(self.binding.get(limit, ()))
            self._binds[limit] = edges.searchsorted(self.nodes[:-1] + self.widths / 2) % 2 == 1
        return self._binds[limit]

    def grid_limits(self, stretch: Stretch) -> Iterator[str]:
        """The limits of ties, buses and branches that bind during most of a stretch."""
        for limit in self._shared_limits:
            if stretch.mean(self.binds(limit)) >= _MOSTLY:
                yield limit

    @cached_property
    def _shared_limits(self) -> list[str]:
        shared = (name for name in self.binding if self.roles.get(name.rpartition(".")[0]) in ("tie", "bus", "branch"))
        # A tie that may not export is always at that limit, which says nothing.
        return [
            name
            for name in shared
            if not (name in self.result and name.endswith("export_max") and not self.result[name].values.any())
        ]

    def goals(self, device: str) -> list[tuple[int, str]]:
        """The nodes at which a device must have reached something, each with the limit that binds there."""
        found = []
        for limit, spans in self.binding.items():
            owner, _, kind = limit.rpartition(".")
            condition = limit.startswith(("Final(", "At(", "Cyclic(", "Total(")) and f"({device}." in limit
            if condition or (owner == device and kind in ("departure_soc", "energy", "programme")):
                found += [(self._node(start if self._opens(limit) else end), limit) for start, end in spans]
            elif owner == device and kind in ("soc_min", "temperature_min") and limit in self.result:
                rises = np.flatnonzero(np.diff(self.means(limit)) > 0) + 1
                found += [(int(node), limit) for node in rises if self.binds(limit)[node - 1 : node + 1].any()]
        return sorted(found)

    def _opens(self, limit: str) -> bool:
        """Whether a limit at an instant is marked on the interval that starts there."""
        return limit.startswith("At(") or limit.endswith(".departure_soc")

    def _node(self, seconds: float) -> int:
        return int(np.abs(self.nodes - seconds).argmin())
