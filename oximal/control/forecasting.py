"""The inputs that a replan assumes: the grid's own, then forecasts, forecasters, present readings and scenarios."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from oximal.circuits.arguments import by_name, number
from oximal.circuits.dae.checks import warn_of_unit_slips
from oximal.circuits.dae.system import LASTING, Dae, Input
from oximal.control.state import ControllerState
from oximal.errors import DataError, ModelError
from oximal.profiles import nodal
from oximal.profiles.clock import Clock
from oximal.profiles.forecasts import MEMORY, Forecaster, Outlook
from oximal.profiles.profile import Profile, ProfileLike, as_profile, on_clock
from oximal.profiles.sampling import value_at
from oximal.profiles.spans import check_covers, continued, overlay, stamps

Forecast = Mapping[str, ProfileLike]
Scenarios = Sequence[tuple[float, Forecast]]

# In seconds: a month.
_LONGEST_INTERVAL = 31 * 86400.0


class Forecasting:
    def __init__(self, dae: Dae, forecasters: Mapping[str, Forecaster] | None, extend: float | None = None) -> None:
        """Data that ends goes on by repeating its last `extend` seconds."""
        self._extend = extend
        self._dae, self._forecasters = dae, by_name("forecasters", forecasters)
        for name, forecaster in self._forecasters.items():
            dae.input(name)
            if not callable(forecaster) or isinstance(forecaster, (type, Profile)):
                raise ModelError(f"The forecaster of {name} is {forecaster!r}. Give one such as ox.Yesterday().")
        self._averaged = {i.follows or "" for i in dae.inputs if i.kind == "mean"}
        self._own: dict[Clock, dict[str, Profile]] = {}

    def accept(self, forecast: Forecast | None) -> dict[str, Profile]:
        """A user's forecast as checked profiles."""
        if not isinstance(forecast, Mapping | None):
            raise DataError(f"A forecast is a dict such as {{'house.power': series}}, not a {type(forecast).__name__}.")
        accepted = {name: self._dae.input(name).accept(value) for name, value in (forecast or {}).items()}
        if accepted:
            warn_of_unit_slips(self._dae, accepted)
        return accepted

    def accept_scenarios(self, scenarios: Scenarios) -> tuple[tuple[float, dict[str, Profile]], ...]:
        """Weighted forecasts as checked profiles, likeliest first, with weights that sum to one."""
        if not isinstance(scenarios, Sequence) or not all(isinstance(s, Sequence) and len(s) == 2 for s in scenarios):
            raise DataError("scenarios must be a list of (weight, forecast), such as [(0.8, sunny), (0.2, cloudy)].")
        weighted = [(number("A scenario's weight", weight, above=0), self.accept(f)) for weight, f in scenarios]
        total = sum(weight for weight, _ in weighted)
        return tuple(sorted(((weight / total, f) for weight, f in weighted), key=lambda s: -s[0]))

    def own(self, clock: Clock) -> dict[str, Profile]:
        """The grid's own profiles."""
        if clock not in self._own:
            self._own = {clock: {i.name: on_clock(i.profile, clock) for i in self._dae.inputs}}
        return self._own[clock]

    def replaced(
        self, state: ControllerState, clock: Clock, forecast: Mapping[str, Profile], since: float
    ) -> ControllerState:
        """The state with new forecasts laid over the earlier ones. What ended before `since` is forgotten."""
        known, since = dict(state.forecasts), since - (self._extend or 0.0)
        for name, profile in forecast.items():
            profile = _named(name, profile, clock)
            known[name] = overlay(known[name], profile, since) if name in known else profile
        return replace(state, forecasts=known) if forecast else state

    def forecast(self, state: ControllerState, clock: Clock, first: float, last: float) -> dict[str, Profile]:
        """The grid's own profiles under the forecasts given so far, from `first` to `last` at least."""
        own = self.own(clock) | self._dae.made(clock, first, last)
        profiles = own | {name: overlay(own[name], given, first, last) for name, given in state.forecasts.items()}
        for name in self._averaged & state.forecasts.keys():  # an interval's mean price takes in its past
            profiles[name] = overlay(
                own[name], state.forecasts[name], first - _LONGEST_INTERVAL, last + _LONGEST_INTERVAL
            )
        for name, end in self._ends(state, clock, last).items():
            period, given = self._extend or 0.0, state.forecasts.get(name)
            known = own[name] if given is None else overlay(own[name], given, min(first, end - period))
            profiles[name] = continued(known, period, first, last)
        return profiles

    def _ends(self, state: ControllerState, clock: Clock, last: float) -> dict[str, float]:
        """Where each input ends that has to be extended to reach `last`."""
        if self._extend is None:
            return {}
        layers = {name: (own, state.forecasts.get(name, own)) for name, own in self.own(clock).items()}
        ends = {
            name: max(p.knots[-1] for p in each) for name, each in layers.items() if not any(p.endless for p in each)
        }
        return {name: end for name, end in ends.items() if end <= last < math.inf}

    def extended(self, state: ControllerState, clock: Clock, last: float) -> dict[str, float]:
        """The inputs that are a repetition before `last`, and from when."""
        return {
            n: end for n, end in self._ends(state, clock, last).items() if end < last and n not in self._forecasters
        }

    def assumed(self, state: ControllerState) -> dict[str, Profile]:
        """The inputs that the last plan was made for."""
        return self.own(state.clock or Clock()) | dict(state.assumed)

    def check_present(self, state: ControllerState, measured: Mapping[str, float]) -> None:
        """Refuse to act on an input that is neither measured nor forecast for now."""
        now = state.time or 0.0
        if not state.covers(now):
            for name, profile in self.forecast(state, state.clock or Clock(), now, now + 1e-3).items():
                if name not in measured and self._dae.input(name).unit == "W":
                    check_covers(name, profile, now, now + 1e-3)

    def recorded(
        self, state: ControllerState, now: float, measured: Mapping[str, float], history: Mapping[str, Profile]
    ) -> ControllerState:
        """The state with the readings that forecasters will need."""
        readings = dict(state.readings)
        for name, forecaster in self._forecasters.items():
            rows = readings.get(name, np.empty((0, 2)))
            if not len(rows) and name in history and state.clock is not None:
                past = on_clock(history[name], state.clock)
                rows = np.column_stack([past.knots[:-1], past.values @ nodal.mean_weights(past.degree)])
            if name in measured:
                rows = np.vstack([rows[: np.searchsorted(rows[:, 0], now - 1e-9)], [now, measured[name]]])
            oldest = np.searchsorted(rows[:, 0], now - getattr(forecaster, "memory", MEMORY), "right")
            readings[name] = rows[max(oldest - 2, 0) :]
        return replace(state, readings=readings) if readings else state

    def inputs(
        self,
        state: ControllerState,
        clock: Clock,
        first: float,
        last: float,
        step: float,
        measured: Mapping[str, float],
    ) -> dict[str, Profile]:
        """The best forecast of each input from `first` to `last`."""
        profiles = self.forecast(state, clock, first, last)
        for name, forecaster in self._forecasters.items():
            rows = state.readings.get(name, np.empty((0, 2)))
            rows = rows[rows[:, 0] < first - 1e-9]
            past = Profile(np.append(rows[:, 0], first), rows[:, 1:].copy(), clock) if len(rows) else None
            made = forecaster(Outlook(past, measured.get(name), profiles[name], step, clock, first, last))
            made = _clipped(_named(name, as_profile(made, f"The forecaster of {name}"), clock), self._dae.input(name))
            profiles[name] = overlay(profiles[name], made, first, last)
        for variable in self._dae.variables:
            if variable.kind == "peak" and variable.name in state.values:
                profiles[f"{variable.name}_paid"] = Profile.constant(state.values[variable.name])
        return profiles

    def nowcast(
        self,
        profiles: Mapping[str, Profile],
        clock: Clock,
        now: float,
        step: float,
        measured: Mapping[str, float],
        last: float = math.inf,
    ) -> dict[str, Profile]:
        """The profiles with present readings in place, until each one's next stamp or for a step.

        A constant that is measured otherwise, such as the limit of a unit that has tripped, stays so.
        """
        result = dict(profiles)
        for given in self._dae.inputs:
            profile = profiles[given.name]
            if given.name not in measured or given.kind not in LASTING or given.made:
                continue
            value = min(max(measured[given.name], given.least), given.most)
            if math.isclose(value, value_at(profile, now), rel_tol=1e-9, abs_tol=1e-300):
                continue
            if profile.clock is None:
                result[given.name] = Profile.constant(value)
            elif profile.endless or now < profile.knots[-1]:
                until = now + step if profile.endless else min(now + step, profile.knots[-1])
                until = min([until, *stamps(profile, now, until)[:1]])
                values = [value, value_at(profile, until, "left")] if profile.degree else [value]
                present = Profile(np.array([now, until]), np.array([values]), clock)
                result[given.name] = overlay(profile, present, now, last)
        return result

    def branches(
        self, state: ControllerState, clock: Clock, profiles: Mapping[str, Profile]
    ) -> list[dict[str, Profile]]:
        """The inputs of each scenario."""
        over = [{n: overlay(profiles[n], _named(n, p, clock)) for n, p in f.items()} for _, f in state.scenarios]
        return [{**profiles, **each} for each in over or [{}]]


def _named(name: str, profile: Profile, clock: Clock) -> Profile:
    try:
        return on_clock(profile, clock)
    except DataError as error:
        raise DataError(f"The forecast of {name}: {error}") from None


def _clipped(profile: Profile, given: Input) -> Profile:
    """A forecaster's extrapolation held to the input's possible range, so that PV is never negative."""
    values = np.clip(profile.values, given.least, given.most)
    if profile.degree > 1 and (profile.min() < given.least or profile.max() > given.most):
        values = values[:, [0, -1]]
    return Profile(profile.knots, values, profile.clock, profile.endless)
