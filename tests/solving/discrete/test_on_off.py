"""On/off generators against an exact mixed-integer program."""

import itertools

import numpy as np
import pytest
from grids import hourly, nodes, one_bus
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import oximal as ox


def exact(load, sun, least, idle, start, up, down, size):
    """An island in kW and hours. Columns: diesel, on, start, PV, battery power."""
    n = len(load)
    one, none, change = np.eye(n), np.zeros((n, n)), np.eye(n) - np.eye(n, k=-1)
    rows = [
        ([one, none, none, one, one], load, load),
        ([one, -least * one, none, none, none], 0, np.inf),
        ([one, -10 * one, none, none, none], -np.inf, 0),
        ([none, change, -one, none, none], -np.inf, 0),
        ([none, none, none, none, np.tri(n)], -size / 2, np.r_[np.full(n - 1, size / 2), 0]),
        *(([none, (np.eye(n, k=k) - change)[: n - k], *[none[: n - k]] * 3], 0, np.inf) for k in range(1, up)),
        *(([none, (np.eye(n, k=k) - change)[: n - k], *[none[: n - k]] * 3], -np.inf, 1) for k in range(1, down)),
    ]
    constraints = [
        LinearConstraint(np.hstack([b[: len(blocks[1])] for b in blocks]), lo, hi) for blocks, lo, hi in rows
    ]
    bounds = Bounds(np.repeat([0, 0, 0, 0, -4], n), np.r_[np.repeat([10, 1, 1], n), sun, np.full(n, 4)])
    cost, whole = np.repeat([0.3, idle, start, 0, 0], n), np.repeat([0, 1, 0, 0, 0], n)
    return milp(cost, constraints=constraints, bounds=bounds, integrality=whole, options={"mip_rel_gap": 1e-6}).fun


@given(st.integers(0, 10_000))
def test_random_islands_are_within_two_percent_of_the_exact_optimum(seed):
    random = np.random.default_rng(seed)
    load, sun = random.uniform(1, 7, 14), random.uniform(-4, 8, 14).clip(0)
    least, idle, start, size = random.uniform([2, 0.2, 0, 4], [5, 1, 2, 12])
    up, down = map(int, random.integers(1, 5, 2))
    grid = one_bus(
        ox.Load("village", "home", hourly(*load * 1e3)),
        ox.PV("field", "home", hourly(*sun * 1e3)),
        ox.Storage("battery", "home", capacity=size * ox.kWh, power_max=4e3),
        ox.Generator(
            "diesel",
            "home",
            least * 1e3,
            10e3,
            cost=ox.Curve(idle / 3600, 0.3 / ox.kWh),
            start_cost=start,
            min_up=up * 3600,
            min_down=down * 3600,
        ),
    )
    best = exact(load, sun, least, idle, start, up, down, size)
    if best is None:
        with pytest.raises(ox.InfeasibleError):
            ox.plan(grid, ox.Cost(), constraints=ox.Final("battery.soc", min=0.5))
        return
    plan = ox.plan(grid, ox.Cost(), constraints=ox.Final("battery.soc", min=0.5))
    assert best * (1 - 1e-5) <= plan.cost <= best * 1.02
    assert plan.cost - plan.gap <= best * (1 + 1e-4)
    on, power = plan.to_frame()[["diesel.on", "diesel.power"]].to_numpy().T
    assert set(on) <= {0, 1} and (power[on == 1] >= least * 1e3 - 0.01).all() and (power[on == 0] < 0.01).all()
    runs = [(position, len(list(group))) for position, group in itertools.groupby(on)]
    assert all(length >= (up if position else down) for position, length in runs[int(on[0] == 0) : -1])


@pytest.mark.parametrize("reserve", [False, True])
def test_curved_costs_choose_the_best_units(reserve):
    curves = {"a": (1.0, 0.2, 0.02), "b": (0.3, 0.3, 0.03), "c": (2.0, 0.1, 0.01)}
    loads = np.array([3.0, 8.0, 14.0, 22.0])
    units = [
        ox.Generator(n, "home", 1e3, 12e3, cost=ox.Curve(*np.array(c) / 3600 / [1, 1e3, 1e6]), switchable=True)
        for n, c in curves.items()
    ]
    # The worth of a large, idle store must not make a poor choice look good enough.
    units += [ox.Storage("reserve", "home", capacity=100 * ox.MWh, power_max=0, energy_value=1 / ox.kWh)] * reserve
    plan = ox.plan(one_bus(*units, ox.Load("village", "home", hourly(*loads * 1e3))), ox.Cost())
    levels = np.r_[0, np.arange(1, 12.01, 0.1)]
    a, b, c = np.meshgrid(levels, levels, levels)
    cost = sum((p > 0) * np.polyval(k[::-1], p) for p, k in zip((a, b, c), curves.values(), strict=True))
    assert plan.cost == pytest.approx(sum(cost[np.abs(a + b + c - load) < 1e-6].min() for load in loads), rel=2e-3)


def test_a_switched_unit_with_a_ramp_starts_at_its_least_power():
    diesel = ox.Generator("diesel", "home", 2e3, 10e3, ramp=1.0, cost=0.1 / ox.kWh, start_cost=0.1)
    plan = ox.plan(
        one_bus(
            diesel, ox.GridTie("u", "home", hourly(0.01, 0.01, 1) / ox.kWh), ox.Load("l", "home", hourly(0, 9e3, 9e3))
        ),
        ox.Cost(),
        step="15min",
    )
    first = nodes(plan)[np.argmax(plan.to_frame()["diesel.on"])]
    assert plan["diesel.power"]([first - 1, first]) == pytest.approx([0, 2e3], abs=0.1)
    assert np.diff(plan["diesel.power"](np.arange(first, 10800))).max() == pytest.approx(1.0, abs=1e-5)
    assert plan.costs["diesel.starts"] == 0.1
