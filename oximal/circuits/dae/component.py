"""The base class of components, and the checks that they make of their own values."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from oximal.errors import ModelError
from oximal.profiles.clock import is_number
from oximal.profiles.profile import as_profile

if TYPE_CHECKING:
    from oximal.circuits.dae.model import Model

ROLES = ("bus", "branch", "source", "tie", "storage", "load", "other")


@dataclass(frozen=True, eq=False)
class Component:
    """A part of a grid. Subclass it as a frozen dataclass and write `declare`.

    `role` tells summaries and plots how to count the component's `power`: delivered by a "source", "tie" or
    "storage", or consumed by a "load".
    """

    name: str
    role: ClassVar[str] = "other"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ModelError(f"A {type(self).__name__} needs a name as its first argument, not {self.name!r}.")
        # A Series can be changed later; a Profile cannot.
        for item in dataclasses.fields(self):
            if isinstance(value := getattr(self, item.name), pd.Series):
                object.__setattr__(self, item.name, as_profile(value, f"{self.name}.{item.name}"))

    def declare(self, m: Model) -> None:
        """Tell `m` this component's variables, inputs, equations, limits and costs."""
        raise ModelError(f"{type(self).__name__} {self.name!r} needs a declare(self, m) method.")


def number(
    label: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    """The value as a float, if it is a finite number in range."""
    if not is_number(value) or not math.isfinite(value):
        shown = repr(value) if is_number(value) or isinstance(value, str | None) else f"a {type(value).__name__}"
        raise ModelError(f"{label} is {shown}, but must be a finite number in SI units.")
    if not (value > above and least <= value <= most):
        need = f"above {above:g}" if value <= above else f"at least {least:g}" if value < least else f"at most {most:g}"
        hint = " Give it as a fraction of one." if most == 1 and value > 1 else ""
        raise ModelError(f"{label} is {value:g}, but must be {need}.{hint}")
    return float(value)


def by_name(label: str, value: Any) -> dict[str, Any]:
    """An optional mapping from quantities' names, as a dict."""
    if not isinstance(value, Mapping | None):
        raise ModelError(f"{label} is a {type(value).__name__}. Give a dict whose keys are names like 'house.power'.")
    return dict(value or {})


def given(value: Any) -> bool:
    """Whether a limit is set: None and infinity both mean that there is none."""
    return value is not None and not (is_number(value) and math.isinf(value))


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
