"""Small tools for CasADi's scalar expressions: structure, substitution and fast evaluation on arrays."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

Expr = Any  # a scalar casadi.SX, or a number

# Points and numbers in one call at most. Preparing a call for more takes CasADi longer than making it.
_BATCH, _BATCH_NUMBERS = 512, 2**17
# A store of fewer joules than this is none.
_NOTHING = 1.0
_SUMS = (ca.OP_ADD, ca.OP_SUB)
_SAME = (ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)


def symbol(name: str) -> Any:
    """A scalar symbol. CasADi would read a name that starts with a bracket as a list."""
    return ca.SX.sym(f" {name}" if name.startswith("[") else name)


def as_expression(value: Expr) -> Any:
    """`casadi.SX(value)`, which takes ten times as long for what is one already as for a number."""
    return value if isinstance(value, ca.SX) else ca.SX(value)


def difference(left: Expr, right: Expr) -> Any:
    """left − right, without the search among overloads that takes most of the operator's time."""
    return ca.SX.binary(ca.OP_SUB, left, right)


def stack(expressions: Sequence[Expr]) -> Any:
    """A dense column of expressions."""
    if not len(expressions):
        return ca.SX(0, 1)
    column = as_expression(ca.vcat(list(expressions)))
    return column if column.is_dense() else ca.densify(column)


def substitute(expressions: Sequence[Expr], old: Sequence[Expr], new: Sequence[Expr]) -> list[Expr]:
    """The expressions with each old symbol replaced by its new expression."""
    if not len(expressions):
        return []
    return ca.vertsplit(ca.substitute(stack(expressions), stack(old), stack(new)))


def depends(expressions: Any, symbols: Any) -> np.ndarray:
    """For each expression in a column, whether it depends on any symbol in another."""
    if not (expressions.numel() and symbols.numel()):
        return np.zeros(expressions.numel(), dtype=bool)
    return np.array(ca.which_depends(expressions, symbols, 1, True), dtype=bool)


def used(expressions: Any, symbols: Any) -> np.ndarray:
    """For each symbol in a column, whether any expression in another depends on it."""
    if not (expressions.numel() and symbols.numel()):
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(expressions, symbols, 1, False), dtype=bool)


def dependencies(expressions: Any, symbols: Any) -> list[list[int]]:
    """For each expression in a column, the positions of the symbols that it depends on, in rising order."""
    if not (expressions.numel() and symbols.numel()):
        return [[] for _ in range(expressions.numel())]
    pattern = ca.jacobian_sparsity(expressions, symbols).T
    found = pattern.row()
    return [found[start:stop] for start, stop in itertools.pairwise(pattern.colind())]


def boxes(gaps: Any, unknowns: Any) -> dict[int, tuple[int, float]]:
    """The expressions that depend on one unknown only, with a constant factor: that unknown's position and factor."""
    if not gaps.numel():
        return {}
    jacobian = ca.jacobian(gaps, unknowns)
    rows, columns = jacobian.sparsity().get_triplet()
    counts = Counter(rows)
    entries = zip(rows, columns, jacobian.nonzeros(), strict=True)
    return {k: (j, float(e)) for k, j, e in entries if counts[k] == 1 and e.is_constant() and not e.is_zero()}


class Formula:
    """A column of expressions in a column of symbols, evaluated on many points at once."""

    def __init__(self, symbols: Any, expressions: Any) -> None:
        self.function = ca.Function("formula", [symbols], [ca.densify(expressions)])
        self._outputs = expressions.numel()
        self._batch = max(min(_BATCH, _BATCH_NUMBERS // (symbols.numel() + self._outputs + 1)), 1)
        self._mapped: dict[int, Compiled] = {}
        self._degrees: dict[tuple[float, ...], np.ndarray] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Values along the last axis, for points along the last axis."""
        count, shape = math.prod(points.shape[:-1]), (*points.shape[:-1], self._outputs)
        if (compiled := self._mapped.get(count)) is None:
            if not (count and self._outputs):
                return np.empty(shape)
            if count > self._batch:
                flat, values = points.reshape(count, -1), np.empty((count, self._outputs))
                for start in range(0, count, self._batch):
                    values[start : start + self._batch] = self(flat[start : start + self._batch])
                return values.reshape(shape)
            if len(self._mapped) > 8:
                self._mapped.clear()
            compiled = self._mapped[count] = Compiled(self.function.map(count))
        return compiled(points)[0].reshape(shape)

    @cached_property
    def used(self) -> np.ndarray:
        """The positions of the symbols that any expression depends on."""
        return np.flatnonzero(self.function.which_depends("i0", ["o0"], 1, False))

    def degrees(self, given: Sequence[float]) -> np.ndarray:
        """Each expression's degree as a polynomial, when the symbols have the given degrees; inf if it is none."""
        key = tuple(given)
        if key not in self._degrees:
            f, result = self.function, np.zeros(self._outputs)
            work: dict[int, float] = {}
            for k in range(f.n_instructions()):
                operation, source, target = f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)
                if operation == ca.OP_OUTPUT:
                    result[target[1]] = work[source[0]]
                elif operation == ca.OP_INPUT:
                    work[target[0]] = given[source[1]]
                else:
                    work.update(dict.fromkeys(target, _degree(operation, [work[s] for s in source])))
            self._degrees[key] = result
        return self._degrees[key]


def _degree(operation: int, operands: list[float]) -> float:
    if not any(operands):
        return 0
    if operation in _SUMS or operation in _SAME:
        return max(operands)
    if operation == ca.OP_MUL:
        return sum(operands)
    if operation == ca.OP_SQ:
        return 2 * operands[0]
    return operands[0] if operation == ca.OP_DIV and not operands[1] else math.inf


class Compiled:
    """A CasADi function called on arrays that it keeps, which skips a conversion that costs more than the call.

    Arguments and results are flat, in CasADi's order: a C-ordered (points, symbols) array is a matrix
    with a column for each point. Last arguments that are never given are zero.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self._buffer, self._run = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for attach, arrays in (self._buffer.set_arg, self._arguments), (self._buffer.set_res, self._results):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, array.data)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        for own, given in zip(self._arguments, arguments, strict=False):
            own[:] = given.ravel() if isinstance(given, np.ndarray) else given
        try:
            self._run()
        except SystemError as error:  # how Python reports a Ctrl-C that arrived inside CasADi
            raise error.__cause__ if isinstance(error.__cause__, KeyboardInterrupt) else error from None
        return [result.copy() for result in self._results]

    @property
    def failed(self) -> bool:
        return bool(self._buffer.ret())

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()


def share_of(part: Expr, whole: Expr) -> Expr:
    """part / whole, for a whole in joules that may be chosen to be nothing. The share is then zero, not noise."""
    return ca.if_else(whole > _NOTHING, part / whole, 0)


def part_and_whole(expression: Expr) -> tuple[Expr, Expr] | None:
    """The arguments of `share_of`, if that made this expression."""
    if expression.is_op(ca.OP_IF_ELSE_ZERO) and (ratio := expression.dep(1)).is_op(ca.OP_DIV):
        return (
            (ratio.dep(0), ratio.dep(1)) if ca.is_equal(expression, share_of(ratio.dep(0), ratio.dep(1)), 3) else None
        )
    return None
