"""Plans and runs in files."""

from __future__ import annotations

import math
import os

import numpy as np

from oximal.archive import container, fields
from oximal.archive.container import Document, Numbers
from oximal.errors import DataError
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.records.findings import Audit, Finding
from oximal.records.outline import Outline
from oximal.records.plan import OBJECTIVE_ERROR, PlanDetails, PlanRecord
from oximal.records.record import Record, details
from oximal.records.run import LOG_COLUMNS, RunDetails, RunRecord
from oximal.records.table import Table

_FINDINGS = ("imbalance", "excursion", "drift", "data_drift")


def save_record(result: Record, path: str | os.PathLike[str]) -> None:
    """Write a plan or a run, atomically."""
    numbers = Numbers()
    if isinstance(result, PlanRecord):
        container.write(path, "plan", put_plan(result, numbers), numbers)
    elif isinstance(result, RunRecord):
        container.write(path, "run", _put_run(result, numbers), numbers)
    else:
        raise DataError(f"Cannot save a {type(result).__name__}. Give a Plan or a Run.")


def read_record(path: str | os.PathLike[str]) -> PlanRecord | RunRecord:
    """The record that `save_record` wrote."""
    with container.opened(path, "plan", "run") as (kind, saved, numbers):
        return get_plan(saved, numbers) if kind == "plan" else _get_run(saved, numbers)


def put_plan(plan: PlanRecord, numbers: Numbers, *, quickly: bool = False) -> Document:
    """If it is to be done `quickly`, the objective's error is left unknown unless it has been estimated already."""
    error = details(plan).estimates.made(OBJECTIVE_ERROR, math.nan) if quickly else plan.objective_error
    return _put_shared(plan, numbers) | {
        "objective": fields.put_float(plan.objective),
        OBJECTIVE_ERROR: fields.put_float(error),
        "gap": fields.put_float(plan.gap),
        "iterations": int(plan.iterations),
        "setpoints": list(details(plan).setpoints),
        "binding": {name: numbers.put(spans) for name, spans in details(plan).binding.items()},
        "audit": _put_audit(plan.audit),
    }


def get_plan(saved: Document, numbers: Numbers) -> PlanRecord:
    binding = Table.of({name: numbers.get(spans, 2) for name, spans in saved["binding"].items()})
    estimates = Table.of({OBJECTIVE_ERROR: float(saved[OBJECTIVE_ERROR])})
    return PlanRecord(
        *_get_shared(saved),
        PlanDetails(
            *_get_details(saved, numbers),
            tuple(saved["setpoints"]),
            binding,
            estimates,
            ledger=_get_ledger(saved, numbers),
        ),
        objective=float(saved["objective"]),
        gap=float(saved["gap"]),
        iterations=int(saved["iterations"]),
        audit=_get_audit(saved["audit"]),
    )


def _put_run(run: RunRecord, numbers: Numbers) -> Document:
    log = [
        [[fields.put_value(part, f"The replan log's column {cell[0]!r}") for part in cell] for cell in row.items()]
        for row in details(run).log
    ]
    return _put_shared(run, numbers) | {
        "planned": fields.put_profiles(run.planned, numbers),
        "excursion": _put_finding(run.excursion),
        "complete": bool(run.complete),
        "audit": None if run.audit is None else _put_audit(run.audit),
        "log": log,
    }


def _get_run(saved: Document, numbers: Numbers) -> RunRecord:
    log = tuple({fields.get_value(key): fields.get_value(value) for key, value in row} for row in saved["log"])
    if not all(column in row for row in log for column in LOG_COLUMNS):
        raise ValueError("a row of its replan log is incomplete")
    return RunRecord(
        *_get_shared(saved),
        RunDetails(*_get_details(saved, numbers), log, ledger=_get_ledger(saved, numbers)),
        planned=Table.of(fields.get_profiles(saved["planned"], numbers)),
        excursion=_get_finding(saved["excursion"]),
        complete=bool(saved["complete"]),
        audit=None if saved["audit"] is None else _get_audit(saved["audit"]),
    )


def _put_shared(result: Record, numbers: Numbers) -> Document:
    return {
        "clock": fields.put_clock(details(result).clock),
        "nodes": numbers.put(details(result).nodes),
        "roles": dict(details(result).outline.roles),
        "links": [list(link) for link in details(result).outline.links],
        "levels": sorted(details(result).outline.levels),
        "steered": list(details(result).outline.steered),
        "chosen": list(details(result).outline.chosen),
        "sources": {name: list(files) for name, files in details(result).outline.sources.items()},
        "currency": details(result).outline.currency,
        "units": dict(result.units),
        "costs": fields.put_floats(result.costs),
        "ledger": {name: numbers.put(spent) for name, spent in details(result).ledger.items()},
        "notes": list(result.notes),
        "trajectories": fields.put_profiles(details(result).trajectories, numbers),
    }


def _get_shared(saved: Document) -> tuple[Table[str], Table[float], tuple[str, ...]]:
    return Table.of(saved["units"]), Table.of(fields.get_floats(saved["costs"])), tuple(saved["notes"])


def _get_details(saved: Document, numbers: Numbers) -> tuple[Table[Profile], Outline, Clock, np.ndarray]:
    clock, trajectories = fields.get_clock(saved["clock"]), fields.get_profiles(saved["trajectories"], numbers)
    if clock is None or not trajectories.keys() <= saved["units"].keys():
        raise ValueError("its clock or a unit is missing")
    links = tuple((component, to) for component, to in saved["links"])
    sources = Table.of({name: tuple(map(str, files)) for name, files in saved["sources"].items()})
    named = tuple(saved["steered"]), tuple(saved["chosen"])
    outline = Outline(
        Table.of(saved["roles"]), links, frozenset(saved["levels"]), *named, sources, str(saved["currency"])
    )
    return Table.of(trajectories), outline, clock, fields.get_knots(saved["nodes"], numbers)


def _get_ledger(saved: Document, numbers: Numbers) -> dict[str, np.ndarray]:
    return {name: numbers.get(spent, 1) for name, spent in saved["ledger"].items()}


def _put_audit(audit: Audit) -> Document:
    findings = {name: _put_finding(getattr(audit, name)) for name in _FINDINGS}
    return findings | {"tolerance": fields.put_float(audit.tolerance)}


def _get_audit(saved: Document) -> Audit:
    return Audit(**{name: _get_finding(saved[name]) for name in _FINDINGS}, tolerance=float(saved["tolerance"]))


def _put_finding(finding: Finding) -> Document:
    time = float(finding.time) if isinstance(finding.time, float) else finding.time
    return {
        "value": fields.put_float(finding.value),
        "unit": finding.unit,
        "share": fields.put_float(finding.share),
        "where": finding.where,
        "time": fields.put_value(time, "A finding's time"),
    }


def _get_finding(saved: Document) -> Finding:
    time = fields.get_value(saved["time"])
    return Finding(float(saved["value"]), saved["unit"], float(saved["share"]), saved["where"], time)
