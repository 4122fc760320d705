"""The quick ways of solving give what the plain ones do, and large grids cost in proportion."""

import tracemalloc
from dataclasses import dataclass
from unittest import mock

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from grids import PARK, home, morning, one_bus
from hypothesis import given, settings
from hypothesis import strategies as st

import oximal as ox
from oximal import kW, kWh
from oximal.collocation.kernel import Kernel
from oximal.collocation.nlp import Block, Nlp
from oximal.solving import coarse_start
from oximal.solving.backends.ipopt import Ipopt
from oximal.solving.backends.nlp_graph import graph_of

BY_IPOPT = {"print_level": 0}
OHMS, VOLTS = 0.1, 750


def street(homes, data, meter=3 * kW):
    random, rating = np.random.default_rng(1), meter * homes
    prices = {"buy": data.buy_per_kwh / kWh, "sell": data.sell_per_kwh / kWh}
    parts = [ox.Parallel("line", VOLTS), ox.GridTie("meter", "line", import_max=rating, export_max=rating, **prices)]
    for k in range(homes):
        bus, size = f"home{k}", random.uniform(5, 15) * kWh
        parts += [
            ox.Parallel(bus, 380),
            ox.Series(f"converter{k}", "line", bus, resistance=OHMS, current_min=-40, current_max=40),
            ox.Load(f"house{k}", bus, power=random.uniform(0.7, 1.4) * data.load_w),
            ox.PV(f"roof{k}", bus, available=random.uniform(0.3, 1.3) * data.pv_w),
            ox.Storage(f"battery{k}", bus, capacity=size, power_max=5 * kW, efficiency=0.95, wear_cost=0.04 / kWh),
        ]
    return ox.plan(ox.Microgrid(parts), ox.Cost(), constraints=[ox.Final(f"battery{k}.soc", 0.5) for k in range(homes)])


def cheaper(by, step="30min"):
    data = ox.synthetic_home(step=step, clouds=0.3)
    return data.assign(buy_per_kwh=data.buy_per_kwh - by, sell_per_kwh=data.sell_per_kwh - by)


@given(st.integers(0, 999), st.floats(0.2, 0.9), st.floats(0.85, 0.99), st.sampled_from(["15min", "1h"]))
def test_a_linear_plan_has_ipopts_cost_and_prices(seed, soc, efficiency, step):
    data = ox.synthetic_home(step=step, clouds=0.7, seed=seed)
    grid = home(data.assign(sell_per_kwh=data.sell_per_kwh.clip(0.01)), soc=soc, efficiency=efficiency)
    quick, plain = (ox.plan(grid, ox.Cost(), constraints=PARK, options=each) for each in (None, BY_IPOPT))
    assert quick.cost == pytest.approx(plain.cost, abs=1e-6)
    # Where the meter is idle, any price in a range is right.
    flowing = np.abs(plain["utility.power"].values) > 1
    assert (quick["home.price"] - plain["home.price"]).values[flowing] * kWh == pytest.approx(0, abs=1e-5)


@given(st.integers(0, 999), st.sampled_from([ox.Profile.steps, ox.Profile.linear, ox.Profile.smooth]))
@settings(max_examples=6)
def test_a_quadratic_plan_has_ipopts_cost_and_prices(seed, shape):
    load = shape(5 * ox.synthetic_home(step="2h", seed=seed).load_w)

    def planned(more=0.0, options=None):
        grid = one_bus(
            ox.Load("village", "home", load + more),
            ox.Generator("diesel", "home", power_max=20 * kW, cost=ox.Curve(0, 0.2 / kWh, 1e-11), ramp=5.0),
            ox.Storage("battery", "home", capacity=6 * kWh, power_max=15 * kW),
        )
        return ox.plan(grid, ox.Cost(), constraints=PARK, step="1h", options=options)

    plain = planned(options=BY_IPOPT)
    with mock.patch.object(Ipopt, "solve", None):
        quick, above, below = planned(), planned(1.0), planned(-1.0)
    assert quick.cost == pytest.approx(plain.cost, rel=1e-6)
    # The cost is convex in the load, so its slope lies between those of the chords to a watt less and a watt more.
    assert quick.cost - below.cost < quick["home.price"].integral() < above.cost - quick.cost
    # Where the store touches a limit, neighbouring elements can share a change of price in more ways than one.
    inside = (np.abs(plain["battery.soc"].values - 0.5) < 0.499).all(axis=1)
    assert inside.sum() >= 4
    assert (quick["home.price"] - plain["home.price"]).values[inside] * kWh == pytest.approx(0, abs=1e-4)


def test_a_concave_objective_is_left_to_ipopt():
    grid = one_bus(ox.GridTie("utility", "home"), ox.Storage("battery", "home", capacity=kWh, soc=0.6, power_max=kW))
    plan = ox.plan(grid, ox.Integral(-((ox.quantity("battery.soc") - 0.5) ** 2)), end=7200, step=360)
    assert plan["battery.soc"](7200) == pytest.approx(1, abs=1e-6)


def test_a_program_without_rows():
    @dataclass(frozen=True)
    class Dial(ox.Component):
        def declare(self, m):
            m.control("turn", min=0, max=1, scale=1)

    plan = ox.plan(ox.Microgrid(Dial("dial")), ox.Track("dial.turn", 0.3), start=0, end=1)
    assert plan["dial.turn"].values == pytest.approx(0.3, abs=1e-5)


def test_a_linear_replan_does_not_depend_on_those_before_it(monkeypatch):
    monkeypatch.setattr(Ipopt, "solve", None)
    data = ox.synthetic_home(length="3D")
    used, fresh = (ox.Planner(home(data), ox.Cost(), constraints=PARK, horizon="24h") for _ in range(2))
    measured = {"battery.soc": 0.4, "battery.power": 0.0}
    for now in data.index[:40:8]:
        used.replan(now, measured)
    powers = [each.replan(data.index[50], measured)["battery.power"].values for each in (used, fresh)]
    assert powers[0] == pytest.approx(powers[1], abs=1e-3)


@pytest.mark.parametrize("copies", [1, 7, 400, 1027])
def test_the_graph_has_the_derivatives_of_the_program_written_out(copies):
    def element(z, p):
        rows = ca.vertcat(z[2] - z[0] * p[0] - ca.exp(z[1]), ca.if_else(p[1] > 0, z[1] ** 3, z[0]), 3 * z[1], 2)
        return p[0] * ca.sin(z[0] * z[2]) + z[1] / (2 + z[0] ** 2), rows

    random, z, p, none = np.random.default_rng(copies), ca.SX.sym("z", 3), ca.SX.sym("p", 2), ca.SX(0, 1)
    index, mask = 2 * np.arange(copies)[:, None] + np.arange(3), random.uniform(size=(copies, 4)) < 0.8
    nlp = Nlp(2 * copies + 1, [Block(Kernel(z, p, none, *element(z, p), none, none), index, mask)])
    at, given, prices, weights = (random.normal(size=n) for n in (nlp.size, 2 * copies, nlp.size, nlp.row_count))

    x = ca.SX.sym("x", nlp.size)
    terms, rows = ca.Function("element", [z, p], element(z, p))(x[index.T], given.reshape(-1, 2).T)
    f, g = ca.sum2(terms), ca.vec(rows)[np.flatnonzero(mask).tolist()]
    written = [f, g, ca.gradient(f, x), ca.jacobian(g, x), ca.triu(ca.hessian(0.7 * f + ca.dot(weights, g), x)[0])]
    f, g, gradient, jacobian, hessian = ca.Function("written", [x], written)(at)

    (problem, derivatives, _), both, linear = graph_of(nlp), np.r_[given, prices], nlp.linearize(at, given)
    values = ca.Function("values", [problem["x"], problem["p"]], [problem["f"], problem["g"]])(at, both)
    for found, expected in (
        (values[0] - prices @ at, f),
        (values[1], g),
        (derivatives["grad_f"](at, both)[1] - prices, gradient),
        (derivatives["jac_g"](at, both)[1], jacobian),
        (derivatives["hess_lag"](at, both, 0.7, weights), hessian),
        (linear.terms.sum(), f),
        (linear.gradient, gradient),
        (linear.values, g),
        (linear.jacobian @ prices, jacobian @ prices),
    ):
        assert float(ca.norm_inf(found - expected)) < 1e-10


def test_a_start_from_a_coarser_mesh_halves_the_iterations_and_changes_nothing(monkeypatch):
    def plan():
        solves.clear()
        return ox.plan(morning(), ox.HoldCharge(0.9), step=3), solves[-1]

    def counted(self, instance, start, bounds, effort, *others, honest=Ipopt.solve):
        before, answer = effort.iterations, honest(self, instance, start, bounds, effort, *others)
        solves.append(effort.iterations - before)
        return answer

    solves = []
    monkeypatch.setattr(Ipopt, "solve", counted)
    quick, few = plan()
    monkeypatch.setattr(coarse_start, "_MANY", np.inf)
    plain, many = plan()
    assert quick.objective == pytest.approx(plain.objective, rel=1e-6) and few <= many / 2
    assert np.abs((quick["battery2.soc"] - plain["battery2.soc"]).values).max() < 1e-5


@pytest.mark.parametrize("by", [0.0, 0.05, 0.25], ids=["ordinary", "export costs", "import pays"])
def test_a_streets_prices_differ_by_the_marginal_loss(by):
    plan = street(12, cheaper(by))
    line = plan["line.price"].values * kWh
    for k in range(12):
        current, price = plan[f"converter{k}.current"].values, plan[f"home{k}.price"].values * kWh
        # A buck converter's current is the home's, and it draws 380·i + R·i² from the line.
        missed = np.abs(price - line * (1 + 2 * OHMS * current / 380))
        assert missed[np.abs(current) < 39].max() < 1e-5
    assert plan.iterations < 100


def test_a_longer_street_takes_hardly_more_iterations():
    data = cheaper(0.0, "2h").assign(sell_per_kwh=0.05)
    short, long, unlimited = street(10, data), street(150, data), street(10, data, meter=1e9)
    assert long.iterations <= short.iterations + 5
    assert unlimited.iterations <= 2 * short.iterations and unlimited.cost <= short.cost + 1e-6


@pytest.mark.parametrize(
    ("declared", "given", "found"), [({}, None, 1), ({"guess": 0.1}, None, 0), ({}, {"dial0.turn": 0.0}, 0)]
)
def test_a_guess_picks_the_local_optimum_among_many_devices(declared, given, found):
    @dataclass(frozen=True)
    class Dial(ox.Component):
        def declare(self, m):
            m.cost("rent", -((m.control("turn", min=0, max=1, scale=1, **declared) - 0.4) ** 2))

    grid = ox.Microgrid(Dial(f"dial{k}") for k in range(60))
    plan = ox.plan(grid, ox.Cost(), start=0, end=1, step=0.5, guess=given)
    assert plan["dial0.turn"].values == pytest.approx(found, abs=1e-5)


def test_a_surplus_is_curtailed_and_not_burnt_in_the_lines():
    plan = street(12, cheaper(0.05))
    curtailed = [(plan[f"roof{k}.available"] - plan[f"roof{k}.power"]).values for k in range(12)]
    losses = [plan[f"converter{k}.loss"].values for k in range(12)]
    importing = [plan[f"converter{k}.power"].values > 0 for k in range(12)]
    assert np.sum(curtailed) > 50 * kW
    # No home loses more than a trace on power from its neighbours while it has sun of its own to spare.
    assert (np.minimum(curtailed, losses) * importing).max() < 2


def test_memory_grows_in_proportion_to_the_homes():
    data, peaks = cheaper(0.0, "6h").assign(sell_per_kwh=0.05), []
    street(2, data)
    for homes in 15, 60:
        tracemalloc.start()
        street(homes, data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


class TestReplansWithOnOffLoads:
    DATA = ox.synthetic_home(length="2D", step="1h", clouds=0.7).assign(sell_per_kwh=0.05)
    LOADS = (("boiler", 3 * kW, 4), ("pump", 0.75 * kW, 2))

    def planner(self):
        day = {"start": self.DATA.index[0], "end": self.DATA.index[24]}
        loads = [ox.FlexibleLoad(n, "home", w * h * ox.hour, w, power_min=w, **day) for n, w, h in self.LOADS]
        grid = ox.Microgrid(home(self.DATA, capacity=3 * kWh, power_max=kW), loads)
        return ox.Planner(grid, ox.Cost(), constraints=PARK, horizon="24h", step="1h")

    def test_they_keep_the_last_choices_without_a_search_and_lose_nothing(self, monkeypatch):
        from oximal.solving import planning
        from oximal.solving.discrete.choice_search import ChoiceSearch

        searches, honest = [], ChoiceSearch._neighbourhoods
        monkeypatch.setattr(ChoiceSearch, "_neighbourhoods", lambda self: searches.append(1) or honest(self))
        monkeypatch.setattr(planning, "rescue", None)  # a load that has finished leaves the others a plan
        planner, states, measured = self.planner(), [], {"battery.soc": 0.5}
        for now in self.DATA.index[:20]:
            states.append((now, measured, plan := planner.replan(now, measured)))
            names = "battery.soc", "boiler.delivered", "pump.delivered"
            measured = {name: plan[name](now + pd.Timedelta("1h")) for name in names}
        assert 0 < len(searches) < 6 and measured["boiler.delivered"] == pytest.approx(12 * kWh)
        for now, measured, plan in states[3::4]:
            assert plan.cost == pytest.approx(self.planner().replan(now, measured).cost, abs=2e-3)

    def test_a_new_forecast_still_moves_them(self):
        planner, index = self.planner(), self.DATA.index
        assert planner.replan(index[0])["boiler.power"](index[3]) == 0
        bargain = pd.Series(0.01 / kWh, index[2:6])
        plan = planner.replan(index[1], forecast={"utility.buy": bargain})
        assert plan.cost == pytest.approx(
            self.planner().replan(index[1], {"battery.soc": plan["battery.soc"](0)}, {"utility.buy": bargain}).cost,
            abs=2e-3,
        )
        assert plan["boiler.power"](index[3]) == pytest.approx(3 * kW)
