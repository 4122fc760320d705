"""Microgrid: components wired together."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from oximal.circuits.dae import checks
from oximal.circuits.dae.assembly import assemble
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.matching import match
from oximal.circuits.dae.system import Dae
from oximal.errors import ModelError, suggest
from oximal.profiles.clock import common_clock

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure


class Microgrid:
    """Components wired by the names of their buses, in any topology. It is checked when made, and never changes.

    `currency`, such as "€" or "USD", is shown beside money in summaries and reports. Nothing is converted.
    """

    def __init__(self, *components: Component | Iterable[Component], currency: str = "") -> None:
        if not isinstance(currency, str) or len(currency) > 12 or not currency.isprintable():
            raise ModelError(f"currency is {currency!r}. Give a sign or a short name, such as '€' or 'USD'.")
        self._currency = currency
        flat: list[Any] = []
        for item in components:
            flat += list(item) if isinstance(item, (list, tuple, Iterator, Microgrid)) else [item]
        checks.check_components(flat)
        checks.check_unique_names(flat)
        self._components: tuple[Component, ...] = tuple(flat)
        self._dae = assemble(flat)
        checks.check_connected(self._dae)
        common_clock({i.name: i.profile.clock for i in self._dae.inputs if i.profile.clock})
        checks.check_ranges(self._dae)
        match(self._dae)
        checks.warn_of_capacity_slips(self._dae)
        checks.warn_of_unit_slips(self._dae, self._dae.profiles())

    def __reduce__(self) -> tuple[Any, ...]:
        return (partial(type(self), currency=self._currency) if self._currency else type(self)), self._components

    @property
    def currency(self) -> str:
        return self._currency

    def __iter__(self) -> Iterator[Component]:
        return iter(self._components)

    def __getitem__(self, name: str) -> Component:
        for component in self:
            if component.name == name:
                return component
        raise ModelError(f"There is no component {name!r}. {suggest(name, (c.name for c in self))}")

    def replace(self, name: str, /, **changes: Any) -> Microgrid:
        """A new grid in which one component has other values, as in `grid.replace("battery", soc=0.8)`."""
        old = self[name]
        known = [f.name for f in dataclasses.fields(old)]
        for key in changes:
            if key not in known:
                raise ModelError(f"{name} has no {key!r}. {suggest(key, known)}")
        return Microgrid((dataclasses.replace(c, **changes) if c is old else c for c in self), currency=self._currency)

    @property
    def quantities(self) -> dict[str, str]:
        """The unit of every quantity that can be named in an objective or a constraint."""
        return dict(self._dae.units)

    @property
    def graph(self) -> nx.Graph:
        """A new graph: a node for each component, with its `component` and `role`, and an edge for each wire."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from((c.name, {"component": c, "role": self._dae.roles[c.name]}) for c in self)
        graph.add_edges_from(self._dae.links)
        return graph

    def equations(self) -> str:
        """The variables, inputs, equations, limits and costs, as text."""
        return str(self._dae)

    def draw(self) -> Figure:
        """The circuit as a diagram."""
        from oximal.report.diagram import draw_circuit

        return draw_circuit(self._dae.roles, self._dae.links)

    def _repr_html_(self) -> str:
        from oximal.report.grid_view import grid_html

        return grid_html({c.name: type(c).__name__ for c in self}, self.quantities, self._dae.roles, self._dae.links)

    def __repr__(self) -> str:
        return f"Microgrid({', '.join(f'{type(c).__name__}({c.name!r})' for c in self)})"


def dae_of(grid: Microgrid) -> Dae:
    """The system that a grid's components declare."""
    return grid._dae
