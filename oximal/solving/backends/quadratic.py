"""Quadratic programs of one step or one bid: DAQP, a dense active-set method, and Clarabel, a sparse one."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled
from oximal.errors import SolverError

# Minimize g · x + x · h · x / 2 with lba ≤ a · x ≤ uba and lbx ≤ x ≤ ubx.
INPUTS = ("h", "g", "a", "lba", "uba", "lbx", "ubx")
# Up to so many unknowns the dense method is the faster.
_DENSE = 120
# Weights that span many decades leave rounding errors; what is this near a bound is at it.
_AT_BOUND = 1e-8
_CLARABEL = {
    "verbose": False,
    "max_threads": 1,
    "tol_feas": 1e-11,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-12,
    # The Hessian is definite, so hardly any regularization is needed, and then no refinement of each linear solve.
    "static_regularization_constant": 1e-11,
    "iterative_refinement_enable": False,
}


def _daqp(hessian: ca.Sparsity, rows: ca.Sparsity) -> Compiled:
    options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-9, "iter_limit": 5000}}
    return Compiled(ca.conic("quadratic", "daqp", {"h": hessian, "a": rows}, options))


class QuadraticSolver:
    """Solves convex programs with a diagonal Hessian and this pattern of rows.

    Only the sparse method's word is taken that there is no solution.
    """

    def __init__(self, rows: ca.Sparsity) -> None:
        self._rows = rows
        self._daqp = _daqp(ca.Sparsity.diag(rows.size2()), rows) if 0 < rows.size2() <= _DENSE else None

    def __call__(self, *program: np.ndarray) -> np.ndarray | None:
        """The solution for the nonzeros of the `INPUTS`, or None."""
        lower, upper = program[-2:]
        if (lower > upper).any() or not all(np.isfinite(part).all() for part in program[:3]):
            return None
        x = self._dense(program)
        if (x := self._sparse(*program) if x is None else x) is None:
            return None
        return np.where(x < lower + _AT_BOUND, lower, np.where(x > upper - _AT_BOUND, upper, x))

    def _dense(self, program: tuple[np.ndarray, ...]) -> np.ndarray | None:
        if self._daqp is None:
            return None
        x = self._daqp(*program)[0]
        return x if self._daqp.stats()["success"] and np.isfinite(x).all() else None

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._rows.get_triplet()
        return np.array(rows, int), np.array(columns, int)

    def _sparse(self, *program: np.ndarray) -> np.ndarray | None:
        """Fixed unknowns are taken out, and the others' bounds become rows."""
        (h, g, a, low, high, lower, upper), (rows, columns) = program, self._pattern
        free, x = lower < upper, np.where(lower < upper, 0.0, lower)
        fixed, kept, each = np.bincount(rows, a * x[columns], len(low)), free[columns], np.arange(free.sum())
        entries = (
            np.r_[a[kept], np.ones(len(each))],
            np.r_[rows[kept], len(low) + each],
            np.r_[(free.cumsum() - 1)[columns[kept]], each],
        )
        found = _clarabel(h[free], g[free], entries, np.r_[low - fixed, lower[free]], np.r_[high - fixed, upper[free]])
        if found is None:
            return None
        x[free] = found
        return x


def _clarabel(
    h: np.ndarray, g: np.ndarray, entries: tuple[np.ndarray, ...], low: np.ndarray, high: np.ndarray
) -> np.ndarray | None:
    """`entries` are a matrix's values, rows and columns. Clarabel takes equalities, then upper bounds on rows."""
    import clarabel
    from scipy import sparse

    (values, rows, columns), equal = entries, low == high
    parts, bounds = [], list[np.ndarray]()
    for chosen, sign, bound in (
        (equal, 1, high),
        (~equal & (high < np.inf), 1, high),
        (~equal & (low > -np.inf), -1, low),
    ):
        places, own = sum(map(len, bounds)) + chosen.cumsum() - 1, chosen[rows]
        parts.append((sign * values[own], places[rows[own]], columns[own]))
        bounds.append(sign * bound[chosen])
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csc_matrix((values, (rows, columns)), (sum(map(len, bounds)), len(g)))
    hessian = sparse.csc_matrix((h, np.arange(len(g)), np.arange(len(g) + 1)))
    cones = [clarabel.ZeroConeT(len(bounds[0])), clarabel.NonnegativeConeT(len(bounds[1]) + len(bounds[2]))]
    settings = clarabel.DefaultSettings()
    for name, value in _CLARABEL.items():
        setattr(settings, name, value)
    found = clarabel.DefaultSolver(hessian, g, matrix, np.concatenate(bounds), cones, settings).solve()
    return np.array(found.x) if str(found.status) in ("Solved", "AlmostSolved") else None


class QuadraticProgram:
    """Minimizes gradient · x + x · hessian · x / 2 with lower ≤ rows · x ≤ upper, all dense."""

    def __init__(self, unknowns: int, rows: int) -> None:
        self._solver = _daqp(ca.Sparsity.dense(unknowns, unknowns), ca.Sparsity.dense(rows, unknowns))
        free = np.full(unknowns, np.inf)
        self._free, self._multipliers = (-free, free), self._solver.function.index_out("lam_a")

    def __call__(
        self, hessian: np.ndarray, gradient: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the rows' multipliers."""
        found = self._solver(hessian, gradient, rows.T, lower, upper, *self._free)
        if not self._solver.stats()["success"] or not np.isfinite(found[0]).all():
            raise SolverError("No schedule keeps the unit's own limits. Check them against its present state.")
        return found[0], found[self._multipliers]
