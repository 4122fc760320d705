"""An angle that the solver has turned full circle within an element: a poor local optimum, and a way out of it."""

from __future__ import annotations

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.problems.reduction.inference import angles, unscaled


def unwound(instance: NlpInstance, x: np.ndarray) -> np.ndarray | None:
    """The unknowns with such turns taken out, or None if there are none."""
    element, dae = instance.element, instance.element.dae
    if not unscaled(dae).any():
        return None
    turning = instance.scaled.made("the angles", lambda: angles(dae) & [v.kind == "control" for v in dae.variables])
    table, changed = instance.coefficients(x), False
    for j in np.flatnonzero(turning).tolist():
        points = element.scale[j] * table[..., element.slots[j]]
        if np.abs(np.diff(points.reshape(len(points), -1))).max(initial=0.0) > np.pi / 2 and np.ptp(points) > 2 * np.pi:
            # The mean direction over three elements is hardly moved by a turn within one of them.
            directions = np.pad(np.exp(1j * points).sum(axis=2), ((0, 0), (1, 1)), "edge")
            smooth = np.unwrap(np.angle(directions[:, :-2] + directions[:, 1:-1] + directions[:, 2:]))
            table[..., element.slots[j]], changed = smooth[..., None] / element.scale[j], True
    return instance.gather(table) if changed else None
