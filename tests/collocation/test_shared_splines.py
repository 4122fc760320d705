"""Plans run on the public splines: break one of their operators, and the plan is wrong or refused."""

import numpy as np
import pytest
from grids import morning

import oximal as ox
from oximal.discretization import Mesh, SplineSpace


def slightly_off(result):
    return tuple(side + 0.01 for side in result) if isinstance(result, tuple) else 1.05 * result


@pytest.mark.parametrize(
    ("owner", "name"),
    [(SplineSpace, "E"), (SplineSpace, "D"), (SplineSpace, "bounds"), (SplineSpace, "bernstein"), (Mesh, "points")],
)
def test_a_wrong_operator_makes_a_wrong_plan(monkeypatch, owner, name):
    def charge():
        return ox.plan(morning(), ox.HoldCharge(0.9), step="5min")["battery2.soc"](np.linspace(0, 7200, 50))

    right, honest = charge(), getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: slightly_off(honest(*arguments)))
    monkeypatch.setattr("oximal.solving.refinement._ATTEMPTS", 2)
    try:
        wrong = charge()
    except (ox.SolverError, ox.InfeasibleError):
        wrong = np.nan
    assert not np.allclose(wrong, right, rtol=0, atol=1e-5)
