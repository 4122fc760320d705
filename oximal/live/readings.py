"""The latest reading of each quantity, and whether it can be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from oximal.circuits.dae.system import suggest_quantity
from oximal.errors import DataError
from oximal.live.settings import stores
from oximal.live.site import Site
from oximal.profiles.clock import is_number
from oximal.profiles.sampling import magnitude
from oximal.units import kWh, show

# A reading is absurd beyond so many times the largest figure of its kind in the scenario, or than these at least.
_ABSURD = 10
_LEAST_SIZES = {"W": 1e4, "V": 1e3, "A": 1e3, "°C": 20.0, "J": 1e3 * kWh, "/J": 1e3 / kWh}
# A sensor may be off by this share of its range, as one that reads below zero at night.
_SENSOR_ERROR = 0.02
# A charge is stuck if it has not moved while this share of the capacity has flowed.
_STUCK_SHARE = 0.05
# Between changes of its reading, a charge is taken to fall by so much more than is discharged, for the losses.
_DRAIN = 1.15


@dataclass(frozen=True)
class Reading:
    """A `value` that was taken at `time`, and has been the same `since`. `flowed` is a charge's change since."""

    time: float
    value: float
    since: float
    flowed: float = 0.0


class Readings:
    def __init__(self, site: Site, latest: Mapping[str, tuple[float, float]]) -> None:
        dae, self._live = site.dae, site.live
        self.units = {**dae.units, **{given.name: given.unit for given in dae.inputs}}
        self._inputs = {given.name: given for given in dae.inputs}
        self._capacities = {
            f"{n}.soc": float(dae.quantities[f"{n}.capacity"])
            for n in stores(dae)
            if dae.quantities[f"{n}.capacity"].is_constant()
        }
        self._sizes = dict(_LEAST_SIZES)
        constants = [
            (dae.units[name], abs(float(value))) for name, value in dae.quantities.items() if value.is_constant()
        ]
        for unit, size in [*constants, *((given.unit, magnitude(given.profile)) for given in dae.inputs)]:
            if unit in self._sizes:
                self._sizes[unit] = max(self._sizes[unit], size)
        self.latest = {name: Reading(time, value, time) for name, (time, value) in latest.items() if name in self.units}
        self._refused: dict[str, str] = {}

    def checked(self, name: str, value: Any) -> float:
        """A reading, or a value of a forecast, as a number that is possible."""
        if name not in self.units:
            raise DataError(
                f"There is nothing named {name[:80]!r} to measure. {suggest_quantity(name[:80], self.units)}"
            )
        unit, given = self.units[name], self._inputs.get(name)
        if not (is_number(value) or (isinstance(value, bool) and not unit)) or not abs(value) < 1e300:
            raise DataError(f"{name} is {repr(value)[:40]}. Give a finite number, in SI.")
        size = 1.0 if unit == "fraction" else self._sizes.get(unit, 1e15)
        low, high = (0.0, 1.0) if unit == "fraction" or name.endswith(".on") else (-_ABSURD * size, _ABSURD * size)
        low, high = (max(low, given.least), min(high, given.most)) if given else (low, high)
        slack = _SENSOR_ERROR * min(size, high - low)
        if not low - slack <= value <= high + slack:
            hint = (
                "Give it as a fraction of one." if unit == "fraction" else "Check its unit, which is SI, and its sign."
            )
            raise DataError(f"{name} is {show(value, unit)}, outside {show(low, unit)} to {show(high, unit)}. {hint}")
        return min(max(float(value), low), high)

    def take(self, time: float, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            old = self.latest.get(name)
            self.latest[name] = replace(old, time=time) if old and old.value == value else Reading(time, value, time)
            self._refused.pop(name, None)

    def refuse(self, name: str, cause: str) -> None:
        """Its source has given something unusable, so what it gave before no longer counts."""
        self._refused[name] = cause

    def flow(self, first: float, last: float, told: Mapping[str, float]) -> None:
        """Count what each store has delivered between two times: as measured, or else as it was `told` to."""
        for name, capacity in self._capacities.items():
            if (own := self.latest.get(name)) and last > own.since:
                share = (
                    self._power(name.removesuffix("soc") + "power", first, told)
                    * (last - max(first, own.since))
                    / capacity
                )
                self.latest[name] = replace(own, flowed=own.flowed - share * (_DRAIN if share > 0 else 1))

    def _power(self, name: str, now: float, told: Mapping[str, float]) -> float:
        if self.fault(name, now):
            return told.get(name, 0.0)
        meter = self.latest[name]
        # A device that has stopped reporting its charge may have stopped reporting its power too.
        frozen = meter.value and now - meter.since > self._live.stale_after
        return max(meter.value, told.get(name, 0.0), key=abs) if frozen else meter.value

    def fault(self, name: str, now: float) -> str:
        """Why a reading cannot be used; "" if it can."""
        if name in self._refused:
            return self._refused[name]
        if (own := self.latest.get(name)) is None:
            return f"There is no reading of {name} yet."
        if abs(now - own.time) > self._live.stale_after:
            return f"The last reading of {name} is older than {show(self._live.stale_after, 's')}."
        # A full or an empty battery trickles without any change.
        moved = abs(min(max(own.value + own.flowed, 0), 1) - own.value) if name in self._capacities else 0.0
        if moved > _STUCK_SHARE or (own.value and now - own.since > self._live.stuck_after.get(name, math.inf)):
            return f"{name} seems stuck at {show(own.value, self.units[name])}."
        return ""

    def usable(self, now: float) -> dict[str, float]:
        """The readings that can be trusted. A charge goes on from its last change by what has flowed since."""
        return {
            name: min(max(own.value + own.flowed, 0.0), 1.0) if name in self._capacities else own.value
            for name, own in self.latest.items()
            if not self.fault(name, now)
        }
