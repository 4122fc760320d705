"""A profile as one polynomial on each element of a mesh."""

from __future__ import annotations

import numpy as np

from oximal.discretization import bernstein
from oximal.profiles import nodal
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import integrals_between, knots_between, sample_pieces, values_at
from oximal.profiles.spans import rounding, stamps

_CUBIC = nodal.points(3)


def project(profile: Profile, nodes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The profile as a polynomial of at most third degree on each element, and whether that lost detail.

    Within one piece of the profile this is exact. An element that spans several keeps its integral: steps
    become their mean, and anything else the cubic that also keeps the end values and the first moment.
    """
    if profile.clock is None:
        return np.full((len(nodes) - 1, 1), profile.values[0, 0]), False
    if profile.degree == 0:
        slack, inner = rounding(nodes[0], nodes[-1]), profile.knots[1:-1]
        pieces = inner.searchsorted(nodes[:-1] + slack)
        if (pieces == inner.searchsorted(nodes[1:] - slack)).all():
            return profile.values[pieces], False
    values = sample_pieces(profile, nodes, nodal.points(min(profile.degree, 3)))
    inner = stamps(profile, nodes[0], nodes[-1], changes_only=True)
    element = np.searchsorted(nodes, inner) - 1
    apart = np.minimum(inner - nodes[element], nodes[element + 1] - inner) > rounding(nodes[0], nodes[-1])
    mixed = np.unique(element[apart]) if profile.degree <= 3 else np.arange(len(values))
    if mixed.size and profile.degree == 0:
        values[mixed, 0] = (integrals_between(profile, nodes) / np.diff(nodes))[mixed]
    elif mixed.size:
        values = sample_pieces(profile, nodes, _CUBIC)
        values[mixed] = _fit_cubics(profile, nodes)[mixed]
    if values.shape[1] > 1 and (values == values[:, :1]).all():
        values = values[:, :1]
    return values, bool(mixed.size)


def _fit_cubics(profile: Profile, nodes: np.ndarray) -> np.ndarray:
    knots = np.union1d(nodes, knots_between(profile, nodes[0], nodes[-1]))
    starts, widths = np.searchsorted(knots, nodes[:-1]), np.diff(nodes)
    element = np.searchsorted(nodes, knots[:-1], "right") - 1
    x, w = np.polynomial.legendre.leggauss(profile.degree // 2 + 2)
    share = (np.diff(knots) / widths[element])[:, None]
    tau = ((knots[:-1] - nodes[element]) / widths[element])[:, None] + share * (x + 1) / 2
    weighted = sample_pieces(profile, knots, (x + 1) / 2) * share * w / 2
    mean, moment = (np.add.reduceat(part.sum(axis=1), starts) for part in (weighted, weighted * tau))

    # Bernstein points b of a cubic have mean Σb / 4 and first moment (b0 + 2 b1 + 3 b2 + 4 b3) / 20.
    b0, b3 = values_at(profile, nodes[:-1]), values_at(profile, nodes[1:], "left")
    total = 4 * mean - b0 - b3
    b2 = 20 * moment - b0 - 4 * b3 - 2 * total
    swing = np.column_stack([b0, total - b2, b2, b3]) - mean[:, None]
    # Flatten towards the mean where the cubic would leave the data's range, so that PV is never negative.
    room = np.where(swing > 0, profile.max() - mean[:, None], profile.min() - mean[:, None])
    keep = np.divide(room, swing, out=np.ones_like(swing), where=swing != 0).min(axis=1).clip(0, 1)
    return mean[:, None] + keep[:, None] * swing @ bernstein.basis(3, _CUBIC).T
