"""Makes the system smaller before it is discretized, without changing its solutions."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import casadi as ca

from oximal.circuits.dae import symbolic
from oximal.circuits.dae.symbolic import Expr, Formula, dependencies, stack, substitute
from oximal.circuits.dae.system import Dae, Input
from oximal.problems.continuous import ContinuousProblem
from oximal.profiles.profile import Profile

# Substituting a longer sum would couple all its terms in the Hessian.
_MOST_TERMS = 4
# As a polynomial in the remaining variables; cubics then give a degree that a trajectory holds exactly.
_MOST_DEGREE = 4


@dataclass(frozen=True, eq=False)
class Reduced:
    """A problem without the variables that its equations define outright.

    Attributes:
        definitions: each variable that was taken out, as an expression of those that remain.
        probes: the last inputs, all zero: an extra load on each bus and an extra inflow to each state.
            The Lagrangian's derivatives by them are the marginal prices.
        unchecked: whether remote limits were left out, which the audit then has to confirm.
    """

    problem: ContinuousProblem
    definitions: dict[str, Expr]
    probes: tuple[str, ...]
    unchecked: bool


def presolve(problem: ContinuousProblem, *, drop_remote: bool) -> Reduced:
    problem, probes = _with_probes(problem)
    dae = problem.dae
    count = len(dae.variables)
    path = [b for b in dae.limits if b.when == "always"]
    uses = dependencies(stack([b.gap for b in path]), dae.point[: 2 * count])
    own = {b: row[0] for b, row in zip(path, uses, strict=True) if len(row) == 1}
    # A bound on a variable costs the solver nothing, but the same bound on its definition costs rows.
    kept = {j for b, j in own.items() if not (b.remote and drop_remote)}
    kept |= {dae.position[name] for pair in dae.exclusives for name in (pair.first, pair.second)}
    kept |= {j for j, v in enumerate(dae.variables) if v.continuous or v.initial is not None}

    definitions = _definitions(dae, kept)
    gone = {dae.position[name] for name in definitions}
    limits = tuple(b for b in dae.limits if own.get(b) not in gone)
    smaller = replace(
        dae,
        variables=tuple(v for v in dae.variables if v.name not in definitions),
        equations=tuple(e for e in dae.equations if e.owner not in definitions),
        limits=limits,
        quantities={},
        setpoints={},
        rests={},
        bills=(),
        rules={},
        spells={},
    )
    old = [dae.variable(name).symbol for name in definitions]
    reduced = replace(problem, dae=smaller).substituted(old, list(definitions.values()))
    return Reduced(reduced, definitions, probes, len(limits) < len(dae.limits))


def _with_probes(problem: ContinuousProblem) -> tuple[ContinuousProblem, tuple[str, ...]]:
    dae, probes, equations = problem.dae, [], []
    for equation in dae.equations:
        owner, residual = dae.variable(equation.owner or ""), equation.residual
        if equation.bus is not None or owner.kind == "state":
            name = f"{equation.bus}.price" if equation.bus is not None else f"{owner.name}_value"
            probes.append(Input(name, probe := symbolic.symbol(name), Profile.constant(0)))
            # Both take something away, so that a positive price means a worse objective.
            residual = residual - probe if equation.bus else ca.substitute(residual, owner.slope, owner.slope + probe)
        equations.append(replace(equation, residual=residual))
    probed = replace(dae, equations=tuple(equations), inputs=dae.inputs + tuple(probes))
    return replace(problem, dae=probed), tuple(p.name for p in probes)


def _definitions(dae: Dae, kept: set[int]) -> dict[str, Expr]:
    """Each owner that its equation gives with a constant factor, as long as the expressions stay small."""
    count = len(dae.variables)
    found: dict[int, Expr] = {}
    used_by: defaultdict[int, set[int]] = defaultdict(set)
    for equation in dae.equations:
        j = dae.position[equation.owner or ""]
        if j in kept or len(found) == count - 1:
            continue
        known = [k for k in _variables_in(dae, equation.residual) if k in found]
        (residual,) = substitute(
            [equation.residual], [dae.variables[k].symbol for k in known], [found[k] for k in known]
        )
        owner = dae.variables[j].symbol
        factor = ca.jacobian(residual, owner)
        if not factor.is_constant() or factor.is_zero():
            continue
        value = ca.substitute(residual, owner, 0) / -factor
        users = sorted(used_by[j])
        changed = substitute([value, *(found[k] for k in users)], [owner], [value])
        symbols = ca.symvar(stack(changed))
        degrees = Formula(stack(symbols), stack(changed)).degrees([s.element_hash() in dae.hashes for s in symbols])
        if len(_variables_in(dae, value)) <= _MOST_TERMS and degrees.max() <= _MOST_DEGREE:
            found.update(zip([j, *users], changed, strict=True))
            for k in _variables_in(dae, value):
                used_by[k] |= {j, *users}
    return {dae.variables[j].name: value for j, value in found.items()}


def _variables_in(dae: Dae, expression: Expr) -> list[int]:
    return [dae.hashes[key] for s in ca.symvar(expression) if (key := s.element_hash()) in dae.hashes]
