"""From components to a Dae."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import casadi as ca

from oximal.circuits.dae.component import Component
from oximal.circuits.dae.declaring import Declarations
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import stack, substitute
from oximal.circuits.dae.system import Dae, Exclusive, suggest_quantity
from oximal.errors import ModelError


def assemble(components: Sequence[Component]) -> Dae:
    """The system that the components declare."""
    declared = Declarations()
    # Buses first, then branches, so that each exists before anything is attached to it.
    for component in sorted(components, key=lambda c: {"bus": 0, "branch": 1}.get(c.role, 2)):
        variables, setpoints = len(declared.variables), len(declared.setpoints)
        component.declare(Model(component.name, declared))
        if len(declared.setpoints) == setpoints:
            new = reversed([*islice(reversed(declared.variables.values()), len(declared.variables) - variables)])
            declared.setpoints |= {v.name: v.symbol for v in new if v.kind in ("control", "switch")}

    declared.setpoints |= {name: declared.variables[name].symbol for name in declared.parameters}
    links = list(dict.fromkeys(declared.links))
    # A branch with one end feeds its bus from a source of its own.
    ends = Counter(name for name, _ in links)
    roles = {c.name: "source" if c.role == "branch" and ends[c.name] == 1 else c.role for c in components}
    dae = Dae(
        variables=tuple(declared.variables.values()),
        inputs=tuple(declared.inputs.values()),
        equations=tuple(declared.equations),
        limits=tuple(declared.limits),
        quantities=declared.quantities,
        units=declared.units,
        costs=declared.costs,
        charges=declared.charges,
        worth=declared.worth,
        preferences=declared.preferences,
        exclusives=tuple(_exclusives(declared)),
        setpoints={name: e for name, e in declared.setpoints.items() if name not in declared.governed},
        rests={name: e for name, e in declared.rests.items() if name not in declared.governed},
        roles=roles,
        typical_power=declared.typical_power,
        ratings=tuple(declared.ratings),
        governed=frozenset(declared.governed),
        links=tuple(links),
        bills=tuple(declared.bills),
        rules=declared.rules,
        spells=declared.spells,
        node_makers=tuple(declared.node_makers),
    )
    return dae.substituted(*_placeholders(declared))


def _exclusives(declared: Declarations) -> Iterator[Exclusive]:
    """The pairs whose second variable exists. A second one named "*.x" stands for every component's x."""
    for pair in declared.exclusives:
        if pair.second.startswith("*."):
            yield from (replace(pair, second=name) for name in declared.variables if name.endswith(pair.second[1:]))
        elif pair.second in declared.variables:
            yield pair


def _placeholders(declared: Declarations) -> tuple[list, list]:
    """The symbols that stood for sums and for later quantities, and what they stand for."""
    for asker, name, _ in declared.wanted:
        if name not in declared.quantities:
            hint = suggest_quantity(name, declared.quantities)
            raise ModelError(f"{asker} asks for {name!r}, which no component gives. {hint}")
    old = [*declared.ports.values(), *(symbol for _, _, symbol in declared.wanted)]
    new = [ca.sum1(stack(declared.terms[port] or [0.0])) for port in declared.ports]
    new += [declared.quantities[name] for _, name, _ in declared.wanted]
    for _ in range(len(old) + 1):
        if not old or not ca.depends_on(stack(new), stack(old)):
            return old, new
        new = substitute(new, old, new)
    names = ", ".join(name for _, name, _ in declared.wanted)
    raise ModelError(f"These quantities are defined by each other: {names}. Make one a variable with an equation.")
