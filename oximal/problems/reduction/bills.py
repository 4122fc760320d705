"""Bills as variables and limits. What falls due at a closing is paid at a steady rate over the element before it."""

from __future__ import annotations

from dataclasses import replace

from oximal.circuits.dae.instants import CLOSES, has_symbolically
from oximal.circuits.dae.system import Bill, Bound, Exclusive
from oximal.problems.continuous import ContinuousProblem, Draft

# Without a bound of its own, a part is at most so many times the typical power.
_MOST = 1e7


def with_bills(problem: ContinuousProblem) -> ContinuousProblem:
    if not problem.dae.bills:
        return problem
    draft = Draft(problem)
    for bill in problem.dae.bills:
        _add(draft, bill)
    return draft.finish()


def _add(draft: Draft, bill: Bill) -> None:
    """The amount is the part above zero less the part below. Where only a cost presses on the first, it suffices."""
    dae, (name, price, _) = draft.dae, bill.items[0]
    length, closes = dae.input(bill.length).symbol, has_symbolically(dae.input(bill.gate).symbol, CLOSES)
    both = len(bill.items) > 1 or bill.adds_to is not None or not price.is_constant() or float(price) < 0
    parts = [
        draft.variable(f"{name} {side}", "slack", "W", positive=True, scale=dae.typical_power)
        for side in ("above", "below")[: 1 + both]
    ]
    most = _MOST * dae.typical_power if bill.most is None else bill.most / length
    draft.limits += [Bound(part.name, part.symbol, closes * most, 1, "W", True, named=False) for part in parts]
    net = length * (parts[0].symbol - (parts[1].symbol if both else 0))
    draft.limits.append(
        Bound(name, bill.amount, net, int(not both), "", True, when="closing", named=False, gate=bill.gate)
    )
    for (_, price, _), part in zip(bill.items, parts, strict=False):
        draft.running += draft.money_weight * price * part.symbol
    preferences = {part.name: 0.1 * part.symbol / dae.typical_power for part in parts}
    pairs = (Exclusive(parts[0].name, parts[-1].name),) * both
    draft.dae = replace(dae, preferences={**dae.preferences, **preferences}, exclusives=(*dae.exclusives, *pairs))
    draft.equations = [
        replace(e, residual=e.residual - parts[0].symbol) if bill.adds_to and e.owner == bill.adds_to else e
        for e in draft.equations
    ]
