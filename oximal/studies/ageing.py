"""How much a plan or a run ages its batteries and generators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from oximal.circuits.components.ageing import BatteryLife, WindingLife, law_for, rating_for
from oximal.errors import ModelError, suggest
from oximal.profiles import nodal
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import dense_values
from oximal.records.record import Record, details

# A smaller swing of the charge is rounding, which the square root in the fade law would magnify.
_NOISE = 1e-9


def ageing(result: Record, name: str, law: BatteryLife | WindingLife | None = None) -> pd.Series:
    """What a plan or run does to the component `name`, new at its start, under a law or the default one.

    For a battery: `throughput` (J through its terminals, both ways), with the `life_used` and `capacity_loss` of the
    throughput law; and the rainflow `equivalent_cycles`, with the `capacity_fade` of the SEI law.
    For a generator: `life_used`. Life, loss and fade are fractions of one.
    """
    if not isinstance(result, Record):
        raise ModelError(f"ageing needs a plan or a run, not a {type(result).__name__}.")
    roles = details(result).outline.roles
    if not isinstance(name, str) or name not in roles:
        raise ModelError(f"There is no component {name!r}. {suggest(name, roles)}")
    chosen, power = law_for(name, roles[name], law), result[f"{name}.power"]
    if isinstance(chosen, WindingLife):
        limit = result[f"{name}.power_max"].max() if f"{name}.power_max" in result else None
        rating = rating_for(name, chosen, limit)
        return pd.Series({"life_used": _integral(power, lambda p: chosen.rate(p, rating))}, name=name)
    capacity = result[f"{name}.capacity"].max()
    used = _integral(power, lambda p: chosen.rate(np.abs(p), capacity)) if capacity > 0 else 0.0
    cycles = equivalent_cycles(result, name, chosen)
    figures = {"throughput": _integral(power, np.abs), "life_used": used, "capacity_loss": chosen.loss(used)}
    return pd.Series(figures | {"equivalent_cycles": cycles, "capacity_fade": chosen.fade(cycles)}, name=name)


def equivalent_cycles(result: Record, name: str, law: BatteryLife | None = None) -> float:
    """The full cycles about half charge that age the storage `name` as much as its rainflow cycles do."""
    depth, mean, count = rainflow_cycles(result[f"{name}.soc"]).T
    return float(count @ (law or BatteryLife()).weight(depth, mean))


def rainflow_cycles(level: Profile) -> np.ndarray:
    """A row of (range, mean, count) for each cycle or half cycle, counted as in ASTM E1049."""
    import rainflow

    # The package walks through its points in Python, so it gets only the turning points.
    points = dense_values(level).ravel()
    points = points[np.r_[True, np.diff(points) != 0]]
    turns = points[np.flatnonzero(np.diff(np.sign(np.diff(points)))) + 1]
    # It finds nothing in just two points, so the last is given twice.
    found = rainflow.extract_cycles([points[0], *turns, points[-1], points[-1]])
    return np.array([cycle[:3] for cycle in found if cycle[0] > _NOISE]).reshape(-1, 3)


def _integral(profile: Profile, function: Callable[[np.ndarray], np.ndarray]) -> float:
    """∫ function(profile) dt, with enough Gauss points for a kink where a power changes sign."""
    x, weights = np.polynomial.legendre.leggauss(48 if profile.degree else 1)
    values = profile.values @ nodal.basis(profile.degree, (x + 1) / 2).T
    return float(np.diff(profile.knots) @ function(values) @ weights / 2)
