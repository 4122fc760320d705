"""Linear programs by PIQP's interior-point method, whose factorizations take a fraction of the time of IPOPT's."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Bounds, Point
from oximal.solving.backends.ipopt import Answer
from oximal.solving.effort import Effort

# A solve cannot be interrupted, so it is begun only with this many seconds in hand for each unknown.
_SECONDS_AN_UNKNOWN = 2e-5
# As tight as IPOPT's tolerances: on each row, and on the mean product of a bound's slack and multiplier.
_RESIDUAL, _COMPLEMENTARITY = 1e-9, 1e-10
_MOST_ITERATIONS = 100


def by_piqp(instance: NlpInstance, bounds: Bounds, penalty: np.ndarray | None, effort: Effort) -> Answer | None:
    """As `Ipopt.solve`; but None unless the program is solved."""
    import piqp
    from scipy.sparse import csc_matrix

    nlp, (lower, upper) = instance.structure.nlp, bounds
    free = lower < upper
    if not (count := int(free.sum())) or (lower > upper).any() or effort.left < _SECONDS_AN_UNKNOWN * nlp.size:
        return None
    effort.check()
    x = np.where(free, 0.0, lower)
    terms, cost, values, slopes, pattern = nlp.linearize(x, instance.parameters)
    steered = cost if penalty is None else cost + penalty
    low, high = (side - values for side in instance.structure.row_bounds)
    equal = low == high

    def matrix(chosen: np.ndarray) -> csc_matrix:
        """These rows and the free columns. SciPy's own indexing would take as long as a small program's solve."""
        kept, starts = chosen[pattern.rows] & free[pattern.columns], np.zeros(count + 1, np.int32)
        np.cumsum(np.bincount(pattern.columns[kept], minlength=nlp.size)[free], out=starts[1:])
        rows = (chosen.cumsum(dtype=np.int32) - 1)[pattern.rows[kept]]
        return csc_matrix((slopes[kept], rows, starts), shape=(int(chosen.sum()), count))

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel, settings.max_iter = _RESIDUAL, _RESIDUAL / 100, _MOST_ITERATIONS
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = _COMPLEMENTARITY * count, 0.0
    equations, inequalities = (matrix(equal), low[equal]), (matrix(~equal), low[~equal], high[~equal])
    solver.setup(_no_curvature(count), steered[free], *equations, *inequalities, lower[free], upper[free])
    status, found = solver.solve(), solver.result
    effort.iterations += found.info.iter
    if status != piqp.PIQP_SOLVED:
        return None
    x[free] = np.minimum(np.maximum(found.x, lower[free]), upper[free])
    multipliers = np.zeros(len(low))
    multipliers[equal], multipliers[~equal] = found.y, found.z_u - found.z_l
    reduced = steered + np.bincount(pattern.columns, slopes * multipliers[pattern.rows], nlp.size)
    return Answer(Point(x, -reduced, multipliers), float(terms.sum() + cost[free] @ x[free]), "solved", "Solved")


@lru_cache(maxsize=8)
def _no_curvature(unknowns: int) -> Any:
    from scipy.sparse import csc_matrix

    return csc_matrix((unknowns, unknowns))
