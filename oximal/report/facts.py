"""A result's figures and tables, as plain text for the templates to escape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oximal.records import wording
from oximal.records.findings import EXCURSION, Finding, beyond_rounding
from oximal.records.plan import PlanRecord
from oximal.records.record import Record, details
from oximal.records.run import RunRecord
from oximal.records.summary import chosen_sizes, device_ratings, energy_writer, falls_short, money_rows, source_files
from oximal.units import show

# The most rows of the schedule on a page; a year has a few thousand.
MOST_ACTIONS = 100


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    alarm: bool = False


def teller(result: Record) -> Callable[[float], str]:
    return wording.teller(details(result).clock, details(result).nodes)


def span(result: Record) -> str:
    return wording.span(details(result).clock, *details(result).nodes[[0, -1]])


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
        faults += ["demand went unserved"] * falls_short(summary.unserved, summary.consumed)
        faults += [f"{failed} of {len(details(result).log)} replans failed"] * bool(failed)
    return Tile("Run", ", ".join(faults).capitalize() or "Every limit kept", bool(faults))


def totals(result: Record) -> dict[str, Any]:
    """The headline `tiles`, and the rows of `costs`, `energy`, `ratings` and `sources`."""
    summary, roles = result.summary(), details(result).outline.roles
    noise = 1e-6 * max([*map(abs, summary.energy.values()), summary.imported, summary.losses])
    energy = energy_writer(summary)
    costs = list(money_rows(summary)) if any(result.costs.values()) else []
    headline = [row for row in costs if row[0] < 2] if summary.wear or summary.sizes else costs[:1]
    tiles = [Tile(f"Chosen {name}", value) for name, value in chosen_sizes(summary)]
    tiles += [Tile(label, value) for _, label, value in headline]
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
    flows = []
    for name, value in summary.energy.items():
        if name in summary.charged:
            flows += [(name, "took in", summary.charged[name]), (name, "gave out", summary.discharged[name])]
        else:
            words = ("consumed", "gave back") if roles[name] == "load" else ("delivered", "took")
            flows.append((name, words[value < -noise] + ", net" * (roles[name] == "tie"), abs(value)))
    return {
        "tiles": tiles,
        "costs": costs,
        "energy": [(name, verb, energy(value)) for name, verb, value in flows],
        "ratings": device_ratings(summary),
        "sources": source_files(summary),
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
                    "length": wording.length(float(np.diff(spans).sum())),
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
            ("Limit excursion", beyond_rounding(audit.excursion), EXCURSION),
            ("State drift", audit.drift, audit.tolerance),
            *([("Drift under the original data", audit.data_drift, None)] if audit.data_drift.value else []),
        )
    elif isinstance(result, RunRecord):
        checks = (("Limit excursion", beyond_rounding(result.excursion), EXCURSION),)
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
