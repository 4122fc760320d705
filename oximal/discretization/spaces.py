"""Spline spaces whose unknowns are Bernstein points, so that bounds on a spline are bounds on its unknowns."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from oximal.discretization import bernstein
from oximal.discretization.mesh import Mesh, gauss
from oximal.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Joint = Literal["smooth", "continuous", "broken"]


def node_value(outer: Any, inner: Any, blend: Any) -> Any:
    """A smooth cubic's value at a node, from the inner Bernstein points on its far and near side.

    With `blend` the near element's share of both widths, the three lie on one line: the slope is continuous.
    """
    return inner + blend * (outer - inner)


class SplineSpace:
    """Piecewise polynomials on a mesh; by default Hermite cubics, smooth except at the mesh's breaks.

    `joint` says what neighbouring elements share: value and slope ("smooth", cubics only), the value
    ("continuous"), or nothing ("broken").

    A smooth cubic's unknowns are the two inner Bernstein points of each element, and the value at each end of a
    stretch. The value at any other node is the mean of the inner points beside it, weighted by `blend`, so it
    keeps every bound that they keep.

    `bernstein`, `unknowns` and `bounds` also take many splines at once, along leading axes.

    Attributes:
        size: the number of unknowns.
        index: for each element, the degree + 1 unknowns that it depends on.
        blend: for each element, the weight of its first and last unknown in its first and last value.
    """

    def __init__(self, mesh: Mesh, degree: int = 3, joint: Joint = "smooth") -> None:
        if not {"smooth": degree == 3, "continuous": degree >= 1, "broken": degree >= 0}.get(joint):
            raise ModelError(
                f"There is no {joint!r} space of degree {degree}. Use 'smooth' with degree 3, "
                "'continuous' with degree 1 or more, or 'broken'."
            )
        self.mesh, self.degree, self.joint = mesh, degree, joint
        elements = np.arange(len(mesh))
        self.blend = np.ones((len(mesh), 2))
        if joint == "smooth":
            first = 2 * elements + 2 * (np.cumsum(mesh.breaks[:-1]) - 1)
            share = mesh.widths[1:] / (mesh.widths[:-1] + mesh.widths[1:])
            self.blend[1:, 0] = np.where(mesh.breaks[1:-1], 1.0, share)
            self.blend[:-1, 1] = np.where(mesh.breaks[1:-1], 1.0, 1 - share)
        else:
            first = elements * (degree if joint == "continuous" else degree + 1)
        self.index = first[:, None] + np.arange(degree + 1)
        self.size = int(self.index[-1, -1]) + 1

    def bernstein(self, unknowns: np.ndarray) -> np.ndarray:
        """The Bernstein coefficients of each element."""
        return self._blended(np.asarray(unknowns, dtype=float).take(self.index, axis=-1))

    def _blended(self, local: np.ndarray) -> np.ndarray:
        if self.joint == "smooth":
            local[..., [0, 3]] = node_value(local[..., [0, 3]], local[..., [1, 2]], self.blend)
        return local

    def unknowns(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `bernstein`. Where neighbours disagree about a shared value, the later one counts."""
        table = np.asarray(coefficients, dtype=float)
        return table.reshape(*table.shape[:-2], -1).take(self._own, axis=-1)

    @cached_property
    def _own(self) -> np.ndarray:
        """For each unknown, which of all elements' Bernstein points it is."""
        own = np.ones(self.index.shape, dtype=bool)
        if self.joint == "smooth":
            own[:, 0], own[:, 3] = self.mesh.breaks[:-1], self.mesh.breaks[1:]
        elif self.joint == "continuous":
            own[:-1, -1] = False
        return np.flatnonzero(own)

    def bounds(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the unknowns that keep the spline between `lower` and `upper` at every instant.

        Each is a number, or the Bernstein coefficients of each element of a limit that varies in time.
        In a smooth space such a limit may jump or kink only at breaks.
        """
        lower, upper = np.asarray(lower), np.asarray(upper)
        if lower.shape != upper.shape or lower.shape[-2:] != self.index.shape:
            lower, upper, _ = np.broadcast_arrays(lower, upper, self.index)
        low, high = self.unknowns(lower), self.unknowns(upper)
        if self.joint == "continuous":  # a node's value keeps the limits on both its sides
            nodes = slice(self.degree, None, self.degree)
            low[..., nodes] = np.maximum(low[..., nodes], lower[..., -1])
            high[..., nodes] = np.minimum(high[..., nodes], upper[..., -1])
        return low, high

    def E(self, tau: ArrayLike | None = None) -> csr_array:
        """The sparse map from unknowns to values at `mesh.points(tau)`, by default the Gauss points."""
        return self._operator(bernstein.basis(self.degree, gauss()[0] if tau is None else tau), 1.0)

    def D(self, tau: ArrayLike | None = None) -> csr_array:
        """The sparse map from unknowns to slopes at `mesh.points(tau)`, by default the Gauss points."""
        rows = bernstein.slope_basis(self.degree, gauss()[0] if tau is None else tau)
        return self._operator(rows, 1 / self.mesh.widths[:, None, None])

    def _operator(self, rows: np.ndarray, factor: float | np.ndarray) -> csr_array:
        from scipy.sparse import csr_array

        # The Bernstein points that each of an element's unknowns gives by itself: (unknowns, elements, points).
        alone = self._blended(np.repeat(np.eye(self.degree + 1)[:, None], len(self.mesh), axis=1))
        entries = (alone @ rows.T).transpose(1, 2, 0) * factor
        columns = np.broadcast_to(self.index[:, None], entries.shape)
        starts = np.arange(0, entries.size + 1, self.degree + 1)
        return csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, self.size))
