"""Among plans of equal cost, the one that stores spare sun at once, and keeps devices at what they are doing."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca

from oximal.circuits.dae.symbolic import depends, stack
from oximal.circuits.dae.system import Bound, Dae, Input
from oximal.problems.continuous import ContinuousProblem, Draft
from oximal.profiles.profile import Profile

# For a move by the typical power. It is below the components' own preferences, so nothing is wasted to stay steady.
_RELUCTANCE = 0.4
# For giving away the typical power now. The sun that a forecast promises for later may not come.
_THRIFT = 1.5
_KNOWN = "powers before the start"


def _before(name: str) -> str:
    return f"{name} before the start"


def steady_powers(dae: Dae) -> list[str]:
    """The set-points that may jump, and that nothing but the plan decides. Ties and PV follow the data instead."""
    names = [n for n in dae.setpoints if n.endswith(".power") and dae.roles[n.rpartition(".")[0]] != "tie"]
    smooth = stack([v.symbol for v in dae.variables if v.continuous])
    ramped = depends(stack([dae.setpoints[n] for n in names]), smooth)
    return [
        name
        for name, carried in zip(names, ramped, strict=True)
        if not carried and (name not in dae.rests or dae.rests[name].is_constant())
    ]


def steadied(problem: ContinuousProblem, names: list[str]) -> ContinuousProblem:
    """The problem that prefers a small |first value − value before| for each of these set-points."""
    draft, power = Draft(problem), problem.dae.typical_power

    def given(name: str, unit: str) -> ca.SX:
        draft.inputs.append(Input(name, ca.SX.sym("before"), Profile.constant(0), unit, "start"))
        return draft.inputs[-1].symbol

    known = given(_KNOWN, "") if names else 0
    for name in names:
        move = known * (problem.dae.setpoints[name] - given(_before(name), "W"))
        size = draft.variable(f"{name} move", "constant", "W", scale=power)
        draft.limits += [
            Bound(size.name, sign * move, size.symbol, 1, "W", physical=True, when="start", named=False)
            for sign in (-1, 1)
        ]
        draft.reluctance[size.name] = _RELUCTANCE
    if names and not (lost := _given_away(problem.dae)).is_zero():
        size = draft.variable("given away", "constant", "W", scale=power)
        draft.limits.append(Bound(size.name, lost, size.symbol, 1, "W", physical=True, when="start", named=False))
        draft.reluctance[size.name] = _THRIFT
    return draft.finish()


def _given_away(dae: Dae) -> ca.SX:
    """The watts that are curtailed, or exported for nothing."""
    known, names = dae.quantities, dae.roles
    curtailed = [
        known[f"{n}.available"] - known[f"{n}.power"] for n in names if {f"{n}.available", f"{n}.power"} <= known.keys()
    ]
    unpaid = [
        (known[f"{n}.sell"] <= 0) * known[f"{n}.exported"]
        for n in names
        if {f"{n}.sell", f"{n}.exported"} <= known.keys()
    ]
    return ca.SX(sum(curtailed + unpaid) if curtailed else 0)


def steady_inputs(names: list[str], doing: Mapping[str, float]) -> dict[str, Profile]:
    """The inputs of the `steadied` problem. Where nothing is known of the devices, there is no preference."""
    values = {_KNOWN: float(bool(doing))} | {_before(name): doing.get(name, 0.0) for name in names}
    return {name: Profile.constant(value) for name, value in values.items()} if names else {}
