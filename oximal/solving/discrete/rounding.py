"""Quick ways from a relaxed solution to whole choices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from oximal.collocation.nlp import Bounds
from oximal.solving.discrete.choices import IDLE, Choices, widened
from oximal.solving.discrete.linear_model import LinearModel

# A dive settles this share of the open directions between two solves, the earliest first, and at least so many.
_BATCH_SHARE, _LEAST_BATCH = 0.2, 4
# Units are fixed for about so many blocks of time. A switch this near to 0 or 1 is whole.
_BLOCKS, _WHOLE = 24, 1e-4


def sum_up_rounding(choices: Choices, x: np.ndarray) -> np.ndarray:
    """Switches whose time on keeps up with the relaxed ones', within their least times. Sager, Bock and Diehl."""
    mesh, on = choices.instance.mesh, choices.on(x)
    for switch, table in zip(choices.switches, on, strict=True):
        for columns, shares in zip(switch.index, table, strict=True):
            position, changed, owed = switch.before, -np.inf, 0.0
            for k, (now, width) in enumerate(zip(mesh.nodes, mesh.widths, strict=False)):
                owed += shares[k] * width
                wanted = min(max(float(owed >= width / 2), choices.lower[columns[k]]), choices.upper[columns[k]])
                if wanted != position and switch.timing.locked_for(position, now - changed) <= 0:
                    position, changed = wanted, now
                shares[k], owed = position, owed - position * width
    return on


def cautious_roundings(choices: Choices, x: np.ndarray) -> Iterator[np.ndarray]:
    """Directions as in x, with the slow stage of a taper begun early; and then, in case that fails, kept throughout.

    The relaxation charges fast up to a target. Slowed only from the taper's level on, it would miss that target.
    """
    first_off, overlaps = choices.rounded(x), choices.overlaps(x)
    tapers = [k for k, pair in enumerate(choices.pairs) if pair.second_is_state and overlaps[k].any()]
    for k in tapers:
        first_off[k] |= widened(overlaps[k], int(overlaps[k].sum(axis=1).max()))
    yield first_off.copy()
    if tapers:
        first_off[[pair.second_is_state for pair in choices.pairs]] = True
        yield first_off


def dive(model: LinearModel, bounds: Bounds) -> np.ndarray | None:
    """A solution within `bounds` in which no pair overlaps, or None.

    It settles directions in the order of time, and lets the linear program adapt the rest to them. Where several pairs
    overlap, the dearest goes first, since the others often follow it.
    """
    choices, x = model.choices, model.highs.relax(bounds)
    owed = np.zeros(model.flags.shape[:2])
    while x is not None:
        if not (overlaps := choices.overlaps(x)).any():
            return x
        elements = np.flatnonzero(overlaps.any(axis=(0, 1)))
        count = min(max(round(_BATCH_SHARE * len(elements)), _LEAST_BATCH), len(elements))
        leading = _leading(model, overlaps)
        while True:
            batch = leading & (np.arange(overlaps.shape[2]) <= elements[count - 1])
            first_off, left = _directions(model, x, batch, owed)
            found = model.highs.relax(trial := model.pinned(bounds, None, first_off, batch))
            if found is not None or count == 1:
                break
            count = max(count // 4, 1)
        if found is None:
            found = model.highs.relax(trial := model.pinned(bounds, None, ~first_off, batch))
        x, bounds, owed = found, trial, left
    return None


def _directions(
    model: LinearModel, x: np.ndarray, batch: np.ndarray, owed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Directions for a batch that give each way its share of the time in x; and the time then still owed."""
    choices, owed = model.choices, owed.copy()
    first_off, excess, widths = choices.rounded(x), choices.excess(x), choices.instance.mesh.widths
    for k, s, element in zip(*np.nonzero(batch), strict=True):
        if choices.pairs[k].opposed:
            flag, sides = model.flags[k, s, element], excess[k, :, s, element] * choices.pairs[k].scales
            owed[k, s] += widths[element] * (x[flag] if flag >= 0 else sides[0] / sides.sum())
            first_off[k, s, element] = owed[k, s] < widths[element] / 2
            owed[k, s] -= widths[element] * ~first_off[k, s, element]
    return first_off, owed


def fix_in_order(model: LinearModel) -> np.ndarray | None:
    """A solution with whole switches, or None. Each unit is tried both on and off for one block of time after another.

    What comes later stays relaxed, and so looks ahead for what is fixed now.
    """
    choices, highs = model.choices, model.highs
    x, on = highs.relax(highs.bounds), np.full((len(choices.switches), *choices.index.shape[:2]), np.nan)
    stride = -(-on.shape[2] // _BLOCKS)
    while x is not None:
        shares = choices.on(x)
        if not (open_ := np.minimum(shares, 1 - shares) > _WHOLE).any():
            return x
        first = int(np.flatnonzero(open_.any(axis=(0, 1)))[0])
        on[..., :first] = np.round(shares[..., :first])
        unit, s = np.unravel_index(np.where(open_, shares, -1)[..., first].argmax(), on.shape[:2])
        likelier, x, best = float(shares[unit, s, first : first + stride].mean() > 0.5), None, on
        for length in dict.fromkeys((stride, 1)):
            for position in (likelier, 1 - likelier):
                trial = on.copy()
                trial[unit, s, first : first + length] = position
                found = highs.relax(model.with_switches(trial), np.inf if x is None else highs.cost @ x)
                x, best = (x, best) if found is None else (found, trial)
            if x is not None:
                break
        on = best
    return None


def depth_first(model: LinearModel, bounds: Bounds, cutoff: float, solves: int) -> np.ndarray | None:
    """The best solution without overlaps, and below `cutoff`, that a small branch and bound finds in so many solves."""
    choices, best, waiting = model.choices, None, [bounds]
    for _ in range(solves):
        if not waiting:
            break
        if (x := model.highs.relax(node := waiting.pop(), cutoff)) is None:
            continue
        if not (overlaps := choices.overlaps(x)).any():
            best, cutoff = x, float(model.highs.cost @ x) - IDLE
            continue
        earliest = overlaps & (np.arange(overlaps.shape[2]) == np.nonzero(overlaps)[2].min())
        leading, first_off = _leading(model, earliest), choices.rounded(x)
        waiting += [model.pinned(node, None, each, leading) for each in (~first_off, first_off)]
    return best


def _leading(model: LinearModel, overlaps: np.ndarray) -> np.ndarray:
    """Of the pairs that overlap on each element, the one to settle first."""
    rank = np.where(overlaps, model.ranks[:, None, None], -1)
    return overlaps & (rank == rank.max(axis=0))
