"""What a planner carries from one replan to the next."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import value_at
from oximal.records.record import details
from oximal.results.result import Plan

Weighted = tuple[tuple[float, Mapping[str, Profile]], ...]


@dataclass(frozen=True)
class ControllerState:
    """A planner's whole memory; a checkpoint saves exactly this. Times are seconds on `clock`.

    Attributes:
        time: when the carried `values` held. They are states, ramp-limited powers, switches and peaks, by name.
        changed: when each switch last changed.
        forecasts: the inputs that forecasts have replaced, and `scenarios` the weighted alternatives over them.
        readings: for each input with a forecaster, rows of (time, value).
        plan: the last accepted plan; `assumed` the inputs that it was made for, where they are not the grid's.
        priced: whether that plan's marginal values may guide the executor.
        elements: the size of that plan's first mesh.
        outdated: the components that have had a new task since, so that the plan says nothing of them.
    """

    clock: Clock | None = None
    time: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    changed: Mapping[str, float] = field(default_factory=dict)
    forecasts: Mapping[str, Profile] = field(default_factory=dict)
    scenarios: Weighted = ()
    readings: Mapping[str, np.ndarray] = field(default_factory=dict)
    plan: Plan | None = None
    assumed: Mapping[str, Profile] = field(default_factory=dict)
    priced: bool = False
    elements: int = 0
    outdated: tuple[str, ...] = ()

    def plans(self, name: str) -> bool:
        """Whether the last plan has a word on this quantity."""
        return self.plan is not None and name in self.plan and name.rpartition(".")[0] not in self.outdated

    def planned(self, name: str, time: float, side: str = "right") -> float:
        """A quantity in the last plan, at a time or at the nearer end of the plan; NaN if it has no word on it."""
        if self.plan is None or self.clock is None or not self.plans(name):
            return math.nan
        return value_at(self.plan[name], time + details(self.plan).clock.offset(self.clock), side)

    def covers(self, time: float) -> bool:
        """Whether the last plan says what to do from this time on."""
        if self.plan is None or self.clock is None:
            return False
        nodes, local = details(self.plan).nodes, time + details(self.plan).clock.offset(self.clock)
        return bool(nodes[0] - 1e-6 <= local < nodes[-1] - 1e-9 * (nodes[-1] - nodes[0]))

    def nodes(self) -> np.ndarray:
        """The last plan's, on this state's clock."""
        if self.plan is None or self.clock is None:
            return np.empty(0)
        return details(self.plan).nodes + self.clock.offset(details(self.plan).clock)
