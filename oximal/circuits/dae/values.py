"""Size and Curve: values that a component takes in place of a number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.errors import ModelError


@dataclass(frozen=True)
class Size:
    """A capacity or rating left to the optimizer, between `min` and `max`.

    `cost` is money for each SI unit (a joule or a watt), counted once for the horizon.
    """

    cost: float = 0.0
    min: float = 0.0
    max: float | None = None

    def __post_init__(self) -> None:
        number("Size cost", self.cost, least=0)
        number("Size min", self.min, least=0)
        if given(self.max):
            number("Size max", self.max, least=self.min)


@dataclass(frozen=True, init=False)
class Curve:
    """The polynomial c0 + c1·x + c2·x² + …, in SI. As a generator's cost, x is watts and the value money a second."""

    coefficients: tuple[float, ...]

    def __init__(self, *coefficients: float) -> None:
        if not coefficients:
            raise ModelError("A Curve needs coefficients, the constant first.")
        object.__setattr__(self, "coefficients", tuple(number("A Curve's coefficient", c) for c in coefficients))

    @classmethod
    def fit(cls, points: Sequence[tuple[float, float]], degree: int = 2) -> Curve:
        """The least-squares polynomial through (x, value) pairs, such as a maker's fuel table."""
        try:
            x, y = np.array(points, dtype=float).T
        except (ValueError, TypeError):
            x = y = np.empty(0)
        if np.ndim(x) != 1 or len(set(x)) < 2 or not np.isfinite([x, y]).all():
            raise ModelError("Curve.fit needs at least two different, finite (x, value) pairs.")
        return cls(*np.polynomial.Polynomial.fit(x, y, min(degree, len(set(x)) - 1)).convert().coef)

    def __call__(self, x: Any) -> Any:
        value: Any = self.coefficients[-1] + 0 * x
        for coefficient in self.coefficients[-2::-1]:
            value = value * x + coefficient
        return value
