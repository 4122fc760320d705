"""A site with other values, or without a device."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.errors import ModelError
from oximal.problems.constraints import Constraint
from oximal.problems.objectives import Objective
from oximal.problems.removal import without
from oximal.profiles.clock import is_number

# A device with none of one of these is not there.
_SIZES = ("capacity", "rating", "power_max")


@dataclass(frozen=True)
class Site:
    grid: Microgrid
    objective: Objective
    constraints: Sequence[Constraint]

    def changed(self, values: Mapping[str, Any]) -> Site:
        """The site with these values, by names such as "battery.capacity"."""
        changes: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            device, _, key = name.rpartition(".")
            changes.setdefault(device, {})[key] = value
        roles = dae_of(self.grid).roles
        gone = [device for device, own in changes.items() if roles[device] not in ("bus", "branch") and _is_absent(own)]
        grid = self.grid
        for device in changes.keys() - gone:
            grid = grid.replace(device, **changes[device])
        if not gone:
            return dataclasses.replace(self, grid=grid)
        rest = Microgrid((component for component in grid if component.name not in gone), currency=grid.currency)
        return Site(rest, *without(gone, rest, self.objective, self.constraints))

    def own(self, by_input: Mapping[str, Any] | None, whole: Collection[str]) -> dict[str, Any]:
        """Settings by input, less those of the devices of the `whole` site that this one lacks."""
        gone = set(whole) - set(dae_of(self.grid).roles)
        return {name: value for name, value in (by_input or {}).items() if name.rpartition(".")[0] not in gone}


def _is_absent(changes: Mapping[str, Any]) -> bool:
    return any(key in _SIZES and is_number(value) and value == 0 for key, value in changes.items())


def check_varied(grid: Microgrid, vary: object) -> None:
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError(f"vary is {vary!r}. Give values by name, as in {{'battery.capacity': [0, 5 * ox.kWh]}}.")
    for name in vary:
        device, _, key = str(name).rpartition(".")
        if not device:
            raise ModelError(f"vary names {name!r}. Name a component and its argument, as in 'battery.capacity'.")
        grid.replace(device, **{key: getattr(grid[device], key, None)})
