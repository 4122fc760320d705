"""An element repeated over a mesh and over scenarios: the structure, which is built once for many solves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oximal.circuits.dae.system import Exclusive
from oximal.collocation.bounds import CoefficientBounds
from oximal.collocation.element import Element, Row
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nlp import Block, Nlp
from oximal.collocation.nodes import check_size
from oximal.discretization import Mesh, SplineSpace
from oximal.solving.backends.ipopt import Ipopt


@dataclass(frozen=True)
class Pair:
    """Two exclusive variables. They are `two_way` if they are the two directions of one flow."""

    slots: tuple[np.ndarray, np.ndarray]
    places: tuple[np.ndarray, np.ndarray]
    scales: np.ndarray
    levels: np.ndarray
    second_is_state: bool
    two_way: bool


class Layout(NamedTuple):
    """What fixes a program's sparsity besides its element. Scenarios have the first `shared` elements in common."""

    breaks: bytes
    jumps: bytes
    scenarios: int
    shared: int


def jump_rows(element: Element, data: MeshData) -> np.ndarray:
    """For each row that applies where its data jumps, the elements where it does. The start always counts."""
    rows = [row for row in element.parts["always"].rows if row.applies == "jump"]
    table = np.array([data.jumps[list(row.inputs)].any(axis=0) for row in rows], dtype=bool)
    table = table.reshape(-1, len(data.nodes) - 1)
    table[:, 0] = True
    return table


class NlpStructure:
    """The nonlinear program for an element and a layout.

    Attributes:
        index: (scenarios, elements, the element's unknowns), as positions in the program's unknowns.
        own: (elements, the element's unknowns), whether each is a Bernstein point of that very element.
        masks: for each part of the element, (scenarios, its copies, its rows), whether each row counts.
        exclusive: which unknowns belong to controls in one of the exclusive `pairs`.
    """

    def __init__(self, element: Element, mesh: Mesh, jumps: np.ndarray, scenarios: int, shared: int) -> None:
        self.element = element
        count = sum(map(len, element.slots))
        check_size(len(mesh) * scenarios, count)
        index, self.own = np.empty((len(mesh), count), np.int64), np.ones((len(mesh), count), bool)
        spaces = {space: SplineSpace(mesh, *space) for space in set(element.spaces)}
        size = 0
        for variable, slots, key in zip(element.dae.variables, element.slots, element.spaces, strict=True):
            once, space = variable.kind in ("constant", "peak"), spaces[key]
            index[:, slots] = size if once else size + space.index
            self.own[:, slots] = space._own()
            size += 1 if once else space.size

        # What the shared elements use belongs to all scenarios, except a peak, which each reaches by itself.
        common = np.zeros(size, dtype=bool)
        common[index[:shared]] = True
        peaks = [slots[0] for v, slots in zip(element.dae.variables, element.slots, strict=True) if v.kind == "peak"]
        common[index[0, peaks]] = False
        rank, apart = np.cumsum(~common) - 1, int((~common).sum())
        copies = [np.where(common, np.arange(size), size + s * apart + rank) for s in range(scenarios - 1)]
        self.index = np.stack([index, *(copy[index] for copy in copies)])
        self.size = size + (scenarios - 1) * apart

        self.pairs, self.exclusive = [self._pair(pair) for pair in element.dae.exclusives], np.zeros(self.size, bool)
        for pair in self.pairs:
            self.exclusive[np.concatenate(pair.places[: 2 - pair.second_is_state], axis=2)] = True
        self.boxes = CoefficientBounds(element, self.index, self.own, self.size)
        self.masks, blocks, signs = {}, [], []
        for when, part in element.parts.items():
            elements = {"always": slice(None), "start": slice(1), "end": slice(-1, None)}[when]
            mask = np.tile(_applies(part.rows, mesh, jumps)[elements], (scenarios, 1, 1))
            if when != "end":
                personal = np.isin(
                    np.arange(mask.shape[2]), part.kernel.jacobian_at[0, np.isin(part.kernel.jacobian_at[1], peaks)]
                )
                mask[1:, :shared] &= personal
            self.masks[when] = mask
            used = self.index[:, elements].reshape(-1, count)
            blocks.append(Block(part.kernel, used, mask.reshape(len(used), -1)))
            signs.append(np.broadcast_to([row.sign for row in part.rows], mask.shape)[mask])
        self.nlp = Nlp(self.size, blocks)
        sign = np.concatenate(signs)
        self.row_bounds = np.where(sign > 0, -np.inf, 0.0), np.where(sign < 0, np.inf, 0.0)
        spanning = any(v.kind in ("constant", "peak") for v in element.dae.variables)
        self.ipopt = Ipopt(self.nlp, *self.row_bounds, wide=count > 50 and not spanning)

    def _pair(self, pair: Exclusive) -> Pair:
        element, dae = self.element, self.element.dae
        j, k = dae.position[pair.first], dae.position[pair.second]
        slots, scales = (element.slots[j], element.slots[k]), element.scale[[j, k]]
        levels = np.array([pair.first_level, pair.second_level]) / scales
        own = pair.first.rpartition(".")[0] == pair.second.rpartition(".")[0]
        two_way = own and not levels.any() and element.spaces[j] == element.spaces[k]
        places = self.index[..., slots[0]], self.index[..., slots[1]]
        return Pair(slots, places, scales, levels, dae.variables[k].kind == "state", two_way)

    def spread(self, multipliers: np.ndarray) -> dict[str, np.ndarray]:
        """The rows' multipliers in the shape of `masks`, zero where a row does not count."""
        tables, start = {}, 0
        for when, mask in self.masks.items():
            tables[when] = np.zeros(mask.shape)
            tables[when][mask] = multipliers[start : (start := start + int(mask.sum()))]
        return tables


def _applies(rows: list[Row], mesh: Mesh, jumps: np.ndarray) -> np.ndarray:
    where, at_jumps = {"always": True, "first": mesh.breaks[:-1], "last": mesh.breaks[1:]}, iter(jumps)
    mask = np.empty((len(mesh), len(rows)), dtype=bool)
    for k, row in enumerate(rows):
        mask[:, k] = next(at_jumps) if row.applies == "jump" else where[row.applies]
    return mask
