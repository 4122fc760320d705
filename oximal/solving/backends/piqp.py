"""Linear programs by PIQP's interior-point method, whose factorizations take a fraction of the time of IPOPT's."""

from __future__ import annotations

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
    from scipy import sparse

    nlp, (lower, upper) = instance.structure.nlp, bounds
    if (lower > upper).any() or effort.left < _SECONDS_AN_UNKNOWN * nlp.size:
        return None
    effort.check()
    free = lower < upper
    x = np.where(free, 0.0, lower)
    terms, gradients, values, jacobian = nlp.linearize(x, instance.parameters)
    cost = gradients.sum(axis=0)
    steered = cost if penalty is None else cost + penalty
    low, high = (side - values for side in instance.structure.row_bounds)
    rows, equal, count = sparse.csr_matrix(jacobian[:, free]), low == high, int(free.sum())
    ranged = ~equal & (np.isfinite(low) | np.isfinite(high))
    if not count:
        return None

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel, settings.max_iter = _RESIDUAL, _RESIDUAL / 100, _MOST_ITERATIONS
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = _COMPLEMENTARITY * count, 0.0
    equations, inequalities = (rows[equal].tocsc(), low[equal]), (rows[ranged].tocsc(), low[ranged], high[ranged])
    solver.setup(sparse.csc_matrix((count, count)), steered[free], *equations, *inequalities, lower[free], upper[free])
    status, found = solver.solve(), solver.result
    effort.iterations += found.info.iter
    if status != piqp.PIQP_SOLVED:
        return None
    x[free] = np.clip(found.x, lower[free], upper[free])
    multipliers = np.zeros(len(low))
    multipliers[equal], multipliers[ranged] = found.y, found.z_u - found.z_l
    point = Point(x, -steered - jacobian.T @ multipliers, multipliers)
    return Answer(point, float(terms.sum() + cost[free] @ x[free]), "solved", "Solved")
