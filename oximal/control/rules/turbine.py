"""Three strategies for a gas turbine with a battery and a supercapacitor: a rule, ECMS, and two-level MPC-ECMS."""

from __future__ import annotations

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.circuits.arguments import number
from oximal.control.rules.hybrid import Choice, HybridControl
from oximal.errors import ModelError
from oximal.profiles.clock import Clock, Duration, duration
from oximal.profiles.forecasts import MEMORY, Forecaster, Outlook, Trend
from oximal.profiles.profile import Profile, as_profile

# Under the rule, a turbine that started for a high load stops once the battery could carry it with this margin.
_RELEASE = 0.9
# Under ECMS, a start or stop must save this share of the fuel burnt at the best point, or it chatters at break-even.
_HYSTERESIS = 0.03


@dataclass(eq=False, kw_only=True)
class TurbineRule(HybridControl):
    """Runs the turbine only while the battery cannot carry the load, or from the bottom of its band to the top,
    and then as near its most efficient power as the battery's charging allows.

    Args:
        turbine, battery, supercapacitor: the components' names.
        band: the low and high charge to keep the battery between; by default its limits.
        smoothing: the time constant of the filter whose fast part goes to the supercapacitor.
        every: the period of the strategy.
    """

    def reset(self) -> None:
        super().reset()
        self._loaded = self._charging = False

    def _choose(self, choice: Choice) -> tuple[float, dict[str, Any]]:
        self._loaded = choice.demand > choice.highest * (_RELEASE if self._loaded else 1)
        self._charging = choice.depletion > -1 and choice.lowest < 0 if self._charging else choice.depletion >= 1
        most = choice.demand - (choice.lowest if choice.depletion > -1 else 0)
        power = max(min(choice.powers[choice.best], most), choice.demand - choice.highest)
        return max(power, 0.0) * (self._loaded or self._charging), {}


@dataclass(eq=False, kw_only=True)
class TurbineECMS(HybridControl):
    """Chooses, between off and the turbine's whole range, the least equivalent consumption at each instant:

        fuel_power(turbine) + s · battery power / η,    s = factor · (1 + gain · depletion)

    η is the turbine's best efficiency, so at s = 1 charging from it just breaks even. The depletion runs from −1 at
    the top of the battery's `band` to 1 at its bottom. The battery's `wear_cost` and the turbine's `cost` and
    `start_cost` count as the fuel that the same money buys. Other keywords are those of `TurbineRule`.
    `Run.replans` also gets s as `factor`.
    """

    factor: float = 1.0
    gain: float = 0.2

    def __post_init__(self) -> None:
        number("factor", self.factor, above=0)
        number("gain", self.gain, least=0)
        super().__post_init__()

    def _choose(self, choice: Choice) -> tuple[float, dict[str, Any]]:
        factor = self.factor * max(1 + self.gain * choice.depletion, 0.0)
        return least_consumption(choice, factor), {"factor": factor}


@dataclass(eq=False, kw_only=True)
class TurbineMPCECMS(HybridControl):
    """`TurbineECMS` under an upper level that sets s by the mean net load P forecast for the next `horizon`:

        mode 1, P ≤ 0:            s = factors[0]
        mode 2, P ≤ threshold:    s = factors[1] · (1 + gain · depletion)
        mode 3, above it:         s = factors[2] · (1 + gain · depletion) · (1 + load_gain · P / turbine's power_max)

    `threshold` (W) is by default the battery's `power_max`. A running turbine is also asked for at least that much,
    where the battery can take the surplus. The `forecaster` sees the measured net load, with seconds from the start.
    Other keywords are those of `TurbineRule`. `Run.replans` also gets `mode`, `factor` and `forecast` (W).
    """

    factors: tuple[float, float, float] = (0.5, 1.0, 1.2)
    gain: float = 0.2
    load_gain: float = 0.2
    threshold: float | None = None
    horizon: Duration = 2.0
    forecaster: Forecaster = Trend(2.0)

    def __post_init__(self) -> None:
        if not isinstance(self.factors, tuple | list) or len(self.factors) != 3:
            raise ModelError(f"factors is {self.factors!r}. Give one for each mode, as in (0.5, 1.0, 1.2).")
        for factor in self.factors:
            number("Each of factors", factor, above=0)
        for name in ("gain", "load_gain", *(() if self.threshold is None else ("threshold",))):
            number(name, getattr(self, name), least=0)
        if not callable(self.forecaster) or isinstance(self.forecaster, type | Profile):
            raise ModelError(f"forecaster is {self.forecaster!r}. Give one such as ox.Trend('2s').")
        self._horizon = duration(self.horizon, "horizon")
        super().__post_init__()

    def reset(self) -> None:
        super().reset()
        self._readings: collections.deque[tuple[float, float]] = collections.deque()

    def _choose(self, choice: Choice) -> tuple[float, dict[str, Any]]:
        ahead = self._forecast(choice.elapsed, choice.net)
        threshold = choice.rating if self.threshold is None else self.threshold
        mode = 1 if ahead <= 0 else 2 if ahead <= threshold else 3
        factor = self.factors[mode - 1]
        if mode > 1:
            factor *= max(1 + self.gain * choice.depletion, 0.0)
        if mode > 2:
            factor *= 1 + self.load_gain * ahead / self._curve[0, -1]
        return least_consumption(choice, factor, threshold), {"mode": mode, "factor": factor, "forecast": ahead}

    def _forecast(self, now: float, net: float) -> float:
        readings, clock, past = self._readings, Clock(), None
        while len(readings) > 2 and readings[1][0] <= now - getattr(self.forecaster, "memory", MEMORY):
            readings.popleft()
        if readings:
            times, values = np.array(readings).T
            past = Profile(np.append(times, now), values[:, None], clock)
        readings.append((now, net))
        outlook = Outlook(past, net, Profile.constant(net), duration(self.every), clock, now, now + self._horizon)
        made = as_profile(self.forecaster(outlook), "The forecaster of the net load")
        return made.integral(now, now + self._horizon) / self._horizon


def least_consumption(choice: Choice, factor: float, floor: float = 0.0) -> float:
    """The turbine's power, or zero for off, with the least equivalent consumption that the battery can balance.

    The fuel curve jumps at zero, so every power is tried. Where all fall short, the nearest wins.
    """
    most = choice.demand - choice.lowest
    ends = np.array([max(choice.demand - choice.highest, min(floor, most)), most])
    running = np.clip(np.clip(choice.powers, *ends), choice.powers[0], choice.powers[-1])
    powers, burnt = np.r_[0.0, running], np.r_[0.0, np.interp(running, choice.powers, choice.burnt)]
    battery = choice.demand - powers
    worth = factor * choice.burnt[choice.best] / (choice.powers[choice.best] or np.inf)
    # A surplus beyond what the battery can take is curtailed, and earns nothing.
    consumption = burnt + worth * np.maximum(battery, choice.lowest) + choice.wear * np.maximum(battery, 0.0)
    consumption[1:] += 0.0 if choice.running else choice.start
    consumption[0] += _HYSTERESIS * choice.burnt[choice.best] * (1 if choice.running else -1)
    short = np.maximum(battery - choice.highest, 0.0)
    return float(powers[np.argmin(np.where(short <= short.min() + 1e-9 * powers[-1], consumption, np.inf))])
