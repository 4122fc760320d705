"""A curved objective as the greatest of its tangents, so that a linear program can weigh it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Block, Bounds

# Tangents across each range. They follow a parabola to 2% of its rise.
_TANGENTS = 5
# A slope that changes by less than this over the range is taken as constant. Each element's objective is about one.
_STRAIGHT = 1e-3


class Curved(NamedTuple):
    """A part of the objective in some `columns` of each copy of a kernel, less its value at the present point.

    It is at least `offsets` + `slopes` · x for each tangent, by (tangent, copy).
    """

    columns: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray


class LinearObjective:
    """constant + gradient · x + the `curved` parts. It is nowhere above the true objective if that is `convex`."""

    def __init__(
        self, instance: NlpInstance, x: np.ndarray, bounds: Bounds, switched: Mapping[int, np.ndarray]
    ) -> None:
        """`switched` has, for each switch's slot in an element, the slots that are zero while it is off."""
        nlp = instance.structure.nlp
        self.gradient, self.constant, self.convex = np.zeros(len(x)), 0.0, True
        self.curved: list[Curved] = []
        for block, here in nlp.arguments(x, instance.parameters):
            found = np.nan_to_num(block.kernel.tangent(here), posinf=0.0, neginf=0.0)
            value, gradient = found[:, 0], found[:, 1:]
            for group in block.kernel.curved_groups:
                if part := self._tangents(block, here, value, group, bounds, switched):
                    self.curved.append(part)
                    gradient[:, group] = 0.0
            np.add.at(self.gradient, block.index, gradient)
            self.constant += float(value.sum() - (gradient * x[block.index]).sum())

    def _tangents(
        self,
        block: Block,
        here: np.ndarray,
        value: np.ndarray,
        group: np.ndarray,
        bounds: Bounds,
        switched: Mapping[int, np.ndarray],
    ) -> Curved | None:
        columns, now = block.index[:, group], here[:, group]
        low, high = _sampled_range(now, bounds[0][columns], bounds[1][columns])
        points = np.stack([*(low + share * (high - low) for share in np.linspace(0, 1, _TANGENTS)), now])
        switch = next((k for k, slot in enumerate(group) if np.isin(group, switched.get(slot, ())).all()), None)
        if switch is not None:
            points[-1] /= np.where(now[:, switch] > 1e-3, now[:, switch], 1.0)[:, None]
            points[..., switch] = 1.0

        def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = np.repeat(here[None], len(z), axis=0)
            moved[..., group] = z
            found = block.kernel.tangent(moved)
            return found[..., 0] - value, found[..., 1 + group]

        rises, slopes = evaluate(points)
        if not (np.isfinite(rises).all() and np.isfinite(slopes).all()):
            self.convex = False
            return None
        offsets = rises - (slopes * points).sum(axis=-1)
        if switch is None and np.ptp(slopes, axis=0).max() < _STRAIGHT:
            return None
        above = offsets[:, None] + (slopes[:, None] * points).sum(axis=-1) - rises
        if above.max() > _STRAIGHT:
            self.convex, offsets, slopes = False, offsets[-1:], slopes[-1:]
        if switch is not None:
            # A tangent holds while the unit is on, and shrinks to its cost while off: the perspective of the curve.
            off = evaluate(np.zeros_like(points[:1]))[0]
            slopes[..., switch] += offsets - off
            offsets = np.broadcast_to(off, offsets.shape)
        return Curved(columns, offsets, slopes)


def _sampled_range(now: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """A variable's bounds, but no further than a few of its scales from where it is."""
    return np.maximum(lower, now - 3), np.minimum(upper, now + 3)
