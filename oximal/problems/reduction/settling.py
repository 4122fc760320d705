"""A system as it behaves on one time scale: dynamics far faster than the step have settled."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oximal.circuits.dae.matching import match
from oximal.circuits.dae.symbolic import Formula, depends, stack
from oximal.circuits.dae.system import LASTING, Dae, Variable
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.request import SolveRequest
from oximal.profiles.sampling import values_at
from oximal.profiles.spans import stamps

# A time constant under this share of the step is treated as zero.
FAST = 1 / 200
# A tight tolerance lowers that share to this multiple of itself.
_FAST_BY_TOLERANCE = 100
# The typical watts of a grid that gives no clue to them.
DEFAULT_POWER = 1e3
# A rating this many times the largest flow stands for "no limit".
_NO_LIMIT = 100


def typical_power(dae: Dae, sizes: Mapping[str, float]) -> float:
    """A power in watts that is of the order of the grid's flows, given each input's greatest magnitude."""
    flows = [sizes[i.name] for i in dae.inputs if i.unit == "W" and i.kind == "flow"]
    strong, weak = ([size for size, w in dae.ratings if w == wanted] for wanted in (False, True))
    if any(flows):
        # The largest rating may serve many flows together.
        return max(*flows, min(max(strong, default=0.0) / len(flows) ** 0.5, _NO_LIMIT * max(flows)))
    return max(strong or [min(weak, default=DEFAULT_POWER)])


class Hints:
    """The variables' declared scales, guesses and time constants, as numbers for any typical power."""

    def __init__(self, dae: Dae) -> None:
        hints = [h for v in dae.variables for h in (v.scale, v.guess, np.inf if v.settles is None else v.settles)]
        self._formula = Formula(dae.typical_power, stack(hints))

    def __call__(self, power: float) -> np.ndarray:
        return self._formula(np.array([power])).reshape(-1, 3).T


def held_voltages(dae: Dae) -> set[str]:
    """The bus voltages that a device on the bus can hold, because a control acts on their balance.

    One that is left to a component's own feedback is not among them.
    """
    free = dae.position.keys() - dae.governed
    balances = [e for e in dae.equations if e.bus is not None and f"{e.bus}.voltage" in free]
    controls = stack([v.symbol for v in dae.variables if v.kind == "control"])
    acted_on = depends(stack([e.residual for e in balances]), controls)
    return {f"{e.bus}.voltage" for e, held in zip(balances, acted_on, strict=True) if held}


def settle(problem: ContinuousProblem, fast: Collection[str]) -> ContinuousProblem:
    """The problem in which the named variables may jump and have no slope, with its equations matched."""

    def changed(v: Variable) -> Variable:
        if v.name not in fast:
            return v
        return replace(v, kind="algebraic" if v.kind == "state" else v.kind, continuous=False)

    slopes = [v.slope for v in problem.dae.variables if v.name in fast]
    problem = problem.substituted(slopes, [0.0] * len(slopes))
    dae = replace(problem.dae, variables=tuple(map(changed, problem.dae.variables)))
    return replace(problem, dae=match(dae))


class FastStates(NamedTuple):
    """The variables whose time constants are far below the step.

    Attributes:
        settled: those whose slopes are dropped.
        resolved: with their time constants, those that keep their dynamics to leave a given first value.
        pinned: likewise, those that have a first value but that a device can take straight elsewhere.
        released: those that have a first value, but start where they settle.
    """

    settled: frozenset[str]
    resolved: dict[str, float]
    pinned: dict[str, float]
    released: tuple[str, ...]


def fast_states(
    dae: Dae, time_constants: np.ndarray, held: Collection[str], request: SolveRequest, step: float
) -> FastStates:
    """Sort out the fast variables, given the bus voltages that are `held` by a device."""
    longest = step * min(FAST, _FAST_BY_TOLERANCE * request.tolerance)
    quick = {v.name: t for v, t in zip(dae.variables, time_constants, strict=True) if t < longest}
    started = {name: t for name, t in quick.items() if name in request.initial}
    resolved = {n: t for n, t in started.items() if dae.variable(n).kind == "state" and n not in held}
    # Keeping a state's dynamics would mean a graded mesh at every later jump too, for no change in any energy. And a
    # capacitor's first voltage, where a device holds it, dictates flows that the choices may not be able to give.
    states = any(dae.variable(name).kind == "state" for name in started)
    if request.live or (states and dae.has_choices) or (resolved and _data_jumps(dae, request)):
        return FastStates(frozenset(quick), {}, {}, tuple(started))
    pinned = {n: t for n, t in started.items() if n not in resolved}
    return FastStates(frozenset(quick.keys() - resolved.keys()), resolved, pinned, ())


def _data_jumps(dae: Dae, request: SolveRequest) -> bool:
    profiles = [s[i.name] for i in dae.inputs if i.kind in LASTING for s in request.scenarios]
    inner = [(p, stamps(p, request.first, request.last)) for p in profiles]
    return not all(np.allclose(values_at(p, at), values_at(p, at, "left"), rtol=1e-9, atol=0) for p, at in inner)
