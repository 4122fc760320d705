"""The inputs as a mesh holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from oximal.circuits.dae.instants import before_the_first, flags_for, followed
from oximal.circuits.dae.system import Input
from oximal.collocation.projection import project
from oximal.problems.request import SolveRequest
from oximal.profiles import nodal
from oximal.profiles.calendar import falls
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import value_at
from oximal.profiles.spans import rounding

# A change across a node below this share of an input's size is rounding.
_NOISE = 1e-10


@dataclass(frozen=True)
class MeshData:
    """Each input's values at the Lobatto points of each element, for each scenario: (scenarios, elements, points).

    `sizes` are their greatest magnitudes, and `averaged` names those that were finer than the mesh.
    They are `approximate` in a model that only serves to make discrete choices.
    """

    nodes: np.ndarray
    values: tuple[np.ndarray, ...]
    sizes: np.ndarray
    averaged: tuple[str, ...]
    approximate: bool = False

    @classmethod
    def on(cls, nodes: np.ndarray, inputs: Sequence[Input], request: SolveRequest, shared: int = 0) -> MeshData:
        """On the first `shared` elements the scenarios have not yet parted, and all get their weighted mean."""
        scenarios = request.scenarios
        if request.averaged:
            scenarios = [{**own, **fixed} for own, fixed in zip(scenarios, request.averaged, strict=True)]
        tables, averaged, first, last = [], [], nodes.item(0), nodes.item(-1)
        for given in inputs:
            own = [_on_elements(followed(given, s, first, last), given, nodes, request) for s in scenarios]
            points = max(part.shape[1] for part, _ in own)
            tables.append(table := np.array([nodal.elevate(part, points - 1) for part, _ in own]))
            if shared and given.kind != "instant":
                table[:, :shared] = np.tensordot(request.chances, table[:, :shared], 1)
            if any(lost for _, lost in own):
                averaged.append(given.name)
            if given.kind == "first":
                table[..., 0] = before_the_first(tables[[i.name for i in inputs].index(given.gate or "")][..., 0])
        starts = [0, *accumulate(table.size for table in tables[:-1])]
        sizes = np.maximum.reduceat(np.abs(np.concatenate(tables, axis=None)), starts) if tables else np.empty(0)
        return cls(nodes, tuple(tables), sizes, tuple(request.averaged[0] if request.averaged else averaged))

    def coarse(self, inputs: Sequence[Input], degree: int) -> MeshData:
        """Each input as its mean on each element, or for degree 1 as the line between its values at the ends."""
        values = tuple(
            table @ nodal.mean_weights(own)[:, None] if degree == 0 or own == 0 else table[..., [0, -1]]
            for table, own in zip(self.values, self.degrees, strict=True)
        )
        lost = [i.name for i, own in zip(inputs, self.degrees, strict=True) if own > degree or i.name in self.averaged]
        return MeshData(self.nodes, values, self.sizes, tuple(lost), approximate=True)

    @cached_property
    def degrees(self) -> tuple[int, ...]:
        return tuple(table.shape[2] - 1 for table in self.values)

    @cached_property
    def jumps(self) -> np.ndarray:
        """For each input, the elements at whose start it jumps."""
        jumps = np.zeros((len(self.values), len(self.nodes) - 1), dtype=bool)
        for k, table in enumerate(self.values):
            jumps[k, 1:] = (np.abs(table[:, 1:, 0] - table[:, :-1, -1]) > _NOISE * self.sizes[k]).any(axis=0)
        return jumps

    @cached_property
    def kinks(self) -> np.ndarray:
        """The elements at whose start any input's slope jumps."""
        widths, kinks = np.diff(self.nodes), np.zeros(len(self.nodes) - 1, dtype=bool)
        for table, degree, size in zip(self.values, self.degrees, self.sizes, strict=True):
            if degree:
                slopes = table @ nodal.derivative(degree)[[0, -1]].T / widths[:, None]
                bend = np.abs(slopes[:, 1:, 0] - slopes[:, :-1, 1]) * np.minimum(widths[1:], widths[:-1])
                kinks[1:] |= (bend > 10 * _NOISE * size).any(axis=0)
        return kinks

    def note(self) -> list[str]:
        if not self.averaged:
            return []
        which = "For lack of time, curved data" if self.approximate else "Data finer than the step"
        return [f"{which} is averaged so that each element keeps its energy: {', '.join(self.averaged)}."]


def with_averages_fixed(inputs: Sequence[Input], request: SolveRequest, nodes: np.ndarray) -> SolveRequest:
    """The request with any data that these nodes average fixed as they hold it."""
    if request.averaged or not (data := MeshData.on(nodes, inputs, request)).averaged:
        return request
    tables = {i.name: table for i, table in zip(inputs, data.values, strict=True) if i.name in data.averaged}
    averaged = [
        {name: Profile(nodes.copy(), table[s].copy(), request.clock) for name, table in tables.items()}
        for s in range(len(request.scenarios))
    ]
    return replace(request, averaged=averaged)


def _on_elements(profile: Profile, given: Input, nodes: np.ndarray, request: SolveRequest) -> tuple[np.ndarray, bool]:
    if given.kind == "instant":
        return _instants(profile, nodes, request)[:, None], False
    if given.kind == "length":
        return np.diff(nodes)[:, None], False
    if given.kind in ("start", "end"):
        value = value_at(profile, nodes[0]) if given.kind == "start" else value_at(profile, nodes[-1], "left")
        return np.full((len(nodes) - 1, 1), value), False
    return project(profile, nodes)


def _instants(profile: Profile, nodes: np.ndarray, request: SolveRequest) -> np.ndarray:
    """A replan can do nothing about its very start, and a free end is not where the mesh has it."""
    times, slack = falls(profile), rounding(nodes[0], nodes[-1])
    marked = times.searchsorted(nodes - slack) < times.searchsorted(nodes + slack, "right")
    marked[0] &= not request.live
    marked[-1] &= request.tail == np.inf
    return flags_for(marked)
