"""From the last plan and the present measurements to the state now."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from oximal.circuits.dae.symbolic import Formula, boxes, dependencies, stack
from oximal.circuits.dae.system import Dae, Variable, initial_values, suggest_quantity
from oximal.control.state import ControllerState
from oximal.errors import DataError
from oximal.problems.reduction.settling import DEFAULT_POWER, Hints
from oximal.profiles.calendar import falls
from oximal.profiles.clock import is_number
from oximal.profiles.profile import on_clock
from oximal.profiles.sampling import knots_between, sample_pieces
from oximal.units import show

# A reading beyond a physical limit by this share of its scale is a mistake, not noise.
_IMPOSSIBLE = 0.25
# One within this share of any limit is at that limit.
_ROUNDING = 1e-6
# Times within so many seconds are the same.
_SAME = 1e-6


class Estimator:
    """Brings the carried values up to the present: along the last plan, then corrected by measurements."""

    def __init__(self, dae: Dae) -> None:
        self._dae, count = dae, len(dae.variables)
        self._inputs = {i.name: i for i in dae.inputs}
        self.carried = [
            j for j, v in enumerate(dae.variables) if (v.continuous or v.kind in ("switch", "peak")) and not v.afresh
        ]
        self._scale = np.abs(Hints(dae)(DEFAULT_POWER)[0])
        column = stack(list(dae.quantities.values()))
        self._quantities, self._order = Formula(dae.point, column), {name: k for k, name in enumerate(dae.quantities)}
        linear = self._quantities.degrees([1] * 2 * count + [0] * len(dae.inputs)) <= 2
        switches = {j for j, v in enumerate(dae.variables) if v.kind == "switch"}
        # For each carried variable, the quantities that tell its value; a charge is trusted over an energy.
        self._told_by: dict[int, list[str]] = {j: [] for j in sorted(self.carried, key=lambda j: j not in switches)}
        for name, row, plain in zip(dae.quantities, dependencies(column, dae.point[: 2 * count]), linear, strict=True):
            j, *others = [j for j in row if j not in switches] or row or [-1]
            alone = j in self._told_by and plain and not others and name not in self._inputs
            if alone and (name == dae.variables[j].name or name.rpartition(".")[2] in ("soc", "power")):
                self._told_by[j].append(name)
        for j, names in self._told_by.items():
            names.sort(key=dae.variables[j].name.__eq__)

        gaps = stack([b.excess for b in dae.limits])
        self._gaps = Formula(dae.point, gaps)
        self._boxes = {
            k: box
            for k, box in boxes(gaps, dae.point[: 2 * count]).items()
            if box[0] in self.carried
            and dae.variables[box[0]].continuous
            and dae.limits[k].when == "always"
            and dae.limits[k].sign
        }

        switched = {v.name.rpartition(".")[0] for v in dae.variables if v.kind == "switch"}
        self._brims = {
            k: box
            for k, box in self._boxes.items()
            if dae.limits[k].physical and dae.limits[k].sign > 0 and dae.limits[k].name.rpartition(".")[0] in switched
        }

    def knows(self, name: str) -> bool:
        return name in self._order or name in self._inputs

    def check(self, measured: Mapping[str, float] | None, when: Callable[[], str]) -> dict[str, float]:
        if not isinstance(measured, Mapping | None):
            raise DataError(f"measured is a {type(measured).__name__}. Give a dict such as {{'battery.soc': 0.43}}.")
        for name, value in (measured or {}).items():
            if not self.knows(name):
                raise DataError(f"There is nothing named {name!r} to measure. {suggest_quantity(name, self._order)}")
            if not (is_number(value) or isinstance(value, bool | np.bool_)) or not math.isfinite(value):
                raise DataError(
                    f"The measurement {name} is {value!r} at {when()}. Give a finite number, "
                    "or leave it out to use the planned value."
                )
        return {name: float(value) for name, value in (measured or {}).items()}

    def update(
        self, state: ControllerState, now: float, measured: Mapping[str, float], data: np.ndarray
    ) -> ControllerState:
        """The state at `now`, given checked measurements and each input's present value."""
        if state.time is not None and now < state.time and not state.covers(now):
            # Nothing is known of a time before the last plan, so it starts as a new planner would.
            state = replace(state, time=None, values=initial_values(self._dae), changed={})
        values, changed, resets = dict(state.values), dict(state.changed), self._resets(state, now)
        if state.time is None:
            changed = {v.name: now - v.timing.since for v in self._dae.variables if v.timing.since < math.inf} | changed
        for j, names in self._told_by.items():
            variable = self._dae.variables[j]
            name, told = variable.name, next((n for n in names if n in measured), None)
            if (since := resets.get(variable.resets)) is not None:
                values[name] = 0.0
            if told is None or variable.kind == "switch":
                self._follow(state if since is None else replace(state, time=since), j, now, values, changed)
            if variable.kind == "switch":
                position = _switch_position(name, told, measured)
                if position is not None and position != values.get(name):
                    # A unit that ignored the plan has not changed at all.
                    unmoved = position == state.values.get(name) or state.time is None
                    values[name], changed[name] = position, state.changed.get(name, -math.inf) if unmoved else now
            elif variable.kind == "peak":
                values |= self._measured_peak(variable, measured, values, data)
            elif told is not None:
                values[name] = measured[told] if told == name else self._invert(j, told, measured[told], values, data)
        return replace(state, time=now, values=self._possible(values, data, measured), changed=changed)

    def _resets(self, state: ControllerState, now: float) -> dict[str | None, float]:
        """For each gate that has reset anything since the state's time, when it last did."""
        gates = {v.resets for v in self._dae.variables if v.resets}
        if not gates or state.time is None or state.clock is None or now <= state.time:
            return {}
        profiles, found = {**state.assumed, **self._dae.made(state.clock, state.time, now)}, dict[str | None, float]()
        for gate in gates:
            source = self._dae.input(self._dae.input(gate).follows or gate)
            times = falls(on_clock(profiles.get(source.name, source.profile), state.clock))
            if (passed := times[(times > state.time + _SAME) & (times <= now + _SAME)]).size:
                found[gate] = min(float(passed[-1]), now)
        return found

    def _measured_peak(
        self, peak: Variable, measured: Mapping[str, float], values: Mapping[str, float], data: np.ndarray
    ) -> dict[str, float]:
        """A peak as the meter reports it, or else raised to the present reading; nothing if neither is measured."""
        name = peak.name
        paid = measured.get(f"{name}_paid", measured.get(name))
        watched = self._dae.position.get(peak.watches or "")
        # Only a peak of the power itself shows in a reading of that.
        plain = watched is not None and self._dae.variables[watched].kind == "control"
        seen = measured.get(peak.watches or "", _own_power(name, measured) if plain else None)
        if paid is not None:
            return {name: paid}
        if seen is None:
            return {}
        return {name: max(values.get(name, data[list(self._inputs).index(f"{name}_paid")]), seen)}

    def _follow(
        self, state: ControllerState, j: int, now: float, values: dict[str, float], changed: dict[str, float]
    ) -> None:
        variable, name = self._dae.variables[j], self._dae.variables[j].name
        if (
            state.plan is None
            or state.clock is None
            or state.time is None
            or now == state.time
            or not state.plans(name)
        ):
            return
        if variable.kind not in ("switch", "peak"):
            start = state.planned(name, state.time)
            values[name] = values.get(name, start) + state.planned(name, now, "left") - start
            return
        if now < state.time:
            return
        path = on_clock(state.plan[variable.watches or name], state.clock)
        edges = np.r_[state.time, knots_between(path, state.time + 1e-9, now - 1e-9), now]
        passed = sample_pieces(path, edges, np.linspace(0, 1, 4 * path.degree + 1))
        if variable.kind == "peak":
            values[name] = max(values.get(name, 0.0), float(passed.max()))
            return
        for time, position in zip(edges, np.round(passed[:, 0]), strict=False):
            if position != values.get(name):
                values[name], changed[name] = float(position), float(time)

    def point(self, values: Mapping[str, float], data: np.ndarray) -> np.ndarray:
        known = [values.get(v.name, 0.0) for v in self._dae.variables]
        return np.array(known + [0.0] * len(known) + data.tolist())

    def _invert(self, j: int, quantity: str, value: float, values: Mapping[str, float], data: np.ndarray) -> float:
        points = np.array([self.point(values, data)] * 2)
        points[:, j] = 0.0, self._scale[j]
        low, high = self._quantities(points)[:, self._order[quantity]]
        return float((value - low) / (high - low) * self._scale[j])

    def beyond(self, values: Mapping[str, float], data: np.ndarray) -> dict[int, tuple[str, float]]:
        """The limits that known values pass: for each, the variable and how far it must move to keep the limit."""
        gaps = self._gaps(self.point(values, data)).tolist()
        found = {
            k: (self._dae.variables[j], -gaps[k] / factor, j) for k, (j, factor) in self._boxes.items() if gaps[k] > 0
        }
        return {k: (v.name, move) for k, (v, move, _) in found.items() if v.name in values}

    def _possible(self, values: dict[str, float], data: np.ndarray, measured: Mapping[str, float]) -> dict[str, float]:
        """Noise may put a reading a little beyond what is physically possible; far beyond, it is a mistake."""
        for k, (name, move) in self.beyond(values, data).items():
            limit, j = self._dae.limits[k], self._dae.position[name]
            told = next((n for n in self._told_by[j] if n in measured), None)
            if (
                limit.physical
                and told
                and self._dae.variables[j].kind == "state"
                and abs(move) > _IMPOSSIBLE * self._scale[j]
            ):
                unit = self._dae.units[told]
                hint = "Give it as a fraction of one." if unit == "fraction" else "Check its unit."
                raise DataError(f"The measurement {told} is {show(measured[told], unit)}, which is impossible. {hint}")
            if limit.physical or abs(move) < _ROUNDING * max(self._scale[j], abs(values[name])):
                values[name] += move
                return self._possible(values, data, {}) if abs(move) > _ROUNDING * self._scale[j] else values
        return self._filled(values, data) if self._brims else values

    def _filled(self, values: dict[str, float], data: np.ndarray) -> dict[str, float]:
        """A need that is met but for rounding is met. A device with a least power could not make up the rest."""
        gaps = self._gaps(self.point(values, data))
        for k, (j, factor) in self._brims.items():
            if (name := self._dae.variables[j].name) in values and abs(gaps[k] / factor) < _ROUNDING * self._scale[j]:
                values[name] -= gaps[k] / factor
        return values


def _own_power(name: str, measured: Mapping[str, float]) -> float | None:
    return measured.get(f"{name.rpartition('.')[0]}.power")


def _switch_position(name: str, told: str | None, measured: Mapping[str, float]) -> float | None:
    """A switch as the reading `told` has it, or else as its unit's power shows; None if neither is measured."""
    if told:
        return float(measured[told] > 0.5)
    power = _own_power(name, measured)
    return None if power is None else float(power > 0)
