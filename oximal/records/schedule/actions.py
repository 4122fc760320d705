"""When each device does what: a result's intervals, with like ones merged."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from oximal.records.record import Record, details
from oximal.records.schedule import reasons
from oximal.records.schedule.figures import Figures, Stretch
from oximal.records.wording import teller
from oximal.units import readable

COLUMNS = ["start", "end", "device", "action", "power", "reason"]
# A device rests while its power is under this share of the largest flow, which is a solver's rounding.
_NO_POWER = 2e-4
# A pause is passed over if it is no longer than an hour, nor than this share of the horizon.
_PAUSE, _PAUSE_SHARE = 3600.0, 1 / 24
_BEFORE_A_POWER = {"is curtailed": "is cut to", "sheds": "is cut to"}
_REASONS = {"storage": reasons.of_storage, "load": reasons.of_load}


def schedule(result: Record) -> pd.DataFrame:
    figures, outline = Figures(result), details(result).outline
    powers = {name: figures.means(f"{name}.power") for name in outline.roles if f"{name}.power" in result}
    noise = _NO_POWER * max((np.abs(power).max() for power in powers.values()), default=0.0)
    rows = []
    for device in outline.steered:
        if device not in powers or outline.roles[device] in ("tie", "bus", "branch"):
            continue
        actions = _actions(figures, device, powers[device])
        stretches = list(_stretches(figures, device, actions, noise))
        if stretches:
            why = _REASONS.get(outline.roles[device], reasons.of_source)(figures, stretches)
            rows += [(s.first, s.last, device, s.action, reason) for s, reason in zip(stretches, why, strict=True)]
        elif not {"is curtailed", "sheds"} & set(actions):
            rows.append((0, len(figures.widths), device, "rests", reasons.of_rest(figures, device)))
    rows.sort(key=lambda row: row[0])
    table = pd.DataFrame(rows, columns=["start", "end", "device", "action", "reason"])
    table["power"] = [
        np.average(powers[device][a:b], weights=figures.widths[a:b]) * (action != "rests") + 0.0
        for a, b, device, action, _ in rows
    ]
    for edge in ("start", "end"):
        table[edge] = details(result).clock.index(figures.nodes[table[edge].to_numpy(int)])
    return table[COLUMNS]


def _actions(figures: Figures, device: str, power: np.ndarray) -> dict[str, np.ndarray]:
    """What a device can do, each with its watts in every interval."""
    if figures.roles[device] == "storage":
        return {"charges": -power, "discharges": power}
    if f"{device}.available" in figures.result:
        return {"is curtailed": figures.curtailed(device)}
    if f"{device}.shed" in figures.result:
        return {"sheds": figures.means(f"{device}.shed")}
    return {"runs": np.abs(power)}


def _stretches(figures: Figures, device: str, actions: dict[str, np.ndarray], noise: float) -> Iterator[Stretch]:
    watts, nodes = np.array(list(actions.values())), figures.nodes
    busy = np.flatnonzero(watts.max(axis=0) > noise)
    doing, pauses = watts.argmax(axis=0)[busy], nodes[busy[1:]] - nodes[busy[:-1] + 1]
    # A device that is switched is on or off for all of a row, or the row could not be followed by hand.
    longest = 0.0 if f"{device}.on" in figures.result else min(_PAUSE, _PAUSE_SHARE * (nodes[-1] - nodes[0]))
    breaks = np.flatnonzero((np.diff(doing) != 0) | (pauses > longest)) + 1
    for own, kinds in zip(np.split(busy, breaks), np.split(doing, breaks), strict=True) if busy.size else ():
        energy = np.zeros(own[-1] + 1 - own[0])
        energy[own - own[0]] = watts[kinds[0], own] * figures.widths[own]
        yield Stretch(device, list(actions)[kinds[0]], int(own[0]), int(own[-1]) + 1, energy)


def in_words(result: Record, most: int) -> tuple[list[tuple[str, str, str, str, str]], int]:
    """The first rows as text: when, device, action, power without its sign, and reason; and how many more there are."""
    table, clock = schedule(result), details(result).clock
    shown = table.iloc[:most]
    starts, ends = (clock.seconds(shown[edge]) for edge in ("start", "end"))
    edges = np.unique(np.r_[starts, ends, details(result).nodes[[0, -1]]])
    dated, brief = (teller(clock, edges, dated=each, exact=False) for each in (edges[-1] - edges[0] > 90000, False))
    divisor, unit = readable(np.abs(shown["power"].to_numpy(float)).max(initial=0), "W")
    rows = [
        (
            f"{dated(a)} to {(dated if b - a >= 86400 else brief)(b)}",
            row.device,
            _BEFORE_A_POWER.get(row.action, row.action),
            f"{abs(row.power) / divisor:.{2 * (divisor > 1)}f} {unit}",
            row.reason,
        )
        for a, b, row in zip(starts, ends, shown.itertuples(), strict=True)
    ]
    return rows, len(table) - len(shown)
