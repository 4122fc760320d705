"""A plan by the deadline, no more mesh than the answer needs, and the true cause where there is no plan."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import highspy
import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, hourly, morning, nodes, one_bus, village
from mixed_sites import make_site

import oximal as ox
from oximal import kW, kWh
from oximal.solving import effort

LOADS = hourly(
    400, 350, 300, 300, 320, 500, 900, 1200, 800, 600, 550, 700,
    900, 650, 500, 520, 700, 1300, 1800, 1500, 1100, 900, 600, 450,
)  # fmt: skip


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves on by a millisecond whenever it is read, so that tests of deadlines do not race."""

    class Ticking:
        now = 0.0

        def __call__(self):
            self.now += 1e-3
            return self.now

    monkeypatch.setattr(time, "monotonic", ticking := Ticking())
    return ticking


@pytest.mark.parametrize("shape", [ox.Profile.steps, ox.Profile.linear])
def test_every_deadline_is_kept_and_more_time_never_hurts(clock, shape):
    grid, costs = village(shape, step="30min"), []
    for limit in (0.003, 0.05, 0.5, 1.0, 2.0):
        began = clock.now
        try:
            plan = ox.plan(grid, ox.Cost(), constraints=ox.Final("battery.soc", min=0.5), time_limit=limit)
        except ox.SolverError as error:
            assert "time limit" in str(error) and not costs
        else:
            assert plan.audit.passed and (costs or "cut the search short" in " ".join(plan.notes))
            costs.append((plan.cost, plan.cost - plan.gap))
        assert clock.now - began <= limit + 0.01
    assert len(costs) >= 3 and costs[-1][0] < costs[0][0]
    assert max(bound for _, bound in costs) <= costs[-1][0] * (1 + 1e-4)


def test_a_deadline_in_the_splines_leaves_the_plan_for_averaged_data(monkeypatch):
    data = ox.synthetic_home(step="1h")
    grid = home(data).replace("house", power=ox.Profile.smooth(data.load_w))
    exact = ox.plan(grid, ox.Cost(), constraints=PARK)
    monkeypatch.setattr("oximal.solving.refinement.Refinement.run", lambda self, *_: self._effort.check(np.inf))
    late = ox.plan(grid, ox.Cost(), constraints=PARK, time_limit=60)
    assert "For lack of time" in late.notes[0] and "house.power" in late.notes[0] and late.audit.data_drift.value > 0
    assert late["house.power"].integral() == pytest.approx(exact["house.power"].integral())
    assert late.cost == pytest.approx(exact.cost, abs=0.01) and exact.notes == ()
    # No limit is ever averaged, so then there is nothing to fall back on.
    with pytest.raises(ox.SolverError, match="time limit"):
        ox.plan(grid.replace("utility", import_max=ox.Profile.linear(data.load_w + 5 * kW)), ox.Cost(), time_limit=60)


def test_a_deadline_in_the_diagnosis_still_says_that_there_is_no_plan(monkeypatch):
    def late(*_):
        raise effort.OutOfTime

    monkeypatch.setattr("oximal.solving.diagnosis.elastic_problems", late)
    grid = one_bus(ox.Load("house", "home", hourly(2 * kW)), ox.GridTie("utility", "home", import_max=kW))
    with pytest.raises(ox.InfeasibleError, match="time limit of 9 s ended the search for the limits"):
        ox.plan(grid, ox.Cost(), time_limit=9)


def test_without_a_limit_the_clock_has_no_say(monkeypatch):
    grid = village(step="30min")
    first = ox.plan(grid, ox.Cost())
    honest = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: 1000 * honest())
    assert ox.plan(grid, ox.Cost()).to_frame().equals(first.to_frame())


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("inside", ["branch and bound", "IPOPT"])
def test_ctrl_c_ends_the_solver_that_is_running(monkeypatch, inside):
    from oximal.solving.backends import highs, ipopt

    def interrupt():
        os.kill(os.getpid(), signal.SIGINT)

    def endless_branching(self, bounds, start, gap, enough, honest=highs.Highs.branch):
        sent = []
        return honest(self, bounds, None, 0.0, lambda run: bool(sent or sent.append(interrupt())) and False)

    def interrupted_iterations(self, *arguments, honest=ipopt.Ipopt._try, **more):
        arguments[3]._show = lambda _: interrupt() if self._watch else None
        return honest(self, *arguments, **more)

    if inside == "IPOPT":
        monkeypatch.setattr(ipopt.Ipopt, "_try", interrupted_iterations)
    else:
        monkeypatch.setattr(highs.Highs, "branch", endless_branching)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ox.plan(
                village(step="15min"),
                ox.Cost(),
                time_limit=600,
                options={"max_iter": 500} if inside == "IPOPT" else None,
            )
    finally:
        signal.signal(signal.SIGINT, before)
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join(60)
            assert not thread.is_alive()


def test_a_long_plan_shows_what_it_is_doing_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr("oximal.progress._DELAY", 0.0)
    monkeypatch.setattr("oximal.progress._REFRESH", 0.0)
    quiet = ox.plan(village(), ox.Cost())
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    assert ox.plan(village(), ox.Cost()).cost == quiet.cost
    shown = capsys.readouterr().err
    assert "Planning, 0 s: choosing" in shown and shown.endswith(" \r") and "\n" not in shown


def test_a_replan_starts_from_the_last_plans_choices(monkeypatch):
    planner = ox.Planner(village(step="30min"), ox.Cost(), constraints=ox.Final("battery.soc", min=0.5), step="30min")
    first = planner.replan(0)
    # With no way to find choices of its own, it can only keep those.
    monkeypatch.setattr("oximal.solving.discrete.patience.Patience.spent", lambda *_: True)
    second = planner.replan(3600)
    for unit in ("small.on", "large.on"):
        assert second[unit](dense(second, 2)).tolist() == first[unit](dense(second, 2)).tolist()


def test_a_quick_ramp_leaves_the_choices_on_the_users_mesh():
    def plan(ramp):
        cost = ox.Curve(4e-5, 0.24 / kWh)
        grid = one_bus(
            ox.Load("house", "home", LOADS, shed_cost=1 / kWh),
            ox.Storage("battery", "home", capacity=4 * kWh, power_max=2 * kW, efficiency=0.95),
            ox.Generator("diesel", "home", 750, 2500, ramp=ramp, cost=cost, min_up="2h"),
        )
        return ox.plan(grid, ox.Cost(), constraints=PARK, step="1h")

    free, ramped = plan(None), plan(50)
    assert free.cost <= ramped.cost <= 1.002 * free.cost and len(ramped.times) < 2.5 * len(free.times)
    switched = nodes(ramped)[1:-1][np.diff(ramped.to_frame()["diesel.on"]) != 0]
    assert switched.size and not (switched % 3600).any()
    assert ramped.iterations < 6 * free.iterations


@pytest.mark.parametrize("tied", [False, True])
def test_a_small_capacitor_does_not_multiply_the_mesh(tied):
    def plan(capacitance):
        tie = ox.Parallel("main", 48), ox.GridTie("utility", "main", buy=0.3 / kWh)
        grid = ox.Microgrid(
            ox.Series("line", "main" if tied else 48, "bus", resistance=0.02, converter=None),
            ox.Parallel("bus", 48, capacitance=capacitance, voltage_min=43, voltage_max=53),
            ox.Load("house", "bus", LOADS),
            tie * tied,
        )
        return ox.plan(grid, ox.Losses(), step="1h")

    without, with_it = plan(0), plan(5e-3)
    assert with_it.objective == pytest.approx(without.objective, rel=1e-6) and len(with_it.times) == 25
    assert "bus.voltage lasts far less than a step" in with_it.notes[0]


@pytest.mark.parametrize("price", [1e3 / kWh, 1e3])
@pytest.mark.parametrize("penalty", ["final", "shed"])
def test_a_penalty_that_cannot_be_avoided_widens_no_tolerance(price, penalty):
    elsewhere = [ox.GridTie("other", "shed", buy=0.3 / kWh, import_max=2 * kW), ox.Parallel("shed", 380)]
    if penalty == "final":
        elsewhere += [ox.Storage("store", "shed", capacity=100 * kWh, soc=0, power_max=2 * kW)]
    else:
        elsewhere += [ox.Load("kiln", "shed", 4 * kW, shed_cost=min(price, 1e5 / kWh))]
    grid = one_bus(
        ox.Load("house", "home", hourly(*[1900, 2100, 900, 2600, 1200, 1700] * 4)),
        ox.Generator("unit", "home", 2 * kW, 3 * kW, cost=0.2 / kWh, switchable=True),
        ox.GridTie("utility", "home", buy=0.3 / kWh, sell=0.05 / kWh),
        elsewhere,
    )
    soft = [ox.Soft(ox.Final("store.energy", min=100 * kWh), price)] * (penalty == "final")
    plan = ox.plan(grid, ox.Cost(), constraints=soft)
    assert plan.cost - plan.costs.get("kiln.shedding", 0) == pytest.approx(23.80, abs=2e-3)


@dataclass(frozen=True)
class Fishery(ox.Component):
    def declare(self, m):
        prey, predators, fishing = m.state("prey", initial=0.5), m.state("predators", initial=0.7), m.switch("fishing")
        m.equation(prey, m.slope(prey), prey * (1 - predators - 0.4 * fishing))
        m.equation(predators, m.slope(predators), predators * (prey - 1 - 0.2 * fishing))


def test_switches_in_nonlinear_dynamics_come_near_the_optimum():
    plan = ox.plan(ox.Microgrid(Fishery("sea")), ox.Track("sea.prey", 1) + ox.Track("sea.predators", 1), end=12)
    assert 1.344 < plan.objective < 1.36 and plan.objective - plan.gap < 1.3443
    assert set(plan.to_frame()["sea.fishing"]) == {0, 1}


@pytest.mark.parametrize(
    "ending",
    [
        ox.Final("battery.soc", 0.5),
        ox.Limit("battery.soc", min=0.3),
        ox.Cyclic("battery.soc"),
        ox.Soft(ox.Final("battery.soc", 0.8), 1.0),
    ],
    ids=lambda ending: type(ending).__name__,
)
def test_a_battery_that_does_not_pay_gets_a_size_of_zero(ending):
    data = ox.synthetic_home(length="3D", step="1h")
    dear = ox.plan(home(data, capacity=ox.Size(400 / kWh, max=20 * kWh)), ox.Cost(), constraints=ending)
    without = ox.plan(ox.Microgrid(c for c in home(data) if c.name != "battery"), ox.Cost())
    assert dear["battery.capacity"](0) < 1 and dear.cost == pytest.approx(without.cost, abs=1e-3)
    assert np.isfinite(dear.to_frame().to_numpy()).all() and dear.iterations < 100


def test_a_charge_is_still_a_share_of_a_size_that_pays():
    cheap = home(ox.synthetic_home(step="1h"), capacity=ox.Size(0.01 / kWh, max=20 * kWh))
    plan = ox.plan(cheap, ox.Cost(), constraints=ox.Final("battery.soc", 0.7))
    assert plan["battery.capacity"](0) > kWh and plan["battery.soc"](plan.end) == pytest.approx(0.7, abs=1e-6)
    soft = ox.plan(cheap, ox.Cost(), constraints=ox.Soft(ox.Final("battery.soc", min=0.7), 1e-3))
    assert soft["Final(battery.soc).excess"](0) == pytest.approx(0.7 - soft["battery.soc"](soft.end), abs=1e-4)
    assert soft["Final(battery.soc).excess"](0) > 0.1


def test_a_stray_options_file_is_never_read(tmp_path, monkeypatch):
    grid = home(ox.synthetic_home(step="1h"))
    cost = ox.plan(grid, ox.Cost()).cost
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    assert ox.plan(grid, ox.Cost()).cost == cost


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"linear_solver": "ma57"}, ox.ModelError, "refused the options .*ma57.*library"),
        ({"max_wall_time": 1e-9}, ox.SolverError, "the option max_wall_time is 1e-09"),
        ({"max_cpu_time": 1e-9}, ox.SolverError, "the option max_cpu_time is 1e-09"),
        ({"max_iter": 2}, ox.SolverError, "the option max_iter is 2"),
    ],
)
@pytest.mark.parametrize("grid", [morning, village])
def test_an_option_that_stops_the_solver_is_named(grid, options, error, words):
    with pytest.raises(error, match=words):
        ox.plan(grid(), ox.HoldCharge(0.9), options=options)


@pytest.mark.parametrize("end", [1, 3, 10])
def test_a_transient_that_passes_a_floor_is_named_with_its_depth(end):
    load = ox.Profile.steps(pd.Series([2 * kW, 8 * kW], [0, end / 2]), end=end)
    grid = ox.Microgrid(
        ox.Series("line", 380, "bus", resistance=0.5, inductance=2e-3, converter=None),
        ox.Parallel("bus", 377.35, capacitance=1e-3, voltage_min=360, voltage_max=420),
        ox.Load("load", "bus", load),
    )
    with pytest.raises(ox.InfeasibleError) as caught:
        ox.plan(grid, ox.Losses())
    worst = max(caught.value.conflicts, key=lambda conflict: conflict.amount)
    assert worst.limit == "bus.voltage_min" and worst.amount == pytest.approx(8.95, abs=0.1)
    assert worst.start == pytest.approx(end / 2, abs=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_a_problem_too_large_for_memory_is_refused_before_it_is_built():
    code = """
import resource, oximal as ox
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
data = ox.synthetic_home(length="365D", step="1h")
grid = ox.Microgrid(
    ox.Parallel("home", 380), ox.Load("house", "home", data.load_w), ox.PV("roof", "home", data.pv_w),
    ox.Storage("battery", "home", capacity=10 * ox.kWh, efficiency=0.95), ox.GridTie("utility", "home"),
)
try:
    ox.plan(grid, ox.Cost(), step="30s")
except ox.ModelError as error:
    print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "1,051,200 elements and needs about" in said and "GB of memory" in said


def test_running_out_of_memory_all_the_same_is_named(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("oximal.collocation.structure.Nlp", fail)
    with pytest.raises(ox.SolverError, match="ran out of memory"):
        ox.plan(village(), ox.Cost())


@pytest.mark.parametrize("first", [True, False])
def test_a_program_may_use_highs_itself_with_any_number_of_threads(first):
    def own_solve():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 4)
        highs.minimize(highs.addVariable(1, 2))
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def both():
        if first:
            own_solve()
        cost = make_site(7, steps=(3600,)).plan().cost
        own_solve()
        return cost

    # In a thread of its own, since HiGHS keeps the number for the life of a thread.
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(both).result() == make_site(7, steps=(3600,)).plan().cost
