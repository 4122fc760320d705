"""The home with every kind of device, in a plan and in closed loop under wrong forecasts."""

import numpy as np
import pandas as pd
import pytest
import smart_home
from grids import dense

import oximal as ox


def keeps_its_promises(result):
    t = dense(result, 3)
    assert (
        result.audit.passed
        and 20 - 1e-4 < result["heating.temperature"].min() < result["heating.temperature"].max() < 23 + 1e-4
    )
    for power, least in ((result["heating.power"](t), 600), (-result["car.power"](t), 4140)):
        assert ((power < 0.01) | (power > least - 0.01)).all()
    for morning in pd.date_range(result.start.normalize() + pd.Timedelta("32h"), result.end, freq="D"):
        assert morning.day_of_week > 4 or result["car.soc"](morning) > 0.8 - 1e-6
        minutes = pd.date_range(morning - pd.Timedelta("12h"), periods=660, freq="min") + pd.Timedelta("30s")
        watts = np.trim_zeros(result["dishwasher.power"](minutes).round())
        assert watts.tolist() == [2000] * 30 + [150] * 60 + [1800] * 15
    assert result["dishwasher.on"].integral() == pytest.approx(6300 * (result.end - result.start).days)


def test_a_day_is_planned_and_reported(tmp_path, capsys):
    plan, run = smart_home.main(["--days", "0.1", "--out", str(tmp_path)])
    keeps_its_promises(plan)
    assert "synthetic" in capsys.readouterr().out and run.audit.passed
    page = (tmp_path / "smart_home.html").read_text(encoding="utf-8")
    assert all(word in page for word in ("Temperatures", "dishwasher", "car", "heating"))
    assert {"car", "heating", "dishwasher"} <= plan.summary().energy.keys()
    plan.save(tmp_path / "plan.ox")
    assert ox.read_result(tmp_path / "plan.ox")["car.soc"](plan.end) == plan["car.soc"](plan.end)


@pytest.mark.slow
def test_a_week_with_wrong_forecasts_keeps_every_promise():
    run = smart_home.closed_loop(smart_home.synthetic_data(9, 0), smart_home.synthetic_data(9, 1), 7)
    keeps_its_promises(run)
    assert set(run.replans.status) == {"ok"} and run.unserved < 1
