"""A sparse nonlinear program assembled from small kernels, as finite elements are.

The whole program's derivatives are its kernels' entries gathered into place, so building takes time in proportion to
the number of entries and nothing is traced.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from oximal.circuits.dae.symbolic import Formula
from oximal.collocation.kernel import Kernel

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Bounds = tuple[np.ndarray, np.ndarray]  # lower and upper, on the scaled unknowns


@dataclass(frozen=True)
class Point:
    """Scaled unknowns, and the multipliers of their bounds and of the rows where they are known.

    A `near` one is close to the optimum.
    """

    x: np.ndarray
    bound_multipliers: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    near: bool = False


@dataclass(frozen=True)
class Block:
    """Copies of a kernel: for each copy, the program's unknowns that it uses, and which of its rows count."""

    kernel: Kernel
    index: np.ndarray
    mask: np.ndarray


class Pattern:
    """Where entries go in a sparse matrix. Those in the same place add up, and those in row −1 are dropped.

    Attributes:
        rows, columns: of each place, column by column; `starts` has each column's first place.
        kept: the entries that are not dropped, with the `target` place of each.
        first: for each place, the first of the kept entries that goes there.
    """

    def __init__(self, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray], shape: tuple[int, int]) -> None:
        self.shape, height = shape, max(shape[0], 1)
        i, j = (np.concatenate([part.ravel() for part in side]) for side in (rows, columns))
        self.kept = np.flatnonzero(i >= 0)
        places, self.first, self.target = np.unique((j * height + i)[self.kept], return_index=True, return_inverse=True)
        self.columns, self.rows = np.divmod(places, height)
        self.starts = np.searchsorted(self.columns, np.arange(shape[1] + 1))

    def sums(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.target, entries[self.kept], len(self.rows)).astype(float, copy=False)


class Linearization(NamedTuple):
    """At a point: the objective's term from each copy of each kernel, its gradient, the rows, and their slopes."""

    terms: np.ndarray
    gradient: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    pattern: Pattern

    @property
    def jacobian(self) -> csc_array:
        from scipy.sparse import csc_array

        return csc_array((self.slopes, self.pattern.rows, self.pattern.starts), shape=self.pattern.shape, copy=True)


class Nlp:
    """Minimize f(x, p) with rows g(x, p). The rows are those of the blocks in turn, copy by copy.

    Attributes:
        lengths: how many of the parameters belong to each block.
    """

    def __init__(self, size: int, blocks: Sequence[Block]) -> None:
        self.size, self.blocks = size, blocks
        self.row_count = sum(int(b.mask.sum()) for b in blocks)
        self.lengths = [len(b.index) * b.kernel.p.numel() for b in blocks]
        self.linear_rows = all(b.kernel.linear_rows for b in blocks)
        self.linear = all(b.kernel.linear for b in blocks)

    def row_places(self) -> Iterator[np.ndarray]:
        """For each block, the program's row for each row of each copy; −1 where it does not count."""
        first = 0
        for block in self.blocks:
            yield np.where(block.mask, first + np.cumsum(block.mask).reshape(block.mask.shape) - 1, -1)
            first += int(block.mask.sum())

    def jacobian_pattern(self) -> Pattern:
        rows = [place[:, b.kernel.jacobian_at[0]] for b, place in zip(self.blocks, self.row_places(), strict=True)]
        return Pattern(rows, [b.index[:, b.kernel.jacobian_at[1]] for b in self.blocks], (self.row_count, self.size))

    def gradient_columns(self) -> np.ndarray:
        return np.concatenate([b.index[:, b.kernel.gradient_at[1]].ravel() for b in self.blocks])

    @cached_property
    def pattern(self) -> Pattern:
        """The Jacobian's, kept for linearizing again and again."""
        return self.jacobian_pattern()

    @cached_property
    def _gradient_columns(self) -> np.ndarray:
        return self.gradient_columns()

    def arguments(self, x: np.ndarray, p: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block, with its unknowns and parameters side by side in a row for each copy."""
        start = 0
        for block, length in zip(self.blocks, self.lengths, strict=True):
            own = p[start : (start := start + length)].reshape(len(block.index), -1)
            yield block, np.concatenate([x[block.index], own], axis=1)

    def terms(self, x: np.ndarray, p: np.ndarray, moved: np.ndarray | None = None) -> np.ndarray:
        """The objective's term from each copy of each kernel at x; or at x + `moved`, to first order."""
        tangents = [(block, block.kernel.tangent(own)) for block, own in self.arguments(x, p)]
        return np.concatenate(
            [t[:, 0] if moved is None else t[:, 0] + (t[:, 1:] * moved[b.index]).sum(axis=1) for b, t in tangents]
        )

    def linearize(self, x: np.ndarray, p: np.ndarray) -> Linearization:
        parts, pattern = [], self.pattern
        for block, own in self.arguments(x, p):
            table, rows = block.kernel.linearization(own), 1 + block.kernel.gradient_at.shape[1]
            slopes = rows + block.mask.shape[1]
            parts.append(
                (table[:, 0], table[:, 1:rows].ravel(), table[:, rows:slopes][block.mask], table[:, slopes:].ravel())
            )
        terms, gradient, values, entries = map(np.concatenate, zip(*parts, strict=True))
        gradient = np.bincount(self._gradient_columns, gradient, self.size).astype(float, copy=False)
        return Linearization(terms, gradient, values, pattern.sums(entries), pattern)

    @cached_property
    def quadratic(self) -> bool:
        """Whether the rows are linear, and the objective a polynomial of at most the second degree."""
        return self.linear_rows and all(b.kernel.linear or b.kernel.curvature for b in self.blocks)

    @cached_property
    def _curved(self) -> list[tuple[int, Formula, np.ndarray]]:
        return [
            (k, *b.kernel.curvature) for k, b in enumerate(self.blocks) if not b.kernel.linear and b.kernel.curvature
        ]

    @cached_property
    def hessian_pattern(self) -> Pattern:
        """The upper triangle's, for a quadratic program."""
        ends = [self.blocks[k].index[:, places] for k, _, places in self._curved] or [np.empty((0, 2, 0), int)]
        return Pattern([each.min(axis=1) for each in ends], [each.max(axis=1) for each in ends], (self.size, self.size))

    def convex_hessian(self, p: np.ndarray) -> np.ndarray | None:
        """The entries for `hessian_pattern`; None unless each copy of each kernel is convex."""
        starts, tables = np.cumsum([0, *self.lengths]), [np.empty(0)]
        for k, entries, places in self._curved:
            block = self.blocks[k]
            tables.append(table := entries(p[starts[k] : starts[k + 1]].reshape(len(block.index), -1)))
            if not all(_convex(table, places, group) for group in block.kernel.curved_groups):
                return None
        return self.hessian_pattern.sums(np.concatenate(tables, axis=None))


def _convex(table: np.ndarray, places: np.ndarray, group: np.ndarray) -> bool:
    """Whether each row of upper triangles' entries is positive semidefinite, but for rounding, in these unknowns."""
    own, matrices = np.isin(places[0], group), np.zeros((len(table), len(group), len(group)))
    rows, columns = group.searchsorted(places[:, own])
    matrices[:, rows, columns] = table[:, own]
    if not np.isfinite(matrices).all():
        return False
    values = np.linalg.eigvalsh(matrices, "U")
    return bool((values[:, 0] >= -1e-12 * values[:, -1]).all())
