"""The charts and the page of a table of savings."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oximal.files import write_atomically
from oximal.records.savings import Study, month_rows, monthly_savings, variant_rows
from oximal.records.wording import money
from oximal.report.figures import any_glyph, new_figure, svg_address
from oximal.report.markup import render
from oximal.report.plots import plain_axes
from oximal.report.style import INK, LITERAL, MUTED, printable


def _colours(study: Study) -> list[str]:
    """From light to dark, since variants usually grow."""
    shades = np.linspace(0.25, 0.95, len(study.labels))
    return [mpl.colors.to_hex(mpl.colormaps["YlGnBu"](shade)) for shade in shades]


def _totals(axes: Axes, table: pd.DataFrame, study: Study) -> None:
    savings, places = table["saving"].to_numpy(float)[1:], np.arange(len(table) - 1)
    bars = axes.barh(places, np.nan_to_num(savings), 0.62, color=_colours(study)[1:])
    size = np.nanmax(np.abs(savings), initial=0)
    labels = ["no result" if np.isnan(saving) else money(saving, size, study.currency) for saving in savings]
    axes.bar_label(bars, labels, padding=4, color=INK, fontsize=9, **LITERAL)
    axes.set_yticks(places, [printable(label, 24) for label in study.labels[1:]], **LITERAL)
    axes.invert_yaxis()
    axes.margins(x=0.3)
    plain_axes(axes)
    axes.grid(False, axis="y")


def _months(axes: Axes, table: pd.DataFrame, study: Study) -> None:
    savings, colours = monthly_savings(study), _colours(study)
    places, width = np.arange(len(savings)), 0.8 / savings.shape[1]
    for k, variant in enumerate(savings):
        axes.bar(places - 0.4 + (k + 0.5) * width, savings[variant], width, color=colours[variant])
    every = int(np.ceil(len(places) / (1.7 * axes.figure.bbox.width / axes.figure.dpi)))
    names = [f"{pd.Timestamp(month):%b\n%Y}" for month in savings.index[::every]]
    axes.set_xticks(places[::every], names)
    axes.set_ylabel(printable(study.currency), color=MUTED, fontsize=9, **LITERAL)
    plain_axes(axes)
    axes.grid(False, axis="x")


def _panels(study: Study) -> list[tuple[str, Callable[[Axes, pd.DataFrame, Study], None], float]]:
    """The title, drawing and height in inches of each chart."""
    if len(study.labels) < 2:
        return []
    totals = ("Saving against the first variant", _totals, 0.5 + 0.35 * len(study.labels))
    return [totals, *[("Saving by month", _months, 2.6)] * bool(month_rows(study))]


def plot_savings(table: pd.DataFrame, study: Study) -> Figure:
    panels = _panels(study)
    figure = new_figure(9, sum(height for *_, height in panels) + 0.8, shown=True)
    figure.set_layout_engine("constrained")
    column = figure.subplots(len(panels), squeeze=False, height_ratios=[p[2] for p in panels])[:, 0] if panels else ()
    for axes, (title, draw, _) in zip(column, panels, strict=True):
        draw(axes, table, study)
        axes.set_title(printable(title, 60), loc="left", fontsize=10.5, fontweight="bold", color=INK, **LITERAL)
    return figure


def write_savings(table: pd.DataFrame, study: Study, path: str | os.PathLike[str]) -> None:
    legend = [
        {"stroke": "area", "colour": c, "label": label} for c, label in zip(_colours(study), study.labels, strict=True)
    ]
    charts = []
    for title, draw, height in _panels(study):
        chart: dict[str, Any] = {"title": title, "legend": legend[1:] if draw is _months else []}
        for name, width in (("wide", 9.4), ("narrow", 3.7)):
            figure = new_figure(width, height, shown=False)
            figure.set_layout_engine("constrained")
            with any_glyph():
                draw(figure.add_subplot(), table, study)
            chart[name] = svg_address(figure)
        charts.append(chart)
    page = render(
        "savings.html.j2", study=study, variants=variant_rows(table, study), months=month_rows(study), charts=charts
    )
    write_atomically(path, page.encode("utf-8", "replace"))
