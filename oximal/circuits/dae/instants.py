"""Instants on a mesh: an "instant" input holds, for each element, the sum of these flags."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr
from oximal.circuits.dae.system import Input
from oximal.profiles.calendar import falls, interval_means
from oximal.profiles.profile import Profile

# One at the element's start; one at its end; one at its start that is not the horizon's; its end closes an interval.
AT_START, AT_END, RESETS, CLOSES = 1, 2, 4, 8
FLAG_OF = {"at": AT_START, "before": AT_END, "closing": CLOSES}


def flags_for(marked: np.ndarray) -> np.ndarray:
    """From whether each node is an instant."""
    flags = AT_START * marked[:-1] + AT_END * marked[1:]
    flags[1:] += RESETS * marked[1:-1]
    return (flags + CLOSES * np.r_[marked[1:-1], True]).astype(float)


def has(flags: np.ndarray, flag: int) -> np.ndarray:
    return (flags.astype(int) & flag) > 0


def has_symbolically(flags: Expr, flag: int) -> Expr:
    return ca.fmod(ca.floor(flags / flag), 2)


def followed(given: Input, profiles: Mapping[str, Profile], first: float, last: float) -> Profile:
    """An input's profile for a span, which for some is made of another's."""
    if given.follows is None:
        return profiles[given.name]
    source = profiles[given.follows]
    return source if given.gate is None else interval_means(source, falls(profiles[given.gate]), first, last)


def before_the_first(flags: np.ndarray) -> np.ndarray:
    """1 on the elements before the first instant that resets."""
    return 1.0 * (has(flags, RESETS).cumsum(axis=-1) == 0)
