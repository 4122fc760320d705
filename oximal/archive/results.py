"""Plans and runs in files."""

from __future__ import annotations

import os
from typing import Any

from oximal.archive import container, fields
from oximal.archive.container import Document, Numbers
from oximal.errors import DataError
from oximal.records.findings import Audit, Finding
from oximal.results.plan import Plan
from oximal.results.result import Outline, Result, Table
from oximal.results.run import LOG_COLUMNS, Run


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a plan or a run, atomically."""
    numbers = Numbers()
    if isinstance(result, Plan):
        container.write(path, "plan", put_plan(result, numbers), numbers)
    elif isinstance(result, Run):
        container.write(path, "run", _put_run(result, numbers), numbers)
    else:
        raise DataError(f"Cannot save a {type(result).__name__}. Give a Plan or a Run.")


def read_result(path: str | os.PathLike[str]) -> Plan | Run:
    """The plan or run that `save` wrote, exactly as it was. Reading runs no code from the file.

    Raises DataError if the file is missing, damaged, of another kind, or from a newer Oximal.
    """
    with container.opened(path, "plan", "run") as (kind, saved, numbers):
        return get_plan(saved, numbers) if kind == "plan" else _get_run(saved, numbers)


def put_plan(plan: Plan, numbers: Numbers) -> Document:
    return _put_shared(plan, numbers) | {
        "objective": fields.put_float(plan.objective),
        "gap": fields.put_float(plan.gap),
        "iterations": int(plan.iterations),
        "setpoints": list(plan._setpoints),
        "binding": {name: numbers.put(spans) for name, spans in plan._binding.items()},
        "audit": {
            "imbalance": _put_finding(plan.audit.imbalance),
            "excursion": _put_finding(plan.audit.excursion),
            "drift": _put_finding(plan.audit.drift),
            "data_drift": _put_finding(plan.audit.data_drift),
            "tolerance": fields.put_float(plan.audit.tolerance),
        },
    }


def get_plan(saved: Document, numbers: Numbers) -> Plan:
    audit = saved["audit"]
    return Plan(
        **_get_shared(saved, numbers),
        objective=float(saved["objective"]),
        gap=float(saved["gap"]),
        iterations=int(saved["iterations"]),
        _setpoints=tuple(saved["setpoints"]),
        _binding=Table.of({name: numbers.get(spans, 2) for name, spans in saved["binding"].items()}),
        audit=Audit(
            imbalance=_get_finding(audit["imbalance"]),
            excursion=_get_finding(audit["excursion"]),
            drift=_get_finding(audit["drift"]),
            data_drift=_get_finding(audit["data_drift"]),
            tolerance=float(audit["tolerance"]),
        ),
    )


def _put_run(run: Run, numbers: Numbers) -> Document:
    log = [
        [[fields.put_value(part, f"The replan log's column {cell[0]!r}") for part in cell] for cell in row.items()]
        for row in run._log
    ]
    return _put_shared(run, numbers) | {
        "planned": fields.put_profiles(run.planned, numbers),
        "excursion": _put_finding(run.excursion),
        "complete": bool(run.complete),
        "log": log,
    }


def _get_run(saved: Document, numbers: Numbers) -> Run:
    log = tuple({fields.get_value(key): fields.get_value(value) for key, value in row} for row in saved["log"])
    if not all(column in row for row in log for column in LOG_COLUMNS):
        raise ValueError("a row of its replan log is incomplete")
    return Run(
        **_get_shared(saved, numbers),
        planned=Table.of(fields.get_profiles(saved["planned"], numbers)),
        excursion=_get_finding(saved["excursion"]),
        complete=bool(saved["complete"]),
        _log=log,
    )


def _put_shared(result: Result, numbers: Numbers) -> Document:
    return {
        "clock": fields.put_clock(result._clock),
        "nodes": numbers.put(result._nodes),
        "roles": dict(result._outline.roles),
        "links": [list(link) for link in result._outline.links],
        "levels": sorted(result._outline.levels),
        "units": dict(result.units),
        "costs": fields.put_floats(result.costs),
        "notes": list(result.notes),
        "trajectories": fields.put_profiles(result._trajectories, numbers),
    }


def _get_shared(saved: Document, numbers: Numbers) -> dict[str, Any]:
    clock, trajectories = fields.get_clock(saved["clock"]), fields.get_profiles(saved["trajectories"], numbers)
    if clock is None or not trajectories.keys() <= saved["units"].keys():
        raise ValueError("its clock or a unit is missing")
    links = tuple((component, to) for component, to in saved["links"])
    return {
        "units": Table.of(saved["units"]),
        "costs": Table.of(fields.get_floats(saved["costs"])),
        "notes": tuple(saved["notes"]),
        "_trajectories": Table.of(trajectories),
        "_outline": Outline(Table.of(saved["roles"]), links, frozenset(saved["levels"])),
        "_clock": clock,
        "_nodes": fields.get_knots(saved["nodes"], numbers),
    }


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
