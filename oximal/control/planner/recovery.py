"""Planning from a measured state that is already beyond a limit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, stack
from oximal.circuits.dae.system import Bound, Dae, Input
from oximal.collocation.mesh_choice import data_nodes
from oximal.collocation.nodes import merge
from oximal.problems.continuous import ContinuousProblem, Draft
from oximal.problems.request import SolveRequest
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import sample_pieces
from oximal.profiles.spans import stamps
from oximal.units import show

# Against the objective's typical size: being beyond a limit by its scale, and giving away the typical power.
_BEYOND, _GIVING_AWAY = 200.0, 1e5
_LEAST_SUPPLY = "least supply"
# Watts that stand for no limit on exports, as a multiple of the grid's own flows.
_NO_LIMIT = 1e3


class Recovery:
    """How plans come back within these limits of a system, which are given by their positions."""

    def __init__(self, dae: Dae, beyond: Sequence[int]) -> None:
        self._dae, self._limits = dae, [dae.limits[k] for k in beyond]
        self._sides = Formula(dae.point, stack([side for b in self._limits for side in (b.expression, b.bound)]))
        self._overfull = any(b.sign > 0 and dae.roles.get(b.name.rpartition(".")[0]) == "storage" for b in self._limits)
        self._free = Formula(dae.point, _least_supply(dae)) if self._overfull else None

    def relaxed(self, problem: ContinuousProblem) -> ContinuousProblem:
        """The problem in which the limits may be passed, but by no more than at the start and as briefly as can be."""
        draft = Draft(problem)
        for k, limit in enumerate(self._limits):
            start = Input(_excess(k), ca.SX.sym("start"), Profile.constant(0), limit.unit, "start")
            draft.inputs.append(start)
            loosest = (ca.fmax if limit.sign > 0 else ca.fmin)(limit.bound, start.symbol)
            draft.limits.append(replace(limit, bound=loosest, named=False))
        if self._overfull:
            draft.inputs.append(least := Input(_LEAST_SUPPLY, ca.SX.sym("least"), Profile.constant(0), "W", "limit"))
            draft.limits.append(
                supplied := Bound(_LEAST_SUPPLY, _supply(self._dae), least.symbol, -1, "W", named=False)
            )
            draft.penalties[draft.soften(lambda limit: limit is supplied)[0][1].name] = _GIVING_AWAY
        for _, slack in draft.soften(lambda limit: limit in self._limits):
            draft.penalties[slack.name] = _BEYOND
        return draft.finish()

    def request(self, request: SolveRequest, present: np.ndarray) -> SolveRequest:
        """The request for the `relaxed` problem, from the instant `present`."""
        sides = self._sides(present).reshape(-1, 2)
        starts = {_excess(k): Profile.constant(value) for k, (value, _) in enumerate(sides)}
        notes = tuple(
            f"The plan starts at {show(value, b.unit)}, beyond {b.name} ({show(bound, b.unit)}). "
            f"It goes no further, and recovers as fast as it can{' without giving energy away' * self._overfull}."
            for b, (value, bound) in zip(self._limits, sides, strict=True)
        )
        scenarios = [{**each, **starts, **self._supply_input(request, each)} for each in request.scenarios]
        return replace(request, scenarios=scenarios, notes=(*notes, *request.notes))

    def _supply_input(self, request: SolveRequest, profiles: Mapping[str, Profile]) -> dict[str, Profile]:
        """The least supply as steps, each the lowest value on its element."""
        if self._free is None:
            return {}
        nodes, inputs = data_nodes(self._dae, request), [profiles[i.name] for i in self._dae.inputs]
        knots = merge(request.first, request.last, [nodes, *(stamps(p, request.first, request.last) for p in inputs)])
        data = np.stack([sample_pieces(p, knots, np.linspace(0, 1, 5)) for p in inputs], axis=2)
        points = np.concatenate([np.zeros((*data.shape[:2], 2 * len(self._dae.variables))), data], axis=2)
        lowest = np.minimum.reduceat(
            self._free(points).min(axis=(1, 2)), np.r_[0, knots[1:].searchsorted(nodes[1:-1], "right")]
        )
        return {_LEAST_SUPPLY: Profile(nodes, lowest[:, None], request.clock)}


def _excess(limit: int) -> str:
    return f"excess at the start {limit}"


def _having(dae: Dae, quantity: str, *roles: str) -> list[str]:
    return [name for name, role in dae.roles.items() if role in roles and f"{name}.{quantity}" in dae.quantities]


def _supply(dae: Dae) -> Expr:
    """What sources and ties deliver together, in watts."""
    names = [*_having(dae, "power", "source", "tie"), *_having(dae, "available", "branch")]
    return ca.SX(sum(dae.quantities[f"{name}.power"] for name in names))


def _least_supply(dae: Dae) -> Expr:
    """A store that lowers the supply below this gives energy away: it displaces PV, or exports for nothing."""
    quantities = dae.quantities
    free = ca.SX(sum(quantities[f"{name}.available"] for name in _having(dae, "available", "source", "branch")))
    demand = ca.SX(sum(quantities.get(f"{name}.demand", 0) for name in _having(dae, "unserved", "load")))
    plenty = _NO_LIMIT * (free + ca.fabs(demand) + max((size for size, _ in dae.ratings), default=0.0))
    ties = _having(dae, "sell", "tie")
    paid = sum((quantities[f"{name}.sell"] > 0) * quantities.get(f"{name}.export_max", plenty) for name in ties)
    return ca.fmin(free, demand) - paid
