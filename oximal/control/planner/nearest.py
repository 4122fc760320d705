"""The plan to follow when none keeps every limit: the least unserved energy, then the least that other limits give."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import casadi as ca

from oximal.circuits.dae.symbolic import depends, stack
from oximal.circuits.dae.system import Bound, Dae
from oximal.problems.continuous import NEVER_HOLDS, ContinuousProblem, Draft, can_give, can_give_at_all

# Against the objective's typical size, for the typical power all through the horizon. The order is the plant's.
_NEED, _SHED, _UNSERVED, _BALANCE, _RATING = 2.5e4, 5e4, 1e5, 2e5, 4e5
# Likewise, for a final condition that is missed by its scale, and for another wish that is so all through the horizon.
_FINAL, _WISH = 20.0, 100.0
# What may give at each stage. A plan must not count on passing a limit that the devices will keep.
WISHES, RESERVES, RATINGS, ANYTHING = STAGES = range(4)


def nearest(problem: ContinuousProblem, stage: int, own_limits: Collection[str], span: float) -> ContinuousProblem:
    """The problem in which loads may go unserved and limits give, over a horizon of about `span` seconds.

    First only final conditions and the user's limits give, which `own_limits` does not name. From RESERVES on, so do
    limits on what is stored, and power may be spilled. From RATINGS on all but physical limits do, and at last those.
    """
    dae = _with_unserved(problem.dae)
    draft, stored = Draft(replace(problem, dae=dae)), _on_states_alone(dae)
    draft.penalties |= {v.name: _UNSERVED for v in problem.dae.variables if v.kind == "relief"}
    draft.penalties |= {n: _SHED for n in dae.setpoints if n.endswith(".shed") and n in dae.position}

    def gives_from(limit: Bound) -> int:
        if not can_give(limit):
            return ANYTHING + (not can_give_at_all(limit))
        if limit.when == "end" or limit.gate or limit.name not in own_limits:
            return WISHES
        return RESERVES if limit in stored else RATINGS

    for limit, slack in draft.soften(lambda limit: gives_from(limit) <= stage):
        draft.penalties[slack.name] = _RATING if gives_from(limit) >= RATINGS else _WISH
        if limit.when == "end":
            draft.penalties[slack.name] = _FINAL
        if limit.gate:  # priced on one element only; a device's own, such as a departure, is a need
            draft.penalties[slack.name] = _NEED if limit.name in own_limits else _FINAL * _WISH
        if limit.when == "end" and limit.unit == "J" and dae.roles.get(limit.name.rpartition(".")[0]) == "load":
            # What a car goes without is unserved energy too, and counts joule for joule.
            draft.variables[draft.variables.index(slack)] = replace(slack, scale=span * dae.typical_power)
            draft.penalties[slack.name] = _NEED
    if stage >= RESERVES:
        draft.open_buses(("short", "spare") if stage >= RATINGS else ("spare",), _BALANCE)
    return draft.finish()


def _with_unserved(dae: Dae) -> Dae:
    """The system in which a plan may leave demand unserved, as a plant may."""
    relief = {f"{v.name}_max" for v in dae.variables if v.kind == "relief"}
    variables = [replace(v, kind="control", holds=NEVER_HOLDS) if v.kind == "relief" else v for v in dae.variables]
    unknowns = stack([v.symbol for v in dae.variables])

    def smooth(limit: Bound) -> Bound:
        # A demand that the plan itself lowers is never negative, and the solver is spared the corner at zero.
        cornered = limit.name in relief and limit.bound.is_op(ca.OP_FMAX) and ca.depends_on(limit.bound, unknowns)
        return replace(limit, bound=limit.bound.dep(0) + limit.bound.dep(1)) if cornered else limit

    return replace(dae, variables=tuple(variables), limits=tuple(map(smooth, dae.limits)))


def _on_states_alone(dae: Dae) -> set[Bound]:
    others = [v.symbol for v in dae.variables if v.kind != "state" or v.settles is not None]
    moved = depends(stack([b.expression for b in dae.limits]), stack([*others, *(v.slope for v in dae.variables)]))
    return {limit for limit, flag in zip(dae.limits, moved, strict=True) if not flag}
