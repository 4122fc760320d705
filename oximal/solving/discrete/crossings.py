"""Where a two-way flow changes direction inside an element, which a choice for each element cannot follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oximal.discretization import bernstein
from oximal.solving.discrete.choices import IDLE, Choices

_TAU = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Flows:
    """A relaxed solution's net flows: for each two-way pair, scaled Bernstein points by scenario and element.

    On a mesh with nodes at their `crossings`, these flows are a plan, so their directions are a good choice.
    `rounds` counts how often such a choice has failed and been mended.
    """

    nodes: np.ndarray
    nets: dict[int, np.ndarray]
    crossings: np.ndarray
    rounds: int = 0

    @classmethod
    def of(cls, choices: Choices, x: np.ndarray) -> Flows:
        nodes, table = choices.instance.mesh.nodes, x[choices.index]
        nets = {
            k: table[..., pair.slots[0]] - table[..., pair.slots[1]] * pair.scales[1] / pair.scales[0]
            for k, pair in enumerate(choices.pairs)
            if pair.two_way
        }
        found = [_roots(nodes, net) for each in nets.values() for net in each if net.shape[1] > 1]
        return cls(nodes, nets, np.concatenate([np.empty(0), *found]))

    def guide(self, nodes: np.ndarray, first_off: np.ndarray) -> np.ndarray:
        """The choices `first_off` on a finer mesh, with each two-way pair's taken from these flows."""
        middles = (nodes[:-1] + nodes[1:]) / 2
        source = self.nodes[1:-1].searchsorted(middles)
        tau, first_off = (middles - self.nodes[source]) / np.diff(self.nodes)[source], first_off.copy()
        for k, net in self.nets.items():
            first_off[k] = (net[:, source] * bernstein.basis(net.shape[2] - 1, tau)).sum(axis=2) < 0
        return first_off


def _roots(nodes: np.ndarray, net: np.ndarray) -> np.ndarray:
    """The times at which a spline passes clearly from one sign to the other, by bisection."""
    degree = net.shape[1] - 1
    values = net @ bernstein.basis(degree, _TAU).T
    element, column = np.nonzero(np.abs(values) > IDLE)
    sign = np.sign(values[element, column])
    change = np.flatnonzero((element[:-1] == element[1:]) & (sign[:-1] != sign[1:]))
    element, low, high = element[change], _TAU[column[change]], _TAU[column[change + 1]]
    for _ in range(45):
        middle = (low + high) / 2
        before = np.sign((net[element] * bernstein.basis(degree, middle)).sum(axis=1)) == sign[change]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return nodes[element] + low * np.diff(nodes)[element]
