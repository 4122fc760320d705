"""From a user's guess, in any quantities, to trajectories of the variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, dependencies, stack
from oximal.circuits.dae.system import Dae
from oximal.errors import DataError, ModelError
from oximal.problems.reduction.settling import Hints, typical_power
from oximal.problems.request import SolveRequest
from oximal.profiles.profile import Profile, as_profile, on_clock
from oximal.profiles.sampling import magnitude, sample_pieces
from oximal.profiles.spans import stamps

_NEWTON_STEPS = 4
_ENDS = np.array([0.0, 1.0])


def read_guess(dae: Dae, request: SolveRequest, guess: Mapping[str, Any]) -> dict[str, Profile]:
    """Numbers and profiles by quantity's name. A profile that is too short keeps its end values."""
    profiles = {}
    for name, value in guess.items():
        dae.quantity(name)
        profiles[name] = on_clock(as_profile(value, f"The guess of {name}"), request.clock)
        if not np.isfinite(profiles[name].values).all():
            raise DataError(f"The guess of {name} has values that are missing or not finite. Fill them in.")
    own = {name: profile for name, profile in profiles.items() if name in dae.position}
    derived = {name: profile for name, profile in profiles.items() if name not in own}
    return (_solved_for(dae, request, derived, own) if derived else {}) | own


def _solved_for(
    dae: Dae, request: SolveRequest, wanted: Mapping[str, Profile], fixed: Mapping[str, Profile]
) -> dict[str, Profile]:
    """The least change of the variables' own guesses that gives the `wanted` quantities, as from a soc to an energy."""
    column, count, data = stack([dae.quantity(name) for name in wanted]), len(dae.variables), request.scenarios[0]
    uses = dependencies(column, dae.point[:count])
    for name, row in zip(wanted, uses, strict=True):
        if not row:
            raise ModelError(f"{name} is given by the grid, so the plan cannot start it elsewhere. Drop that guess.")
    moved = [j for j in sorted(set().union(*uses)) if dae.variables[j].name not in fixed]
    scale, start, _ = Hints(dae)(typical_power(dae, {name: magnitude(p) for name, p in data.items()}))
    inner = [stamps(p, request.first, request.last) for p in (*wanted.values(), *fixed.values())]
    knots = np.unique(np.concatenate([[request.first, request.last], *inner]))

    def sampled(profiles: list[Profile]) -> np.ndarray:
        return np.array([sample_pieces(p, knots, _ENDS).ravel() for p in profiles]).T

    own = [fixed.get(v.name, Profile.constant(value)) for v, value in zip(dae.variables, start, strict=True)]
    points = sampled([*own, *[Profile.constant(0)] * count, *(data[i.name] for i in dae.inputs)])
    values, targets = Formula(dae.point, column), sampled(list(wanted.values()))
    jacobian = Formula(dae.point, ca.vec(ca.jacobian(column, dae.point[moved]).T))
    for _ in range(_NEWTON_STEPS if moved else 0):
        slopes = np.nan_to_num(jacobian(points)).reshape(len(points), len(wanted), -1) * scale[moved]
        misses = np.nan_to_num(targets - values(points))[..., None]
        points[:, moved] += (np.linalg.pinv(slopes) @ misses)[..., 0] * scale[moved]
    return {dae.variables[j].name: Profile(knots, points[:, j].reshape(-1, 2).copy(), request.clock) for j in moved}
