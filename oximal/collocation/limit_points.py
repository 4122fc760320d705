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
                    key = limit.when, end, side, len(element.slots[j])
                    groups[key].append((k, j, -1 / (factor * element.scale[j])))
        places, self._groups = np.arange(math.prod(shape)).reshape(shape), []
        for (when, end, side, count), members in groups.items():
            limits, variables, factors = map(list, zip(*members, strict=True))
            slots = np.array([element.slots[j] for j in variables])
            if when == "always":
                elements, matrix = slice(None), nodal.elevation(self._degree, count - 1).T @ to_bernstein(count - 1)
                matrix = matrix if self._degree else np.ones((1, count))
            else:
                point = slice(1) if when == "start" or end == AT_START else slice(-1, None)
                elements = slice(None) if end == FLAG_OF.get(when) else point
                slots, matrix = slots[:, point], np.eye(self._degree + 1)[:, point]
            gates = [dae.input_position[dae.limits[k].gate] for k in limits if end]
            own = places[:, elements][..., slots].ravel()
            self._groups.append((side, elements, limits, np.array(factors), matrix, own, end, gates))

    def __call__(self, data: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper points, for each input's values by scenario, element and Lobatto point."""
        dae = self._element.dae
        # With every variable at zero, a limit's gap is what its variable has to make up.
        points = np.zeros((*self._shape[:2], self._degree + 1, dae.point.numel()))
        for i, values in enumerate(data, 2 * len(dae.variables)):
            points[..., i] = values if values.shape[2] == 1 else nodal.elevate(values, self._degree)
        gaps = self._element.scaled.gap_formula(points)
        lower, upper = np.full(self._shape, -np.inf), np.full(self._shape, np.inf)
        for side, elements, limits, factors, matrix, places, end, gates in self._groups:
            levels = (gaps[:, elements][..., limits] * factors).swapaxes(2, 3)
            levels = levels @ matrix if self._degree else levels * matrix
            if gates:
                flags = np.stack([data[gate][:, elements] for gate in gates], axis=2)
                levels = np.where(has(flags, end), levels, side * np.inf)
            (np.minimum if side > 0 else np.maximum).at(
                (upper if side > 0 else lower).reshape(-1), places, levels.ravel()
            )
        return lower, upper
