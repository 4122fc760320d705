"""What plans and runs have in common: named trajectories, costs, tables and plots."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from oximal.circuits.dae.system import suggest_quantity
from oximal.errors import ModelError
from oximal.problems.expressions import Expression
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Duration, Time, is_number
from oximal.profiles.profile import Profile, as_profile, regular_edges
from oximal.records.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Table(Mapping[str, T], Generic[T]):
    """A mapping that cannot be changed, and makes each value when it is first asked for."""

    def __init__(self, names: Iterable[str], make: Callable[[str], T]) -> None:
        self._names, self._make = dict.fromkeys(names), make
        self._made: dict[str, T] = {}

    @classmethod
    def of(cls, values: Mapping[str, T]) -> Table[T]:
        return cls(values, dict(values).__getitem__)

    def __getitem__(self, name: str) -> T:
        if name not in self._made:
            if name not in self._names:
                raise KeyError(name)
            self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table.of, (dict(self),)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(frozen=True)
class Outline:
    """The grid as a result remembers it: each component's role, the wiring, and the quantities that are levels.

    A level, such as a charge, is shown at a row's stamp; anything else as its mean over the row.
    """

    roles: Mapping[str, str]
    links: tuple[tuple[str, str], ...]
    levels: frozenset[str]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Trajectories by name, as in `result["battery.soc"]`.

    Attributes:
        units: the SI unit of every trajectory, by name.
        costs: money spent, by item.
        notes: what the user should know about how the result was made.
    """

    units: Mapping[str, str]
    costs: Mapping[str, float]
    notes: tuple[str, ...]
    _trajectories: Mapping[str, Profile]
    _outline: Outline
    _clock: Clock
    _nodes: np.ndarray

    def __getitem__(self, name: str | Expression) -> Profile:
        if isinstance(name, Expression):
            return self._evaluate(name)
        if not isinstance(name, str) or name not in self._trajectories:
            raise ModelError(f"There is no quantity {name!r}. {suggest_quantity(str(name), self._trajectories)}")
        return self._trajectories[name]

    def __contains__(self, name: object) -> bool:
        return name in self._trajectories

    def __iter__(self) -> Iterator[str]:
        return iter(self._trajectories)

    def _evaluate(self, expression: Expression) -> Profile:
        knots, tau = [self._nodes], nodal.points(12)

        def gather(leaf: Any) -> float:
            knots.append(as_profile(leaf)._on(self._clock)._between(self._nodes[0], self._nodes[-1]))
            return np.float64(1)

        def sample(leaf: Any) -> Any:
            return leaf if is_number(leaf) else as_profile(leaf)._on(self._clock)._sample(edges, tau)

        with np.errstate(all="ignore"):
            expression.build(lambda name: gather(self[name]), gather, np)
        edges = np.unique(np.concatenate(knots))
        return Profile(edges, expression.build(lambda name: sample(self[name]), sample, np), self._clock)

    @property
    def start(self) -> Time:
        return self._clock.time(self._nodes[0])

    @property
    def end(self) -> Time:
        return self._clock.time(self._nodes[-1])

    @property
    def times(self) -> pd.Index:
        """The ends of the intervals that the result was computed on."""
        return self._clock.index(self._nodes)

    @property
    def cost(self) -> float:
        """All money spent, wear included. The worth of energy left at the end is not counted."""
        return float(sum(self.costs.values()))

    def summary(self) -> Summary:
        """Cost by item, energy by component, self-sufficiency, curtailment and losses. Print it to read it."""
        return summarize(self._trajectories, self._outline.roles, self.costs)

    def to_frame(self, step: Duration = None) -> pd.DataFrame:
        """A table in SI, with a row for each interval of `step`, or by default for each of the result's own.

        Levels (energy, charge, a capacitor's voltage) are those at the row's stamp. Everything else is its mean
        until the next row, so that powers add up to the right energy.
        """
        edges = self._nodes if step is None else regular_edges(self._nodes[0], self._nodes[-1], step)
        columns = {
            name: p._at(edges[:-1]) if name in self._outline.levels else p._integrals(edges) / np.diff(edges)
            for name, p in self._trajectories.items()
        }
        return pd.DataFrame(columns, index=self._clock.index(edges[:-1]))

    def plot(self, *names: str) -> Figure:
        """Power flows, charge, prices and duty cycles on one time axis; or the named quantities, a panel a unit."""
        from oximal.report.plots import plot_result

        return plot_result(self, names)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the figures, the circuit and the checks. It needs no network."""
        from oximal.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from oximal.report.notebook import result_html

        return result_html(self)

    def to_csv(self, path: str | os.PathLike[str], step: Duration = None) -> None:
        """Write the table of `to_frame`, with units in the header."""
        from oximal.archive.tables import write_csv

        write_csv(self, path, step)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `read_result` reads back exactly."""
        from oximal.archive.results import save_result

        save_result(self, path)
