"""Linear programs by PIQP's interior-point method, whose factorizations take a fraction of the time of IPOPT's."""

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
# As tight as IPOPT's tolerances: on each row, and on the mean product of a bound's slack and multiplier.
_RESIDUAL, _COMPLEMENTARITY = 1e-9, 1e-10
_MOST_ITERATIONS = 100
# The share of the way to the nearest bound that a step may go.
_TO_THE_BOUND = 0.999


class Piqp:
    """Solves one linear program again and again, with other numbers."""

    def __init__(self, structure: NlpStructure) -> None:
        self._nlp, self._row_bounds = structure.nlp, structure.row_bounds
        self._equal = structure.row_bounds[0] == structure.row_bounds[1]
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

    def solve(self, instance: NlpInstance, bounds: Bounds, penalty: np.ndarray | None, effort: Effort) -> Answer | None:
        """As `Ipopt.solve`; but None unless the program is solved."""
        (lower, upper), equal = bounds, self._equal
        free = lower < upper
        if not free.any() or (lower > upper).any() or effort.left < self._seconds:
            return None
        effort.check()
        fixed = np.where(free, 0.0, lower)
        terms, cost, values, slopes, pattern = self._nlp.linearize(fixed, instance.parameters)
        steered = cost if penalty is None else cost + penalty
        low, high = (side - values for side in self._row_bounds)
        # A fixed unknown has no interior. It stays in the pattern, but free of bounds and with no effect on anything.
        moving = slopes * free[pattern.columns]
        for own, matrix in self._parts:
            moving.take(own, out=matrix.data)
        (_, equations), (_, inequalities) = self._parts
        rows = equations, low[equal], inequalities, low[~equal], high[~equal]
        found = self._run(steered * free, *rows, np.where(free, lower, -np.inf), np.where(free, upper, np.inf))
        effort.iterations += self._solver.result.info.iter
        if found is None:
            return None
        x, multipliers = np.minimum(np.maximum(found.x, lower), upper), np.empty(len(low))
        multipliers[equal], multipliers[~equal] = found.y, found.z_u - found.z_l
        reduced = steered + np.bincount(pattern.columns, slopes * multipliers[pattern.rows], len(x))
        return Answer(Point(x, -reduced, multipliers), float(terms.sum() + cost @ (x - fixed)), "solved", "Solved")

    def _run(self, *program: Any) -> Any:
        """PIQP's result, if it solves the program. Only the order of its factorization is kept from the last."""
        import piqp

        if self._solver is None:
            from scipy.sparse import csc_matrix

            solver, size = piqp.SparseSolver(), self._nlp.size
            settings = solver.settings
            settings.eps_abs, settings.eps_rel, settings.max_iter = _RESIDUAL, _RESIDUAL / 100, _MOST_ITERATIONS
            settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = _COMPLEMENTARITY * size, 0.0
            settings.preconditioner_iter = 0  # the program arrives scaled
            settings.tau = _TO_THE_BOUND
            solver.setup(csc_matrix((size, size)), *program)
            self._solver = solver
        else:
            self._solver.update(None, *program)
        return self._solver.result if self._solver.solve() == piqp.PIQP_SOLVED else None
