"""The grid as a record remembers it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from oximal.circuits.dae.symbolic import depends, stack
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.profiles.profile import Profile
from oximal.records.table import Table


@dataclass(frozen=True)
class Outline:
    """Each component's role, the wiring, and the quantities that are levels.

    A level, such as a charge, is shown at a row's stamp; anything else as its mean over the row.

    Attributes:
        steered: the components that take a set-point.
        chosen: the sizes and other constants that a plan chooses.
        sources: for each input that was read from files, their names.
    """

    roles: Mapping[str, str]
    links: tuple[tuple[str, str], ...]
    levels: frozenset[str]
    steered: tuple[str, ...] = ()
    chosen: tuple[str, ...] = ()
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    currency: str = ""


def outline(grid: Microgrid, actual: Mapping[str, Profile] | None = None) -> Outline:
    """`actual` has the profiles that were used in place of the grid's own."""
    dae = dae_of(grid)
    column, stored = stack(list(dae.quantities.values())), np.zeros(dae.point.numel(), dtype=bool)
    stored[: len(dae.variables)] = [v.kind in ("state", "constant", "peak") for v in dae.variables]
    on_stored, on_others = (depends(column, dae.point[np.flatnonzero(kind).tolist()]) for kind in (stored, ~stored))
    levels = on_stored & ~on_others
    names = (
        name for name, level in zip(dae.quantities, levels, strict=True) if level and dae.units[name] not in ("W", "A")
    )
    profiles = {given.name: given.profile for given in dae.inputs} | dict(actual or {})
    return Outline(
        Table.of(dae.roles),
        dae.links,
        frozenset(names),
        tuple(dict.fromkeys(name.rpartition(".")[0] for name in dae.setpoints)),
        tuple(variable.name for variable in dae.variables if variable.kind == "constant"),
        Table.of({name: tuple(dict.fromkeys(p.sources)) for name, p in profiles.items() if p.sources}),
        grid.currency,
    )
