"""Plots of a plan or a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from oximal.problems.expressions import Expression
from oximal.records.record import Record, details
from oximal.records.run import RunRecord
from oximal.report.figures import new_figure
from oximal.report.panels import Panel, default_panels, named_panels
from oximal.report.style import ALARM, FAINT, INK, LITERAL, MUTED, NOTICE, printable
from oximal.report.timeline import Timeline
from oximal.units import readable

_STROKES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 1.7, "zorder": 3},
    "thin": {"linewidth": 0.9, "zorder": 4},
    "dashed": {"linewidth": 0.9, "linestyle": (0, (4, 2.5)), "zorder": 4},
    "dotted": {"linewidth": 1.2, "linestyle": (0, (1, 1.6)), "zorder": 2.5},
}


@dataclass(frozen=True)
class Events:
    """Replans of one kind, to be marked along the top of a panel."""

    label: str
    colour: str
    stroke: str
    seconds: np.ndarray


def plot_result(result: Record, names: Sequence[str | Expression] = ()) -> Figure:
    """Power flows, charge, prices, duty cycles and free bus voltages; or the named quantities, a panel a unit."""
    panels = named_panels(result, names) if names else default_panels(result)
    timeline, events = (
        Timeline(details(result).clock, details(result).nodes[0], details(result).nodes[-1]),
        replan_events(result),
    )
    # A panel is at least as tall as its legend.
    heights = [
        max(2.8 if p.key in ("power", "named") else 1.8, 0.5 + 0.2 * (sum(bool(t.label) for t in p.traces) + 2))
        for p in panels
    ]
    figure = new_figure(10, sum(heights) + 0.5, shown=True)
    figure.set_layout_engine("constrained", h_pad=0.07, w_pad=0.1)
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    timeline.mark(column[-1], 10)
    for axes, panel in zip(column, panels, strict=True):
        entries = draw_panel(axes, panel, timeline, events if panel is panels[0] else ())
        axes.set_title(heading(panel), loc="left", fontsize=10.5, fontweight="bold", color=INK, **LITERAL)
        if panel.averaged:
            axes.set_title(averaging(panel), loc="right", fontsize=8.5, color=MUTED)
        # The labels are set afterwards, because matplotlib drops those that begin with an underscore.
        legend = axes.legend(
            [artist for artist, _ in entries],
            ["-"] * len(entries),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
            frameon=False,
            fontsize=9,
            handlelength=1.6,
        )
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set(text=printable(label), color=INK, **LITERAL)
    column[-1].set_xlabel(timeline.label, color=MUTED, fontsize=9, **LITERAL)
    figure.align_ylabels()
    return figure


def heading(panel: Panel) -> str:
    return printable(panel.title, 60)


def averaging(panel: Panel) -> str:
    if not panel.averaged:
        return ""
    return f"means over {panel.averaged}" + ("" if panel.key == "power" else ", with their range")


def replan_events(result: Record) -> list[Events]:
    """The replans that a deviation fired, and those that failed."""
    log = details(result).log if isinstance(result, RunRecord) else ()
    fired = [row["time"] for row in log if "deviat" in str(row["reason"])]
    failed = [row["time"] for row in log if row["status"] != "ok"]
    kinds = (("replan on deviation", NOTICE, "tick", fired), ("failed replan", ALARM, "cross", failed))
    return [Events(f"{label} ({len(t)})", colour, stroke, np.array(t)) for label, colour, stroke, t in kinds if t]


def draw_panel(axes: Axes, panel: Panel, timeline: Timeline, events: Sequence[Events]) -> list[tuple[Artist, str]]:
    """Draw a panel in readable units, and return the entries of its legend."""
    low, high = _range(panel)
    divisor, unit = readable(max(abs(low), abs(high)), panel.unit)
    entries: list[tuple[Artist, str]] = []
    for trace in panel.traces:
        x, solid = timeline(trace.seconds), trace.stroke == "area"
        fill: dict[str, Any] = {"facecolor": trace.colour, "linewidth": 0, "alpha": 0.9 if solid else 0.2}
        for bottom, top in trace.bands:
            axes.fill_between(x, bottom / divisor, top / divisor, zorder=2, **fill)
        if trace.line is None:
            artist: Artist = axes.fill_between([], [], [], **fill)
        else:
            (artist,) = axes.plot(x, trace.line / divisor, color=trace.colour, **_STROKES[trace.stroke])
        artist.set_label(trace.label)
        if trace.label:
            entries.append((artist, trace.label))
    for kind in events:
        # Marks closer than a pixel would only make the file larger.
        x, (left, right) = timeline(kind.seconds), axes.get_xlim()
        x = x[np.unique(np.round(1000 * (x - left) / (right - left)), return_index=True)[1]]
        marker, height = ("x", 0.98) if kind.stroke == "cross" else ("|", 0.93)
        shape: dict[str, Any] = {"marker": marker, "markersize": 6, "markeredgewidth": 1.4, "linestyle": ""}
        place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 5}
        (artist,) = axes.plot(x, np.full(len(x), height), color=kind.colour, label=kind.label, **shape, **place)
        entries.append((artist, kind.label))

    margin = 0.05 * (high - low)
    axes.set_ylim((low - margin) / divisor, (high + margin * (3 if events else 1)) / divisor)
    axes.set_ylabel(printable(unit.replace("/", "per ", 1) if unit[:1] == "/" else unit), **LITERAL)
    axes.yaxis.label.set(color=MUTED, fontsize=9)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    if low < 0 < high:
        axes.axhline(0, color=MUTED, linewidth=0.7, zorder=2.2)
    plain_axes(axes)
    return entries


def plain_axes(axes: Axes) -> None:
    axes.set_facecolor("white")
    axes.set_axisbelow(True)
    axes.grid(color=FAINT, linewidth=0.7)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=9, labelcolor=MUTED, pad=5)


def _range(panel: Panel) -> tuple[float, float]:
    """The values to span: never so few that a solver's rounding looks like a signal."""
    lines = [t.line for t in panel.traces if t.line is not None]
    values = np.concatenate([panel.spans, *lines, *(edge for t in panel.traces for band in t.bands for edge in band)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    size, floor = max(abs(low), abs(high)), {"W": 1e-3, "J": 1e-3, "A": 1e-6, "fraction": 1e-6}.get(panel.unit, 0.0)
    if size <= floor:
        return (-1.0, 1.0) if panel.unit != "/J" else (-1e-7, 1e-7)
    lacking = max(0.01 * size - (high - low), 0.0) / 2
    return low - lacking, high + lacking
