"""A linear program with switches, by the simplex method.

Switches leave such a program hardly any interior, and an interior-point method then takes ten times as long.
"""

from __future__ import annotations

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Bounds, Point
from oximal.solving.backends.highs import Highs
from oximal.solving.backends.ipopt import Answer
from oximal.solving.effort import Effort


def by_simplex(instance: NlpInstance, bounds: Bounds, effort: Effort, penalty: np.ndarray | None) -> Answer | None:
    """As `Ipopt.solve`; but None unless the program is solved or surely has no solution."""
    if (bounds[0] > bounds[1]).any():
        return None
    zero = np.zeros(len(bounds[0]))
    terms, cost, values, slopes, pattern = instance.structure.nlp.linearize(zero, instance.parameters)
    rows = *(side - values for side in instance.structure.row_bounds), pattern.starts, pattern.rows, slopes
    highs, work = Highs((cost if penalty is None else cost + penalty, *bounds, zero, *rows), effort), effort.work
    x = highs.relax(highs.bounds)
    status, iterations = highs.outcome()
    effort.iterations, effort.work = effort.iterations + iterations, work  # only the search for choices is budgeted
    if x is None:
        return (
            Answer(Point(np.clip(zero, *bounds)), np.inf, "infeasible", "Infeasible")
            if status == "Infeasible"
            else None
        )
    point = Point(np.clip(x, *bounds), -highs.reduced_costs(), -highs.row_prices())
    return Answer(point, float(terms.sum() + cost @ x), "solved", status)
