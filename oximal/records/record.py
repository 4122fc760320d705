"""What plans and runs have in common: named trajectories, costs and tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from oximal.circuits.dae.system import suggest_quantity
from oximal.collocation.solution import MOST_DEGREE
from oximal.errors import ModelError
from oximal.problems.expressions import Expression
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Duration, Time, is_number
from oximal.profiles.profile import Profile, as_profile, on_clock, regular_edges
from oximal.profiles.sampling import integrals_between, knots_between, sample_pieces, values_at
from oximal.records.outline import Outline
from oximal.records.summary import Summary, summarize


@dataclass(frozen=True, eq=False)
class Details:
    """What a record holds besides its public attributes. `nodes` end its intervals, in seconds on `clock`.

    `ledger` has each cost by interval, except in files from before format version 3.
    """

    trajectories: Mapping[str, Profile]
    outline: Outline
    clock: Clock
    nodes: np.ndarray
    ledger: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    @property
    def span(self) -> str:
        return f"{self.clock.show(self.nodes[0])} to {self.clock.show(self.nodes[-1])}"


D = TypeVar("D", bound=Details)


@dataclass(frozen=True, eq=False, repr=False)
class Record(Generic[D]):
    """Trajectories by name, as in `result["battery.soc"]`.

    Attributes:
        units: the SI unit of every trajectory, by name.
        costs: money spent, by item.
        notes: what the user should know about how the result was made.
    """

    units: Mapping[str, str]
    costs: Mapping[str, float]
    notes: tuple[str, ...]
    _details: D

    def __getitem__(self, name: str | Expression) -> Profile:
        if isinstance(name, Expression):
            return self._evaluate(name)
        if not isinstance(name, str) or name not in self._details.trajectories:
            raise ModelError(
                f"There is no quantity {name!r}. {suggest_quantity(str(name), self._details.trajectories)}"
            )
        return self._details.trajectories[name]

    def __contains__(self, name: object) -> bool:
        return name in self._details.trajectories

    def __iter__(self) -> Iterator[str]:
        return iter(self._details.trajectories)

    def _evaluate(self, expression: Expression) -> Profile:
        knots, tau = [self._details.nodes], nodal.points(MOST_DEGREE)

        def gather(leaf: Any) -> float:
            knots.append(
                knots_between(
                    on_clock(as_profile(leaf), self._details.clock), self._details.nodes[0], self._details.nodes[-1]
                )
            )
            return np.float64(1)

        def sample(leaf: Any) -> Any:
            return (
                leaf if is_number(leaf) else sample_pieces(on_clock(as_profile(leaf), self._details.clock), edges, tau)
            )

        with np.errstate(all="ignore"):
            expression.build(lambda name: gather(self[name]), gather, np)
        edges = np.unique(np.concatenate(knots))
        return Profile(edges, expression.build(lambda name: sample(self[name]), sample, np), self._details.clock)

    @property
    def start(self) -> Time:
        return self._details.clock.time(self._details.nodes[0])

    @property
    def end(self) -> Time:
        return self._details.clock.time(self._details.nodes[-1])

    @property
    def times(self) -> pd.Index:
        """The ends of the intervals that the result was computed on."""
        return self._details.clock.index(self._details.nodes)

    @property
    def cost(self) -> float:
        """All money spent, wear included. The worth of energy left at the end is not counted."""
        return float(sum(self.costs.values()))

    def summary(self) -> Summary:
        """Chosen sizes, the bill and wear by item, energy by component, ratings and files. Print it to read it."""
        return summarize(self._details.trajectories, self.units, self._details.outline, self.costs)

    def to_frame(self, step: Duration = None) -> pd.DataFrame:
        """A table in SI, with a row for each interval of `step`, or by default for each of the result's own.

        Levels (energy, charge, a capacitor's voltage) are those at the row's stamp. Everything else is its mean
        until the next row, so that powers add up to the right energy.
        """
        edges = (
            self._details.nodes
            if step is None
            else regular_edges(self._details.nodes[0], self._details.nodes[-1], step)
        )
        columns = {
            name: values_at(p, edges[:-1])
            if name in self._details.outline.levels
            else integrals_between(p, edges) / np.diff(edges)
            for name, p in self._details.trajectories.items()
        }
        return pd.DataFrame(columns, index=self._details.clock.index(edges[:-1]))


def details(record: Record[D]) -> D:
    """A record's details, for the packages that save, draw or execute it."""
    return record._details
