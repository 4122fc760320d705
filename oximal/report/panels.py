"""What each panel of a plot shows, in SI. Nothing here draws."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from oximal.errors import ModelError
from oximal.problems.expressions import Expression
from oximal.profiles.profile import Profile
from oximal.records.record import Record, details
from oximal.records.run import RunRecord
from oximal.report.style import ALARM, INK, LINES, MUTED, SHADES, colours, darker
from oximal.report.traces import Sampler

# More lines than this in a panel, or more areas than this of one role, cannot be told apart.
_MOST_LINES, _MOST_AREAS = 8, 4
_PLURALS = {"source": "sources", "tie": "grid ties", "storage": "stores", "load": "loads", "other": "others"}
_PLURALS |= {"bus": "buses", "branch": "branches"}
_TITLES = {"W": "Power", "J": "Energy", "V": "Voltage", "A": "Current", "/J": "Price", "fraction": "Share"}
_TITLES |= {"°C": "Temperature"}

Stroke = Literal["area", "solid", "thin", "dashed", "dotted"]


@dataclass(frozen=True)
class Trace:
    """A `line`, `bands` between a low and a high edge, or both. One without a label stays out of the legend."""

    label: str
    colour: str
    stroke: Stroke
    seconds: np.ndarray
    line: np.ndarray | None = None
    bands: Sequence[tuple[np.ndarray, np.ndarray]] = ()


@dataclass
class Panel:
    """Traces in one unit. `spans` are values that the axis must include; `averaged` is as in Sampler."""

    key: str
    title: str
    unit: str
    traces: list[Trace] = field(default_factory=list)
    spans: tuple[float, ...] = ()
    averaged: str = ""


def default_panels(result: Record) -> list[Panel]:
    """Power flows, charge, temperatures, prices, duty cycles and free bus voltages, as far as the result has them."""
    planned = result.planned if isinstance(result, RunRecord) else {}
    followed = [n for n in _named(result, "power", "storage", "tie") if n in planned]
    followed = followed or [n for n in _named(result, "power", "source", "load") if n in planned]
    followed = followed or [n for n in _named(result, "current", "branch", "source") if n in planned]
    offers = [*_named(result, "buy"), *_named(result, "sell"), *_named(result, "cost"), *_named(result, "price", "bus")]
    prices = [n for n in offers if result.units[n] == "/J" and result[n].values.any()]
    duties = [n for n in _named(result, "duty") if (result[n].values != 1).any()]
    free = [n for n in _named(result, "voltage", "bus") if f"{n}_min" in result or f"{n}_max" in result]
    panels = [
        _flows(result),
        _lines(result, Panel("setpoints", "Planned and realized", ""), followed),
        _lines(result, Panel("charge", "State of charge", "", spans=(0, 1)), _named(result, "soc"), limits=True),
        _lines(result, Panel("temperatures", "Temperatures", ""), _named(result, "temperature"), limits=True),
        _lines(result, Panel("prices", "Prices", ""), prices),
        _lines(result, Panel("duty", "Duty cycles", ""), duties),
        _lines(result, Panel("voltages", "Bus voltages", ""), free, limits=True),
    ]
    # A grid of the user's own components may have none of the above.
    return [p for p in panels if p.traces] or named_panels(result, list(result)[:_MOST_LINES])


def named_panels(result: Record, names: Sequence[str | Expression]) -> list[Panel]:
    """A panel for each unit among the named quantities and expressions."""
    by_unit: dict[str, dict[str, Profile]] = {}
    for name in names:
        if not isinstance(name, str | Expression):
            raise ModelError(f"Cannot plot {name!r}. Give each name by itself, as in plot('a.power', 'b.soc').")
        profile = result[name]
        by_unit.setdefault(result.units[name] if isinstance(name, str) else "", {})[str(name)] = profile
    panels = []
    for unit, profiles in by_unit.items():
        panel = Panel("named", next(iter(profiles)) if len(profiles) == 1 else _TITLES.get(unit, "Value"), unit)
        _add_lines(result, panel, profiles)
        panels.append(panel)
    return panels


def _named(result: Record, quantity: str, *roles: str) -> list[str]:
    members = (name for name, role in details(result).outline.roles.items() if role in roles or not roles)
    return [f"{name}.{quantity}" for name in members if f"{name}.{quantity}" in result]


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def _flows(result: Record) -> Panel:
    """What is delivered stacked above zero, and what is drawn below it."""
    shade = colours(details(result).outline.roles)
    offered = [n for n in _named(result, "available", "source") if f"{_owner(n)}.power" in result]
    missed = [*_named(result, "shed", "load"), *_named(result, "unserved")]
    layers: list[tuple[str, str, int, list[str]]] = []
    for role in ("source", "load", "storage", "tie"):
        # Curtailable sources lie lowest, so that what was available can be read against them.
        names = sorted(_named(result, "power", role), key=lambda n: f"{_owner(n)}.available" not in result)
        sign = -1 if role == "load" else 1
        if len(names) > _MOST_AREAS:
            layers.append((f"{len(names)} {_PLURALS[role]}", SHADES[role][0], sign, names))
        else:
            layers += [(_owner(name), shade[_owner(name)], sign, [name]) for name in names]
    others = _named(result, "power", "other")
    drawn = [*offered, *missed, *others, *(name for *_, names in layers for name in names)]
    sampler = Sampler(details(result).nodes, max((result[name].degree for name in drawn), default=0))
    panel = Panel("power", "Power flows", "W", spans=(0,), averaged=sampler.averaged)

    def total(names: Iterable[str]) -> np.ndarray:
        return sum((sampler.line(result[name].values) for name in names), np.zeros(len(sampler.seconds)))

    noise = 1e-4 * max((np.abs(result[name].values).max() for name in drawn), default=0)
    if total(missed).max() > noise:
        layers.append(("unserved", ALARM, -1, missed))
    top = bottom = total(())
    for label, colour, sign, names in layers:
        up, down = np.sum([sampler.parts(sign * result[name].values) for name in names], axis=0)
        bands = [(top, top + up)] * bool(up.any()) + [(bottom + down, bottom)] * bool(down.any())
        panel.traces.append(Trace(label, colour, "area", sampler.seconds, bands=bands))
        top, bottom = top + up, bottom + down
    if (total(offered) - total(f"{_owner(n)}.power" for n in offered)).max() > noise:
        label = f"{_owner(offered[0])}, available" if len(offered) == 1 else "available"
        panel.traces.append(Trace(label, SHADES["source"][1], "dotted", sampler.seconds, total(offered)))
    # A component without a role has no agreed sign, so it stays out of the stack.
    if len(others) > _MOST_AREAS:
        panel.traces.append(Trace(f"{len(others)} others", SHADES["other"][0], "solid", sampler.seconds, total(others)))
    else:
        panel.traces += [Trace(_owner(n), shade[_owner(n)], "solid", sampler.seconds, total([n])) for n in others]
    return panel


def _lines(result: Record, panel: Panel, names: Sequence[str], *, limits: bool = False) -> Panel:
    if not names:
        return panel
    panel.unit = result.units[names[0]]
    _add_lines(result, panel, {name: result[name] for name in names}, short=panel.key != "prices")
    bounds = [result[n + side] for n in names for side in ("_min", "_max") if limits and n + side in result]
    # Limits that many components share are drawn once; many different ones, not at all.
    distinct = {b.values.tobytes(): b for b in bounds if not np.isin(b.values, panel.spans).all()}
    for k, bound in enumerate(distinct.values() if len(distinct) <= 4 else ()):
        sampler = Sampler(bound.knots, bound.degree)
        panel.traces.append(Trace("" if k else "limits", MUTED, "dotted", sampler.seconds, sampler.line(bound.values)))
    return panel


def _add_lines(result: Record, panel: Panel, profiles: Mapping[str, Profile], *, short: bool = False) -> None:
    """A line for each profile, or where there are many, one for each kind with the range of its members."""
    roles, shade = details(result).outline.roles, colours(details(result).outline.roles)
    kinds: dict[tuple[str | None, str], list[str]] = {}
    for name in profiles:
        role = roles.get(_owner(name)) if name in result else None
        kinds.setdefault((role, name.rpartition(".")[2] if role else name), []).append(name)
    groups = [[name] for name in profiles]
    if len(profiles) > _MOST_LINES:
        groups = [g for names in kinds.values() for g in ([names] if len(names) > 3 else [[n] for n in names])]
    planned = result.planned if isinstance(result, RunRecord) else {}
    used: list[str] = []
    spare, dashed = itertools.cycle(LINES), False
    for names in groups:
        own = shade.get(_owner(names[0]))
        marginal = panel.key == "prices" and roles.get(_owner(names[0])) == "bus"
        if marginal and INK not in used:
            own = INK
        elif own in used or roles.get(_owner(names[0])) in (None, "bus", "branch") or panel.key == "duty":
            own = None
        used.append(own or next((c for c in LINES if c not in used), None) or next(spare))
        if len(names) > 1:
            quantity = "" if short else f"{names[0].rpartition('.')[2]}, "
            label = f"{quantity}{len(names)} {_PLURALS[roles[_owner(names[0])]]}: mean, range"
        else:
            label = f"{_owner(names[0])}, marginal" if marginal else _owner(names[0]) if short else names[0]
        members = [profiles[name] for name in names]
        sampler = Sampler(members[0].knots, max(p.degree for p in members))
        panel.averaged = panel.averaged or sampler.averaged
        bands = []
        if len(names) > 1 or sampler.averaged:
            ranges = np.array([sampler.extremes(p.values) for p in members])
            bands = [(ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0))]
        line = np.mean([sampler.line(p.values) for p in members], axis=0)
        panel.traces.append(Trace(label, used[-1], "thin" if marginal else "solid", sampler.seconds, line, bands))
        if all(name in planned for name in names):
            line, dashed = np.mean([sampler.line(planned[name].values) for name in names], axis=0), True
            panel.traces.append(Trace("", darker(used[-1]), "dashed", sampler.seconds, line))
    if dashed:
        panel.traces.append(Trace("planned", INK, "dashed", np.empty(0), np.empty(0)))
