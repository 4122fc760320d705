"""From a solution on a mesh to a Plan."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from oximal.problems.request import SolveRequest
from oximal.profiles.profile import Profile
from oximal.records.outline import Outline
from oximal.records.plan import PlanDetails, stretches
from oximal.records.table import Table
from oximal.records.totals import Accounts
from oximal.results.result import Plan
from oximal.solving.audit.auditor import BINDING
from oximal.solving.mesh_solver import MeshSolution

# A gap above this share of the turnover gets a note.
_NOTED_GAP = 0.02


def build_plan(attempt: MeshSolution, request: SolveRequest, grid: Outline, iterations: int) -> Plan:
    instance, discrete, solution = attempt.instance, attempt.discrete, attempt.solutions[0]
    scaled, dae = instance.scaled, instance.scaled.dae
    clock = request.clock.moved(request.first)
    nodes = solution.nodes + clock.offset(request.clock)
    nodes[0] = nodes[0] if clock.origin is None else 0.0
    probes, prices = scaled.reduced.probes, cache(partial(instance.prices, discrete.priced, attempt.shared))
    units = {name: dae.units[name] for name in dae.quantities}
    # A bus's price is in money a joule only if the objective is money.
    per_joule = "/J" if scaled.full.money_weight else ""
    units |= {
        name: per_joule if name.endswith(".price") or dae.units.get(name.removesuffix("_value")) == "J" else ""
        for name in probes
    }

    def trajectory(name: str) -> Profile:
        values = prices()[name] if name in probes else solution.sample(scaled.formula(name, [dae.quantities[name]]))[0]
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
    gap, doubt = max(discrete.total - discrete.bound, 0.0), []
    if gap > _NOTED_GAP * discrete.turnover + 1e-6 * len(solution.widths):
        doubt = [
            f"Other directions or on/off choices might lower the objective, by {gap / instance.weight:.3g} at most."
        ]
    return Plan(
        Table.of(units),
        Table.of(totals[0][1]),
        (*request.notes, *instance.data.note(), *doubt),
        PlanDetails(
            Table(units, trajectory),
            grid,
            clock,
            nodes,
            tuple(dae.setpoints),
            Table((b.name for b in dae.limits if b.named), binding),
        ),
        objective=float(request.chances @ [objective for objective, _ in totals]),
        audit=next((i.audit for i in attempt.inspections if not i.audit.passed), inspection.audit),
        gap=gap / instance.weight,
        iterations=iterations,
    )
