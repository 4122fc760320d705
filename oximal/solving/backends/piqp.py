"""Linear and convex quadratic programs by PIQP, whose factorizations take a fraction of the time of IPOPT's."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Bounds, Point
from oximal.collocation.structure import NlpStructure
from oximal.solving.backends.ipopt import Answer
from oximal.solving.effort import Effort

# A solve cannot be interrupted, so it is begun only with this many seconds in hand for each unknown; and as many again
# for each so many unknowns an element, or elements if they are fewer, since its factors fill in across those.
_SECONDS_AN_UNKNOWN, _WIDTH = 2e-5, 100
# On the mean product of a bound's slack and multiplier, as tight as IPOPT's.
_COMPLEMENTARITY = 1e-10
# "tau" is the share of the way to the nearest bound that a step may go. The program arrives scaled.
_LINEAR: dict[str, float] = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-11,
    "eps_duality_gap_rel": 0.0,
    "tau": 0.999,
    "max_iter": 100,
    "preconditioner_iter": 0,
}
# Splines have elements of very unequal lengths. Their rows may stall at what IPOPT, too, finds acceptable.
_QUADRATIC = _LINEAR | {"eps_abs": 1e-7, "preconditioner_iter": 10, "max_iter": 60}


class Piqp:
    """Solves one program again and again, with other numbers."""

    def __init__(self, structure: NlpStructure) -> None:
        self._nlp = structure.nlp
        self._equal = structure.row_bounds[0] == structure.row_bounds[1]
        self._rows = np.flatnonzero(self._equal), np.flatnonzero(~self._equal)
        self._seconds = _SECONDS_AN_UNKNOWN * structure.size * (1 + min(structure.index.shape[1:]) / _WIDTH)
        self._solver: Any = None

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, Any]]:
        """For the equations and for the other rows: their entries of the Jacobian, and a matrix to hold them."""
        from scipy.sparse import csc_matrix

        pattern, parts = self._nlp.pattern, []
        for chosen in self._equal, ~self._equal:
            own = np.flatnonzero(chosen[pattern.rows])
            places = (chosen.cumsum() - 1)[pattern.rows[own]], own.searchsorted(pattern.starts)
            parts.append((own, csc_matrix((np.ones(len(own)), *places), shape=(int(chosen.sum()), self._nlp.size))))
        return parts

    @cached_property
    def _hessian(self) -> Any:
        from scipy.sparse import csc_matrix

        pattern = self._nlp.hessian_pattern
        return csc_matrix((np.zeros(len(pattern.rows)), pattern.rows, pattern.starts), shape=pattern.shape)

    def solve(self, instance: NlpInstance, bounds: Bounds, effort: Effort, penalty: np.ndarray | None) -> Answer | None:
        """As `Ipopt.solve`; but None unless the program is convex and solved."""
        (lower, upper), (equal, others), nlp = bounds, self._rows, self._nlp
        free = lower < upper
        if not free.any() or (lower > upper).any() or effort.left < self._seconds:
            return None
        effort.check()
        # A fixed unknown has no interior. It stays in the patterns, but free of bounds and with no effect on anything.
        if not nlp.linear:
            if (curvature := nlp.convex_hessian(instance.parameters)) is None:
                return None
            self._hessian.data[:] = curvature * (free[nlp.hessian_pattern.rows] & free[nlp.hessian_pattern.columns])
        terms, cost, values, slopes, pattern = nlp.linearize(fixed := np.where(free, 0.0, lower), instance.parameters)
        low, high = (side - values for side in instance.structure.row_bounds)
        moving = slopes * free[pattern.columns]
        equations, inequalities = (self._if_changed(matrix, moving.take(own)) for own, matrix in self._parts)
        rows = equations, low.take(equal), inequalities, low.take(others), high.take(others)
        steering = 0.0 if penalty is None else penalty
        found = self._run(
            (cost + steering) * free, *rows, np.where(free, lower, -np.inf), np.where(free, upper, np.inf)
        )
        effort.iterations += self._solver.result.info.iter
        if found is None:
            return None
        x, multipliers = np.minimum(np.maximum(found.x, lower), upper), np.empty(len(low))
        multipliers[equal], multipliers[others] = found.y, found.z_u - found.z_l
        if nlp.linear:
            objective = terms.sum() + cost @ (x - fixed)
        else:
            terms, cost, *_ = nlp.linearize(x, instance.parameters)
            objective = terms.sum()
        reduced = cost + steering + np.bincount(pattern.columns, slopes * multipliers[pattern.rows], len(x))
        return Answer(Point(x, -reduced, multipliers), float(objective), "solved", "Solved")

    def _if_changed(self, matrix: Any, entries: np.ndarray) -> Any:
        """The matrix with these entries; or None if PIQP has them already, which spares it a copy."""
        if self._solver is not None and entries.tobytes() == matrix.data.tobytes():
            return None
        matrix.data[:] = entries
        return matrix

    def _run(self, *program: Any) -> Any:
        """PIQP's result, if it solves the program. Only the order of its factorization is kept from the last."""
        import piqp

        if self._solver is None:
            solver = piqp.SparseSolver()
            for name, value in (_LINEAR if self._nlp.linear else _QUADRATIC).items():
                setattr(solver.settings, name, value)
            solver.settings.eps_duality_gap_abs = _COMPLEMENTARITY * self._nlp.size
            solver.setup(self._hessian, *program)
            self._solver = solver
        else:
            self._solver.update(None if self._nlp.linear else self._hessian, *program)
        return self._solver.result if self._solver.solve() == piqp.PIQP_SOLVED else None
