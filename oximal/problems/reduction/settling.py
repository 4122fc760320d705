"""A system as it behaves on one time scale: dynamics far faster than the step have settled."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from oximal.circuits.dae.matching import match
from oximal.circuits.dae.symbolic import Formula, dependencies, stack
from oximal.circuits.dae.system import Dae, Variable
from oximal.problems.continuous import ContinuousProblem

# A time constant under this share of the step is treated as zero.
FAST = 1 / 200


def typical_power(dae: Dae, sizes: Mapping[str, float]) -> float:
    """A power in watts that is of the order of the grid's flows, given each input's greatest magnitude."""
    flows = [sizes[i.name] for i in dae.inputs if i.unit == "W" and i.kind == "flow"]
    strong, weak = ([size for size, w in dae.ratings if w == wanted] for wanted in (False, True))
    if any(flows):
        # The largest rating may serve many flows together; one far above them stands for "no limit".
        return max(*flows, min(max(strong, default=0.0) / len(flows) ** 0.5, 100 * max(flows)))
    return max(strong or [min(weak, default=1e3)])


class Hints:
    """The variables' declared scales, guesses and time constants, as numbers for any typical power."""

    def __init__(self, dae: Dae) -> None:
        hints = [h for v in dae.variables for h in (v.scale, v.guess, np.inf if v.settles is None else v.settles)]
        self._formula = Formula(dae.typical_power, stack(hints))

    def __call__(self, power: float) -> np.ndarray:
        return self._formula(np.array([power])).reshape(-1, 3).T


def regulated(dae: Dae) -> set[str]:
    """The bus voltages that a device on the bus can hold, because a control acts on their balance.

    One that is left to a component's own feedback is not among them.
    """
    free = dae.position.keys() - dae.governed
    balances = [e for e in dae.equations if e.bus is not None and f"{e.bus}.voltage" in free]
    controls = stack([v.symbol for v in dae.variables if v.kind == "control"])
    acted_on = dependencies(stack([e.residual for e in balances]), controls).any(axis=1)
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
