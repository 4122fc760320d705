"""Bounds and rows that every plan keeps anyway, but that bring a relaxation closer to the plans."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Bounds
from oximal.solving.backends.highs import LinearProgram

# Bounds pass from row to row in so many rounds. A bus is seldom further than this from the limit that holds it.
_ROUNDS = 4
# A coefficient this small is rounding.
_TINY = 1e-9
# A balance in which a flow has a smaller coefficient than this says nothing sure about it.
_WEAK = 1e-6


class LinearRows(NamedTuple):
    """low ≤ matrix · x ≤ high."""

    matrix: Any
    low: np.ndarray
    high: np.ndarray


def linear_rows(instance: NlpInstance, x: np.ndarray) -> LinearRows:
    """An instance's rows, linearized about x."""
    linear = instance.structure.nlp.linearize(x, instance.parameters)
    values, jacobian = linear.values, linear.jacobian
    low, high = (side - values + jacobian @ x for side in instance.structure.row_bounds)
    return LinearRows(jacobian, low, high)


def rows_as_bounds(rows: LinearRows, bounds: Bounds, row_bounds: Bounds) -> tuple[Bounds, Bounds]:
    """Bounds on x in place of each limit that fixed switches leave with one unknown; and the rows' bounds without them.

    A unit that is off is squeezed to zero between a row and a bound, where an interior-point method has no room.
    """
    (lower, upper), matrix = (side.copy() for side in bounds), rows.matrix.tocsr()
    matrix.eliminate_zeros()
    free, done = lower < upper, np.zeros(len(rows.low), dtype=bool)
    for _ in range(2):  # the second round frees the rows of what the first has fixed
        rest, moving = matrix @ np.where(free, 0.0, lower), matrix.multiply(free).tocoo()
        moving.eliminate_zeros()
        count = np.bincount(moving.row, minlength=len(done))
        single = ((count == 1) & (rows.low < rows.high))[moving.row] & (np.abs(moving.data) > _WEAK)
        row, column, factor = moving.row[single], moving.col[single], moving.data[single]
        ends = (rows.low[row] - rest[row]) / factor, (rows.high[row] - rest[row]) / factor
        np.maximum.at(lower, column, np.minimum(*ends))
        np.minimum.at(upper, column, np.maximum(*ends))
        upper = np.where(np.abs(upper - lower) < _TINY, lower, upper)
        done[row] = True
        done |= (count == 0) & (rows.low < rows.high) & (rows.low <= rest + _TINY) & (rest - _TINY <= rows.high)
        free = lower < upper
    return (lower, upper), (np.where(done, -np.inf, row_bounds[0]), np.where(done, np.inf, row_bounds[1]))


def implied_bounds(rows: LinearRows, bounds: Bounds) -> Bounds:
    """Finite bounds on x, narrowed to what each row leaves a variable when all its others are at their extremes."""
    entries = rows.matrix.tocoo()
    kept = np.abs(entries.data) > _TINY
    row, column, factor = entries.row[kept], entries.col[kept], entries.data[kept]
    lower, upper = bounds[0].copy(), bounds[1].copy()
    for _ in range(_ROUNDS):
        ends = factor * lower[column], factor * upper[column]
        least, most = np.minimum(*ends), np.maximum(*ends)
        top = (rows.high[row] - np.bincount(row, least)[row] + least) / factor
        bottom = (rows.low[row] - np.bincount(row, most)[row] + most) / factor
        np.minimum.at(upper, column, np.maximum(top, bottom) + _TINY)
        np.maximum.at(lower, column, np.minimum(top, bottom) - _TINY)
        upper = np.maximum(upper, lower)
    return lower, upper


def whole_balances(rows: LinearRows, element_of_row: np.ndarray, flows: np.ndarray, circuit: np.ndarray) -> LinearRows:
    """For each element, the balance of all the buses that `flows` can reach: one equation, in powers alone.

    It is the combination of that element's equations nearest to the flow's own, in which the `circuit` unknowns,
    which are the currents and voltages, cancel. Rows with an element of −1 are not used.
    """
    from scipy import sparse

    used = np.flatnonzero((rows.low == rows.high) & (element_of_row >= 0))
    matrix = rows.matrix.tocsr()[used]
    weights = matrix @ np.bincount(flows, minlength=matrix.shape[1]).astype(float)
    if (links := matrix[:, np.flatnonzero(circuit)]).nnz:
        from scipy.sparse.linalg import spsolve

        normal = links.T @ links + _TINY**1.5 * sparse.eye_array(links.shape[1])
        weights = weights - links @ spsolve(normal.tocsc(), links.T @ weights)
    count = int(element_of_row.max()) + 1
    combine = sparse.csr_array((weights, (element_of_row[used], np.arange(len(used)))), shape=(count, len(used)))
    total, side = combine @ matrix, combine @ rows.high[used]
    total.data[np.abs(total.data) < _TINY] = 0.0
    total.eliminate_zeros()
    return LinearRows(total, side, side)


def add_flow_covers(
    program: LinearProgram,
    balances: LinearRows,
    bounds: Bounds,
    flows: np.ndarray,
    opposites: np.ndarray,
    acts: tuple[np.ndarray, float, float],
    paired: np.ndarray,
) -> None:
    """For each of `flows` that stands against its opposite in its row of `balances`: it is at most what the rest takes.

    Whether it acts is a + b · flag, for `acts` = (flags, a, b). So a tie imports only for the load, and only for the
    share of the time in which it imports, plus what the `paired` variables take, such as a battery's charge:

        imported ≤ load · acts + charge

    Without that, the relaxation buys and sells at once at the full ratings, and bounds nothing.
    """
    each = np.arange(len(flows))
    by_flow, by_opposite = (np.ravel(balances.matrix[each, columns]) for columns in (flows, opposites))
    if not (which := np.flatnonzero((by_flow * by_opposite < 0) & (np.abs(by_flow) > _WEAK))).size:
        return
    entries, (lower, upper), (flags, a, b) = balances.matrix[which].tocoo(), bounds, acts
    at, column, factor = entries.row, entries.col, entries.data / by_flow[which][entries.row]
    own, opposite = column == flows[which][at], column == opposites[which][at]
    takes = (factor < 0) & ~opposite
    # A taker stays in the row from its lower bound; every other variable counts at the bound that leaves most room.
    for stays in (takes & paired[column], takes) if (takes & ~paired[column]).any() else (takes,):
        extreme = np.where(takes & ~stays, upper[column], lower[column]) * ~(own | opposite)
        room = balances.high[which] / by_flow[which] - np.bincount(at, factor * extreme, len(which))
        floor = np.bincount(at, factor * lower[column] * stays, len(which))
        shown = stays | own
        terms = (at[shown], column[shown], factor[shown]), (flags[which], -b * room)
        program.rows(len(which), -np.inf, floor + a * room, *terms)
