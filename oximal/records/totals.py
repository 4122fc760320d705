"""The money that a plan or a run spends."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from oximal.circuits.dae.instants import CLOSES, has
from oximal.circuits.dae.symbolic import Expr, Formula, stack
from oximal.circuits.dae.system import Dae
from oximal.collocation.solution import PiecewiseSolution
from oximal.profiles import nodal
from oximal.records.table import Table

# For each item, the money spent in each element. A charge for the whole horizon is spread over it.
Ledger = dict[str, np.ndarray]


class Accounts:
    """A system's costs as formulas, with a `running` and a `terminal` objective to total alongside."""

    def __init__(self, dae: Dae, running: Expr = 0.0, terminal: Expr = 0.0) -> None:
        self._dae = dae
        self._rates = Formula(dae.point, stack([running, *dae.costs.values()]))
        self._at_end = Formula(dae.point, stack([terminal, *dae.charges.values()]))
        self._items = [(bill, *item) for bill in dae.bills for item in bill.items]
        if self._items:
            parts = [(price, ca.fmax(sign * bill.amount, 0)) for bill, _, price, sign in self._items]
            self._due = Formula(dae.point, stack([each for pair in parts for each in pair]))

    def totals(
        self, solution: PiecewiseSolution, before: Mapping[str, float], money_weight: float = 0.0
    ) -> tuple[float, Ledger]:
        """The objective, and the money spent. Switches were as in `before`, and their starts weigh `money_weight`."""
        dae, widths, rates = self._dae, solution.widths, solution.sample(self._rates)
        running, *spent = (widths * (r @ nodal.mean_weights(r.shape[1] - 1)) for r in rates)
        terminal, *charged = self._at_end(solution.end()).tolist()
        starts = {
            f"{v.name.rpartition('.')[0]}.starts": v.timing.start_cost
            * starting(solution.table[:, 0, j], before.get(v.name, 0.0))
            for j, v in enumerate(dae.variables)
            if v.timing.start_cost
        }
        spread = [charge * widths / widths.sum() for charge in charged]
        ledger = dict(zip([*dae.costs, *dae.charges], spent + spread, strict=True)) | starts
        earlier = self._add_bills(solution, ledger) if self._items else 0.0
        started = sum(each.sum() for each in starts.values())
        return float(running.sum() + terminal + money_weight * (started - earlier)), ledger

    def _add_bills(self, solution: PiecewiseSolution, ledger: Ledger) -> float:
        """Add what falls due to the ledger. Returns what is left out because it had accrued before the start."""
        ends, start, earlier = self._due(solution.table[:, -1]), self._due(solution.table[0, 0]), 0.0
        for k, (bill, name, _, _) in enumerate(self._items):
            closes = np.flatnonzero(has(solution.table[:, 0, self._dae.column(bill.gate)], CLOSES))
            prices, amounts = ends[closes, 2 * k : 2 * k + 2].T
            accrued, due = float(bill.accrued * prices[0] * start[2 * k + 1]), np.zeros(len(ends))
            due[closes] = prices * amounts
            due[closes[0]] -= accrued
            ledger[name], earlier = ledger.get(name, 0.0) + due, earlier + accrued
        return earlier


def costs_of(ledger: Ledger) -> Table[float]:
    return Table.of({name: float(spent.sum()) for name, spent in ledger.items()})


def starting(on: np.ndarray, before: float) -> np.ndarray:
    """1 wherever a switch goes from 0 to 1, along the last axis."""
    return np.diff(np.round(on), prepend=before).clip(0)


def count_starts(on: np.ndarray, before: float) -> np.ndarray:
    """How often a switch goes from 0 to 1, along the last axis."""
    return starting(on, before).sum(axis=-1)
