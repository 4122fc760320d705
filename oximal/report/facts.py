"""A result's figures and tables, as plain text for the templates to escape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.profiles.clock import Clock
from oximal.records.findings import EXCURSION, Finding
from oximal.records.plan import PlanRecord
from oximal.records.record import Record, details
from oximal.records.run import RunRecord
from oximal.report.timeline import zone_name
from oximal.units import show

# The most rows of the replan log on a page; a year of them would be 35,000.
MOST_REPLANS = 500


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    alarm: bool = False


def money(value: float, size: float | None = None) -> str:
    """Cents where `size`, by default the value's own, is large enough for them to say something."""
    size = abs(value) if size is None else size
    digits = 2 if size >= 0.1 or size < 1e-7 else 1 - math.floor(math.log10(size))
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−")


def length(seconds: float) -> str:
    return f"{seconds / 86400:.4g} days" if seconds > 3 * 86400 else show(seconds, "s")


def teller(result: Record) -> Callable[[float], str]:
    """Writes the result's seconds as briefly as its span and mesh allow."""
    clock, nodes = details(result).clock, details(result).nodes
    if clock.origin is None:
        return clock.show
    start, end = result.start, result.end
    detail = "%H:%M:%S.%f" if nodes[-1] - nodes[0] < 60 else "%H:%M:%S" if np.diff(nodes).min() < 59.9 else "%H:%M"
    # Where the clocks change, an hour may come twice.
    shifts = len({clock.time(s).utcoffset() for s in np.linspace(nodes[0], nodes[-1], 13)}) > 1
    year = " %Y" if nodes[-1] - nodes[0] > 366 * 86400 else ""
    pattern = ("" if start.date() == end.date() else f"%d %b{year} ") + detail + (" %Z" if shifts else "")
    return lambda seconds: clock.time(seconds).strftime(pattern)


def span(result: Record) -> str:
    clock: Clock = details(result).clock
    first, last = details(result).nodes[0], details(result).nodes[-1]
    if clock.origin is None:
        return f"{clock.show(first)} to {clock.show(last)} · {length(last - first)}"
    detail = "%H:%M:%S" if result.start.second or result.end.second or last - first < 60 else "%H:%M"
    start, end = (f"{t.day} {t:%b %Y}, {t:{detail}}" for t in (result.start, result.end))
    return f"{start} to {end}{'' if clock.tz is None else f' ({zone_name(clock.tz)})'} · {length(last - first)}"


def verdict(result: Record) -> Tile:
    """Whether the result can be relied on, in a few words."""
    if isinstance(result, PlanRecord):
        return Tile("Audit", "Audit passed" if result.audit.passed else "Audit failed", not result.audit.passed)
    faults = []
    if isinstance(result, RunRecord):
        failed = sum(row["status"] != "ok" for row in details(result).log)
        faults += ["interrupted"] * (not result.complete)
        faults += ["audit failed"] * (result.audit is not None and not result.audit.passed)
        faults += ["a limit was passed"] * (result.excursion.share > EXCURSION)
        summary = result.summary()
        faults += ["demand went unserved"] * (summary.unserved > 1e-6 * summary.consumed)
        faults += [f"{failed} of {len(details(result).log)} replans failed"] * bool(failed)
    return Tile("Run", ", ".join(faults).capitalize() or "Every limit kept", bool(faults))


def totals(result: Record) -> dict[str, Any]:
    """The headline `tiles`, and the rows of `costs` and `energy`."""
    summary, roles = result.summary(), details(result).outline.roles
    noise = 1e-6 * max([*map(abs, summary.energy.values()), summary.imported, summary.losses])

    def energy(value: float) -> str:
        return show(value, "J").replace("-", "−") if abs(value) > noise else "0"

    size = max(map(abs, result.costs.values()), default=0.0)
    tiles = [Tile("Cost", money(result.cost, size))] if size else []
    if isinstance(result, PlanRecord) and not math.isclose(result.objective, result.cost, rel_tol=1e-6, abs_tol=1e-9):
        tiles.append(Tile("Objective", f"{result.objective:.4g}".replace("-", "−")))
    if "load" in roles.values():
        tiles.append(Tile("Consumed", energy(summary.consumed)))
    if "source" in roles.values():
        tiles.append(Tile("Generated", energy(sum(e for c, e in summary.energy.items() if roles[c] == "source"))))
    if "tie" in roles.values():
        tiles += [Tile("Imported", energy(summary.imported)), Tile("Exported", energy(summary.exported))]
        tiles += [Tile("Self-sufficiency", f"{summary.self_sufficiency:.0%}")] * (summary.consumed > noise)
    for label, value in (("Curtailed", summary.curtailed), ("Losses", summary.losses), ("Unserved", summary.unserved)):
        if value > noise:
            tiles.append(Tile(label, energy(value), label == "Unserved"))
    words = {"load": ("consumed", "gave back"), "storage": ("gave, net", "took, net")}
    return {
        "tiles": tiles,
        "costs": [(name, money(cost, size)) for name, cost in result.costs.items()] if size else [],
        "total": money(result.cost, size),
        "energy": [
            (name, words.get(roles[name], ("delivered", "took"))[value < -noise], energy(abs(value)))
            for name, value in summary.energy.items()
        ],
    }


def binding(plan: PlanRecord) -> list[dict[str, Any]]:
    """For each limit that binds, longest first: how long, when, and its stretches as percentages of the horizon."""
    tell, first, whole = teller(plan), details(plan).nodes[0], details(plan).nodes[-1] - details(plan).nodes[0]
    rows = []
    for name, spans in sorted(details(plan).binding.items(), key=lambda item: -np.diff(item[1]).sum()):
        if len(spans):
            when = ", ".join(f"{tell(a)} – {tell(b)}" for a, b in spans[:3])
            # Stretches closer than a pixel are drawn as one.
            shares = 100 * (spans - first) / whole
            apart = shares[1:, 0] - shares[:-1, 1] > 0.1
            bars = zip(shares[np.r_[True, apart], 0], shares[np.r_[apart, True], 1], strict=True)
            rows.append(
                {
                    "name": name,
                    "length": length(float(np.diff(spans).sum())),
                    "when": when + (f" and {len(spans) - 3} more" if len(spans) > 3 else ""),
                    "bars": [(f"{a:.2f}", f"{max(b - a, 0.15):.2f}") for a, b in bars],
                }
            )
    return rows


def findings(result: Record) -> list[dict[str, Any]]:
    """The rows of the audit. A run from a file of format version 1 has only its excursion."""
    checks: Sequence[tuple[str, Finding, float | None]] = ()
    if isinstance(result, PlanRecord | RunRecord) and (audit := result.audit) is not None:
        checks = (
            ("Power imbalance", audit.imbalance, audit.tolerance),
            ("Limit excursion", audit.excursion, EXCURSION),
            ("State drift", audit.drift, audit.tolerance),
            *([("Drift under the original data", audit.data_drift, None)] if audit.data_drift.value else []),
        )
    elif isinstance(result, RunRecord):
        checks = (("Limit excursion", result.excursion, EXCURSION),)
    tell = teller(result)
    return [
        {
            "name": name,
            "value": show(found.value, found.unit) if found.value else "none",
            "share": f"{found.share:.1e} of scale" + (f"; {most:.0e} allowed" if most else "") if found.value else "",
            "where": "" if found.time is None else f"{found.where} at {tell(details(result).clock.second(found.time))}",
            "alarm": most is not None and not found.share <= most,
        }
        for name, found, most in checks
    ]


def replans(run: RunRecord) -> dict[str, Any]:
    """The log. If it is too long, failures are kept first, then replans outside the period."""
    log, tell = details(run).log, teller(run)
    urgent = sorted(range(len(log)), key=lambda k: (log[k]["status"] == "ok", log[k]["reason"] == "period"))
    kept = [log[k] for k in sorted(urgent[:MOST_REPLANS])]
    columns = [c for c in dict.fromkeys(key for row in kept for key in row) if c not in ("time", "reason", "status")]
    columns = [c for c in columns if any(_cell(row.get(c)) for row in kept)]
    seconds = [row["seconds"] for row in log if isinstance(row["seconds"], int | float)]
    return {
        "count": len(log),
        "failed": sum(row["status"] != "ok" for row in log),
        "fired": sum("deviat" in str(row["reason"]) for row in log),
        "median": show(float(np.median(seconds)), "s") if seconds else "",
        "slowest": show(max(seconds), "s") if seconds else "",
        "columns": ["time", "reason", "status", *map(str, columns)],
        "rows": [
            (row["status"] != "ok", [tell(row["time"]), *(_cell(row.get(c)) for c in ("reason", "status", *columns))])
            for row in kept
        ],
    }


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
