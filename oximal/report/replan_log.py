"""A run's log of replans, with like rows grouped."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from oximal.profiles.clock import is_number
from oximal.records.record import details
from oximal.records.run import LOG_COLUMNS, RunRecord
from oximal.report.facts import teller
from oximal.units import show

MOST_GROUPS = 200


def replan_log(run: RunRecord) -> dict[str, Any]:
    """Totals and `groups`. If there are too many, failures are kept first, then replans outside the period."""
    log, tell = details(run).log, teller(run)
    groups = [list(rows) for _, rows in itertools.groupby(log, _likeness)]
    urgent = sorted(
        range(len(groups)), key=lambda k: (groups[k][0]["status"] == "ok", groups[k][0]["reason"] == "period")
    )
    seconds = [row["seconds"] for row in log if is_number(row["seconds"])]
    return {
        "count": len(log),
        "failed": sum(row["status"] != "ok" for row in log),
        "fired": sum("deviat" in str(row["reason"]) for row in log),
        "median": show(float(np.median(seconds)), "s") if seconds else "",
        "slowest": show(max(seconds), "s") if seconds else "",
        "groups": [_group(groups[k], tell) for k in sorted(urgent[:MOST_GROUPS])],
        "left_out": sum(len(groups[k]) for k in urgent[MOST_GROUPS:]),
    }


def _likeness(row: Mapping[str, Any]) -> list[str]:
    """Rows are alike if their texts differ only in figures."""
    return [re.sub(r"[-\d.]+", "", value) for value in row.values() if isinstance(value, str)]


def _group(rows: Sequence[Mapping[str, Any]], tell: Callable[[float], str]) -> dict[str, Any]:
    first, facts = rows[0], []
    for column, value in first.items():
        numbers = [row[column] for row in rows if is_number(row.get(column)) and np.isfinite(row[column])]
        if numbers and column != "time":
            facts.append(f"{column} {' to '.join(dict.fromkeys(f'{x:.3g}' for x in (min(numbers), max(numbers))))}")
        elif column not in LOG_COLUMNS and not is_number(value) and value is not None and str(value):
            facts.append(f"{column}: {value}")
    return {
        "when": " – ".join(dict.fromkeys(tell(row["time"]) for row in (first, rows[-1]))),
        "what": f"{len(rows):,} × " * (len(rows) > 1) + str(first["reason"]),
        "status": str(first["status"]),
        "facts": " · ".join(facts),
    }
