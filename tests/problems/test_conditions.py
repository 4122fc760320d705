"""Conditions at an instant and on an integral, a free end, guesses, parameters and time."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from grids import PARK, home, hourly, morning, one_bus
from hypothesis import given, settings
from hypothesis import strategies as st
from published_problems import System

import oximal as ox
from oximal import hour, kW, kWh

q = ox.quantity
DAY = ox.synthetic_home("2025-05-01", "2D", "1h")


def site():
    return one_bus(
        ox.Load("house", "home", kW),
        ox.Storage("battery", "home", capacity=10 * kWh, soc=0, power_max=4 * kW),
        ox.GridTie("utility", "home", buy=hourly(0.3, 0.1, 0.2, 0.4) / kWh),
    )


def moving():
    return ox.Microgrid(System("p", {"x": 0.0}, lambda m, c, x: [c("u")]))


@pytest.mark.parametrize("quantity", ["battery.soc", q("battery.soc") + q("battery.soc") ** 2 - 0.25])
def test_a_condition_at_an_instant_gets_a_node(quantity):
    plan = ox.plan(site(), ox.Cost(), constraints=ox.At(quantity, 5400, min=0.5))
    assert 5400 in plan.times and plan["battery.soc"](5400) == pytest.approx(0.5, abs=1e-6)
    assert plan.cost == pytest.approx(4 * 0.3 + 3 * 0.1 / 2 * 5 / 3, abs=1e-5)
    assert f"At({quantity})" in set(plan.binding.limit)


@pytest.mark.parametrize("x", ["p.x", q("p.x") + q("p.x") ** 3 - 1])
@pytest.mark.parametrize("time", [0.3, 1.0])
def test_reaching_a_point_in_time_costs_its_closed_form(time, x):
    plan = ox.plan(moving(), ox.Track("p.u"), constraints=[ox.At(x, time, 1), ox.At("p.x", 1.01, 9)], start=0, end=1)
    assert plan.objective == pytest.approx(1 / time, rel=1e-5)


def test_a_condition_at_the_start_sets_a_free_first_value():
    grid = site().replace("battery", soc=None)
    assert ox.plan(grid, ox.Cost(), constraints=ox.At("battery.soc", 0, 0.1))["battery.soc"](0) == pytest.approx(0.1)


@pytest.mark.parametrize("time", ["2025-05-01 18:20", 18 * hour + 1200])
def test_an_instant_is_the_same_in_a_plan_and_in_every_replan(time):
    full = [ox.At("battery.soc", time, 0.93)]
    plan = ox.plan(home(DAY), ox.Cost(), constraints=full, start="2025-05-01 12:00", end="2025-05-02")
    planner = ox.Planner(home(DAY), ox.Cost(), constraints=full, horizon="4h", step="1h")
    run = ox.simulate(planner, start="2025-05-01 12:00", end="2025-05-01 22:00")
    for result in (plan, run):
        assert result["battery.soc"]("2025-05-01 18:20") == pytest.approx(0.93, abs=1e-5)
    assert set(run.replans.status) == {"ok"}


def test_an_instant_out_of_reach_is_named_and_approached():
    wish = ox.At("battery.soc", 5400, min=0.9)
    with pytest.raises(
        ox.InfeasibleError, match=r"At\(battery.soc\) asks for 90% at 5400 s.*reachable is 60%"
    ) as caught:
        ox.plan(site(), ox.Cost(), constraints=wish)
    assert caught.value.conflicts[0].start == caught.value.conflicts[0].end == 5400
    run = ox.simulate(ox.Planner(site(), ox.Cost(), constraints=wish, step="30min"))
    soft = ox.plan(site(), ox.Cost(), constraints=ox.Soft(wish, 100))
    assert [run["battery.soc"](5400), soft["battery.soc"](5400)] == pytest.approx([0.6, 0.6], abs=1e-5)


def test_a_total_is_kept_and_named_when_it_cannot_be():
    plan = ox.plan(site(), ox.Cost(), constraints=ox.Total("utility.imported", min=8 * kWh))
    assert plan.cost == pytest.approx(0.3 + 5 * 0.1 + 2 * 0.2) and plan.objective_error == 0
    with pytest.raises(ox.InfeasibleError, match=r"Total\(utility.imported\) asks for 3 kWh.*reachable is 4 kWh"):
        ox.plan(site(), ox.Cost(), constraints=ox.Total("utility.imported", max=3 * kWh))


@pytest.mark.parametrize("angle", [math.pi / 3, 1.3])
def test_didos_problem_gives_an_arc_of_a_circle(angle):
    """A curve of length 2a over a chord of 2 sin a encloses most with a radius of one."""
    conditions = [ox.Total(np.sqrt(1 + q("p.u") ** 2), 2 * angle), ox.Final("p.x", 0)]
    plan = ox.plan(moving(), -ox.Integral("p.x"), constraints=conditions, start=0, end=2 * math.sin(angle))
    assert -plan.objective == pytest.approx(angle - math.sin(2 * angle) / 2, rel=1e-4)


def test_a_total_holds_for_each_horizon_afresh(tmp_path):
    limit = ox.Total("battery.discharge", max=kWh)
    planner = ox.Planner(home(DAY, soc=1), ox.Cost(), constraints=limit, horizon="4h", step="1h")
    for now in ("2025-05-01 19:00", "2025-05-01 21:00", "2025-05-01 22:00"):
        assert planner.replan(now)["battery.discharge"].integral() == pytest.approx(kWh, rel=1e-5)
        planner.save(tmp_path / "state.ox")
        planner.resume(tmp_path / "state.ox")
    assert ox.simulate(planner, end="2025-05-01 06:00").audit.passed


def outage(load, **battery):
    return one_bus(ox.Load("house", "home", load), ox.Storage("battery", "home", capacity=10 * kWh, **battery))


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_the_longest_outage_is_when_the_load_has_used_the_charge(seed):
    random = np.random.default_rng(seed)
    shape = random.choice([ox.Profile.steps, ox.Profile.linear, ox.Profile.smooth])
    load = shape(pd.Series(random.uniform(300, 2000, 40), pd.date_range("2025-05-01", periods=40, freq="30min")))
    grid = outage(load, efficiency=random.choice([1, 0.9]), soc_min=0.1)
    plan = ox.plan(grid, -ox.Elapsed(), end=ox.Free("2025-05-01 00:10", "2025-05-01 19:00"))
    assert load.integral(end=plan.end) == pytest.approx(4 * kWh * grid["battery"].efficiency, rel=1e-5)
    assert -plan.objective == pytest.approx((plan.end - plan.start).total_seconds(), abs=1e-3)
    assert plan["house.power"](plan.times[-2:]) == pytest.approx(load(plan.times[-2:]), rel=1e-5)


def test_a_free_end_weighs_time_against_a_cost_that_changes_with_it():
    """With x′ = u to x = 1, ∫ (u² + t) dt = 1 / T + T² / 2 is least at T = 1."""

    def slopes(m, control, x):
        m.output("rate", (u := control("u")) ** 2 + m.time)
        return [u]

    grid = ox.Microgrid(System("p", {"x": 0.0}, slopes))
    plan = ox.plan(grid, ox.Integral("p.rate"), constraints=ox.Final("p.x", 1), start=0, end=ox.Free(0, 7))
    assert (plan.end, plan.objective) == pytest.approx((1, 1.5), rel=1e-4)


def test_the_quickest_charge_with_a_unit_that_has_least_times(tmp_path):
    grid = ox.Microgrid(outage(kW, efficiency=0.9), ox.Generator("diesel", "home", kW, 3 * kW, min_up="30min"))
    plan = ox.plan(grid, ox.Elapsed(), constraints=ox.Final("battery.soc", 0.86), start=0, end=ox.Free(0, 12 * hour))
    assert plan.end == pytest.approx(2 * hour, rel=1e-5)
    plan.save(tmp_path / "plan.ox")
    plan.report(tmp_path / "plan.html")
    assert ox.read_result(tmp_path / "plan.ox").end == plan.end


@pytest.mark.parametrize(("sign", "end"), [(1, 1800), (-1, 7000)])
def test_an_end_that_nothing_presses_on_goes_to_its_bound(sign, end):
    plan = ox.plan(outage(hourly(*[kW, 500] * 8, step=600)), sign * ox.Elapsed(), end=ox.Free(1800, 7000))
    assert plan.end == pytest.approx(end, rel=1e-6)


def test_a_free_end_without_a_plan_names_the_conflict():
    with pytest.raises(ox.InfeasibleError, match="nearest reachable is 80%"):
        ox.plan(site(), ox.Elapsed(), constraints=ox.Final("battery.soc", 1), end=ox.Free(600, 2 * hour))
    with pytest.raises(ox.InfeasibleError, match="battery.soc_min"):
        ox.plan(outage(hourly(*[4 * kW] * 4), soc_min=0.1), -ox.Elapsed(), end=ox.Free(2 * hour, 4 * hour))


def two_valleys():
    return ox.Microgrid(System("p", {"x": 0.0}, lambda m, c, x: [c("u")])), ox.Track(
        q("p.x") ** 2, 1
    ) + 0.01 * ox.Track("p.u")


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("kind", ["number", "profile", "plan"])
def test_a_guess_chooses_between_local_optima(kind, side):
    guess = {"p.x": side * (1 if kind == "number" else ox.Profile.linear(pd.Series([0.0, 1], [0, 0.5])))}
    if kind == "plan":
        guess = ox.plan(*two_valleys(), start=5, end=6, guess={"p.x": side})
    assert ox.plan(*two_valleys(), start=0, end=2, guess=guess)["p.x"](2) == pytest.approx(side, abs=1e-2)


def test_an_earlier_plan_saves_iterations(tmp_path):
    first = ox.plan(morning(), ox.HoldCharge(0.9), step="1min")
    first.save(tmp_path / "plan.ox")
    again = ox.plan(morning(), ox.HoldCharge(0.9), step="1min", guess=ox.read_result(tmp_path / "plan.ox"))
    assert again.objective == pytest.approx(first.objective, rel=1e-5) and again.iterations < 0.7 * first.iterations


def test_any_quantity_can_be_guessed():
    cold = ox.plan(home(DAY), ox.Cost(), constraints=PARK)
    for guess in ({"battery.soc": 0.9, "battery.power": DAY.load_w, "utility.power": 0}, cold):
        assert ox.plan(home(DAY), ox.Cost(), constraints=PARK, guess=guess).cost == pytest.approx(cold.cost, abs=1e-6)


@dataclass(frozen=True, eq=False)
class Feed(ox.Component):
    """A source whose power is one number for the whole horizon, beside a load that grows with the time."""

    bus: str
    role = "source"

    def declare(self, m):
        level = m.parameter("level", 0, 5 * kW, 500, unit="W")
        m.inject(self.bus, m.output("power", level, "W") - m.output("drawn", m.time / 36, "W"))


def fed(load):
    return one_bus(Feed("feed", "home"), ox.Load("house", "home", load), ox.GridTie("utility", "home"))


def test_a_parameter_and_the_time_are_the_same_in_plans_replans_and_the_plant():
    grid, objective = fed(DAY.load_w * 0 + kW), ox.Track("utility.power")
    span = {"start": "2025-05-01 10:00", "end": "2025-05-01 14:00"}
    plan = ox.plan(grid, objective, **span)
    assert plan["feed.level"](0) == pytest.approx(2200, rel=1e-4) and plan["feed.drawn"](0) == pytest.approx(1000)
    run = ox.simulate(ox.Planner(grid, objective, horizon="4h", step="1h"), **span)
    assert run["feed.level"](hour * np.arange(4)) == pytest.approx([2200, 2300, 2400, 2500], rel=1e-4)
    assert run["feed.drawn"]("2025-05-01 12:30") == pytest.approx(1250) and run.audit.passed
    assert ox.simulate(ox.SelfConsumption(grid), **span)["feed.level"](0) == 500


def test_a_parameter_is_fitted_to_a_decay():
    def slopes(m, control, x):
        m.output("miss", x - ca.exp(-0.7 * m.time))
        return [-m.parameter("rate", min=0) * x]

    plan = ox.plan(ox.Microgrid(System("p", {"x": 1.0}, slopes)), ox.Track("p.miss"), start=0, end=3)
    assert plan["p.rate"](0) == pytest.approx(0.7, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"constraints": ox.At("battery.soc", "noonish", 1)}, "not a time"),
        ({"constraints": ox.At("battery.soc", "2025-01-01", 1)}, "indexed by seconds"),
        ({"constraints": ox.At("battery.soc", 60)}, "needs either a value"),
        ({"constraints": ox.Total("battery.powr", 1)}, "battery.power"),
        ({"end": ox.Free(7200, 3600)}, "Swap"),
        ({"end": ox.Free(0, 9 * hour)}, "no data"),
        ({"guess": 0.5}, "earlier plan"),
        ({"guess": {"battery.sock": 0.5}}, "battery.soc"),
        ({"guess": {"house.demand": 0.5}}, "given by the grid"),
        ({"guess": {"battery.soc": math.nan}}, "battery.soc"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises((ox.ModelError, ox.DataError), match=words):
        ox.plan(site(), ox.Cost(), **arguments)


def test_a_planner_takes_no_free_end():
    with pytest.raises(ox.ModelError, match="no free end"):
        ox.Planner(site(), ox.Elapsed(), end=ox.Free(0, 60))


def test_they_all_work_from_a_scenario(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    plan = ox.read_scenario(tmp_path / "scenario.toml").plan()
    assert plan.end == pytest.approx(7 * hour, rel=1e-5) and plan["battery.soc"](hour) == pytest.approx(0.6)


SCENARIO = """
format = 1
objectives = [{ type = "Elapsed", weight = -1 }]
constraints = [
    { type = "At", quantity = "battery.soc", time = "1h", value = "60%" },
    { type = "Total", quantity = "diesel.power", max = "2 kWh" },
]
[components]
home = { type = "Parallel", voltage = "380 V" }
house = { type = "Load", bus = "home", power = "1 kW" }
battery = { type = "Storage", bus = "home", capacity = "10 kWh" }
diesel = { type = "Generator", bus = "home", power_max = "3 kW" }
[plan]
start = 0
end = { type = "Free", min = "2h", max = "24h" }
guess = { "battery.soc" = "40%" }
"""
