"""Planning from a measured state that is already beyond a limit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import casadi as ca

from oximal.circuits.dae.system import Input
from oximal.problems.continuous import ContinuousProblem, Draft
from oximal.profiles.profile import Profile


def excess_input(limit: int) -> str:
    return f"excess at the start {limit}"


def recovering(problem: ContinuousProblem, beyond: Collection[int], weight: float) -> ContinuousProblem:
    """The problem in which these limits may be passed, but by no more than at the start and as briefly as can be."""
    draft = Draft(problem)
    limits = [problem.dae.limits[k] for k in beyond]
    for k, limit in zip(beyond, limits, strict=True):
        draft.inputs.append(
            start := Input(excess_input(k), ca.SX.sym("start"), Profile.constant(0), limit.unit, "start")
        )
        loosest = (ca.fmax if limit.sign > 0 else ca.fmin)(limit.bound, start.symbol)
        draft.limits.append(replace(limit, bound=loosest, named=False))
    for _, slack in draft.soften(lambda limit: limit in limits):
        draft.penalties[slack.name] = weight
    return draft.finish()
