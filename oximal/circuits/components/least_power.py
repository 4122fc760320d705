"""A power that is zero or at least some level, as a charger's or a compressor's is."""

from __future__ import annotations

from typing import Any

import numpy as np

from oximal.circuits.arguments import number
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.errors import ModelError
from oximal.units import show


def least_power(label: str, value: float | None, most: float) -> float:
    """The checked level, or zero for none."""
    least = number(label, 0.0 if value is None else value, least=0)
    if least > most:
        raise ModelError(f"{label} is {show(least, 'W')}, above the most of {show(most, 'W')}. Lower it.")
    return least


def off_or_at_least(m: Model, switch: str, limit: str, power: Expr, least: float, most: Expr, **timing: Any) -> Expr:
    """A switch that is 1 while least ≤ power ≤ most, and 0 while the power is zero."""
    on = m.switch(switch, afresh=not any(timing.values()), **timing)
    m.limit(limit, power, min=least * on, unit="W", physical=True)
    m.limit(f"{switch} off", power, max=most * on, unit="W", physical=True, named=False)
    # So that a relaxation has it fully on wherever the power allows, and rounding has little left to do.
    m.prefer(switch, -0.2 * least * on / m.typical_power)
    return on


def finishing_nodes(nodes: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """More nodes, if no choice of these elements lasts from `shortest` to `longest` seconds.

    A spell shorter than any element may lie in each of them. A longer one can at least run up to the last node.
    """
    widths = np.diff(nodes)
    totals = np.concatenate([np.cumsum(order) for order in (widths, widths[::-1], np.sort(widths)[::-1])])
    if shortest <= 0 or ((totals >= shortest * (1 - 1e-9)) & (totals <= longest * (1 + 1e-9))).any():
        return np.empty(0)
    if longest < widths.max():
        return nodes[:-1][widths > longest] + (shortest + longest) / 2
    return np.array([nodes[-1] - shortest])
