"""An objective and constraints for a grid from which devices have been taken."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from oximal.circuits.microgrid import Microgrid
from oximal.errors import ModelError
from oximal.problems.constraints import Constraint, Soft, formulate
from oximal.problems.expressions import Expression
from oximal.problems.objectives import Cost, Objective, WeightedSum


def without(
    gone: Collection[str], rest: Microgrid, objective: Objective, constraints: Sequence[Constraint]
) -> tuple[Objective, list[Constraint]]:
    """Terms and conditions on the devices alone are dropped. In one that has others too, the devices count as zero."""

    def suits(objective: Objective, constraints: Sequence[Constraint]) -> bool:
        try:
            formulate(rest, objective, constraints)
        except ModelError:
            return False
        return True

    def kept(term: Objective) -> Objective:
        if isinstance(term, WeightedSum):
            return WeightedSum(tuple((weight, kept(each)) for weight, each in term.terms))
        term = _zeroed(term, gone)
        return term if suits(term, ()) else WeightedSum(())

    conditions: list[Constraint] = []
    for constraint in (_zeroed(each, gone) for each in constraints):
        conditions += [constraint] * suits(Cost(), [*conditions, constraint])
    return kept(objective), conditions


def _zeroed(stated: Any, gone: Collection[str]) -> Any:
    """A term or a condition with zero for the quantities of the devices, unless it has no others."""
    if isinstance(stated, Soft):
        return dataclasses.replace(stated, limit=_zeroed(stated.limit, gone))
    if not isinstance(expression := getattr(stated, "quantity", None), Expression):
        return stated
    others = []

    def rebuilt(part: Any) -> Any:
        if not isinstance(part, Expression):
            return part
        if part.operation != "quantity":
            operands = tuple(map(rebuilt, part.operands))
            # A ratio of the device's own quantities goes with it.
            gone_too = part.operation == "divide" and all(isinstance(each, float) and not each for each in operands)
            return 0.0 if gone_too else Expression(part.operation, operands)
        if part.operands[0].rpartition(".")[0] in gone:
            return 0.0
        others.append(part)
        return part

    zeroed = rebuilt(expression)
    return dataclasses.replace(stated, quantity=zeroed) if others else stated
