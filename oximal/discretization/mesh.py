"""The mesh, its Gauss points and its quadrature."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from oximal.errors import ModelError


@cache
def gauss(count: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points on [0, 1] and their weights, which sum to one. Exact up to degree 2·count − 1."""
    tau, weights = np.polynomial.legendre.leggauss(count)
    return (tau + 1) / 2, weights / 2


class Mesh:
    """Increasing `nodes`, which bound the elements. `breaks` marks the nodes where a smooth spline may jump.

    Both ends count as breaks. The elements between two breaks form a smooth stretch.
    """

    def __init__(self, nodes: ArrayLike, breaks: ArrayLike = False) -> None:
        self.nodes = np.array(nodes, dtype=float)
        if self.nodes.ndim != 1 or len(self.nodes) < 2 or not np.isfinite(self.nodes).all():
            raise ModelError("A mesh needs a flat list of at least two finite nodes.")
        self.widths = self.nodes[1:] - self.nodes[:-1]
        if (self.widths <= 0).any():
            raise ModelError(f"Mesh nodes must increase, but do not after {self.nodes[np.argmin(self.widths)]:g}.")
        if np.shape(breaks) not in ((), self.nodes.shape):
            raise ModelError(f"breaks must be one flag, or a flag for each of the {len(self.nodes)} nodes.")
        self.breaks = np.full(self.nodes.shape, breaks, dtype=bool)
        self.breaks[0] = self.breaks[-1] = True

    def __len__(self) -> int:
        return len(self.widths)

    def points(self, tau: ArrayLike | None = None) -> np.ndarray:
        """The times at fractions `tau` of every element, in order; by default the two Gauss points."""
        fractions = gauss()[0] if tau is None else np.asarray(tau)
        return (self.nodes[:-1, None] + self.widths[:, None] * fractions).ravel()

    def weights(self, count: int = 2) -> np.ndarray:
        """Weights for values at `count` Gauss points an element. The square of a cubic needs four."""
        return np.outer(self.widths, gauss(count)[1]).ravel()
