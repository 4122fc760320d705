"""Checks of the values that users pass."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from oximal.errors import ModelError
from oximal.profiles.clock import is_number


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


def flag(label: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{label} is {value!r}, but must be True or False.")
    return bool(value)
