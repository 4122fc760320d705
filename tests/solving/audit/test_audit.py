"""The audit must be able to fail."""

import numpy as np
import pytest
from grids import home, morning

import oximal as ox
from oximal.collocation.instance import NlpInstance


def corrupt(monkeypatch, name, change):
    """Make the solver's answer wrong, ten minutes in, on every mesh."""
    honest = NlpInstance.solution

    def solution(self, x, scenario=0):
        result = honest(self, x, scenario)
        result.table[(result.nodes[:-1] >= 600) & (result.nodes[:-1] < 1800), :, self.scaled.dae.position[name]] += (
            change
        )
        return result

    monkeypatch.setattr(NlpInstance, "solution", solution)
    monkeypatch.setattr("oximal.solving.refinement._ATTEMPTS", 2)


@pytest.mark.parametrize(
    ("name", "change", "kind", "where", "size"),
    [
        ("feeder2.current", -3.0, "imbalance", ("line.balance", "house2.balance"), 600),
        ("pv.current", 1e-3, "excursion", ("pv.current_max",), 1e-3),
        ("battery2.energy", 1e5, "drift", ("battery2.energy",), 1e5),
    ],
)
def test_a_wrong_answer_is_never_handed_back(monkeypatch, name, change, kind, where, size):
    corrupt(monkeypatch, name, change)
    with pytest.raises(ox.SolverError, match="fails its audit") as caught:
        ox.plan(morning(), ox.HoldCharge(0.9), step="1min")
    attempt = caught.value.attempt
    finding = getattr(attempt.audit, kind)
    assert not attempt.audit.passed and finding.where in where
    assert finding.value == pytest.approx(size, rel=0.02)
    assert 600 <= (finding.time - attempt.start).total_seconds() <= 1800


def test_averaged_data_keeps_its_energy_and_the_plan_says_so():
    data = ox.synthetic_home(step="1min")
    plan = ox.plan(home(data), ox.Cost(), step="15min")
    assert len(plan.times) == 97 and "house.power" in plan.notes[0]
    assert plan.to_frame()["house.power"].to_numpy() == pytest.approx(data.load_w.resample("15min").mean().to_numpy())
    apart = [60 * (data[c] - data[c].resample("15min").transform("mean")).cumsum().abs() for c in ("pv_w", "load_w")]
    assert plan.audit.data_drift.value == pytest.approx(np.max(apart[0] + apart[1]))


def test_a_stopped_solver_is_a_failure_and_not_infeasibility(capfd):
    with pytest.raises(ox.SolverError, match="Maximum_Iterations_Exceeded"):
        ox.plan(morning(), ox.HoldCharge(0.9), options={"max_iter": 1})
    with pytest.raises(ox.SolverError, match="Time"):
        ox.plan(morning(), ox.HoldCharge(0.9), time_limit=1e-6)
    assert capfd.readouterr() == ("", "")


def test_unknown_solver_options_are_refused():
    with pytest.raises(ox.ModelError, match="max_itr"):
        ox.plan(morning(), ox.HoldCharge(0.9), options={"max_itr": 1})
