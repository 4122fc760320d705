"""From a plant's steps to a Run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from oximal.circuits.dae.instants import CLOSES, before_the_first, flags_for, has
from oximal.circuits.dae.symbolic import Formula, stack
from oximal.circuits.dae.system import Dae, initial_values
from oximal.collocation.solution import PiecewiseSolution
from oximal.control.plant.plant import Plant
from oximal.control.plant.run_audit import audit_run
from oximal.profiles import nodal
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.records.findings import EXCURSION, Audit
from oximal.records.outline import Outline
from oximal.records.run import RunDetails
from oximal.records.table import Table
from oximal.records.totals import Accounts, costs_of
from oximal.results.result import Run
from oximal.solving.audit.settled import settled_check

# Less than this share of the typical power is rounding.
_NO_POWER = 1e-7


def build_run(
    plant: Plant,
    grid: Outline,
    clock: Clock,
    times: Sequence[float],
    expected: Sequence[Mapping[str, Any]],
    log: Sequence[Mapping[str, Any]],
    complete: bool,
) -> Run:
    """The run of a plant that has taken a step between each two `times`. The log's times are on `clock` too."""
    dae, count, steps = plant.dae, len(plant.dae.variables), len(times) - 1
    own = clock.moved(times[0])
    shift = 0.0 if clock.origin is None else -times[0]
    nodes, table = np.array(times) + shift, np.array(plant.tables[:steps])
    _fill_derived(dae, table, np.diff(nodes))
    recorded = table.copy() if plant.amounts.function.numel_out() else table
    _close_bills(plant, table)
    columns = [_lowest(table[:, :, j]) for j in range(table.shape[2])]
    solution = PiecewiseSolution(nodes, columns[:count], columns[2 * count :])
    surplus = np.array(plant.surpluses[:steps])
    surplus[np.abs(surplus) < _NO_POWER * plant.power] = 0.0

    expressions, units = dict(dae.quantities), dict(dae.units)
    values = dict(zip(expressions, solution.sample(Formula(dae.point, stack(list(expressions.values())))), strict=True))
    # Only a balance that the inner loop keeps can be left open; an integrated one moves the voltage instead.
    for k, bus in enumerate(plant.inner.buses):
        for name, sign in (("unserved", -1), ("spilled", 1)):
            values[f"{bus}.{name}"], units[f"{bus}.{name}"] = _lowest(np.maximum(sign * surplus[:, :, k], 0.0)), "W"
    audit = audit_run(
        plant.inner,
        nodes,
        own,
        columns if recorded is table else [_lowest(each) for each in recorded.transpose(2, 0, 1)],
        [_lowest(each) for each in surplus.transpose(2, 0, 1)],
    )

    inner = plant.inner
    check = settled_check(inner.unsettled, inner.fast, inner.scale, inner.typical_point)
    dangers = () if check is None else tuple(check.notes(solution, own))
    ledger = Accounts(dae).totals(solution, initial_values(dae))[1]
    planned = {
        name: Profile(
            nodes,
            _lowest(np.array([np.broadcast_to(e.get(name, np.nan), 2) for e in expected[:steps]])),
            own,
            unit=units[name],
        )
        for name in dict.fromkeys(name for each in expected for name in each)
        if name in units
    }
    trajectories = Table.of({name: Profile(nodes, v, own, unit=units[name]) for name, v in values.items()})
    rows = tuple({**row, "time": row["time"] + shift} for row in log)
    return Run(
        Table.of(units),
        costs_of(ledger),
        (*_faults(audit), *dangers, *(() if complete else (f"The run was interrupted at {own.show(nodes[-1])}.",))),
        RunDetails(trajectories, grid, own, nodes, rows, ledger=ledger),
        planned=Table.of(planned),
        excursion=audit.excursion,
        complete=complete,
        audit=audit,
    )


def _fill_derived(dae: Dae, table: np.ndarray, widths: np.ndarray) -> None:
    """Give the inputs that follow from the mesh the values that they would have in a plan."""
    for given in dae.inputs:
        own = table[:, :, dae.column(given.name)]
        if given.kind == "instant":
            own[:] = flags_for(np.r_[False, own[1:, 0] < own[:-1, -1], False])[:, None]
        elif given.kind == "first":
            own[:] = before_the_first(table[:, 0, dae.column(given.gate)])[:, None]
        elif given.kind == "length":
            own[:] = widths[:, None]


def _close_bills(plant: Plant, table: np.ndarray) -> None:
    """Let a state that a bill adds to rise during the step before each closing, as it does in a plan."""
    dae, tau = plant.dae, nodal.points(table.shape[1] - 1)
    for bill, amounts in zip((b for b in dae.bills if b.adds_to), plant.amounts(table[:, -1]).T, strict=True):
        closes = has(table[:, 0, dae.column(bill.gate)], CLOSES)
        table[:, :, dae.position[bill.adds_to or ""]] += (closes * amounts)[:, None] * tau


def _lowest(values: np.ndarray) -> np.ndarray:
    """A polynomial for each step, as constants or straight lines if that is all that they are."""
    if np.array_equal(values, np.broadcast_to(values[:, :1], values.shape), equal_nan=True):
        return values[:, :1].astype(float)
    line = values[:, :1] + nodal.points(values.shape[1] - 1) * (values[:, -1:] - values[:, :1])
    return values[:, [0, -1]] if np.allclose(line, values, rtol=1e-14, atol=0) else values.astype(float)


def _faults(audit: Audit) -> Iterator[str]:
    if not audit.lawful:
        yield "The run fails its audit: it does not obey the plant's equations, so its figures cannot be relied on."
    if not audit.excursion.share <= EXCURSION:
        yield f"The run fails its audit: a limit was passed by {audit.excursion}."
