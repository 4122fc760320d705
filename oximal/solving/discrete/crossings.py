"""Where a flow changes direction inside an element, which a choice for each element cannot follow."""

from __future__ import annotations

from functools import cache

import numpy as np

from oximal.discretization import bernstein
from oximal.solving.discrete.choices import IDLE, Choices

_TAU = np.linspace(0, 1, 17)


def crossings(choices: Choices, x: np.ndarray) -> np.ndarray:
    """The times at which one side of an overlapping pair hands over to the other."""
    nodes, found = choices.instance.mesh.nodes, [np.empty(0)]
    for pair, overlapping in zip(choices.pairs, choices.overlaps(x), strict=True):
        if pair.opposed and len(pair.slots[0]) > 1:
            first, second = (x[places[overlapping]] for places in pair.places)
            elements = np.nonzero(overlapping)[1]
            for k, net in zip(elements, first - second * pair.scales[1] / pair.scales[0], strict=True):
                found.append(nodes[k] + (nodes[k + 1] - nodes[k]) * _sign_changes(net))
    return np.concatenate(found)


def _sign_changes(points: np.ndarray) -> np.ndarray:
    """The fractions at which a polynomial with these Bernstein points passes clearly from one sign to the other."""
    basis, powers = _tables(len(points) - 1)
    values = basis @ points
    clear = np.flatnonzero(np.abs(values) > IDLE)
    change = np.flatnonzero(np.diff(np.sign(values[clear])))
    if not change.size:
        return np.empty(0)
    low, high = _TAU[clear[change]], _TAU[clear[change + 1]]
    coefficients = powers @ points
    roots = np.roots(np.where(np.abs(coefficients) > 1e-10 * np.abs(coefficients).max(), coefficients, 0.0))
    nearest = roots[np.abs(roots - (low + high)[:, None] / 2).argmin(axis=1)]
    return np.clip(nearest.real, low, high)


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From Bernstein points to values at `_TAU`, and to the coefficients of the powers, highest first."""
    basis = bernstein.basis(degree, _TAU)
    return basis, np.polyfit(_TAU, basis, degree)
