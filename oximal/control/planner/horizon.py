"""The window that each replan looks at."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oximal.collocation.mesh_choice import DEFAULT_ELEMENTS
from oximal.control.forecasting import Forecasting
from oximal.control.state import ControllerState
from oximal.errors import DataError, ModelError
from oximal.problems.request import SolveRequest, Steps
from oximal.profiles.clock import Clock, Time
from oximal.profiles.profile import Profile, on_clock
from oximal.records.table import Table
from oximal.results.result import Plan


@dataclass(frozen=True)
class Horizon:
    """A planner's settings for its windows. `length` and `shared` are seconds, and `end` is a deadline or None."""

    length: float
    end: Time
    steps: Steps
    shared: float | None
    nowcast: bool
    tolerance: float

    @property
    def step(self) -> float | None:
        return self.steps[0][1] if self.steps else None

    def request(self, forecasting: Forecasting, state: ControllerState, measured: Mapping[str, float]) -> SolveRequest:
        """The window from the state's time, cut short by the deadline and by the data's end."""
        clock, now = state.clock or Clock(), state.time or 0.0
        last = self._end(forecasting, state, clock, now)
        step = self.step or (last - now) / DEFAULT_ELEMENTS
        branches = forecasting.branches(state, clock, forecasting.inputs(state, clock, now, last, step, measured))
        if self.nowcast:
            branches = [forecasting.nowcast(b, clock, now, self.step or last - now, measured, last) for b in branches]
        return SolveRequest(
            clock,
            now,
            _within_data(branches, now, last),
            self.steps,
            branches,
            # A peak is carried as the input that says what has been paid for.
            initial={name: value for name, value in state.values.items() if f"{name}_paid" not in branches[0]},
            tolerance=self.tolerance,
            chances=np.array([weight for weight, _ in state.scenarios] or [1.0]),
            shared_until=now + (self.shared or step) if len(branches) > 1 else -math.inf,
            since={name: now - then for name, then in state.changed.items()},
            live=True,
            previous=_trajectories(state.plan, clock),
        )

    def _end(self, forecasting: Forecasting, state: ControllerState, clock: Clock, now: float) -> float:
        """The horizon's length ahead, or the deadline; with neither, where the first profile ends."""
        last = min(now + self.length, math.inf if self.end is None else clock.second(self.end))
        if last <= now:
            raise DataError(f"It is {clock.show(now)}, and the planner's end has passed. Make one with a later end.")
        if math.isinf(last):
            known = forecasting.forecast(state, clock, now, last).values()
            last = min((p.knots[-1] for p in known if not p.endless and p.knots[-1] > now), default=math.inf)
        if math.isinf(last):
            raise ModelError("No profile ends after now, so the planner needs a horizon or an end. Give it one.")
        return last


def _within_data(branches: Sequence[Mapping[str, Profile]], now: float, last: float) -> float:
    """`last`, or where data ends before it. Data that has ended already is left for the check to refuse."""
    ends = [p.knots[-1] for each in branches for p in each.values() if not p.endless]
    return float(min([last, *(end for end in ends if end > now + 1e-9 * (last - now))]))


def _trajectories(plan: Plan | None, clock: Clock) -> Mapping[str, Profile]:
    return {} if plan is None else Table(plan, lambda name: on_clock(plan[name], clock))
