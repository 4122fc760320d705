"""Saved records as plans and runs again."""

from __future__ import annotations

import os

from oximal.archive.records import read_record
from oximal.records.plan import PlanRecord
from oximal.results.result import Plan, Run


def read_result(path: str | os.PathLike[str]) -> Plan | Run:
    """The plan or run that `save` wrote, exactly as it was. Reading runs no code from the file.

    Raises DataError if the file is missing, damaged, of another kind, or from a newer Oximal.
    """
    record = read_record(path)
    return as_plan(record) if isinstance(record, PlanRecord) else Run(**vars(record))


def as_plan(record: PlanRecord) -> Plan:
    return Plan(**vars(record))
