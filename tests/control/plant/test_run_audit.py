"""A run's audit finds what a faulty plant would hide."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from grids import home

import oximal as ox
from oximal.circuits.dae.symbolic import Compiled
from oximal.control.plant.plant import Plant

DATA = ox.synthetic_home(length="6h", step="1h")


def test_a_sound_run_passes():
    run = ox.simulate(ox.SelfConsumption(home(DATA)))
    assert run.audit.passed and run.audit.imbalance.share < 1e-8 and run.audit.drift.share < 1e-8
    assert "Audit passed" in str(run)


@pytest.mark.parametrize(
    ("variable", "error", "finding"), [("utility.imported", 300.0, "imbalance"), ("battery.energy", 2e5, "drift")]
)
def test_a_run_that_breaks_an_equation_is_not_handed_back(monkeypatch, variable, error, finding):
    record = Plant._record

    def faulty(self, table):
        table[:, self.dae.position[variable]] += error
        record(self, table)

    monkeypatch.setattr(Plant, "_record", faulty)
    with pytest.raises(ox.SolverError, match="does not obey") as caught:
        ox.simulate(ox.SelfConsumption(home(DATA)))
    run = caught.value.attempt
    assert getattr(run.audit, finding).share > run.audit.tolerance and "cannot be relied on" in run.notes[0]


def ship(load=1.2e6, droop=0.5):
    exciter = {"resistance": 0.9, "inductance": 0.1, "bandwidth": 10.0, "kp": 1.0, "ki": 10.0}
    return ox.Microgrid(
        ox.Parallel("bus", 12e3, capacitance=2.1e-3, voltage_min=11.4e3, voltage_max=12.6e3),
        ox.RegulatedGenerator("generator", "bus", power_max=40e6, initial_power=1e6, **exciter),
        ox.DroopStorage("battery", "bus", capacity=1e9, power_max=10e6, droop=droop, bandwidth=1e3),
        ox.Load("load", "bus", load),
    )


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("step", [0.05, 0.1, 0.2])
def test_a_real_ctrl_c_inside_the_integrator_keeps_the_run(monkeypatch, capfd, step):
    call, calls = Compiled.__call__, []

    def interrupted(self, *arguments):
        if self.function.name() == "replay":
            calls.append(self)
        if len(calls) < 30 or self is not calls[-1]:
            return call(self, *arguments)
        # Another process sends it, since no thread runs while CasADi does. The step repeats until it has arrived.
        with subprocess.Popen(["sh", "-c", f"sleep 0.05; kill -INT {os.getpid()}"]) as sender:
            while sender.poll() is None:
                call(self, *arguments)
        return call(self, *arguments)

    monkeypatch.setattr(Compiled, "__call__", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run = ox.simulate(ox.SelfConsumption(ship()), start=0, end=100, step=step)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not run.complete and 0 < run.end < 10 and run.audit.lawful
    assert capfd.readouterr().err == ""


def test_two_threads_leave_standard_error_alone():
    before = sys.stderr
    with ThreadPoolExecutor(2) as pool:
        ships = [ox.SelfConsumption(ship()) for _ in range(2)]
        runs = list(pool.map(lambda rule: ox.simulate(rule, start=0, end=2, step=0.05, progress=False), ships))
    assert sys.stderr is before and runs[0]["bus.voltage"](1.5) == runs[1]["bus.voltage"](1.5)


def test_a_collapsing_bus_is_an_error_and_prints_nothing(capfd):
    with pytest.raises(ox.SolverError, match="diverged"):
        ox.simulate(ox.SelfConsumption(ship(30e6, droop=0)), start=0, end=5, step=0.05)
    assert capfd.readouterr().err == ""
