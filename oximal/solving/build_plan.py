"""From a solution on a mesh to a Plan."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import cast

import numpy as np

from oximal.errors import OximalWarning
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.profiles.profile import Profile
from oximal.records.outline import Outline
from oximal.records.plan import OBJECTIVE_ERROR, PlanDetails, stretches
from oximal.records.table import Table
from oximal.records.totals import Accounts, costs_of
from oximal.results.result import Plan
from oximal.solving.accuracy import Accuracy
from oximal.solving.audit.auditor import BINDING
from oximal.solving.audit.settled import settled_check
from oximal.solving.effort import Effort
from oximal.solving.mesh_solver import MeshSolution
from oximal.solving.search import Search

# A gap above this share of the turnover gets a note.
_NOTED_GAP = 0.02


def build_plan(accuracy: Accuracy, grid: Outline, effort: Effort) -> Plan:
    search, error = accuracy.search, accuracy.error
    attempt, request = cast(MeshSolution, search.found.best), search.request
    instance, solution = attempt.instance, attempt.solutions[0]
    scaled, dae = instance.scaled, instance.scaled.dae
    clock = request.clock.moved(request.first)
    nodes = solution.nodes + clock.offset(request.clock)
    nodes[0] = nodes[0] if clock.origin is None else 0.0
    probes, prices = scaled.reduced.probes, dict[str, np.ndarray]()
    priced, shared = attempt.priced, attempt.program.shared
    units = scaled.made("the units", lambda: _units(scaled))

    def trajectory(name: str) -> Profile:
        if name in probes:
            if not prices:
                prices.update(instance.prices(priced, shared))
            values = prices[name]
        elif (column := dae.hashes.get(dae.quantities[name].element_hash())) is not None:
            values = solution.of_symbol(column)
        else:
            values = solution.sample(scaled.formula(name, [dae.quantities[name]]))[0]
        return Profile(nodes, values, clock, unit=units[name])

    inspection = attempt.inspections[0]

    def binding(name: str) -> np.ndarray:
        columns = [k for k, b in enumerate(dae.limits) if b.name == name and b.named]
        near = BINDING * inspection.ranges[columns]
        # A source with nothing to give, as PV at night, is not held back by its limit.
        idle = (np.abs(inspection.bounds[:, columns]) <= near) & [
            dae.limits[k].sign > 0 and dae.limits[k].unit in ("W", "A") for k in columns
        ]
        idle &= dae.roles.get(name.rpartition(".")[0]) in ("source", "load")
        return stretches(nodes, ((inspection.gaps[:, columns] > -near) & ~idle).any(axis=1))

    accounts = scaled.made("the accounts", lambda: Accounts(dae, scaled.full.running, scaled.full.terminal))
    totals = [accounts.totals(each, request.initial, scaled.full.money_weight) for each in attempt.solutions]
    gap = max(attempt.objective - search.found.bound, 0.0)
    check = scaled.made(
        "the check", lambda: settled_check(scaled.unsettled.dae, scaled.fast, scaled.scale, scaled.point)
    )
    dangers = () if check is None else tuple(check.notes(solution, request.clock))
    for danger in () if request.live else dangers:
        warnings.warn(danger, OximalWarning, stacklevel=4)
    estimates = Table.of({OBJECTIVE_ERROR: error()}) if accuracy.known else Table([OBJECTIVE_ERROR], lambda _: error())
    return Plan(
        units,
        costs_of(totals[0][1]),
        (
            *request.notes,
            *dangers,
            *inspection.notes,
            *instance.data.note(),
            *_search_notes(search, gap, effort),
            *accuracy.notes,
        ),
        PlanDetails(
            Table(units, trajectory),
            grid,
            clock,
            nodes,
            tuple(dae.setpoints),
            Table((b.name for b in dae.limits if b.named), binding),
            estimates,
            ledger=totals[0][1],
        ),
        objective=float(request.chances @ [objective for objective, _ in totals]),
        audit=next((i.audit for i in attempt.inspections if not i.audit.passed), inspection.audit),
        gap=gap,
        iterations=effort.iterations,
    )


def _units(scaled: ScaledProblem) -> Table[str]:
    dae = scaled.dae
    # A bus's price is in money a joule only if the objective is money.
    per_joule = "/J" if scaled.full.money_weight else ""
    prices = {
        name: per_joule if name.endswith(".price") or dae.units.get(name.removesuffix("_value")) == "J" else ""
        for name in scaled.reduced.probes
    }
    return Table.of({name: dae.units[name] for name in dae.quantities} | prices)


def _search_notes(search: Search, gap: float, effort: Effort) -> Iterator[str]:
    instance = cast(MeshSolution, search.found.best).instance
    if search.found.cut_short:
        limit = f"{effort.settings.time_limit:g} s"
        yield f"The time limit of {limit} cut the search short; this is the best plan found by then."
    if np.isinf(gap):
        yield "There was no time to find out how much other directions or on/off choices might lower the objective."
    elif (
        gap > _NOTED_GAP * search.found.turnover + 1e-6 * len(instance.mesh) / instance.weight and search.found.turnover
    ):
        yield f"Other directions or on/off choices might lower the objective, by {gap:.3g} at most."
