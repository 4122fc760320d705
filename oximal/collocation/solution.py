"""A solution as piecewise polynomials, from which any expression can be sampled."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from oximal.circuits.dae.symbolic import Formula
from oximal.profiles import nodal

# The degree at which a trajectory holds an expression that is no polynomial, or one of a higher degree.
MOST_DEGREE = 12
# Numbers sampled at a time, which bounds the memory and keeps them in the processor's cache.
_CHUNK = 100_000


class PiecewiseSolution:
    """Every symbol of a system's instants (variables, slopes, inputs) on every element.

    Attributes:
        table: (elements, Lobatto points, symbols), all at the highest of their `degrees`.
    """

    def __init__(self, nodes: np.ndarray, variables: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> None:
        self.nodes, self.widths = nodes, nodes[1:] - nodes[:-1]
        self._count = count = len(variables)
        own = [v.shape[1] - 1 for v in variables]
        self.degrees = [*own, *(max(d - 1, 0) for d in own), *(i.shape[1] - 1 for i in inputs)]
        self.degree = max(self.degrees)
        self.table = np.zeros((len(self.widths), self.degree + 1, len(self.degrees)))
        for j, values in (*enumerate(variables), *enumerate(inputs, 2 * count)):
            self.table[:, :, j] = values if values.shape[1] == 1 else nodal.elevate(values, self.degree)
        change = self.table[:, :, :count] - self.table[:, :1, :count]
        slopes = change[:, -1:] if self.degree <= 1 else nodal.derivative(self.degree) @ change
        self.table[:, :, count : 2 * count] = slopes / self.widths[:, None, None]

    def points(self, tau: np.ndarray, elements: slice = slice(None), columns: Any = slice(None)) -> np.ndarray:
        """The instants at fractions of some elements: (elements, fractions, symbols)."""
        table = self.table[elements, :, columns]
        if tau is nodal.points(self.degree):
            return table
        if self.degree == 1:
            return table[:, :1] + tau[:, None] * (table[:, 1:] - table[:, :1])
        # Relative to the first value, so that constants stay exact.
        return table[:, :1] + _basis(self.degree, tuple(tau.tolist())) @ (table - table[:, :1])

    def end(self) -> np.ndarray:
        return self.table[-1, -1]

    @cached_property
    def peaks(self) -> np.ndarray:
        """Each variable's greatest size."""
        return np.abs(self.table.reshape(-1, len(self.degrees))[:, : self._count]).max(axis=0)

    def of_symbol(self, column: int) -> np.ndarray:
        """One symbol as a polynomial on each element, at its own degree."""
        return self._at_degree(self.degrees[column], columns=[column])[:, :, 0]

    def _at_degree(self, degree: int, elements: slice = slice(None), columns: Any = slice(None)) -> np.ndarray:
        """The instants that fix a polynomial of this degree. For a constant, any one will do."""
        return self.points(nodal.points(degree), elements, columns) if degree else self.table[elements, :1, columns]

    def sample(self, formula: Formula) -> list[np.ndarray]:
        """Each of a formula's expressions as a polynomial on each element, at its own degree."""
        degrees = [int(min(d, MOST_DEGREE)) for d in formula.degrees(self.degrees).tolist()]
        values = {d: self._values(formula, d) for d in set(degrees)}
        return [values[d][:, :, k].copy() for k, d in enumerate(degrees)]

    def _values(self, formula: Formula, degree: int) -> np.ndarray:
        parts = [formula(self._at_degree(degree, elements)) for elements in self.chunks(degree + 1)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def chunks(self, samples: int) -> list[slice]:
        """Its elements in stretches that take little memory, at so many samples each."""
        step = max(_CHUNK // (samples * len(self.degrees)), 1)
        return [slice(first, first + step) for first in range(0, len(self.widths), step)]


@lru_cache(maxsize=256)
def _basis(degree: int, tau: tuple[float, ...]) -> np.ndarray:
    return nodal.basis(degree, np.array(tau))
