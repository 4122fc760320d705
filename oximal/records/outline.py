"""The grid as a record remembers it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oximal.circuits.dae.symbolic import dependencies, stack
from oximal.circuits.dae.system import Dae
from oximal.records.table import Table


@dataclass(frozen=True)
class Outline:
    """Each component's role, the wiring, and the quantities that are levels.

    A level, such as a charge, is shown at a row's stamp; anything else as its mean over the row.
    """

    roles: Mapping[str, str]
    links: tuple[tuple[str, str], ...]
    levels: frozenset[str]


def outline(dae: Dae) -> Outline:
    uses = dependencies(stack(list(dae.quantities.values())), dae.point)
    stored = np.zeros(uses.shape[1], dtype=bool)
    stored[: len(dae.variables)] = [v.kind in ("state", "constant", "peak") for v in dae.variables]
    levels = (uses & stored).any(axis=1) & ~(uses & ~stored).any(axis=1)
    names = (
        name for name, level in zip(dae.quantities, levels, strict=True) if level and dae.units[name] not in ("W", "A")
    )
    return Outline(Table.of(dae.roles), dae.links, frozenset(names))
