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
    """

    clock: Clock | None = None
    time: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    changed: Mapping[str, float] = field(default_factory=dict)
    forecasts: Mapping[str, Profile] = field(default_factory=dict)
    scenarios: tuple[tuple[float, Mapping[str, Profile]], ...] = ()
    readings: Mapping[str, np.ndarray] = field(default_factory=dict)
    plan: Plan | None = None
    assumed: Mapping[str, Profile] = field(default_factory=dict)
    priced: bool = False

    def planned(self, name: str, time: float, side: str = "right") -> float:
        """A quantity in the last plan, at a time or at the nearer end of the plan."""
        if self.plan is None or self.clock is None:
            return math.nan
        return value_at(self.plan[name], time + details(self.plan).clock.offset(self.clock), side)

    def covers(self, time: float) -> bool:
        """Whether the last plan says what to do from this time on."""
        if self.plan is None or self.clock is None:
            return False
        nodes, local = details(self.plan).nodes, time + details(self.plan).clock.offset(self.clock)
        return bool(nodes[0] - 1e-6 <= local < nodes[-1] - 1e-9 * (nodes[-1] - nodes[0]))
