import base64
import dataclasses
import io
import pickle

import matplotlib as mpl
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

import oximal as ox
from oximal.profiles.clock import Clock
from oximal.records.outline import Outline
from oximal.records.record import details
from oximal.report.figures import KEPT_OPEN
from oximal.report.panels import default_panels
from oximal.report.traces import Sampler


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


def ticks(figure):
    return [label.get_text() for label in figure.axes[-1].get_xticklabels()]


def made_up(plan, clock, nodes, roles, values):
    """A result with the given polynomials, for sizes that would take too long to solve."""
    return dataclasses.replace(
        plan,
        units={name: "fraction" if name.endswith(".soc") else "W" for name in values},
        _details=dataclasses.replace(
            details(plan),
            trajectories={name: ox.Profile(nodes, v, clock) for name, v in values.items()},
            outline=Outline(roles, (), frozenset()),
            clock=clock,
            nodes=nodes,
        ),
    )


def test_the_default_panels_share_one_axis_in_readable_units(plan):
    figure = plan.plot()
    assert titles(figure) == ["Power flows", "State of charge", "Prices", "Duty cycles", "Bus voltages"]
    assert [axes.get_ylabel() for axes in figure.axes] == ["kW", "%", "per kWh", "", "V"]
    assert {axes.get_xlim() for axes in figure.axes} == {tuple(mdates.date2num([plan.start, plan.end]))}
    assert line(figure.axes[1], "$x^$").get_ydata()[0] == pytest.approx(50)


def test_a_price_is_drawn_as_a_step_at_its_own_time(plan):
    x, y = line(plan.plot("=1+1.buy").axes[0], "=1+1.buy").get_data()
    (jump,) = np.flatnonzero(np.abs(np.diff(y)) > 1e-9)
    assert y[jump : jump + 2] == pytest.approx([0.1, 0.3])
    assert x[jump] == x[jump + 1] == pytest.approx(mdates.date2num(pd.Timestamp("2025-10-26 03:00+01:00")), abs=1e-9)


def test_supply_and_demand_mirror_each_other_but_for_what_is_unserved(run):
    traces = {trace.label: trace for trace in default_panels(run)[0].traces}
    heights = {name: sum(high - low for low, high in trace.bands) for name, trace in traces.items()}
    edges = np.array([edge for trace in traces.values() for band in trace.bands for edge in band])
    assert heights["unserved"].max() == pytest.approx(9000 - 4000 - 1000 - 100)
    assert edges.max(axis=0) + heights["unserved"] == pytest.approx(-edges.min(axis=0), abs=1e-2)


def test_a_run_shows_what_was_planned_and_marks_its_replans(run):
    figure = run.plot()
    assert titles(figure) == ["Power flows", "Planned and realized", "State of charge", "Prices"]
    assert "planned" in legend(figure.axes[1]) and "planned" in legend(figure.axes[2])
    log = run.replans
    for label, rows in (("failed replan", log.status != "ok"), ("replan on deviation", log.reason.str.contains("dev"))):
        marks = line(figure.axes[0], f"{label} ({rows.sum()})").get_xdata()
        assert len(marks) and marks == pytest.approx(mdates.date2num(log.time[rows]), abs=1e-9)


def test_named_quantities_get_a_panel_a_unit(plan):
    figure = plan.plot("=1+1.power", "$x^$.energy", "<script>.power", 2 * ox.quantity("$x^$.soc"))
    assert [axes.get_ylabel() for axes in figure.axes] == ["kW", "kWh", ""]
    assert legend(figure.axes[0]) == ["=1+1.power", "<script>.power"]
    assert figure.axes[2].lines[0].get_ydata()[0] == pytest.approx(1.0)


@pytest.mark.parametrize(("name", "cause"), [("shed.volts", "Choose from.*shed.voltage"), (["a"], "by itself")])
def test_a_wrong_name_is_refused_and_opens_no_figure(plan, name, cause):
    with pytest.raises(ox.ModelError, match=cause):
        plan.plot(name)
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("error")
def test_names_stay_plain_text(grid, plan, run, names):
    for figure in (run.plot(*(n for n in run if n.endswith((".power", ".soc", ".voltage")))), grid.draw()):
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(io.BytesIO(), format="svg")  # "$x^$" would raise here as mathematics
        for name in names:
            showing = [text for text in figure.findobj(Text) if name in text.get_text()]
            assert showing and not any(text.get_parse_math() for text in showing)
    assert legend(plan.plot().axes[3]) == ["_under"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "span", "label", "expected"),
    [
        (pd.Timestamp("2025-03-30", tz="Europe/Berlin"), 23 * 3600, "30 Mar 2025 (Europe/Berlin)", "12:00"),
        (pd.Timestamp("2025-10-26", tz="Europe/Berlin"), 25 * 3600, "26 Oct 2025 (Europe/Berlin)", "12:00"),
        (pd.Timestamp("2025-06-01 00:00+05:30"), 86400, "1 Jun 2025 (UTC+05:30)", "12:00"),
        (pd.Timestamp("2025-06-01"), 86400, "1 Jun 2025", "12:00"),
        (pd.Timestamp("2025-06-01"), 0.02, "Time (ms) from 2025-06-01 00:00:00", "10"),
        (0, 0.02, "Time (ms)", "10"),
        (0, 600, "Time (min)", "5"),
        (0, 86400, "Time (h)", "12"),
        (0, 10 * 86400, "Time (days)", "5"),
    ],
)
def test_the_time_axis_is_local_and_fits_the_span(plan, start, span, label, expected):
    result = made_up(plan, Clock.starting(start), np.array([0.0, span]), {"a": "load"}, {"a.power": np.ones((1, 1))})
    with mpl.rc_context({"timezone": "America/Lima"}):
        figure = result.plot()
        place = figure.axes[-1].get_xticks()[ticks(figure).index(expected)]
    assert figure.axes[-1].get_xlabel() == label
    noon = expected == "12:00"
    assert place == pytest.approx(mdates.date2num(start.replace(hour=12)) if noon else float(expected), abs=1e-8)


def test_a_year_of_a_hundred_houses_is_drawn_with_few_lines_and_points(plan):
    nodes, wave = 3600.0 * np.arange(8761), np.tile([[1.0], [-1.0]], (4380, 1))
    roles = {f"b{k}": "storage" for k in range(100)}
    values = {f"{b}.power": 1000 * wave for b in roles} | {f"{b}.soc": 0.5 + 0.4 * wave for b in roles}
    figure = made_up(plan, details(plan).clock, nodes, roles, values).plot()
    assert [legend(axes) for axes in figure.axes] == [["100 stores"], ["100 stores: mean, range"]]
    assert figure.axes[0].get_title("right") == "means over a day"
    assert len(figure.axes[1].lines[0].get_xdata()) == 2 * 365
    # Charge and discharge do not cancel in the means, and the range keeps the extremes.
    for axes, extent in zip(figure.axes, [(-50, 50), (10, 90)], strict=True):
        y = np.concatenate([path.vertices[:, 1] for fill in axes.collections for path in fill.get_paths()])
        assert (y.min(), y.max()) == pytest.approx(extent)


@given(pieces=st.integers(1, 4000), size=st.floats(1e-4, 1e4), seed=st.integers(0, 99))
def test_sampling_keeps_the_energy_and_the_extremes_of_any_steps(pieces, size, seed):
    random = np.random.default_rng(seed)
    knots, values = size * np.cumsum(random.lognormal(0, 2, pieces + 1)), random.uniform(1, 2, (pieces, 1))
    sampler = Sampler(knots, 0)
    drawn, (low, high) = sampler.line(values), sampler.extremes(values)
    assert np.diff(sampler.seconds) @ drawn[1:] == pytest.approx(np.diff(knots) @ values[:, 0], rel=1e-9)
    assert (low.min(), high.max()) == (values.min(), values.max()) and len(drawn) <= 3000


def test_where_nothing_was_planned_the_line_has_a_gap():
    values = np.r_[np.full(2000, np.nan), np.ones(2000)][:, None]
    drawn = Sampler(np.arange(4001.0), 0).line(values)
    assert np.isnan(drawn[:400]).all() and (drawn[400:] == 1).all()


def test_figures_are_known_to_pyplot_but_do_not_pile_up(grid):
    own = plt.figure()
    figures = [grid.draw() for _ in range(KEPT_OPEN + 3)]
    assert len(plt.get_fignums()) == KEPT_OPEN + 1 and plt.gcf() is figures[-1] and plt.fignum_exists(own.number)
    figures[0].savefig(image := io.BytesIO(), format="png")
    assert image.getvalue().startswith(b"\x89PNG")


def test_a_figure_shows_itself_in_a_notebook_and_crosses_processes(plan):
    figure = plan.plot("shed.voltage")
    assert base64.b64decode(figure._repr_mimebundle_()[0]["image/png"]).startswith(b"\x89PNG")
    assert titles(pickle.loads(pickle.dumps(figure))) == ["shed.voltage"]
