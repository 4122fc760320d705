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


@dataclass(frozen=True)
class Sensitivity:
    """Unsigned, near the guess: each expression's value, and its derivative by each variable and each slope."""

    value: np.ndarray
    by_value: np.ndarray
    by_slope: np.ndarray

    @classmethod
    def of(cls, dae: Dae, expressions: Sequence[Expr], point: np.ndarray) -> Sensitivity:
        count, column = len(dae.variables), stack(expressions)
        jacobian = ca.jacobian(column, dae.point)
        numbers = Formula(dae.point, ca.vertcat(column, nonzeros(jacobian)))(point)
        numbers = np.nan_to_num(np.abs(numbers), posinf=0.0)
        table = np.zeros(jacobian.shape)
        rows, columns = jacobian.sparsity().get_triplet()
        table[rows, columns] = numbers[len(expressions) :]
        return cls(numbers[: len(expressions)], table[:, :count], table[:, count : 2 * count])

    def swings(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(a, b) such that on an element of length h each expression is of the size a + b / h."""
        a, b = ((table * scale).max(axis=1, initial=0.0) for table in (self.by_value, self.by_slope))
        return np.where(a + b > 0, a, np.where(self.value > 0, self.value, 1.0)), b


def nonzeros(matrix: Expr) -> Expr:
    """A sparse matrix's entries as a dense column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def probe_point(guess: np.ndarray, scale: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A typical instant, slightly off the guess, where a product of two zeros would hide its factors."""
    return np.concatenate([guess + _OFF_GUESS * scale, np.zeros(len(guess)), sizes])


def refine_scales(dae: Dae, scale: np.ndarray, equations: Sensitivity, limits: Sensitivity, span: float) -> np.ndarray:
    """Declared scales, with each state's cut to what it can move in the horizon, and missing ones filled in."""
    scale = np.abs(scale)
    for k, equation in enumerate(dae.equations):
        j = dae.position[equation.owner or ""]
        if dae.variables[j].kind == "state" and equations.by_slope[k, j] > 0:
            pull = max((equations.by_value[k] * scale).max(), equations.value[k])
            scale[j] = min(scale[j], span * pull / equations.by_slope[k, j]) or scale[j]
    a, b = limits.swings(scale)
    for j in np.flatnonzero(scale == 0).tolist():
        shared = (limits.by_value[:, j] > 0) & ((limits.by_value * scale).any(axis=1) | (b > 0))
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
    count = len(guess)
    points = np.tile(probe_point(guess, scale, sizes), (2 * count + 1, 1))
    points[1:, :count] += np.vstack([np.diag(scale), -np.diag(scale)])
    values = objective(points)
    changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0) @ [span, 1.0]
    changes = changes.reshape(2, count).max(axis=0)
    steepest, own = changes.max(initial=0.0), changes * ~slacks
    felt = np.sort(own if own.any() else changes)
    felt = felt[felt > 1e-12 * felt[-1]]
    if not felt.size:
        return default
    return float(max(felt[(len(felt) - 1) // 2], _WIDEST_SPREAD * felt[-1], _WIDEST_SPREAD**2 * steepest))
