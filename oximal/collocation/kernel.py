"""One element's objective and rows, differentiated once for all elements."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, dependencies
from oximal.problems.reduction.scaling import nonzeros


class Kernel:
    """An objective term and constraint rows in a few unknowns z and parameters p, with their derivatives.

    They may be written in symbols y that stand for `samples`, which are linear in z. Each nonlinear term has only a
    few of those, so the chain rule through them costs far less than differentiating by z outright.

    Attributes:
        objective, rows, gradient, jacobian: in z and p. The last two are sparse.
        gradient_at, jacobian_at: the rows and the columns of their entries.
    """

    def __init__(self, z: Expr, p: Expr, probes: Expr, objective: Expr, rows: Expr, y: Expr, samples: Expr) -> None:
        self.z, self.p, self._y, self._samples = z, p, y, samples
        self._probes, self._probed = probes, ca.densify(ca.vertcat(objective, rows))
        self._sampled = self._unprobed(self._probed)
        values, slopes = self._sampled, ca.jacobian(self._sampled, ca.vertcat(z, y))
        if y.numel():
            values, slopes = ca.substitute([values, slopes @ self._chain], [y], [samples])
        edges = [0, 1, values.numel()]
        (self.objective, self.rows), (self.gradient, self.jacobian) = (ca.vertsplit(m, edges) for m in (values, slopes))
        self.gradient_at, self.jacobian_at = places_of(self.gradient), places_of(self.jacobian)
        self.linear_rows = not ca.depends_on(self.jacobian, z)
        self.linear = self.linear_rows and not ca.depends_on(self.gradient, z)

    def _unprobed(self, expressions: Expr) -> Expr:
        return ca.substitute(expressions, self._probes, ca.SX.zeros(self._probes.numel()))

    @cached_property
    def _chain(self) -> Expr:
        return ca.vertcat(ca.SX.eye(self.z.numel()), ca.jacobian(self._samples, self.z))

    def _formula(self, *parts: Expr) -> Formula:
        return Formula(ca.vertcat(self.z, self.p), ca.vcat(parts))

    @cached_property
    def linearization(self) -> Formula:
        """From z and p, side by side, to the objective, the gradient's entries, the rows and the Jacobian's entries."""
        return self._formula(self.objective, nonzeros(self.gradient), self.rows, nonzeros(self.jacobian))

    @cached_property
    def tangent(self) -> Formula:
        """From z and p to the objective and its dense gradient."""
        return self._formula(self.objective, self.gradient.T)

    @cached_property
    def prices(self) -> Formula:
        """From z, p and the rows' multipliers to the Lagrangian's derivative by each probe."""
        multipliers = ca.SX.sym("lambda", self.rows.numel())
        rise = self._unprobed(ca.gradient(ca.dot(ca.vertcat(1, multipliers), self._probed), self._probes))
        return Formula(ca.vertcat(self.z, self.p, multipliers), ca.substitute(rise, self._y, self._samples))

    def hessian(self, weights: Expr) -> Expr:
        """The upper triangle of the Lagrangian's, for these weights of the objective and of each row."""
        found = ca.hessian(ca.dot(ca.SX(weights), self._sampled), ca.vertcat(self.z, self._y))[0]
        if self._y.numel():
            found = ca.substitute(self._chain.T @ (found @ self._chain), self._y, self._samples)
        return ca.triu(found)

    @cached_property
    def curvature(self) -> tuple[Formula, np.ndarray] | None:
        """If it is a quadratic program's: from p to the entries of its Hessian's upper triangle, and their places."""
        z, p = self.z, self.p
        if not self.linear_rows or self._formula(self.objective).degrees([1] * z.numel() + [0] * p.numel())[0] > 2:
            return None
        hessian = ca.substitute(self.hessian(np.r_[1.0, np.zeros(self.rows.numel())]), z, ca.SX.zeros(z.numel()))
        return Formula(p, nonzeros(hessian)), places_of(hessian)

    @cached_property
    def curved_groups(self) -> list[np.ndarray]:
        """The groups of unknowns in which the objective is curved. It is a sum of one function of each group."""
        groups: list[set[int]] = []
        for j, row in enumerate(dependencies(ca.densify(self.gradient.T), self.z)):
            if row:
                own = {j, *row}
                groups = [g for g in groups if not g & own] + [own.union(*(g for g in groups if g & own))]
        return [np.array(sorted(group)) for group in groups]


def places_of(matrix: Expr) -> np.ndarray:
    """The rows and the columns of a sparse matrix's entries."""
    return np.array(matrix.sparsity().get_triplet(), dtype=np.int64)
