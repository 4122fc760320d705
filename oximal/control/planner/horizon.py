"""The window that each replan looks at."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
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
from oximal.units import show

# A note names at most so many inputs.
_NAMED = 4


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
        end, ending = _within_data(branches, now, last)
        notes = [*_repeated(forecasting.extended(state, clock, last), clock)]
        if ending and (self.end is not None or math.isfinite(self.length)):
            notes.append(_cut_short(ending, clock, now, end, last))
        # While the horizon shrinks towards one end, the mesh keeps its size, so that the program need not be rebuilt.
        shrinking = state.plan is not None and abs(state.nodes()[-1] - end) < 1e-6 * (end - now)
        return SolveRequest(
            clock,
            now,
            end,
            self.steps,
            branches,
            # A peak is carried as the input that says what has been paid for.
            initial={name: value for name, value in state.values.items() if f"{name}_paid" not in branches[0]},
            tolerance=self.tolerance,
            chances=np.array([weight for weight, _ in state.scenarios] or [1.0]),
            shared_until=now + (self.shared or step) if len(branches) > 1 else -math.inf,
            since={name: now - then for name, then in state.changed.items()},
            live=True,
            notes=tuple(notes),
            previous=_trajectories(state, clock),
            elements=state.elements * shrinking,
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


def _within_data(branches: Sequence[Mapping[str, Profile]], now: float, last: float) -> tuple[float, list[str]]:
    """`last`, or where data ends before it and which. Data that has ended already is left for the check to refuse."""
    slack = 1e-9 * (last - now)
    ends = [(name, p.knots[-1]) for each in branches for name, p in each.items() if not p.endless]
    end = float(min([last, *(end for _, end in ends if end > now + slack)]))
    return end, list(dict.fromkeys(name for name, own in ends if own == end < last - slack))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _cut_short(names: Sequence[str], clock: Clock, now: float, end: float, last: float) -> str:
    return (
        f"The data of {_listed(names)} ends at {clock.show(end)}, so this plan looks {show(end - now, 's')} ahead and "
        f"not {show(last - now, 's')}, and any final conditions apply there. Give newer forecasts, repeat the last day "
        'with extend="1D", or give storage an energy_value in place of a final condition.'
    )


def _repeated(ends: Mapping[str, float], clock: Clock) -> Iterator[str]:
    for end in sorted(set(ends.values())):
        names = _listed([name for name, own in ends.items() if own == end])
        yield f"The data of {names} ends at {clock.show(end)}; from there on this plan repeats its last stretch."


def _trajectories(state: ControllerState, clock: Clock) -> Mapping[str, Profile]:
    plan = state.plan
    return {} if plan is None else Table(plan, lambda name: on_clock(plan[name], clock))
