"""HiGHS, for mixed-integer linear programs."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from oximal.circuits.dae.symbolic import Compiled


class LinearProgram:
    """A linear program's columns and rows, added a batch at a time."""

    def __init__(self) -> None:
        self.columns: list[tuple[Any, ...]] = []
        self.entries: list[tuple[np.ndarray, ...]] = []
        self.limits: list[tuple[np.ndarray, ...]] = []
        self.width = self.height = 0

    def variables(self, count: int, lower: Any, upper: Any, cost: Any = 0.0, whole: Any = 0) -> np.ndarray:
        self.columns.append(tuple(np.broadcast_to(part, count) for part in (lower, upper, cost, whole)))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, count: int, lower: Any, upper: Any, *terms: Any) -> None:
        """Each term is a sparse matrix, (columns, factors) with one for each row, or (rows, columns, factors)."""
        for term in terms:
            if sparse.issparse(term):
                matrix = term.tocoo()
                term = matrix.row, matrix.col, matrix.data
            rows, columns, factors = np.broadcast_arrays(*(term if len(term) == 3 else (np.arange(count), *term)))
            self.entries.append((self.height + rows, columns, factors))
        self.limits.append((np.broadcast_to(lower, count), np.broadcast_to(upper, count)))
        self.height += count

    def solve(self, options: dict[str, Any]) -> tuple[np.ndarray, float, float] | None:
        """The best solution that HiGHS finds, its objective and a bound from below; None if it finds none."""
        lower, upper, cost, whole = map(np.concatenate, zip(*self.columns, strict=True))
        rows, columns, factors = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sparse.csc_array((factors, (rows, columns)), shape=(self.height, self.width))
        matrix.sum_duplicates()
        pattern = ca.Sparsity(self.height, self.width, matrix.indptr.tolist(), matrix.indices.tolist())
        settings = {
            "discrete": (whole > 0).tolist(),
            "highs": {"output_flag": False, **options},
            "error_on_fail": False,
        }
        solver = Compiled(ca.conic("choices", "highs", {"a": pattern}, settings))
        x, value, *_ = solver((), cost, matrix.data, *map(np.concatenate, zip(*self.limits, strict=True)), lower, upper)
        stats = solver.stats()
        if stats["primal_solution_status"] != "Feasible":
            return None
        return x, float(value[0]), min(stats["mip_dual_bound"], float(value[0])) if whole.any() else float(value[0])
