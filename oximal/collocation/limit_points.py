"""Limits on single variables as Bernstein points, which `SplineSpace.bounds` turns into bounds on the unknowns."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from oximal.circuits.dae.instants import AT_END, AT_START, FLAG_OF, has
from oximal.collocation.element import Element, to_bernstein
from oximal.profiles import nodal

# A limit at an instant holds at the start of the element after it; or at the horizon's end.
_FLAGS = {when: (flag,) for when, flag in FLAG_OF.items()} | {"at": (AT_START, AT_END)}


class LimitPoints:
    """The tightest limit from below and from above on each of each element's scaled Bernstein points."""

    def __init__(self, element: Element, shape: tuple[int, ...]) -> None:
        """`shape` is (scenarios, elements, the element's unknowns)."""
        self._element, self._shape, dae = element, shape, element.dae
        # A bound may be of a higher degree in time than its data, as the square of the time is.
        lasting = [int(element.limit_degrees[k]) for k in element.boxes if dae.limits[k].when == "always"]
        self._degree = max(element.shape.data, default=0)
        if self._degree:
            self._degree = max(self._degree, *lasting, 0)
        groups = defaultdict(list)
        for k, (j, factor) in element.boxes.items():
            limit = dae.limits[k]
            for side, end in itertools.product((-1, 1), _FLAGS.get(limit.when, (0,))):
                if side * limit.sign * factor >= 0:
                    key = limit.when, end, len(element.slots[j])
                    groups[key].append((k, j, int(side > 0), -side / (factor * element.scale[j])))
        # Lower limits are held with their signs turned, so that the tightest on either side is the least.
        places, self._groups = np.arange(math.prod(shape)).reshape(shape), []
        for (when, end, count), members in groups.items():
            limits, variables, sides, factors = map(np.array, zip(*members, strict=True))
            slots = np.array([element.slots[j] for j in variables])
            if when == "always":
                elements, matrix = slice(None), nodal.elevation(self._degree, count - 1).T @ to_bernstein(count - 1)
                matrix = matrix if self._degree else np.ones((1, count))
            else:
                point = slice(1) if when == "start" or end == AT_START else slice(-1, None)
                elements = slice(None) if end == FLAG_OF.get(when) else point
                slots, matrix = slots[:, point], np.eye(self._degree + 1)[:, point]
            gates = [dae.input_position[dae.limits[k].gate] for k in limits if end]
            own = (places[:, elements][..., slots] + places.size * sides[:, None]).ravel()
            self._groups.append((elements, limits, factors, matrix, own, end, gates))

    def __call__(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """The lower and the upper points, for each input's values by scenario, element and Lobatto point."""
        formula, first = self._element.scaled.gap_formula, 2 * len(self._element.dae.variables)
        # With every variable at zero, a limit's gap is what its variable has to make up.
        points = np.zeros((*self._shape[:2], self._degree + 1, self._element.dae.point.numel()))
        for i in formula.used[formula.used.searchsorted(first) : formula.used.searchsorted(first + len(data))].tolist():
            values = data[i - first]
            points[..., i] = values if values.shape[2] == 1 else nodal.elevate(values, self._degree)
        gaps, tightest = formula(points), np.full((2, *self._shape), np.inf)
        for elements, limits, factors, matrix, places, end, gates in self._groups:
            levels = (gaps[:, elements].take(limits, axis=3) * factors).swapaxes(2, 3)
            levels = levels @ matrix if self._degree else levels * matrix
            if gates:
                flags = np.stack([data[gate][:, elements] for gate in gates], axis=2)
                levels = np.where(has(flags, end), levels, np.inf)
            np.minimum.at(tightest.reshape(-1), places, levels.ravel())
        tightest[0] *= -1
        return tightest
