"""Constraints that a user adds to those of the components."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import casadi as ca

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.symbolic import part_and_whole
from oximal.circuits.dae.system import Bound, When, suggest_quantity
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.errors import ModelError
from oximal.problems.continuous import ContinuousProblem, Draft
from oximal.problems.expressions import Expression
from oximal.problems.objectives import Objective
from oximal.profiles.clock import Clock, Time, is_number
from oximal.profiles.profile import ProfileLike


class Constraint:
    """A condition on a plan."""

    def _add_to(self, draft: Draft) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Range(Constraint):
    quantity: str | Expression
    value: ProfileLike | None = None
    _: KW_ONLY
    min: ProfileLike | None = None
    max: ProfileLike | None = None

    def _add(self, draft: Draft, when: When) -> None:
        name = f"{type(self).__name__}({self.quantity})"
        kind: Any = "end" if when == "end" else "limit"
        _add_range(
            draft, self, Bound(name, draft.expression(self.quantity, kind), 0, 0, draft.unit(self.quantity), when=when)
        )


def _add_range(draft: Draft, stated: _Range | At, limit: Bound) -> None:
    """The limit, once for each side that was stated."""
    name, unit = limit.name, limit.unit
    sides = {s: v for s, v in ((0, stated.value), (-1, stated.min), (1, stated.max)) if given(v)}
    if not sides or (0 in sides and len(sides) > 1):
        raise ModelError(f"{name} needs either a value, or min= and/or max=.")
    if is_number(stated.min) and is_number(stated.max) and stated.min > stated.max:  # type: ignore[operator]
        raise ModelError(f"{name} has min={stated.min:g} above max={stated.max:g}. Swap or correct them.")
    for sign, value in sides.items():
        if unit == "fraction" and is_number(value):
            number(name, value, least=0, most=1)
        bound = ca.SX(draft.given(name, value, unit, "end" if limit.when == "end" else "limit"))
        draft.limits.append(_multiplied_out(replace(limit, bound=bound, sign=sign)))


class Final(_Range):
    """At the horizon's end, a quantity or expression equals `value`, or lies within `min` and `max`."""

    def _add_to(self, draft: Draft) -> None:
        self._add(draft, "end")


class Limit(_Range):
    """At every instant, a quantity or expression equals `value`, or lies within `min` and `max`."""

    def _add_to(self, draft: Draft) -> None:
        self._add(draft, "always")


class Total(_Range):
    """∫ x dt over the horizon equals `value`, or lies within `min` and `max`. For a power that is in joules."""

    def _add_to(self, draft: Draft) -> None:
        name, unit = f"Total({self.quantity})", integral_unit(draft.unit(self.quantity))
        total = draft.integral(name, draft.expression(self.quantity, "price"), unit)
        _add_range(draft, self, Bound(name, total, 0, 0, unit, when="end"))


@dataclass(frozen=True, eq=False)
class At(Constraint):
    """At one `time`, a quantity or expression equals `value`, or lies within `min` and `max`.

    The time gets a node, and a quantity that jumps there counts after its jump. Outside the horizon it asks nothing.
    """

    quantity: str | Expression
    time: Time
    value: ProfileLike | None = None
    _: KW_ONLY
    min: ProfileLike | None = None
    max: ProfileLike | None = None

    def _add_to(self, draft: Draft) -> None:
        name, expression = f"At({self.quantity})", draft.expression(self.quantity, "limit")
        Clock.starting(0.0 if isinstance(self.time, datetime.timedelta) else self.time).second(self.time)
        gate = draft.gate(name, self.time)
        _add_range(draft, self, Bound(name, expression, 0, 0, draft.unit(self.quantity), when="at", gate=gate))


@dataclass(frozen=True, eq=False)
class Cyclic(Constraint):
    """A quantity ends where it starts. With `Storage(soc=None)` the plan also chooses that charge."""

    quantity: str | Expression

    def _add_to(self, draft: Draft) -> None:
        name, unit = f"Cyclic({self.quantity})", draft.unit(self.quantity)
        expression, level = draft.expression(self.quantity), draft.variable(name, "constant", unit).symbol
        draft.limits.append(
            _multiplied_out(Bound(name, expression, level, 0, unit, physical=True, when="start", named=False))
        )
        draft.limits.append(_multiplied_out(Bound(name, expression, level, 0, unit, when="end")))


@dataclass(frozen=True, eq=False)
class Soft(Constraint):
    """Lets a limit be passed, at a price that is added to the objective but not to the plan's `cost`.

    `limit` is a constraint, or the name of a component's limit such as "utility.import_max". `price` is for
    each SI unit of excess: a second for a limit over time (so money a joule for watts), once for any other.
    The excess, constant on each element, is the quantity "<limit>.excess".
    """

    limit: str | Constraint
    price: float

    def _add_to(self, draft: Draft) -> None:
        price = number("Soft's price", self.price, above=0)
        before = list(draft.limits)
        if isinstance(self.limit, Constraint):
            self.limit._add_to(draft)
        slacks = draft.soften(lambda b: b.named and (b.name == self.limit or b not in before), as_stated=True)
        if not slacks:
            hint = suggest_quantity(str(self.limit), dict.fromkeys(b.name for b in before if b.named))
            raise ModelError(f"There is no limit {self.limit!r} to make soft. {hint}")
        for limit, slack in slacks:
            if limit.when == "always":
                draft.running += price * slack.symbol
            elif limit.gate:
                draft.running += draft.once(price * slack.symbol)
            else:
                draft.terminal += price * slack.symbol
            draft.expose(f"{limit.name}.excess", slack)


def integral_unit(unit: str) -> str:
    """The unit of a quantity's integral over time."""
    return {"W": "J", "": "s", "fraction": "s"}.get(
        unit, unit.removesuffix("/s") if unit.endswith("/s") else f"{unit} s"
    )


def _multiplied_out(limit: Bound) -> Bound:
    """A limit on the charge of a store that is being sized, as one on its energy. That holds at a size of zero too."""
    if (ratio := part_and_whole(limit.expression)) is None:
        return limit
    return replace(limit, expression=ratio[0], bound=limit.bound * ratio[1], unit="J", per=(ratio[1], limit.unit))


def formulate(
    grid: Microgrid, objective: Objective, constraints: Constraint | Iterable[Constraint] | None
) -> ContinuousProblem:
    """The problem that a grid, an objective and constraints pose."""
    if not isinstance(grid, Microgrid):
        raise ModelError(f"The grid is a {type(grid).__name__}. Wrap the components in ox.Microgrid(...).")
    if not isinstance(objective, Objective):
        raise ModelError(f"The objective is {objective!r}. Give one such as ox.Cost(), with its parentheses.")
    draft = Draft(ContinuousProblem(dae_of(grid), 0.0, 0.0))
    objective._add_to(draft, 1.0)
    many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    for constraint in [] if constraints is None else constraints if many else [constraints]:  # type: ignore[union-attr]
        if not isinstance(constraint, Constraint):
            raise ModelError(f"{constraint!r} is not a constraint. Use Final, At, Limit, Total, Cyclic or Soft.")
        constraint._add_to(draft)
    return draft.finish()
