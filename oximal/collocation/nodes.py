"""Lists of nodes: joining, cutting and adding to them. mesh_choice.py decides which of these a plan needs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from oximal.errors import ModelError
from oximal.profiles.spans import rounding

MAX_ELEMENTS = 2_000_000
MAX_UNKNOWNS = 30_000_000
# A ramp gets nodes of its own in an element this many times as long, which leaves room for one at each end.
RAMP_ROOM = 3


def check_size(elements: float, unknowns_each: int = 1) -> None:
    if elements > MAX_ELEMENTS or elements * unknowns_each > MAX_UNKNOWNS:
        raise ModelError(
            f"This problem has {elements:,.0f} elements; the most is {MAX_ELEMENTS:,}, with {MAX_UNKNOWNS:,} unknowns "
            "in all. Use a longer step or a shorter horizon, or replan in windows with Planner."
        )


def merge(first: float, last: float, groups: Iterable[np.ndarray]) -> np.ndarray:
    """`first`, `last` and the times between them, in order and without near-duplicates."""
    slack = rounding(first, last)
    inner = np.unique(np.concatenate([np.empty(0), *groups]))
    inner = inner[(inner > first + slack) & (inner < last - slack)]
    return np.concatenate([[first], inner[:1], inner[1:][inner[1:] - inner[:-1] > slack], [last]])


def subdivide(nodes: np.ndarray, step: float | np.ndarray) -> np.ndarray:
    """Each gap cut into equal parts no longer than `step`."""
    widths = np.diff(nodes)
    if (widths <= step).all():
        return nodes
    counts = np.maximum(np.ceil(widths / step - 1e-6), 1).astype(int)
    gap = np.repeat(np.arange(len(widths)), counts)
    part = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
    return np.append(nodes[gap] + part * (widths / counts)[gap], nodes[-1])


def add_transient_nodes(nodes: np.ndarray, after: np.ndarray, shortest: float) -> np.ndarray:
    """More nodes in the elements that begin at `after`, from `shortest` and doubling, for a transient to settle in."""
    widths = np.diff(nodes)[np.searchsorted(nodes, after)]
    offsets = shortest * 2.0 ** np.arange(np.log2(max(widths.max() / shortest, 1)))
    return merge(nodes[0], nodes[-1], [nodes, (after[:, None] + offsets)[offsets < 0.75 * widths[:, None]]])


def add_ramp_nodes(nodes: np.ndarray, jumps: np.ndarray, lengths: Iterable[float]) -> np.ndarray:
    """More nodes at these distances before and after each jump, where there is room, for a quick ramp to run in."""
    at, widths = nodes.searchsorted(jumps), np.diff(nodes)
    before = np.where(at > 0, widths[at - 1], 0.0)
    cuts = [
        (jumps + side * length)[room > RAMP_ROOM * length]
        for length in lengths
        for side, room in ((-1, before), (1, widths[at]))
    ]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])


def split_elements(nodes: np.ndarray, marked: np.ndarray, after_jump: np.ndarray) -> np.ndarray:
    """Each marked element halved; one that follows a jump is also graded towards it, where transients are."""
    left, widths = nodes[:-1], np.diff(nodes)
    layer = marked & after_jump
    cuts = [(left + widths / 2)[marked], *((left + widths / 2**k)[layer] for k in (2, 3, 4))]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])
