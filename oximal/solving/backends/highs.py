"""HiGHS, for linear and mixed-integer programs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oximal.collocation.nlp import Bounds
from oximal.solving.effort import Effort, OutOfTime

# Seconds between the waiting caller's looks at the clock.
_PATIENCE = 0.02
# Iterations times entries that the simplex method may take without being asked whether to stop.
_UNWATCHED = 30_000_000
# A solve from nothing seldom takes more.
_ITERATIONS_A_ROW = 3
_SIMPLEX = {"simplex_dual_edge_weight_strategy": 1}  # Devex, whose weights cost nothing to set up again
# Work, fitted to measured times. For each entry of the matrix: to start the simplex method, and for an iteration.
_START, _ITERATION = 2.5e-7, 2e-9
# For each free column, between two looks up of a branch and bound: at its root, where it makes cuts, and in its tree.
_AT_ROOT, _IN_TREE = 1.5e-5, 8e-7
# For each of its simplex iterations, which are known only afterwards. The mean of both counts is the better guide.
_BRANCHING_ITERATION = 1e-4
# However small a program is, it costs as much as one with so many more entries or columns.
_FEWEST_ENTRIES, _FEWEST_COLUMNS = 1500, 300
# A search in many short runs gains nothing from these, and each costs a good part of a run.
_NIMBLE = dict.fromkeys(
    (
        "mip_allow_restart",
        "mip_allow_cut_separation_at_nodes",
        "mip_detect_symmetry",
        "mip_find_analytic_centre",
        "mip_heuristic_run_feasibility_jump",
        "mip_heuristic_run_root_reduced_cost",
    ),
    False,
) | {"mip_pscost_minreliable": 0}
_QUIET = {"output_flag": False, "threads": 1}


def _highspy() -> Any:
    """Loaded on first use, since a plan without choices takes less time than loading it."""
    import highspy

    return highspy


def _event(name: str) -> Any:
    return getattr(_highspy().cb.HighsCallbackType, f"kCallback{name}")


class LinearProgram:
    """Minimize cost · x within bounds on x and on rows of x. Columns and rows are added a batch at a time."""

    def __init__(self) -> None:
        self._columns: list[tuple[np.ndarray, ...]] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._limits: list[tuple[np.ndarray, ...]] = []
        self.width = self.height = 0

    def variables(self, count: int, lower: Any, upper: Any, cost: Any = 0.0, whole: Any = False) -> np.ndarray:
        self._columns.append(tuple(np.broadcast_to(part, count) for part in (lower, upper, cost, whole)))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, count: int, lower: Any, upper: Any, *terms: Any) -> None:
        """Each term is a sparse matrix, (columns, factors) with one for each row, or (rows, columns, factors)."""
        for term in terms:
            if not isinstance(term, tuple):
                matrix = term.tocoo()
                term = matrix.row, matrix.col, matrix.data
            rows, columns, factors = np.broadcast_arrays(*(term if len(term) == 3 else (np.arange(count), *term)))
            self._entries.append((self.height + rows.ravel(), columns.ravel(), factors.ravel()))
        self._limits.append((np.broadcast_to(lower, count), np.broadcast_to(upper, count)))
        self.height += count

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Cost, lower, upper, whole; the rows' lower and upper bounds; and the matrix by columns."""
        from scipy import sparse

        lower, upper, cost, whole = map(np.concatenate, zip(*self._columns, strict=True))
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((factors.astype(float), (rows, columns)), shape=(self.height, self.width))
        matrix.eliminate_zeros()
        low, high = map(np.concatenate, zip(*self._limits, strict=True))
        return cost, lower, upper, whole, low, high, matrix.indptr, matrix.indices, matrix.data


@dataclass
class Branching:
    """A branch and bound so far: its best solution, a bound from below, its work, and the work to that solution."""

    x: np.ndarray | None = None
    value: float = np.inf
    bound: float = -np.inf
    work: float = 0.0
    found_at: float = 0.0
    nodes: int = 0


class Highs:
    """One program, solved again and again under other bounds.

    Attributes:
        bounds: its own lower and upper bounds on x.
    """

    def __init__(self, arrays: tuple[np.ndarray, ...], effort: Effort) -> None:
        """`arrays` are as a `LinearProgram` gives them."""
        self.cost, lower, upper, self._whole, *self._rows = arrays
        self.bounds, self._effort = (lower.astype(float), upper.astype(float)), effort
        self._simplex: Any = None
        self._worker: ThreadPoolExecutor | None = None
        self._surcharged = False
        self._last = self.bounds

    def relax(self, bounds: Bounds, cutoff: float = np.inf, surcharge: np.ndarray | None = None) -> np.ndarray | None:
        """The optimum if nothing need be whole; None if there is none below `cutoff`. It starts from the last one.

        A `surcharge` is added to the costs for this solve alone.
        """
        if (bounds[0] > bounds[1]).any():
            return None
        self._effort.check()
        highs, self._simplex = self._simplex or self._loaded(self._last, np.zeros(len(self.cost)), _SIMPLEX), None
        moved = np.flatnonzero((bounds[0] != self._last[0]) | (bounds[1] != self._last[1])).astype(np.int32)
        highs.changeColsBounds(len(moved), moved, bounds[0][moved], bounds[1][moved])
        if surcharge is not None or self._surcharged:
            everything = np.arange(len(self.cost), dtype=np.int32)
            highs.changeColsCost(len(self.cost), everything, self.cost if surcharge is None else self.cost + surcharge)
        self._last, self._surcharged = (bounds[0].copy(), bounds[1].copy()), surcharge is not None
        highs.setOptionValue("objective_bound", float(cutoff))
        self._run_simplex(highs)
        self._simplex = highs  # only now, since one that was abandoned may still be running
        if highs.getModelStatus() != _highspy().HighsModelStatus.kOptimal or highs.getObjectiveValue() >= cutoff:
            return None
        return np.array(highs.getSolution().col_value)

    def reduced_costs(self) -> np.ndarray:
        """At the last optimum, by how much at least the cost rises for each unit that a fixed column rises."""
        return np.array(self._simplex.getSolution().col_dual)

    @property
    def open_whole_numbers(self) -> int:
        return int((self._whole & (self.bounds[0] < self.bounds[1])).sum())

    def outcome(self) -> tuple[str, int]:
        """How the last relaxation ended, and its iterations."""
        status = self._simplex.getModelStatus().name.removeprefix("k")
        return status, int(self._simplex.getInfoValue("simplex_iteration_count")[1])

    def row_prices(self) -> np.ndarray:
        """At the last optimum, by how much the cost rises for each unit that a row's bound rises."""
        return np.array(self._simplex.getSolution().row_dual)

    def start_like(self, other: Highs) -> None:
        """Start from the last optimum of a program of the same shape."""
        if other._simplex is not None and (len(self.cost), len(self._rows[0])) == (
            len(other.cost),
            len(other._rows[0]),
        ):
            self._simplex = self._loaded(self._last, np.zeros(len(self.cost)), _SIMPLEX)
            self._simplex.setBasis(other._simplex.getBasis())

    def _run_simplex(self, highs: Any) -> None:
        """A small program, or a few iterations from the last basis, is not worth a call back at each."""
        size = len(self._rows[3]) + _FEWEST_ENTRIES
        short = _UNWATCHED // size > _ITERATIONS_A_ROW * len(self._rows[0]) or highs.getBasis().valid
        for watched in (False, True) if short else (True,):
            highs.setOptionValue(
                "simplex_iteration_limit", _highspy().kHighsIInf if watched else _UNWATCHED // size + 1
            )
            if not self._in_thread(highs, _event("SimplexInterrupt") if watched else None, lambda *_: False):
                raise OutOfTime
            if watched:
                highs.stopCallback(_event("SimplexInterrupt"))
            self._effort.work += size * (_START + _ITERATION * highs.getInfoValue("simplex_iteration_count")[1])
            if highs.getModelStatus() != _highspy().HighsModelStatus.kIterationLimit:
                return

    def _in_thread(self, highs: Any, interrupt: Any, look_up: Callable[[bool, Any], bool]) -> bool:
        """Run HiGHS, and say whether it ended by itself. `look_up` gets its news, and whether it may be told to stop.

        The caller only waits, and so heeds Ctrl-C and the deadline even where HiGHS does not look up for seconds.
        HiGHS is then told to stop at its next `interrupt`, and left to do so. It must never run in the caller's
        thread: its first run there fixes the number of workers, and any run that asks for another number fails.
        """
        abandoned = threading.Event()

        def callback(kind: int, _message: str, news: Any, answer: Any, _data: Any) -> None:
            stop = look_up(asks := int(kind) == int(interrupt), news)
            if asks:
                answer.user_interrupt = stop or abandoned.is_set()

        if interrupt is not None:
            highs.setCallback(callback, None)
            highs.startCallback(interrupt)
            highs.startCallback(_event("MipImprovingSolution"))
        worker, self._worker = self._worker or ThreadPoolExecutor(1, "HiGHS"), None
        try:
            running = worker.submit(highs.run)
            while not wait([running], _PATIENCE).done:
                if self._effort.left <= 0:
                    return False
                self._effort.tick()
            running.result()
            self._worker = worker  # only now, since an abandoned run would keep the next one waiting
            return True
        finally:
            abandoned.set()

    def branch(
        self,
        bounds: Bounds,
        start: np.ndarray | None,
        gap: float,
        enough: Callable[[Branching], bool],
    ) -> Branching:
        """Branch and bound from a known solution, until it is within `gap`, has done `enough`, or time is up."""
        self._effort.check()
        limits = {"time_limit": max(self._effort.left, 0.0), "mip_rel_gap": 0.0, "mip_abs_gap": float(gap)}
        highs, state = self._loaded(bounds, self._whole, _NIMBLE | limits), Branching()
        size = float((bounds[0] < bounds[1]).sum() + _FEWEST_COLUMNS)
        if start is not None:
            state.x, state.value = start, float(self.cost @ start)
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

        def look_up(asks: bool, news: Any) -> bool:
            if asks:
                state.bound, state.nodes = max(state.bound, news.mip_dual_bound), news.mip_node_count
                state.work += size * (_IN_TREE if state.nodes else _AT_ROOT)
            elif (value := news.objective_function_value) < state.value:
                state.found_at = state.work if value < state.value - gap else state.found_at
                state.x, state.value = np.array(news.mip_solution), value
            return asks and enough(state)

        ended = self._in_thread(highs, _event("MipInterrupt"), look_up)
        found = self._final(highs, state) if ended else replace(state)
        afterwards = _BRANCHING_ITERATION * highs.getInfo().simplex_iteration_count if ended else found.work
        self._effort.work += size * _AT_ROOT + (found.work + afterwards) / 2
        return found

    def _final(self, highs: Any, state: Branching) -> Branching:
        info, status = highs.getInfo(), highs.getModelStatus()
        feasible = info.primal_solution_status == _highspy().kSolutionStatusFeasible
        if feasible and info.objective_function_value < state.value:
            state.x, state.value = np.array(highs.getSolution().col_value), info.objective_function_value
        if status == _highspy().HighsModelStatus.kInfeasible:
            state.bound = state.value
        elif status == _highspy().HighsModelStatus.kOptimal:
            state.bound = info.mip_dual_bound if self._whole.any() else state.value
        return state

    def _loaded(self, bounds: Bounds, whole: np.ndarray, options: dict[str, Any]) -> Any:
        highs = _highspy().Highs()
        for name, value in (_QUIET | options).items():
            highs.setOptionValue(name, value)
        low, high, starts, rows, factors = self._rows
        by_columns, least = int(_highspy().MatrixFormat.kColwise), int(_highspy().ObjSense.kMinimize)
        sizes = len(self.cost), len(low), len(factors)
        highs.passModel(
            *sizes, by_columns, least, 0.0, self.cost, *bounds, low, high, starts, rows, factors, whole.astype(np.int32)
        )
        return highs
