"""Small changes to when units run, each priced by one linear program."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from oximal.solving.discrete.choices import Choices
from oximal.solving.discrete.linear_model import LinearModel

# A run's ends move by so many intervals.
_SHIFTS = (1, 2, 4, 8, 16)
# A new run or pause is tried at so many places inside each old one.
_PLACES = 3


class Change(NamedTuple):
    """A unit's new `position` on some intervals."""

    unit: int
    scenario: int
    intervals: slice
    position: Any

    @property
    def length(self) -> int:
        return self.intervals.stop - self.intervals.start


Move = tuple[Change, ...]


def descend(model: LinearModel, on: np.ndarray, gain: float, tired: Callable[[float], bool]) -> np.ndarray:
    """The switches after move upon move that gains `gain`, until none does.

    It ends sooner if, given what it has gained so far, the search is `tired`.
    """
    choices, dispatch, tried, failed = model.choices, model.dispatch, set[bytes](), set[tuple[Any, ...]]()
    no_pairs = np.zeros(model.flags.shape, dtype=bool)

    def running_cost(on: np.ndarray, most: float) -> float:
        x = dispatch.relax(choices.pinned(dispatch.bounds, 1.0 * on, no_pairs, np.False_), most)
        return np.inf if x is None else float(dispatch.cost @ x)

    running = running_cost(on, np.inf)
    first = best = running + choices.start_costs(on)
    while np.isfinite(running):
        # The running cost is convex in the switches, so its slopes rule out many moves without a solve.
        slopes = choices.on(dispatch.reduced_costs())
        # A move that has failed before will likely fail again, so it comes last.
        for move in sorted(_moves(choices, on, slopes), key=lambda move: _key(move) in failed):
            moved = on.copy()
            for change in move:
                moved[change[:3]] = change.position
            most = best - gain - (starts := choices.start_costs(moved))
            hopeless = running + slopes[moved & ~on].sum() - slopes[on & ~moved].sum() > most
            if hopeless or moved.tobytes() in tried or not choices.keeps_least_times(moved):
                continue
            if tired(first - best):
                return on
            tried.add(moved.tobytes())
            if (cost := running_cost(moved, most)) < most:
                on, running, best = moved, cost, cost + starts
                break
            failed.add(_key(move))
        else:
            break
    return on


def _key(move: Move) -> tuple[Any, ...]:
    return tuple((change.unit, change.scenario, change.intervals.start, change.intervals.stop) for change in move)


def _moves(choices: Choices, on: np.ndarray, slopes: np.ndarray) -> list[Move]:
    """The simple moves first. A run here is a stretch in which a unit stays on, or stays off."""
    cuts, shifts, breaks = list[Change](), list[Move](), list[Change]()
    widths = choices.instance.mesh.widths
    for unit, s in itertools.product(range(len(on)), range(on.shape[1])):
        edges = [0, *(np.flatnonzero(np.diff(on[unit, s])) + 1).tolist(), on.shape[2]]
        timing = choices.switches[unit].timing
        for k, (first, last) in enumerate(itertools.pairwise(edges)):
            run = Change(unit, s, slice(first, last), not on[unit, s, first])
            cuts += [run, *(end for by in _SHIFTS[::-1] if by < run.length for end in _ends(run, by))]
            if 0 < k < len(edges) - 2:
                shifts += _shifts(run, first - edges[k - 1], edges[k + 2] - last)
            shifts += _swaps(run, on)
            least = timing.min_on if run.position else timing.min_off
            breaks += _breaks(run, int(np.ceil(least / widths[first] - 1e-6)), slopes[unit, s])
    singles = [(change,) for change in cuts + breaks]
    return singles[: len(cuts)] + shifts + singles[len(cuts) :] + _trades(cuts + breaks, slopes)


def _ends(run: Change, by: int) -> tuple[Change, Change]:
    first, last = run.intervals.start, run.intervals.stop
    return run._replace(intervals=slice(first, first + by)), run._replace(intervals=slice(last - by, last))


def _shifts(run: Change, before: int, after: int) -> Iterator[Move]:
    """The run as a whole, earlier or later; at the furthest it joins the next of its kind, which saves a start."""
    first, last = run.intervals.start, run.intervals.stop
    for room, sign in ((before, -1), (after, 1)):
        for by in (*(by for by in _SHIFTS if by < min(room, run.length)), room):
            yield run, run._replace(intervals=slice(first + sign * by, last + sign * by), position=not run.position)


def _swaps(run: Change, on: np.ndarray) -> Iterator[Move]:
    """Another unit takes over a unit's time on."""
    for other, own in enumerate(on[:, run.scenario, run.intervals]):
        if not run.position and not own.all():
            yield run._replace(position=own), run._replace(unit=other, position=True)


def _breaks(run: Change, least: int, slopes: np.ndarray) -> Iterator[Change]:
    """A pause inside a time on, or the reverse: in each part of the run, where the slopes promise most."""
    first, last = run.intervals.start, run.intervals.stop
    for length in {max(least, 1), max(2 * least, run.length // (2 * _PLACES), 2)}:
        if run.length >= length + 2:
            rises = np.convolve(slopes[first + 1 : last - 1], np.ones(length), "valid") * (2 * run.position - 1)
            for part in np.array_split(np.arange(len(rises)), min(_PLACES, -(-len(rises) // length))):
                start = first + 1 + int(part[rises[part].argmin()])
                yield run._replace(intervals=slice(start, start + length))


def _trades(changes: list[Change], slopes: np.ndarray) -> list[Move]:
    """Each cut in a unit's time on, made up for by about as much time on elsewhere: the cheapest, and the nearest.

    Where storage is just enough, a cut alone leaves no plan, and more time on alone only costs.
    """
    more = [change for change in changes if change.position]
    if not more:
        return []
    units, starts, lengths = np.array([(each.unit, each.intervals.start, each.length) for each in more]).T
    prices, trades = np.array([slopes[each[:3]].sum() for each in more]), list[Move]()
    for cut in (change for change in changes if not change.position):
        apart = np.maximum(starts - cut.intervals.stop, cut.intervals.start - starts - lengths)
        fits = np.flatnonzero(
            (cut.length <= 2 * lengths) & (lengths <= cut.length) & ((units != cut.unit) | (apart > 0))
        )
        if fits.size:
            nearest = fits[np.lexsort((-lengths[fits], apart[fits]))[0]]
            trades += [(cut, more[k]) for k in dict.fromkeys((nearest, fits[prices[fits].argmin()]))]
    return trades
