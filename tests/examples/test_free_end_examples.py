"""The examples with a free end, against a rule and an integration that give the same optimum."""

import boost_start_up as boost
import longest_outage
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import oximal as ox


def test_an_outage_lasts_until_the_self_consumption_rule_first_fails(tmp_path, capsys):
    plans = longest_outage.main(["--out", str(tmp_path)])
    assert "synthetic" in capsys.readouterr().out and (tmp_path / "longest_outage.png").exists()
    for plan in plans.values():
        t = np.arange(0.5, -plan.objective)
        surplus = plan["roof.available"](t) - plan["house.power"](t)
        gained = np.cumsum(np.where(surplus > 0, 0.95 * surplus, surplus / 0.95))
        assert gained.max() < ox.kWh and gained[-1] == pytest.approx(-8 * ox.kWh, rel=1e-4)


def test_a_boost_converter_ramps_up_holds_its_limit_and_ramps_down(tmp_path):
    plan = boost.main(["--out", str(tmp_path)])

    def phase(duty, start, until):
        def slopes(t, x):
            share = (boost.SOURCE - boost.RESISTANCE * x[0]) / x[1] if duty is None else duty
            across = boost.SOURCE - boost.RESISTANCE * x[0] - share * x[1]
            return across / boost.INDUCTANCE, (share * x[0] - x[1] / boost.LOAD) / boost.CAPACITANCE

        until.terminal = True
        path = solve_ivp(slopes, (0, 1), start, events=until, rtol=1e-10, atol=1e-10)
        return path.t[-1], path.y[:, -1]

    def finish(switch):
        rise, top = phase(0, (0, boost.SOURCE), lambda t, x: x[0] - 25)
        hold, there = phase(None, top, lambda t, x: x[1] - switch)
        fall, end = phase(1, there, lambda t, x: x[0] - boost.steady_current())
        return rise + hold + fall, end[1] - boost.TARGET

    assert plan.end == pytest.approx(finish(brentq(lambda v: finish(v)[1], 100, 120))[0], rel=1e-3)
