"""An element repeated over a mesh and over scenarios: the structure, which is built once for many solves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oximal.circuits.dae.instants import RESETS, has
from oximal.circuits.dae.system import Exclusive
from oximal.collocation.element import Element
from oximal.collocation.limit_points import LimitPoints
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nlp import Block, Nlp
from oximal.collocation.nodes import check_size
from oximal.collocation.scheme import Row
from oximal.discretization import Mesh, SplineSpace
from oximal.discretization.spaces import Joint

_CONDITIONAL = ("jump", "at")


@dataclass(frozen=True)
class Pair:
    """Two exclusive variables.

    They are `opposed` if one of them must be zero and both are splines of one kind, and `two_way` if they are then
    also the two directions of one flow.
    """

    slots: tuple[np.ndarray, np.ndarray]
    places: tuple[np.ndarray, np.ndarray]
    scales: np.ndarray
    levels: np.ndarray
    second_is_state: bool
    opposed: bool
    two_way: bool


class Family(NamedTuple):
    """The variables that share a spline space.

    Attributes:
        space: on the mesh that the structure was built for.
        slots: (variables, Bernstein points), as positions among an element's unknowns.
        places: (scenarios, variables, the space's unknowns), as positions in the program's.
    """

    space: SplineSpace
    slots: np.ndarray
    places: np.ndarray


class Layout(NamedTuple):
    """What fixes a program's sparsity besides its element. Scenarios have the first `shared` elements in common."""

    breaks: bytes
    conditions: bytes
    scenarios: int
    shared: int


def conditional_rows(element: Element, data: MeshData, scenarios: int) -> dict[str, np.ndarray]:
    """For each part's rows that apply only at jumps or instants, where they do: (scenarios, elements, such rows).

    And for each peak that resets, by its name, the elements on which a new one begins.
    """
    dae = element.dae
    tables = {
        v.name: has(data.values[dae.input_position[v.resets]][0, :, 0], RESETS)
        for v in dae.variables
        if v.kind == "peak" and v.resets
    }
    for when, part in element.parts.items():
        rows = [row for row in part.rows if row.applies in _CONDITIONAL]
        tables[when] = table = np.zeros((scenarios, len(data.nodes) - 1, len(rows)), dtype=bool)
        for k, row in enumerate(rows):
            if row.applies == "at":
                table[..., k] = has(data.values[row.inputs[0]][..., 0], row.flag)
            else:
                table[..., k], table[:, 0, k] = data.jumps[list(row.inputs)].any(axis=0), True
    return tables


class NlpStructure:
    """The nonlinear program for an element and a layout.

    Attributes:
        index: (scenarios, elements, the element's unknowns), as positions in the program's unknowns.
        families: the same positions, by spline space.
        masks: for each part of the element, (scenarios, its copies, its rows), whether each row counts.
        exclusive: which unknowns belong to controls in one of the exclusive `pairs`.
    """

    def __init__(
        self, element: Element, mesh: Mesh, conditions: Mapping[str, np.ndarray], scenarios: int, shared: int
    ) -> None:
        self.element = element
        check_size(len(mesh) * scenarios, sum(map(len, element.slots)))
        spaces = {space: SplineSpace(mesh, *space) for space in element.spaces}
        peaks = [slots[0] for v, slots in zip(element.dae.variables, element.slots, strict=True) if v.kind == "peak"]
        self.index = _for_scenarios(_number_unknowns(element, spaces, conditions), scenarios, shared, peaks)
        self.size = int(self.index.max()) + 1
        self.families = [self._family(key, space) for key, space in spaces.items()]

        self.pairs, self.exclusive = [self._pair(pair) for pair in element.dae.exclusives], np.zeros(self.size, bool)
        for pair in self.pairs:
            self.exclusive[np.concatenate(pair.places[: 2 - pair.second_is_state], axis=2)] = True
        self.limit_points = LimitPoints(element, self.index.shape)
        self._assemble(mesh, conditions, shared, peaks)

    def _family(self, key: tuple[int, Joint], space: SplineSpace) -> Family:
        slots = np.array(
            [own for own, other in zip(self.element.slots, self.element.spaces, strict=True) if other == key]
        )
        places = np.empty((len(self.index), len(slots), space.size), np.int64)
        places[..., space.index] = self.index[..., slots].swapaxes(1, 2)
        return Family(space, slots, places)

    def _assemble(self, mesh: Mesh, conditions: Mapping[str, np.ndarray], shared: int, peaks: list[int]) -> None:
        """Lay each of the element's kernels over the mesh. On shared elements only the first scenario's rows count."""
        element, count = self.element, self.index.shape[2]
        self.masks, blocks, signs = {}, [], []
        for when, part in element.parts.items():
            elements = {"always": slice(None), "start": slice(1), "end": slice(-1, None)}[when]
            mask = _applies(part.rows, mesh, conditions[when])[:, elements]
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

    def _pair(self, pair: Exclusive) -> Pair:
        element, dae = self.element, self.element.dae
        (j, first_level), (k, second_level) = pair.sides(dae.position)
        slots, scales = (element.slots[j], element.slots[k]), element.scale[[j, k]]
        levels = np.array([first_level, second_level]) / scales
        opposed = not levels.any() and element.spaces[j] == element.spaces[k]
        places = self.index[..., slots[0]], self.index[..., slots[1]]
        return Pair(
            slots, places, scales, levels, dae.variables[k].kind == "state", opposed, opposed and pair.within_component
        )

    def spread(self, multipliers: np.ndarray) -> dict[str, np.ndarray]:
        """The rows' multipliers in the shape of `masks`, zero where a row does not count."""
        tables, start = {}, 0
        for when, mask in self.masks.items():
            tables[when] = np.zeros(mask.shape)
            tables[when][mask] = multipliers[start : (start := start + int(mask.sum()))]
        return tables


def _number_unknowns(
    element: Element, spaces: Mapping[tuple[int, Joint], SplineSpace], resets: Mapping[str, np.ndarray]
) -> np.ndarray:
    """One scenario's (elements, the element's unknowns). A size or a peak is one unknown, until it resets."""
    elements = len(next(iter(spaces.values())).mesh)
    index, size = np.empty((elements, sum(map(len, element.slots))), np.int64), 0
    for variable, slots, key in zip(element.dae.variables, element.slots, element.spaces, strict=True):
        once = variable.kind in ("constant", "peak")
        own = resets.get(variable.name, np.zeros(elements, bool)).cumsum()[:, None] if once else spaces[key].index
        index[:, slots] = size + own
        size += int(own[-1, 0]) + 1 if once else spaces[key].size
    return index


def _for_scenarios(index: np.ndarray, scenarios: int, shared: int, peaks: list[int]) -> np.ndarray:
    """What the shared elements use belongs to all scenarios, except a peak, which each reaches by itself."""
    size = int(index.max()) + 1
    common = np.zeros(size, dtype=bool)
    common[index[:shared]] = True
    common[index[:, peaks]] = False
    rank, apart = np.cumsum(~common) - 1, int((~common).sum())
    copies = [np.where(common, np.arange(size), size + s * apart + rank) for s in range(scenarios - 1)]
    return np.stack([index, *(copy[index] for copy in copies)])


def _applies(rows: list[Row], mesh: Mesh, conditions: np.ndarray) -> np.ndarray:
    where, each = (
        {"always": True, "first": mesh.breaks[:-1], "last": mesh.breaks[1:]},
        iter(conditions.transpose(2, 0, 1)),
    )
    mask = np.empty((*conditions.shape[:2], len(rows)), dtype=bool)
    for k, row in enumerate(rows):
        mask[..., k] = next(each) if row.applies in _CONDITIONAL else where[row.applies]
    return mask
