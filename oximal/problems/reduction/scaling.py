"""Typical sizes of variables, equations, limits and the objective, so that the solver sees numbers near one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, stack
from oximal.circuits.dae.system import Dae

# The share of its scale by which each variable is moved off its guess for a typical instant.
_OFF_GUESS = 0.1
# The objective's size is at least this share of its steepest term's, which the solver could not resolve otherwise.
_WIDEST_SPREAD = 1e-4
# Each variable that is moved takes a copy of a whole instant, so only so many are at a time.
_MOVED_AT_ONCE = 64


@dataclass(frozen=True)
class Derivatives:
    """A sparse table of unsigned derivatives, none of them zero: `height` expressions, by variables."""

    rows: np.ndarray
    columns: np.ndarray
    sizes: np.ndarray
    height: int

    def largest(self, factors: np.ndarray) -> np.ndarray:
        """For each expression, its greatest derivative times that variable's factor."""
        return greatest(self.sizes * factors[self.columns], self.rows, self.height)

    def by(self, variables: np.ndarray) -> np.ndarray:
        """Each expression's derivative by its own entry in `variables`."""
        return greatest(self.sizes * (self.columns == variables[self.rows]), self.rows, self.height)


def greatest(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The greatest value in each of so many groups, but at least zero."""
    found = np.zeros(count)
    np.maximum.at(found, groups, values)
    return found


@dataclass(frozen=True)
class Sensitivity:
    """Unsigned, near the guess: each expression's value, and its derivative by each variable and each slope."""

    value: np.ndarray
    by_value: Derivatives
    by_slope: Derivatives

    @classmethod
    def of(cls, dae: Dae, expressions: Sequence[Expr], point: np.ndarray) -> Sensitivity:
        count, height, column = len(dae.variables), len(expressions), stack(expressions)
        jacobian = ca.jacobian(column, dae.point[: 2 * count])
        numbers = Formula(dae.point, ca.vertcat(column, nonzeros(jacobian)))(point)
        value, sizes = np.split(np.where(np.isfinite(numbers), np.abs(numbers), 0.0), [height])
        rows, columns = np.array(jacobian.sparsity().get_triplet(), dtype=np.int64)
        sides = (sizes > 0) & (columns < count), (sizes > 0) & (columns >= count)
        return cls(value, *(Derivatives(rows[own], columns[own] % count, sizes[own], height) for own in sides))

    def swings(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(a, b) such that on an element of length h each expression is of the size a + b / h."""
        a, b = self.by_value.largest(scale), self.by_slope.largest(scale)
        return np.where(a + b > 0, a, np.where(self.value > 0, self.value, 1.0)), b


def owners(dae: Dae) -> np.ndarray:
    """For each equation of a matched system, the position of the variable that it determines."""
    return np.array([dae.position[e.owner or ""] for e in dae.equations], dtype=np.int64)


def nonzeros(matrix: Expr) -> Expr:
    """A sparse matrix's entries as a dense column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def probe_point(guess: np.ndarray, scale: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A typical instant, slightly off the guess, where a product of two zeros would hide its factors."""
    return np.concatenate([guess + _OFF_GUESS * scale, np.zeros(len(guess)), sizes])


def refine_scales(dae: Dae, scale: np.ndarray, equations: Sensitivity, limits: Sensitivity, span: float) -> np.ndarray:
    """Declared scales, with each state's cut to what it can move in the horizon, and missing ones filled in."""
    scale, owned, terms = np.abs(scale), owners(dae), equations.by_value
    for k, (j, mass) in enumerate(zip(owned.tolist(), equations.by_slope.by(owned).tolist(), strict=True)):
        if dae.variables[j].kind == "state" and mass > 0:
            own = terms.rows == k
            pull = (terms.sizes[own] * scale[terms.columns[own]]).max(initial=equations.value[k])
            scale[j] = min(scale[j], span * pull / mass) or scale[j]
    (a, b), terms = limits.swings(scale), limits.by_value
    for j in np.flatnonzero(scale == 0).tolist():
        rows = terms.rows[terms.columns == j]
        shared = rows[(terms.largest(scale)[rows] > 0) | (b[rows] > 0)]
        scale[j] = (a + b / span)[shared].max(initial=0.0) or 1.0
    return scale


def objective_size(
    objective: Formula,
    guess: np.ndarray,
    scale: np.ndarray,
    sizes: np.ndarray,
    span: float,
    default: float = 1.0,
    slacks: Any = np.False_,
) -> float:
    """How much the objective, [running, terminal], changes when a typical variable moves by its scale.

    The median over the variables, so that one steep penalty does not drown the rest. The prices of `slacks`
    count only where there is nothing else, or as far as the solver must still resolve them.
    """
    point, changes = probe_point(guess, scale, sizes), np.zeros(len(guess))
    felt = objective.used[objective.used < len(guess)]
    for start in range(0, len(felt), _MOVED_AT_ONCE):
        moved = felt[start : start + _MOVED_AT_ONCE]
        points, each = np.empty((2 * len(moved) + 1, len(point))), np.arange(1, len(moved) + 1)
        points[:] = point
        points[each, moved] += scale[moved]
        points[each + len(moved), moved] -= scale[moved]
        values = objective(points)
        change = np.abs(values[1:] - values[0])
        changes[moved] = (np.where(np.isfinite(change), change, 0.0) @ [span, 1.0]).reshape(2, -1).max(axis=0)
    steepest, own = changes.max(initial=0.0), changes * ~slacks
    felt = np.sort(own if own.any() else changes)
    felt = felt[felt > 1e-12 * felt[-1]]
    if not felt.size:
        return default
    return float(max(felt[(len(felt) - 1) // 2], _WIDEST_SPREAD * felt[-1], _WIDEST_SPREAD**2 * steepest))
