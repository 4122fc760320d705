"""Small named checks of a grid, made before any solve."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from oximal.circuits.dae.component import ROLES, Component
from oximal.circuits.dae.system import Dae
from oximal.errors import ModelError, OximalWarning, suggest
from oximal.profiles.profile import Profile
from oximal.units import show


def check_components(components: Sequence[object]) -> None:
    if not components:
        raise ModelError("A Microgrid needs components. Start with a bus: Parallel('home', voltage=380).")
    for component in components:
        if not isinstance(component, Component):
            raise ModelError(f"A Microgrid takes components, but got a {type(component).__name__}. Remove it.")
        if component.role not in ROLES:
            raise ModelError(f"{component.name} has the role {component.role!r}. {suggest(component.role, ROLES)}")


def check_unique_names(components: Sequence[Component]) -> None:
    twice = [name for name, count in Counter(c.name for c in components).items() if count > 1]
    if twice:
        raise ModelError(f"More than one component is named {', '.join(map(repr, twice))}. Give each its own name.")


def check_connected(dae: Dae) -> None:
    used = {bus for _, bus in dae.links}
    alone = [name for name, role in dae.roles.items() if role == "bus" and name not in used]
    if alone:
        raise ModelError(f"Nothing is wired to the bus {', '.join(map(repr, alone))}. Connect it or remove it.")


def check_ranges(dae: Dae) -> None:
    """Every x_min stays at or below its x_max."""
    profiles = {i.name: i for i in dae.inputs}
    for name, low in profiles.items():
        high = profiles.get(name.removesuffix("_min") + "_max") if name.endswith("_min") else None
        # A switchable unit may simply stay off while its range is empty.
        if high is None or (name.rpartition(".")[0] + ".on" in dae.position and high.profile.clock):
            continue
        gap = high.profile - low.profile
        if gap.min() < -1e-12 * abs(high.profile.max()):
            piece = np.nanargmin(gap.values) // (gap.degree + 1)
            when = f" at {gap.clock.show(gap.knots[piece])}" if gap.clock else ""
            raise ModelError(f"{name} exceeds {high.name} by {show(-gap.min(), low.unit)}{when}. Correct one of them.")


def warn_of_capacity_slips(dae: Dae) -> None:
    for name, value in dae.quantities.items():
        if name.endswith(".capacity") and value.is_constant() and float(value) < 3600:
            _warn(
                f"{name} is {float(value):g} J, under one watt-hour. If you mean kWh, write {float(value):g} * ox.kWh."
            )


def warn_of_unit_slips(dae: Dae, profiles: Mapping[str, Profile]) -> None:
    """Prices that look like money a kWh, and powers that look like kilowatts."""
    sizes = {name: float(np.nanmax(np.abs(p.values))) for name, p in profiles.items()}
    largest = max((sizes.get(i.name, 0) for i in dae.inputs if i.unit == "W" and i.kind == "flow"), default=0)
    for given in dae.inputs:
        size = sizes.get(given.name, 0)
        if given.unit == "/J" and size > 1e-3:
            _warn(f"{given.name} reaches {size:g} a joule. If that is a price per kWh, divide it by ox.kWh.")
        if given.unit == "W" and given.name.endswith("_max") and 0 < size < min(100, largest / 100):
            _warn(f"{given.name} is {size:g} W in a grid of {show(largest, 'W')}. If you mean kW, multiply by ox.kW.")


def _warn(message: str) -> None:
    warnings.warn(message, OximalWarning, stacklevel=4)
