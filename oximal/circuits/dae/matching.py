"""Which variable each equation determines, and so which device holds each bus."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from oximal.circuits.dae.symbolic import dependencies, stack
from oximal.circuits.dae.system import Dae, Equation
from oximal.errors import ModelError

_OWNERS = ("control", "algebraic", "state")


def match(dae: Dae) -> Dae:
    """The system with an owner of its own for each equation. A bus is held by its best free control, else its voltage.

    A state that a balance dictates, such as the current through storage in series, becomes a continuous control.
    """
    count = len(dae.variables)
    uses = dependencies(stack([e.residual for e in dae.equations]), dae.point[: 2 * count])
    owned = {e.owner for e in dae.equations}
    firm = dependencies(stack([b.expression for b in dae.limits if not b.remote]), dae.point[:count])
    limited = {row[0] for row in firm if len(row) == 1}
    choices: list[list[int]] = []
    natural = {}
    for k, (equation, row) in enumerate(zip(dae.equations, uses, strict=True)):
        own = dae.position.get(equation.owner or f"{equation.bus}.voltage", -1)
        if own >= 0 and dae.variables[own].kind == "state":
            if count + own not in row:
                raise ModelError(f"The equation of the state {equation.name} lacks its slope. Use m.slope(x) in it.")
            natural[own], row = k, sorted({own, *row})
        found = [j for j in row if j < count and dae.variables[j].kind in _OWNERS]
        choices.append(sorted(found, key=partial(_rank, dae, equation, own, owned, limited)))
    for j, variable in enumerate(dae.variables):
        if variable.kind == "state" and j not in natural:
            raise ModelError(f"The state {variable.name} has no equation. Give it one with m.equation.")

    taken, of_states = dict(natural), set(natural.values())
    # An equation that holds whatever the variables are, such as an ideal wire's, determines none of them.
    rest = [k for k, e in enumerate(dae.equations) if k not in of_states and (e.bus or not e.residual.is_zero())]
    for k in sorted(rest, key=lambda k: (dae.equations[k].owner is None, len(choices[k]))):
        if not (_assign(k, choices, taken, set(natural)) or _assign(k, choices, taken, set())):
            raise ModelError(_unbalanced(dae.equations[k]))
    dictated = {j for j, k in natural.items() if taken[j] != k}
    return replace(
        dae,
        variables=tuple(replace(v, kind="control") if j in dictated else v for j, v in enumerate(dae.variables)),
        equations=tuple(
            replace(dae.equations[taken[j]], owner=dae.variables[j].name) for j in sorted(taken, key=taken.__getitem__)
        ),
    )


def _rank(dae: Dae, equation: Equation, own: int, owned: set[str | None], limited: set[int], j: int) -> tuple:
    v = dae.variables[j]
    # A variable without limits of its own is the best holder, since presolve can take it out.
    return (
        v.name != equation.owner,
        v.name in owned,
        v.kind != "control",
        j != own,
        v.continuous,
        j in limited,
        -v.holds,
    )


def _assign(k: int, choices: list[list[int]], taken: dict[int, int], seen: set[int]) -> bool:
    """Give equation k a free variable, moving other equations to their next choice only if there is none."""
    for j in sorted(choices[k], key=lambda j: j in taken):
        if j not in seen:
            seen.add(j)
            if j not in taken or _assign(taken[j], choices, taken, seen):
                taken[j] = k
                return True
    return False


def _unbalanced(equation: Equation) -> str:
    if equation.bus is None:
        return (
            f"No variable is left to satisfy the equation of {equation.name}. "
            "A Series without a converter needs a resistance, an inductance, or a voltage band at one end."
        )
    return (
        f"Nothing can balance the bus {equation.bus!r}. Add a Storage, GridTie, Generator or PV there, feed it "
        "through a Series with a converter, or give it a voltage band."
    )
