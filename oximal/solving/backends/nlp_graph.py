"""A program as the CasADi graph that IPOPT evaluates: its kernels on every copy, and their entries put in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr
from oximal.collocation.kernel import places_of
from oximal.collocation.nlp import Nlp, Pattern
from oximal.problems.reduction.scaling import nonzeros

# From so many copies on, it pays to take each operation across many copies, and not each copy through all operations.
_MANY = 400
# No more copies are taken at a time, so that their numbers stay in the processor's cache.
_AT_A_TIME = 512


class NlpGraph(NamedTuple):
    """For `casadi.nlpsol`: the problem, and its derivatives as options.

    The parameters are the program's and then a price on each unknown, by which a search steers it.

    Attributes:
        convexified: the Hessian without the negative curvature of those unknowns that are curved only in themselves.
    """

    problem: dict[str, Expr]
    derivatives: dict[str, Any]
    convexified: Callable[[], Any]


def graph_of(nlp: Nlp) -> NlpGraph:
    x, sigma, multipliers = ca.MX.sym("x", nlp.size), ca.MX.sym("sigma"), ca.MX.sym("lambda", nlp.row_count)
    p, penalty = ca.MX.sym("p", sum(nlp.lengths)), ca.MX.sym("penalty", nlp.size)
    given = ca.vertsplit(p, np.cumsum([0, *nlp.lengths]).tolist())
    terms, rows, gradient, jacobian, hessian, lesser, greater = ([] for _ in range(7))  # type: ignore[var-annotated]
    for block, own, place in zip(nlp.blocks, given, nlp.row_places(), strict=True):
        kernel, copies = block.kernel, len(block.index)
        unknowns = x.nz[block.index.ravel().tolist()]
        local = [(kernel.z, ca.reshape(unknowns, -1, copies)), (kernel.p, ca.reshape(own, -1, copies))]
        terms.append(_on_copies(kernel.objective, local))
        rows.append(_pick(_on_copies(kernel.rows, local), np.flatnonzero(block.mask)))
        gradient.append(_on_copies(kernel.gradient, local))
        jacobian.append(_on_copies(kernel.jacobian, local))
        if not kernel.linear:
            weights = ca.SX.sym("weight", 1 + place.shape[1])
            chosen = np.c_[np.zeros(copies, int), 2 + place].ravel()
            local.append((weights, ca.reshape(_pick(ca.vertcat(sigma, 0, multipliers), chosen), -1, copies)))
            hessian.append(_on_copies(bends := kernel.hessian(weights), local))
            i, j = (block.index[:, side] for side in places_of(bends))
            lesser.append(np.minimum(i, j))
            greater.append(np.maximum(i, j))

    both, none = ca.vertcat(p, penalty), [np.empty(0, int)]
    slopes = _sums(ca.vcat(gradient), nlp.gradient_columns(), nlp.size) + penalty
    square = Pattern(lesser or none, greater or none, (nlp.size, nlp.size))
    curvature = _matrix(ca.vcat(hessian), square) if hessian else ca.MX(*square.shape)

    def convexified() -> Any:
        i, j = places_of(curvature)
        floor = np.where((i == j) & (np.bincount(np.r_[i, j], minlength=nlp.size)[i] == 2), 0.0, -np.inf)
        kept = ca.sparsity_cast(ca.fmax(nonzeros(curvature), floor), curvature.sparsity())
        return ca.Function("hess_lag", [x, both, sigma, multipliers], [kept])

    # CasADi wants the values beside their derivatives, but IPOPT never reads them there.
    unread_objective, unread_rows = ca.MX(1, 1), ca.MX(nlp.row_count, 1)
    return NlpGraph(
        {"x": x, "p": both, "f": ca.sum1(ca.vcat(terms)) + ca.dot(penalty, x), "g": ca.vcat(rows)},
        {
            "grad_f": ca.Function("grad_f", [x, both], [unread_objective, slopes]),
            "jac_g": ca.Function("jac_g", [x, both], [unread_rows, _matrix(ca.vcat(jacobian), nlp.jacobian_pattern())]),
            "hess_lag": ca.Function("hess_lag", [x, both, sigma, multipliers], [curvature]),
        },
        convexified,
    )


def _on_copies(matrix: Expr, arguments: list[tuple[Expr, Expr]]) -> Expr:
    """A kernel's entries, copy after copy. Each of its columns of symbols has an argument with a column a copy."""
    if not matrix.nnz():
        return ca.MX(0, 1)
    symbols, values = zip(*arguments, strict=True)
    function = ca.Function("kernel", symbols, [nonzeros(matrix)], {"cse": True})
    if (copies := values[0].size2()) < _MANY:
        return ca.vec(function.map(copies)(*values))
    batches = -(-copies // _AT_A_TIME)
    width = -(-copies // batches)
    padded = [ca.horzcat(value, value[:, : batches * width - copies]) for value in values]
    return ca.vec(_across(function, width).map(batches)(*padded)[:, :copies])


def _across(function: Any, copies: int) -> Any:
    """As `function.map(copies)`, but each operation runs once, on a vector. That is about five times as fast."""
    inputs = [ca.MX.sym("in", function.nnz_in(i), copies) for i in range(function.n_in())]
    columns, outputs = [ca.horzsplit(each.T) for each in inputs], [ca.MX()] * function.nnz_out(0)
    work: dict[int, Expr] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        source, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_CALL:
            return function.map(copies)
        if operation == ca.OP_OUTPUT:
            value = work[source[0]]
            outputs[target[1]] = (
                value if value.nnz() == copies else ca.densify(ca.repmat(value, copies // value.numel()))
            )
        elif operation == ca.OP_INPUT:
            work[target[0]] = columns[source[0]][source[1]]
        elif operation == ca.OP_CONST:
            work[target[0]] = ca.MX(function.instruction_constant(k))
        else:
            work[target[0]] = (ca.MX.unary, ca.MX.binary)[len(source) - 1](operation, *(work[s] for s in source))
    return ca.Function("across", inputs, [ca.hcat(outputs).T])


def _pick(values: Expr, positions: np.ndarray) -> Expr:
    """Some of a dense column's entries."""
    if not positions.size:
        return ca.MX(0, 1)
    if positions.size == values.numel() and (positions == np.arange(positions.size)).all():
        return values
    return ca.vec(values.nz[positions.tolist()])


def _matrix(values: Expr, pattern: Pattern) -> Expr:
    entries, again = _pick(values, pattern.kept[pattern.first]), np.ones(len(pattern.kept), dtype=bool)
    again[pattern.first] = False
    if again.any():
        entries += _sums(_pick(values, pattern.kept[again]), pattern.target[again], len(pattern.rows))
    return ca.sparsity_cast(entries, ca.Sparsity(*pattern.shape, pattern.starts.tolist(), pattern.rows.tolist()))


def _sums(values: Expr, targets: np.ndarray, size: int) -> Expr:
    """A dense column in which each value is added to its target."""
    pattern = ca.Sparsity(size, len(targets), list(range(len(targets) + 1)), targets.tolist())
    return ca.mac(ca.MX(ca.DM.ones(pattern)), values, ca.MX.zeros(size)) if len(targets) else ca.MX.zeros(size)
