"""How a variant is run, and the figures that are kept of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from oximal.circuits.microgrid import dae_of
from oximal.control.planner.planner import Planner
from oximal.control.plant.simulation import simulate
from oximal.control.rules.self_consumption import SelfConsumption
from oximal.profiles.clock import Duration, Time
from oximal.profiles.forecasts import Yesterday
from oximal.records.record import Record, details
from oximal.records.summary import WEAR, device_ratings
from oximal.results.result import Plan, Run
from oximal.solving.planning import check_plan, plan
from oximal.studies.savings.variants import Site

CONTROLS = ("foresight", "rule", "replans")


@dataclass(frozen=True)
class Operation:
    """Runs one variant of a `site`. It is sent to a sweep's workers, and returns plain figures."""

    site: Site
    control: str
    start: Time
    end: Time
    step: Duration
    every: Duration
    solving: Mapping[str, Any]
    planner: Mapping[str, Any]

    def __call__(self, **values: Any) -> dict[str, Any]:
        result = self._result(self.site.changed(values))
        summary = result.summary()
        stores = [name for name in summary.discharged if f"{name}.capacity" in result]
        capacity = sum(result[f"{name}.capacity"].max() for name in stores)
        levels = [result[f"{name}.energy"] for name in stores if f"{name}.energy" in result]
        fixed = {name: rating for name, rating in summary.ratings.items() if name not in values}
        failed = int((result.replans["status"] != "ok").sum()) if isinstance(result, Run) else 0
        return {
            **{"cost": result.cost, "bill": summary.bill, "wear": summary.wear},
            "cycles": sum(summary.discharged[name] for name in stores) / capacity if capacity else 0.0,
            **{name: getattr(summary, name) for name in ("self_sufficiency", "imported", "exported", "unserved")},
            "consumed": summary.consumed,
            "drawn": sum(level(result.start) - level(result.end) for level in levels),
            "ratings": device_ratings(replace(summary, ratings=fixed)),
            "months": _months(result),
            "notes": [*result.notes, *[f"{failed} replans failed, and a fallback acted."] * bool(failed)],
        }

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise what running this variant would for its input."""
        site, span = self.site.changed(values), {"start": self.start, "end": self.end}
        if self.control == "replans":
            self._planner(site)
        elif self.control == "foresight":
            check_plan(site.grid, site.objective, constraints=site.constraints, step=self.step, **span, **self.solving)

    def _result(self, site: Site) -> Plan | Run:
        span = {"start": self.start, "end": self.end}
        if self.control == "foresight":
            return plan(site.grid, site.objective, constraints=site.constraints, step=self.step, **span, **self.solving)
        if self.control == "rule":
            return simulate(SelfConsumption(site.grid), every=self.every or self.step, progress=False, **span)
        return simulate(self._planner(site), every=self.every, progress=False, **span)

    def _planner(self, site: Site) -> Planner:
        """By default it looks a day ahead, knows prices and limits, and expects flows as they were yesterday."""
        dae, whole = dae_of(site.grid), dae_of(self.site.grid).roles
        flows = {given.name: Yesterday() for given in dae.inputs if given.kind == "flow" and not given.profile.endless}
        settings = {"horizon": "24h", "step": self.step, **self.solving, **self.planner}
        settings["forecasters"] = site.own(settings.get("forecasters"), whole) or flows
        settings["triggers"] = site.own(settings.get("triggers"), whole)
        return Planner(site.grid, site.objective, constraints=site.constraints, **settings)


def _months(result: Record) -> pd.DataFrame:
    """The totals of each calendar month, by the middle of each interval; one row if there is no calendar."""
    own, sizes = details(result), details(result).outline.chosen
    widths, frame = np.diff(own.nodes), result.to_frame()

    def energy(quantity: str, role: str) -> np.ndarray:
        names = [f"{c}.{quantity}" for c, r in own.outline.roles.items() if r == role and f"{c}.{quantity}" in result]
        return frame[names].to_numpy().sum(axis=1) * widths

    def money(wanted: Any) -> np.ndarray:
        return sum((spent for name, spent in own.ledger.items() if wanted(name)), np.zeros(len(widths)))

    totals = {
        "cost": money(lambda name: True),
        "bill": money(lambda name: not name.endswith(WEAR) and name not in sizes),
        "imported": energy("imported", "tie"),
        "consumed": energy("power", "load"),
    }
    middles = own.clock.index(own.nodes[:-1] + widths / 2)
    months = (
        np.full(len(widths), "all")
        if own.clock.origin is None
        else middles.tz_localize(None).to_period("M").astype(str)
    )
    return pd.DataFrame(totals).groupby(np.asarray(months)).sum().rename_axis("month")
