"""The page. It has no script and loads nothing; its charts are a few lines of SVG."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import jinja2
import numpy as np

from oximal.live.health import checks
from oximal.live.service import Service
from oximal.live.store import SLOT
from oximal.profiles.profile import on_clock
from oximal.profiles.sampling import integrals_between
from oximal.records.schedule.actions import in_words
from oximal.records.wording import money
from oximal.results.result import Plan
from oximal.units import readable, show

# Charts reach so many seconds back and ahead, and there are so many at most.
_BACK, _AHEAD, _MOST_CHARTS = 12 * 3600, 24 * 3600, 12
_SOURCES = {"rule": "No plan", "fallback": "Fallback", "nearest_plan": "Nearest plan", "last_plan": "Earlier plan"}


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.ChoiceLoader(
        [jinja2.PackageLoader(package, ".") for package in ("oximal.live.web", "oximal.report")]
    )
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def sign_in(wrong: bool = False) -> str:
    return _environment().get_template("sign_in.html.j2").render(wrong=wrong)


@lru_cache(maxsize=1)
def _schedule(plan: Plan) -> list[tuple[str, str, str, str, str]]:
    return in_words(plan, 40)[0]


def overview(service: Service) -> str:
    site, now, decision, plan = service.site, service.clock.now(), service.valid(), service.plan
    units, currency = service.readings.units, site.scenario.grid.currency
    setpoints, measured = (decision.setpoints, decision.measured) if decision else ({}, {})

    def cell(values: Mapping[str, float], name: str) -> str:
        return show(round(values[name], 0 if units[name] == "W" else 9), units[name]) if name in values else "–"

    savings = [("Saved today", service.store.saving(site.midnight(now)))]
    if (whole := service.store.saving()) and whole != savings[0][1]:
        savings.append((f"Saved since {site.stamp(whole[0]):%d %b %Y}", whole))
    means = service.store.means(now - _BACK)
    prices = [name for name in site.origins.inputs if name.endswith(".buy")]
    return (
        _environment()
        .get_template("overview.html.j2")
        .render(
            time=f"{site.stamp(now):%d %b %Y, %H:%M %Z}",
            refresh=10 if service.clock.speed == 1 else 3,
            demo=service.clock.speed != 1,
            mode=service.mode,
            trouble=_SOURCES.get(decision.source, "") if decision else "No valid set-points",
            message=decision.message if decision else "",
            savings=[(label, money(found[1], 1, currency) if found else "–") for label, found in savings],
            rows=[
                (name, cell(measured, name), cell(setpoints, name)) for name in dict.fromkeys([*measured, *setpoints])
            ],
            schedule=_schedule(plan) if plan else [],
            charts=[_chart(service, name, means, now) for name in [*site.shown, *prices][:_MOST_CHARTS]],
            checks=checks(service),
            sources=sorted({source for p in site.dae.profiles().values() for source in p.sources}),
        )
    )


def _chart(
    service: Service, name: str, means: Mapping[tuple[str, str], Mapping[int, float]], now: float
) -> dict[str, Any]:
    """What was measured and planned until now, and what is planned from here, as paths in a box of 1000 by 100."""
    site, plan, first = service.site, service.plan, (now - _BACK) // SLOT * SLOT
    planned = {**means.get(("assumed", name), {}), **means.get(("planned", name), {})}
    if plan and name in plan:
        profile = on_clock(plan[name], site.clock)
        slots = np.arange(now // SLOT * SLOT + SLOT, min(profile.knots[-1], now + _AHEAD) + 1, SLOT)
        if len(slots) > 1:
            planned |= dict(zip(slots[:-1].astype(int).tolist(), integrals_between(profile, slots) / SLOT, strict=True))
    # What an array could give is what is usually measured of it.
    measured = means.get(("measured", name)) or means.get(("measured", name.removesuffix("power") + "available"), {})
    unit, values = service.readings.units[name], [0.0, *planned.values(), *measured.values()]
    low, high = min(values), max(*values, 1.0 if unit in ("fraction", "W") else 1e-12)
    divisor, label = readable(max(-low, high), unit)

    def x(seconds: float) -> float:
        return 1000 * (seconds - first) / (_BACK + _AHEAD + SLOT)

    def y(value: float) -> float:
        return 98 - 96 * (value - low) / (high - low)

    def path(own: Mapping[int, float]) -> str:
        steps = (
            f"{'L' if s - SLOT in own else 'M'}{x(s):.1f} {y(v):.1f}H{x(s + SLOT):.1f}" for s, v in sorted(own.items())
        )
        return "".join(steps)

    hours = (
        s
        for s in np.arange(first + 8 * SLOT, now + _AHEAD - 6 * SLOT, SLOT)
        if f"{site.stamp(s):%H%M}" in ("0000", "0600", "1200", "1800")
    )
    return {
        "name": name,
        "range": f"{low / divisor + 0.0:.3g} to {round(high / divisor, 2):.3g} {label}",
        "paths": {"planned": path(planned), "measured": path(measured)},
        "now": f"{x(now):.1f}",
        "zero": f"{y(0):.1f}",
        "ticks": [(f"{x(s) / 10:.1f}", f"{site.stamp(s):%H:%M}") for s in hours],
    }
