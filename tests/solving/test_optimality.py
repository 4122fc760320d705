"""Plans against the continuous optimum: published problems, wrong scales, and meshes that hide a better plan."""

import math
import pickle
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from grids import PARK, home, hourly, one_bus
from hypothesis import given, settings
from hypothesis import strategies as st
from published_problems import PROBLEMS, System

import oximal as ox
from oximal import kWh
from oximal.solving import accuracy, objective_error

q = ox.quantity
CONTINUOUS = [name for name in PROBLEMS if "on or off" not in name]


def check(name, plan, share, seconds=1.0):
    problem = PROBLEMS[name]
    error = max(abs(plan.objective / seconds - problem.optimum) - problem.digits / 2, 0)
    assert error <= share * problem.optimum and plan.audit.passed
    assert error <= max(3 * plan.objective_error / seconds, 1e-6 * problem.optimum)


@pytest.mark.parametrize(("tolerance", "share"), [(None, 1e-3), (1e-6, 1e-5)])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_published_optima_are_reached_and_the_error_is_not_understated(name, tolerance, share):
    plan = PROBLEMS[name].plan(tolerance=tolerance)
    check(name, plan, share)
    assert plan.objective_error <= share * plan.objective and not plan.notes


@pytest.mark.parametrize(("seconds", "metres"), [(3600, 1), (1e-3, 1e3), (1, 1e-3)])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_other_units_change_nothing(name, seconds, metres):
    check(name, PROBLEMS[name].plan(seconds, metres), 1e-3, seconds)


def test_a_switch_says_that_finer_switching_would_do_better():
    plan = PROBLEMS["Fishing, on or off"].plan()
    check("Fishing, on or off", plan, 0.01)
    assert "continuous optimum" in plan.notes[0]


def test_a_limit_that_is_curved_in_time_needs_no_more_elements():
    assert len(PROBLEMS["Jacobson–Lele"].plan().times) == 65


@dataclass(frozen=True, eq=False)
class Scaled(ox.Component):
    """x′ = u from 1, with a scale for u that may be far off."""

    scale: float

    def declare(self, m):
        x = m.state("x", initial=1.0, scale=1.0)
        m.equation(x, m.slope(x), m.control("u", scale=self.scale))


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1e3])
def test_a_wrong_scale_is_put_right(scale):
    plan = ox.plan(ox.Microgrid(Scaled("p", scale)), ox.Track("p.x") + ox.Track("p.u"), start=0, end=2)
    assert plan.objective == pytest.approx(math.tanh(2), rel=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_random_regulators_match_the_riccati_equation(seed):
    random = np.random.default_rng(seed)
    a, weight, (seconds, metres) = random.uniform(-3, 1), 10 ** random.uniform(-1, 3), 10 ** random.uniform(-4, 4, 2)
    grid = ox.Microgrid(System("p", {"x": 1.0}, lambda m, c, x: [a * x + c("u")], seconds, metres))
    plan = ox.plan(grid, weight * ox.Track("p.x") + ox.Track("p.u"), start=0, end=3 * seconds)
    root = math.sqrt(a * a + weight)
    right = weight / (root / math.tanh(3 * root) - a) * seconds * metres**2
    assert plan.objective == pytest.approx(right, rel=1e-3)
    assert abs(plan.objective - right) <= max(3 * plan.objective_error, 1e-6 * right)


def quick_return(**settings):
    grid = one_bus(
        ox.Load("house", "home", hourly(*[400, 900, 1200, 600] * 6)),
        ox.Storage("b", "home", capacity=kWh, soc=0.6),
        ox.GridTie("utility", "home"),
    )
    return ox.plan(grid, ox.HoldCharge(0.5) + 10**2 * ox.Track("b.power"), **settings), 10 * (0.1 * kWh) ** 2


@pytest.mark.parametrize(("tolerance", "share"), [(None, 1e-3), (1e-5, 1e-5)])
def test_the_mesh_follows_a_return_that_is_far_quicker_than_the_data(tolerance, share):
    plan, best = quick_return(tolerance=tolerance)
    assert plan.objective == pytest.approx(best, rel=share) and not plan.notes


@pytest.mark.parametrize("options", [None, {"print_level": 0}], ids=["by PIQP", "by IPOPT"])
def test_a_direction_that_costs_nothing_is_not_held_on_a_finer_mesh(options):
    load = ox.Load("house", "home", hourly(*[400, 900, 1200, 600] * 6))
    grid = one_bus(load, ox.Storage("b", "home", capacity=kWh, soc=0.7), ox.GridTie("utility", "home"))
    plan = ox.plan(grid, ox.HoldCharge(0.5) + 100**2 * ox.Track("b.power"), options=options)
    assert plan.objective == pytest.approx(100 * (0.2 * kWh) ** 2, rel=1e-4)


def test_a_step_is_respected_and_its_error_reported(tmp_path):
    plan, best = quick_return(step="20min")
    assert np.diff(plan.times).max() <= 1200 and len(plan.times) < 80 and plan.objective > 2 * best
    assert not any("on/off" in note for note in plan.notes) and "continuous optimum" not in str(plan)
    assert (plan.objective - best) / 3 < plan.objective_error < 3 * plan.objective
    plan.save(tmp_path / "plan.ox")
    assert ox.read_result(tmp_path / "plan.ox").objective_error == pickle.loads(pickle.dumps(plan)).objective_error
    assert "continuous optimum" in str(plan)


def test_the_error_of_a_step_includes_what_averaging_loses():
    grid = home(ox.synthetic_home())
    fine, coarse = (ox.plan(grid, ox.Cost(), constraints=PARK, step=step) for step in (None, "3h"))
    assert 1 <= coarse.objective_error / abs(coarse.objective - fine.objective) < 3


def test_where_constant_controls_are_exact_nothing_more_is_solved(monkeypatch):
    monkeypatch.setattr(accuracy, "estimate", None)
    assert ox.plan(home(ox.synthetic_home()), ox.Cost(), constraints=PARK).objective_error == 0


def test_a_plan_says_when_it_could_not_reach_the_optimum(monkeypatch):
    monkeypatch.setattr(accuracy, "_REFINEMENTS", 1)
    plan, best = quick_return()
    assert "more than the 0.1% aimed for" in plan.notes[-1] and plan.objective_error > (plan.objective - best) / 3


def test_a_finer_mesh_that_is_too_large_leaves_the_error_unknown(monkeypatch):
    def too_large(*_):
        raise MemoryError

    monkeypatch.setattr(objective_error.Candidate, "solved_on", too_large)
    plan = PROBLEMS["Fuller"].plan()
    assert math.isnan(plan.objective_error) and "not known how near" in plan.notes[0]


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_right_plan_of_an_unstable_system_is_accepted_with_a_note(tolerance):
    grid = ox.Microgrid(System("p", {"x": 1.0}, lambda m, c, x: [x + c("u")]))
    plan = ox.plan(grid, ox.Track("p.x") + ox.Track("p.u"), start=0, end=10, tolerance=tolerance)
    assert plan.objective == pytest.approx(1 + math.sqrt(2), rel=1e-3 if tolerance is None else 1e-6)
    assert "needs feedback" in plan.notes[0] and "p.x grows at 1/s" in plan.notes[0]


def test_an_unstable_system_gets_no_pass_for_a_coarse_mesh():
    grid = ox.Microgrid(System("p", {"x": 1.0}, lambda m, c, x: [x + c("u")]))
    plan = ox.plan(grid, ox.Track("p.x") + ox.Track("p.u"), start=0, end=10, step=5, tolerance=1e-4)
    assert len(plan.times) > 5 and plan.audit.drift.share < 1e-4


def test_a_replan_learns_its_scales_once():
    planner = ox.Planner(ox.Microgrid(Scaled("p", 1e-5)), ox.Track("p.x") + ox.Track("p.u"), horizon=2, step=0.1)
    builds = set()
    for now in range(3):
        assert planner.replan(now, {"p.x": 1.0}).objective == pytest.approx(math.tanh(2), rel=1e-3)
        builds.add(planner._solver._solvers[(), None][0].builds)
    assert len(builds) == 1 and planner.plan.objective_error < 1e-3


def test_goddards_rocket_has_its_singular_arc():
    """The greatest height is 1.01283, in the COPS collection of Dolan, Moré and Munson."""

    def slopes(m, control, h, v, mass):
        thrust = control("thrust", min=0, max=3.5)
        return [v, (thrust - 310 * v**2 * ca.exp(-500 * (h - 1))) / mass - 1 / h**2, -thrust / 0.5]

    grid = ox.Microgrid(System("p", {"h": 1.0, "v": 0.0, "mass": 1.0}, slopes))
    limits = [ox.Limit("p.h", min=1), ox.Limit("p.v", min=0), ox.Limit("p.mass", min=0.6), ox.Final("p.mass", 0.6)]
    plan = ox.plan(grid, -ox.Terminal("p.h"), constraints=limits, start=0, end=ox.Free(0.05, 1))
    assert -plan.objective == pytest.approx(1.01283, abs=2e-5) and plan.end == pytest.approx(0.199, abs=0.005)


def test_an_angle_without_limits_does_not_wind():
    """Bryson and Ho's transfer to the largest orbit reaches a radius of 1.52528."""

    def slopes(m, control, r, radial, along):
        thrust, angle = 0.1405 / (1 - 0.0749 * m.time), m.control("angle")
        return [radial, along**2 / r - 1 / r**2 + thrust * ca.sin(angle), thrust * ca.cos(angle) - radial * along / r]

    grid = ox.Microgrid(System("p", {"r": 1.0, "radial": 0.0, "along": 1.0}, slopes))
    circular = [ox.Final("p.radial", 0), ox.Final(q("p.along") - q("p.r") ** -0.5, 0)]
    plan = ox.plan(grid, -ox.Terminal("p.r"), constraints=circular, start=0, end=3.32)
    assert -plan.objective == pytest.approx(1.52528, abs=2e-5) and len(plan.times) < 100


def test_a_large_problem_with_choices_says_that_it_was_not_checked(monkeypatch):
    monkeypatch.setattr(accuracy, "_LARGE_WITH_CHOICES", 100)
    plan, best = quick_return()
    assert "may be more than 0.1%" in plan.notes[-1] and plan.objective_error > (plan.objective - best) / 3
