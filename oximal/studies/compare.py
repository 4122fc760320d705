"""One table for any set of runs and plans."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from oximal.circuits.arguments import number
from oximal.circuits.components.ageing import BatteryLife
from oximal.errors import ModelError, suggest
from oximal.records.record import Record, details
from oximal.records.summary import WEAR
from oximal.studies.ageing import equivalent_cycles

_COLUMNS = (
    *("cost", "adjusted_cost", "fuel", "adjusted_fuel", "degradation_cost", "efficiency"),
    *("soc_swing", "equivalent_cycles", "capacity_fade", "voltage_deviation"),
    *("imported", "exported", "curtailed", "losses", "unserved", "self_sufficiency"),
)


def compare(
    results: Mapping[str, Record],
    *,
    energy_value: float = 0.0,
    baseline: str | None = None,
    best: str | None = None,
    nominal: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """A row for each named run or plan, in SI. A plan on the actual data is the row for perfect foresight.

    A column that applies to no result is left out. Besides the cost and the totals of `summary()`:

    - `fuel`: kilograms, from every quantity named `fuel`. `adjusted_fuel` adds what it would take to put back the
      energy that storage has lost by the end, at the result's own mean consumption.
    - `degradation_cost`: the costs named `degradation` or `wear`.
    - `efficiency`: the energy delivered by the components that have a `fuel_power`, over the integral of that.
    - `soc_swing` (highest less lowest charge), `equivalent_cycles` and `capacity_fade` (as in `ageing`): means over
      all storage, weighted by capacity.
    - `voltage_deviation`: the furthest that a bus strays from its nominal voltage, as a share of it.

    Args:
        energy_value: money a joule. `adjusted_cost` adds this for the energy that storage has lost by the end,
            so that a controller gains nothing by emptying it.
        baseline, best: two of the names. With both, `saving_share` is 0 at the first and 1 at the second.
        nominal: volts for named buses; by default the voltage that each starts from.
    """
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Record) for r in results.values()):
        raise ModelError("compare needs a dict of runs or plans by name, such as {'rule': run, 'foresight': plan}.")
    value = number("energy_value", energy_value)
    for name in (baseline, best):
        if name is not None and name not in results:
            raise ModelError(f"There is no result named {name!r}. {suggest(name, results)}")
    if (baseline is None) != (best is None):
        raise ModelError("A share of the saving needs both baseline= and best=.")
    if not isinstance(nominal, Mapping | None):
        raise ModelError(f"nominal is {nominal!r}. Give volts by bus, such as {{'bus': 800}}.")
    buses = {bus for result in results.values() for bus in _having(result, "voltage", "bus")}
    for bus, volts in (nominal or {}).items():
        if bus not in buses:
            raise ModelError(f"nominal names {bus!r}, which is not a bus. {suggest(bus, buses)}")
        number(f"The nominal voltage of {bus}", volts, above=0)

    table = pd.DataFrame([_row(result, value, nominal or {}) for result in results.values()], index=list(results))
    if not (table["voltage_deviation"] > 1e-12).any():
        del table["voltage_deviation"]
    table = table[[name for name in _COLUMNS if name in table]]
    if baseline is not None:
        saving = table["adjusted_cost"][baseline] - table["adjusted_cost"]
        table.insert(2, "saving_share", saving / saving[best])
    return table


def _having(result: Record, quantity: str, role: str | None = None) -> list[str]:
    return [
        name
        for name, own in details(result).outline.roles.items()
        if f"{name}.{quantity}" in result and role in (None, own)
    ]


def _row(result: Record, energy_value: float, nominal: Mapping[str, float]) -> dict[str, float]:
    stores = [name for name in _having(result, "soc") if f"{name}.energy" in result]
    drawn = sum(result[f"{name}.energy"](result.start) - result[f"{name}.energy"](result.end) for name in stores)
    row = {"cost": result.cost, "adjusted_cost": result.cost + energy_value * drawn}
    if worn := [cost for name, cost in result.costs.items() if name.endswith(WEAR)]:
        row["degradation_cost"] = sum(worn)
    totals = ["losses", "unserved"]
    totals += ["imported", "exported", "self_sufficiency"] if _having(result, "imported") else []
    totals += ["curtailed"] if _having(result, "available", "source") else []
    summary = result.summary()
    row |= {name: getattr(summary, name) for name in totals}
    return row | _fuel(result, drawn) | _cycling(result, stores) | {"voltage_deviation": _deviation(result, nominal)}


def _fuel(result: Record, drawn: float) -> dict[str, float]:
    def total(quantity: str, names: list[str]) -> float:
        return sum(result[f"{name}.{quantity}"].integral() for name in names if f"{name}.{quantity}" in result)

    row: dict[str, float] = {}
    if names := _having(result, "fuel"):
        fuel, delivered = total("fuel", names), total("power", names)
        row |= {"fuel": fuel, "adjusted_fuel": fuel * (1 + drawn / delivered) if delivered > 0 else math.nan}
    if names := _having(result, "fuel_power"):
        burnt = total("fuel_power", names)
        row["efficiency"] = total("power", names) / burnt if burnt > 0 else math.nan
    return row


def _cycling(result: Record, stores: list[str]) -> dict[str, float]:
    figures, weights = [], []
    for name in stores:
        if f"{name}.capacity" in result and (capacity := result[f"{name}.capacity"].max()) > 0:
            soc, cycles = result[f"{name}.soc"], equivalent_cycles(result, name)
            figures.append((soc.max() - soc.min(), cycles, BatteryLife().fade(cycles)))
            weights.append(capacity)
    if not figures:
        return {}
    means = np.average(figures, axis=0, weights=weights).tolist()
    return dict(zip(("soc_swing", "equivalent_cycles", "capacity_fade"), means, strict=True))


def _deviation(result: Record, nominal: Mapping[str, float]) -> float:
    worst = 0.0
    for bus in _having(result, "voltage", "bus"):
        voltage = result[f"{bus}.voltage"]
        if centre := nominal.get(bus, voltage(result.start)):
            worst = max(worst, voltage.max() / centre - 1, 1 - voltage.min() / centre)
    return worst
