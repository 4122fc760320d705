"""Ramp limits, shared by the components that have one."""

from __future__ import annotations

from typing import Any

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr


def ramp_details(name: str, ramp: float | None, initial_power: float | None) -> dict[str, Any]:
    """Keywords for a power's control. Without a ramp limit it may jump at once, so its initial value is moot."""
    initial = None if initial_power is None else number(f"{name}.initial_power", initial_power)
    if not given(ramp):
        return {}
    number(f"{name}.ramp", ramp, least=0)
    return {"continuous": True, "initial": initial}


def limit_ramp(m: Model, power: Expr, ramp: float | None) -> None:
    """−ramp ≤ power′ ≤ ramp, in W/s."""
    if given(ramp):
        limit = m.input("ramp", ramp, "W/s", "limit", least=0)
        m.limit("ramp", m.slope(power), min=-limit, max=limit, unit="W/s")
