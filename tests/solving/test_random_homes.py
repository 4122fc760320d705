"""Homes with every device and bill, against a mixed-integer program, a separate bill, and evcc's schedules."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from bills import bill
from home_program import Home
from hypothesis import given, settings
from hypothesis import strategies as st

import oximal as ox


@dataclass(frozen=True, eq=False)
class Demand(ox.Component):
    """A least charging power until a store is full."""

    store: str
    power: ox.Profile

    def declare(self, m):
        wanted, charge, soc = (
            m.input("power", self.power, "W", "limit"),
            *(m.quantity(f"{self.store}.{q}") for q in ("charge", "soc")),
        )
        full = m.switch("full")
        m.limit("full", soc, min=(1 - 1e-6) * full, physical=True)
        m.limit("least", charge, min=wanted * (1 - full), unit="W")


def metered(result, home):
    watts = (result["utility.imported"] - result["utility.exported"]).to_series("30min")
    return bill(watts.set_axis(home.times), 1800, **home.tie)


def check_plan(seed):
    home = Home(seed)
    plan, least = ox.plan(home.grid, ox.Cost(), step="30min"), home.program.least()
    assert plan.objective == pytest.approx(least, abs=5e-3 * max(abs(least), abs(plan.cost)))
    wear = sum(cost for item, cost in plan.costs.items() if item.endswith(".wear"))
    assert plan.cost - wear == pytest.approx(metered(plan, home), abs=1e-5)


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_plans_match_a_mixed_integer_program_and_their_own_bill(seed):
    check_plan(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_many_plans_do(seed):
    check_plan(seed)


@pytest.mark.parametrize("seed", [pytest.param(1, marks=pytest.mark.slow), 2, 3])
def test_a_closed_loop_costs_its_bill_and_about_what_was_planned(seed):
    home = Home(seed)
    run = ox.simulate(ox.Planner(home.grid, ox.Cost(), step="30min"))
    assert run.audit.passed and set(run.replans.status) == {"ok"} and run.unserved < 1
    wear = sum(cost for item, cost in run.costs.items() if item.endswith(".wear"))
    assert run.cost - wear == pytest.approx(metered(run, home), abs=1e-5)
    kept = 0.2 / ox.kWh * run["battery.energy"](run.end)
    # Where a plan ends on a temperature's limit, a ten-thousandth of a kelvin can cost a heat pump one more start.
    start = 0.45 * 0.8 * 0.5 * ("room.on" in run)
    least = home.program.least()
    assert least - 1e-3 < run.cost - kept < least + 0.01 * abs(run.cost) + start


def evcc_case(request):
    """Energies there are watt-hours for each interval. A goal and an import limit are soft."""
    series, limits = request["time_series"], request.get("grid", {})
    seconds = np.array(series["dt"], float)
    edges = np.r_[0, seconds.cumsum()]

    def steps(values):
        return ox.Profile.steps(pd.Series(values, edges[:-1], dtype=float), end=edges[-1])

    load, sun = (steps(3600 * np.array(series[key]) / seconds) for key in ("gt", "ft"))
    prices = steps(series["p_N"]) / 3600, steps(series["p_E"]) / 3600
    parts = [
        ox.Parallel("home", 230),
        ox.Load("house", "home", load),
        ox.PV("roof", "home", sun),
        ox.GridTie("utility", "home", *prices, limits.get("p_max_imp"), limits.get("p_max_exp")),
    ]
    wishes, measured = [ox.Soft("utility.import_max", 1 / 3600)] * ("p_max_imp" in limits), {}
    for k, b in enumerate(request["batteries"]):
        if size := b.get("s_capacity", b["s_max"]):
            measured[f"b{k}.soc"] = b["s_initial"] / size
            band = {
                "soc_min": b["s_min"] / size,
                "soc_max": b["s_max"] / size,
                "soc": min(b["s_initial"], b["s_max"]) / size,
            }
            power = {"charge_max": b["c_max"], "discharge_max": b["d_max"], "charge_min": b["c_min"]}
            power |= {"charge_efficiency": request["eta_c"], "discharge_efficiency": request["eta_d"]}
            rules = {
                "grid_charging": b.get("charge_from_grid", False),
                "grid_discharging": b.get("discharge_to_grid", False),
            }
            parts.append(
                ox.Storage(
                    f"b{k}", "home", capacity=3600 * size, energy_value=b["p_a"] / 3600, **band, **power, **rules
                )
            )
            goals = [(end, goal) for end, goal in zip(edges[1:], b.get("s_goal", ()), strict=False) if goal]
            wishes += [ox.Soft(ox.At(f"b{k}.energy", end, min=3600 * goal), 0.1 / 3600) for end, goal in goals]
            if "p_demand" in b:
                parts.append(Demand(f"demand{k}", f"b{k}", steps(3600 * np.array(b["p_demand"]) / seconds)))
                wishes.append(ox.Soft(f"demand{k}.least", 0.01 / 3600))
    return ox.Microgrid(parts), wishes, measured


def gain(request, bought, sold, charges):
    series = request["time_series"]
    kept = sum(b["p_a"] * (last - b["s_initial"]) for b, last in zip(request["batteries"], charges, strict=True))
    return np.dot(series["p_E"], sold) - np.dot(series["p_N"], bought) + kept


@pytest.mark.parametrize("case", ["009", "010", "013", "014", "018", "019", "020", "021"])
def test_evccs_cases_gain_as_much_as_their_stored_schedules(shared, case):
    stored = json.loads((shared / "data" / "evcc" / f"{case}.json").read_text())
    request, theirs = stored["request"], stored["expected_response"]
    grid, wishes, measured = evcc_case(request)
    plan = ox.Planner(grid, ox.Cost(), constraints=wishes).replan(0, measured)
    edges = np.r_[0, np.cumsum(request["time_series"]["dt"])]
    flows = [
        [plan[f"utility.{way}"].integral(a, b) / 3600 for a, b in zip(edges, edges[1:], strict=False)]
        for way in ("imported", "exported")
    ]
    names = [f"b{k}.energy" for k in range(len(request["batteries"]))]
    ours = gain(request, *flows, [plan[name](plan.end) / 3600 if name in plan else 0 for name in names])
    bought = np.add(theirs["grid_import"], theirs.get("grid_import_overshoot") or 0)
    their_gain = gain(request, bought, theirs["grid_export"], [b["state_of_charge"][-1] for b in theirs["batteries"]])
    assert plan.audit.passed and (case == "020" or ours > their_gain - 1e-3)


def curved(home):
    load = ox.Profile.linear(
        pd.Series(np.r_[home.grid["house"].power.values[:, 0], 500], [*home.times, home.times[-1] + home.times.freq])
    )
    return home.grid.replace("house", power=load)


@pytest.mark.parametrize("seed", [3, 5])
def test_devices_and_bills_hold_under_curved_data(seed):
    """With netting and no demand charge, the half-hourly means tell the whole bill."""
    home = Home(seed)
    home.tie |= {"netting": "1h", "demand_charge": 0.0}
    home.grid = home.grid.replace("utility", **home.tie)
    plan = ox.plan(curved(home), ox.Cost(), step="30min")
    run = ox.simulate(ox.SelfConsumption(curved(home)))
    assert plan["house.power"].degree == 1 and run.audit.lawful
    for result in (plan, run):
        assert result.cost - sum(c for item, c in result.costs.items() if "wear" in item) == pytest.approx(
            metered(result, home), abs=1e-5
        )


def test_devices_and_bills_hold_over_several_forecasts():
    home = Home(3)
    dull = {"roof.available": home.grid["roof"].available * 0.3}
    alone = [ox.Planner(home.grid, ox.Cost(), step="30min").replan(0, forecast=f).objective for f in ({}, dull)]
    both = ox.Planner(home.grid, ox.Cost(), step="30min", scenarios=[(1, {}), (1, dull)]).replan(0)
    assert both.objective == pytest.approx(np.mean(alone), rel=0.1)
