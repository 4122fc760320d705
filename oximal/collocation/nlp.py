"""A sparse nonlinear program assembled from small kernels, as finite elements are.

Each kernel is differentiated once, symbolically. The whole program's derivatives are then its kernels' entries
gathered into place, so building takes time in proportion to the number of entries and nothing is traced.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled, Expr, Formula, dependencies
from oximal.problems.reduction.scaling import nonzeros

_SHARED = {"cse": True}


Bounds = tuple[np.ndarray, np.ndarray]  # lower and upper, on the scaled unknowns


@dataclass(frozen=True)
class Point:
    """Scaled unknowns, and the multipliers of their bounds and of the rows where they are known.

    A `near` one is close to the optimum, though it has no multipliers.
    """

    x: np.ndarray
    bound_multipliers: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    near: bool = False


class Kernel:
    """An objective term and constraint rows in a few unknowns z and parameters p, with their derivatives.

    They may be written in symbols y that stand for `samples`, which are linear in z. Each nonlinear term has only a
    few of those, so the chain rule through them costs far less than differentiating by z outright.
    """

    def __init__(self, z: Expr, p: Expr, probes: Expr, objective: Expr, rows: Expr, y: Expr, samples: Expr) -> None:
        sigma, multipliers = ca.SX.sym("sigma"), ca.SX.sym("lambda", rows.numel())
        by_probes = ca.gradient(objective + ca.dot(multipliers, rows), probes) if probes.numel() else probes
        parts = [ca.densify(part) for part in (objective, rows, by_probes)]
        objective, rows, by_probes = ca.substitute(parts, [probes], [ca.SX.zeros(probes.numel())])
        both = ca.vertcat(z, y)
        gradient, jacobian = ca.jacobian(objective, both), ca.jacobian(rows, both)
        hessian = ca.hessian(sigma * objective + ca.dot(multipliers, rows), both)[0]
        if y.numel():
            chain = ca.vertcat(ca.SX.eye(z.numel()), ca.jacobian(samples, z))
            parts = [objective, rows, by_probes, gradient @ chain, jacobian @ chain, chain.T @ (hessian @ chain)]
            objective, rows, by_probes, gradient, jacobian, hessian = ca.substitute(parts, [y], [samples])
        hessian = ca.triu(hessian)

        self.objective = ca.Function("objective", [z, p], [objective], _SHARED)
        self.rows = ca.Function("rows", [z, p], [rows], _SHARED)
        self.gradient = ca.Function("gradient", [z, p], [nonzeros(gradient)], _SHARED)
        self.jacobian = ca.Function("jacobian", [z, p], [nonzeros(jacobian)], _SHARED)
        self.hessian = ca.Function("hessian", [z, p, sigma, multipliers], [nonzeros(hessian)], _SHARED)
        self.prices = Formula(ca.vertcat(z, p, multipliers), by_probes)
        self.gradient_at, self.jacobian_at, self.hessian_at = (
            np.array(m.sparsity().get_triplet(), dtype=np.int64) for m in (gradient, jacobian, hessian)
        )
        self.linear_rows = not ca.depends_on(jacobian, z)

    @cached_property
    def tangent(self) -> Formula:
        """From z and p, side by side, to the objective and its dense gradient."""
        z, p = self.objective.sx_in()
        objective = self.objective(z, p)
        return Formula(ca.vertcat(z, p), ca.vertcat(objective, ca.gradient(objective, z)))

    @cached_property
    def curved_groups(self) -> list[np.ndarray]:
        """The groups of unknowns in which the objective is curved. It is a sum of one function of each group."""
        z, p = self.objective.sx_in()
        groups: list[set[int]] = []
        for j, row in enumerate(dependencies(ca.gradient(self.objective(z, p), z), z)):
            if row:
                own = {j, *row}
                groups = [g for g in groups if not g & own] + [own.union(*(g for g in groups if g & own))]
        return [np.array(sorted(group)) for group in groups]


@dataclass(frozen=True)
class Block:
    """Copies of a kernel: for each copy, the program's unknowns that it uses, and which of its rows count."""

    kernel: Kernel
    index: np.ndarray
    mask: np.ndarray


class Nlp:
    """Minimize f(x, p) with rows g(x, p). The rows are those of the blocks in turn, copy by copy.

    The solver's parameters are p and then a price on each unknown, by which a search steers it without a new program.
    """

    def __init__(self, size: int, blocks: Sequence[Block]) -> None:
        self.size, self.blocks = size, blocks
        x, sigma = ca.MX.sym("x", size), ca.MX.sym("sigma")
        self.row_count = sum(int(b.mask.sum()) for b in blocks)
        multipliers = ca.MX.sym("lambda", self.row_count)
        lengths = [len(b.index) * b.kernel.rows.size1_in(1) for b in blocks]
        p, penalty = ca.MX.sym("p", sum(lengths)), ca.MX.sym("penalty", size)
        both = ca.vertcat(p, penalty)

        terms, rows, gradient, jacobian, hessian = [], [], _Entries(), _Entries(), _Entries()
        first_row = first_term = 0
        for block, given in zip(blocks, ca.vertsplit(p, np.cumsum([0, *lengths]).tolist()), strict=True):
            kernel, index, copies = block.kernel, block.index, len(block.index)
            local = ca.reshape(x.nz[index.ravel().tolist()], -1, copies), ca.reshape(given, -1, copies)
            place = np.where(block.mask, first_row + np.cumsum(block.mask).reshape(block.mask.shape) - 1, -1)
            terms.append(kernel.objective.map(copies)(*local).T)
            rows.append(_pick(kernel.rows.map(copies)(*local), np.flatnonzero(block.mask)))

            columns = index[:, kernel.gradient_at[1]]
            owners = np.broadcast_to(first_term + np.arange(copies)[:, None], columns.shape)
            gradient.add(kernel.gradient.map(copies)(*local), owners, columns)
            i, j = kernel.jacobian_at
            jacobian.add(kernel.jacobian.map(copies)(*local), place[:, i], index[:, j])
            i, j = (index[:, side] for side in kernel.hessian_at)
            if i.size:
                own = _pick(ca.vertcat(multipliers, 0), np.where(place < 0, self.row_count, place).ravel())
                entries = kernel.hessian.map(copies)(*local, sigma, ca.reshape(own, place.shape[1], copies))
                hessian.add(entries, np.minimum(i, j), np.maximum(i, j))
            first_row, first_term = first_row + int(block.mask.sum()), first_term + copies

        each, g = ca.vcat(terms), ca.vcat(rows)
        f, self._jacobian = ca.sum1(each), jacobian.matrix(self.row_count, size)
        self._symbols, self._terms, self._rows, self._gradient = [x, p], each, g, gradient
        self._lengths = lengths
        self.problem = {"x": x, "p": both, "f": f + ca.dot(penalty, x), "g": g}
        # CasADi wants the values beside their derivatives, but IPOPT never reads them there.
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [x, both], [ca.MX(1, 1), gradient.column_sums(size) + penalty]),
            "jac_g": ca.Function("jac_g", [x, both], [ca.MX(self.row_count, 1), self._jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, both, sigma, multipliers], [hessian.matrix(size, size)]),
        }
        self.linear_rows = all(b.kernel.linear_rows for b in blocks)
        self.linear = not hessian.values

    def parameters_by_block(self, p: np.ndarray) -> list[np.ndarray]:
        """For each block, a row of parameters for each copy."""
        parts = np.split(p, np.cumsum(self._lengths)[:-1])
        return [part.reshape(len(block.index), -1) for block, part in zip(self.blocks, parts, strict=True)]

    @cached_property
    def terms(self) -> Compiled:
        """(x, p) to the objective's term from each copy of each kernel."""
        return Compiled(ca.Function("terms", self._symbols, [self._terms]))

    @cached_property
    def _linearization(self) -> Compiled:
        gradients = self._gradient.matrix(self._terms.numel(), self.size)
        return Compiled(ca.Function("linear", self._symbols, [self._terms, gradients, self._rows, self._jacobian]))

    def linearize(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray, Any]:
        """The objective's terms and their sparse gradients, then the rows and their sparse Jacobian."""
        from scipy.sparse import csc_array

        results = self._linearization(x, p)
        patterns = [self._linearization.function.sparsity_out(k) for k in (1, 3)]
        gradients, jacobian = (
            csc_array((entries, s.row(), s.colind()), shape=s.shape)
            for entries, s in zip(results[1::2], patterns, strict=True)
        )
        return results[0], gradients, results[2], jacobian


def _pick(values: Expr, positions: np.ndarray) -> Expr:
    """Some of a dense matrix's entries, as a column."""
    if not positions.size:
        return ca.MX(0, 1)
    if positions.size == values.numel() and (positions == np.arange(positions.size)).all():
        return ca.vec(values)
    return ca.vec(values).nz[positions.tolist()]


class _Entries:
    """Entries of a sparse matrix. Those in the same place add up, and those in row −1 are dropped."""

    def __init__(self) -> None:
        self.values: list[Expr] = []
        self._rows, self._columns = [np.empty(0, np.int64)], [np.empty(0, np.int64)]

    def add(self, values: Expr, rows: np.ndarray, columns: np.ndarray) -> None:
        if rows.size:
            self.values.append(ca.vec(ca.densify(values)))
            self._rows.append(rows.ravel())
            self._columns.append(columns.ravel())

    def matrix(self, height: int, width: int) -> Expr:
        if not self.values:
            return ca.MX(height, width)
        rows, columns = np.concatenate(self._rows), np.concatenate(self._columns)
        kept = np.flatnonzero(rows >= 0)
        places, first, target = np.unique((columns * height + rows)[kept], return_index=True, return_inverse=True)
        starts = np.searchsorted(places, np.arange(width + 1) * height)
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        values = ca.vcat(self.values)
        entries = _pick(values, kept[first])
        again = np.ones(len(kept), dtype=bool)
        again[first] = False
        if again.any():
            entries += _sums(_pick(values, kept[again]), target[again], len(places))
        return ca.sparsity_cast(entries, pattern)

    def column_sums(self, width: int) -> Expr:
        return _sums(ca.vcat(self.values), np.concatenate(self._columns), width) if self.values else ca.MX.zeros(width)


def _sums(values: Expr, targets: np.ndarray, size: int) -> Expr:
    """A dense column in which each value is added to its target."""
    pattern = ca.Sparsity(size, len(targets), list(range(len(targets) + 1)), targets.tolist())
    return ca.mac(ca.MX(ca.DM.ones(pattern)), values, ca.MX.zeros(size))
