"""Sites that mix features at random: each gets a plan that can be executed, alone and in a closed loop."""

import itertools

import numpy as np
import pytest
from grids import dense, nodes
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_sites import make_site

import oximal as ox


def check_choices(site, result, slack):
    """No two-way device acts both ways, tapers hold, and units keep their ranges and least times."""
    t = dense(result, 4)
    for part in site.grid:
        if isinstance(part, ox.Storage):
            charge, discharge, soc = (result[f"{part.name}.{name}"](t) for name in ("charge", "discharge", "soc"))
            assert np.minimum(charge, discharge).max() <= slack
            assert all((charge[soc > level + 1e-4] <= most + slack).all() for level, most in part.taper)
            assert part.grid_charging or np.minimum(charge, result["utility.imported"](t)).max() <= slack
        elif isinstance(part, ox.GridTie):
            assert np.minimum(result["utility.imported"](t), result["utility.exported"](t)).max() <= slack
        elif isinstance(part, ox.Generator) and part.switchable:
            on, power = result[f"{part.name}.on"](t), result[f"{part.name}.power"](t)
            assert set(on) <= {0, 1} and (power >= on * part.power_min - slack).all()
            assert (power <= on * part.power_max + slack).all()
            edges = nodes(result)
            changes = edges[:-1][np.diff(result[f"{part.name}.on"](edges[:-1]), prepend=0) != 0]
            assert all(stop - start >= part.min_up - 1e-3 for start, stop in list(itertools.pairwise(changes))[::2])


@settings(max_examples=30)
@given(st.integers(0, 10_000))
def test_a_mixed_site_gets_a_sound_plan(seed):
    site = make_site(seed, steps=(1800, 3600), hours=8)
    plan = site.plan()
    assert plan.audit.passed and plan.cost <= site.plain_cost and 0 <= plan.gap < np.inf
    load = site.grid["load"].power
    check_choices(site, plan, 1e-5 * load.max())
    # The books balance against the site's own data, not only against the plan's copy of it.
    t, supplied = (
        dense(plan, 4),
        [f"{part.name}.power" for part in site.grid if part.role in ("source", "tie", "storage")],
    )
    lost = plan["line.loss"](t) if "line" in site.features else 0
    shed = plan["load.shed"](t) if "island" in site.features else 0
    assert sum(plan[name](t) for name in supplied) - lost + shed == pytest.approx(load(t), abs=0.01 * load.max())


@pytest.mark.parametrize("seed", range(6))
def test_a_mixed_site_runs_in_a_closed_loop(seed):
    site = make_site(seed, steps=(3600,), hours=6)
    planner = ox.Planner(site.grid, ox.Cost(), constraints=site.constraints, step=site.step)
    run = ox.simulate(planner, end=3 * ox.hour, progress=False)
    assert set(run.replans.status) == {"ok"} and run.excursion.share < 1e-4
