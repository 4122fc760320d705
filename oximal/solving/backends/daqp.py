"""DAQP, a dense active-set method, for the small quadratic programs of one step or one bid."""

from __future__ import annotations

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled
from oximal.errors import SolverError


def daqp(hessian: ca.Sparsity, rows: ca.Sparsity) -> ca.Function:
    """The solver for programs with these patterns. It reports a failure in its statistics and raises none."""
    options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-9, "iter_limit": 5000}}
    return ca.conic("quadratic", "daqp", {"h": hessian, "a": rows}, options)


class QuadraticProgram:
    """Minimizes gradient · x + x · hessian · x / 2 with lower ≤ rows · x ≤ upper."""

    def __init__(self, unknowns: int, rows: int) -> None:
        solver = daqp(ca.Sparsity.dense(unknowns, unknowns), ca.Sparsity.dense(rows, unknowns))
        free = np.full(unknowns, np.inf)
        self._solver, self._free = Compiled(solver), (-free, free)
        self._multipliers = solver.index_out("lam_a")

    def __call__(
        self, hessian: np.ndarray, gradient: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the rows' multipliers."""
        found = self._solver(hessian, gradient, rows.T, lower, upper, *self._free)
        if not self._solver.stats()["success"] or not np.isfinite(found[0]).all():
            raise SolverError("No schedule keeps the unit's own limits. Check them against its present state.")
        return found[0], found[self._multipliers]
