"""Objectives. They add, and scale by numbers; a plan minimizes their sum, in SI."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from oximal.circuits.arguments import number
from oximal.errors import ModelError
from oximal.problems.continuous import Draft
from oximal.problems.expressions import Expression
from oximal.profiles.clock import is_number
from oximal.profiles.profile import ProfileLike


class Objective:
    """Something to minimize."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        raise NotImplementedError

    def __add__(self, other: Any) -> Objective:
        if is_number(other) and other == 0:  # so that sum() works
            return self
        return WeightedSum(((1.0, self), (1.0, other))) if isinstance(other, Objective) else NotImplemented

    def __mul__(self, weight: float) -> Objective:
        return WeightedSum(((number("An objective's weight", weight), self),))

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / number("An objective's divisor", divisor, above=0))

    def __neg__(self) -> Objective:
        return self * -1.0

    def __sub__(self, other: Objective) -> Objective:
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True)
class WeightedSum(Objective):
    terms: tuple[tuple[float, Objective], ...]

    def _add_to(self, draft: Draft, weight: float) -> None:
        for factor, term in self.terms:
            term._add_to(draft, weight * factor)


@dataclass(frozen=True)
class Cost(Objective):
    """All money that the components declare, less the worth of what is left at the end."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        draft.running += weight * sum(draft.dae.costs.values())
        draft.terminal += weight * (sum(draft.dae.charges.values()) - sum(draft.dae.worth.values()))
        draft.money_weight += weight


@dataclass(frozen=True, eq=False)
class HoldCharge(Objective):
    """Σ ∫ (w − soc · capacity)² dt over all storage, in J²·s. Young et al., eq. 32."""

    soc: ProfileLike

    def _add_to(self, draft: Draft, weight: float) -> None:
        if is_number(self.soc):
            number("HoldCharge's soc", self.soc, least=0, most=1)
        soc = draft.given("HoldCharge.soc", self.soc)
        for energy, capacity in _having(draft, self, "Storage", "energy", "capacity"):
            draft.running += weight * (energy - soc * capacity) ** 2


@dataclass(frozen=True, eq=False)
class Track(Objective):
    """∫ (x − target)² dt, for a quantity's name or an expression, and a number or profile."""

    quantity: str | Expression
    target: ProfileLike = 0.0

    def _add_to(self, draft: Draft, weight: float) -> None:
        value = draft.expression(self.quantity)
        target = draft.given(f"{self.quantity}.target", self.target, draft.unit(self.quantity))
        draft.running += weight * (value - target) ** 2


@dataclass(frozen=True)
class MatchShape(Objective):
    """Σ ∫ (power − demand)² dt over all dispatchable loads, in W²·s. Young et al., eq. 33."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        for power, demand, _ in _having(draft, self, "DispatchableLoad", "power", "demand", "shifted"):
            draft.running += weight * (power - demand) ** 2


@dataclass(frozen=True)
class MatchEnergy(Objective):
    """Σ (∫ (power − demand) dt)² over all dispatchable loads, in J². Young et al., eq. 34."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        for (shifted,) in _having(draft, self, "DispatchableLoad", "shifted"):
            draft.terminal += weight * shifted**2


@dataclass(frozen=True)
class Losses(Objective):
    """Σ ∫ loss dt over lines, shunts, converters and storage, in J."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        draft.running += weight * sum(loss for (loss,) in _having(draft, self, "component with a loss", "loss"))


@dataclass(frozen=True, eq=False)
class Integral(Objective):
    """∫ x dt, for a quantity's name or an expression."""

    quantity: str | Expression

    def _add_to(self, draft: Draft, weight: float) -> None:
        draft.running += weight * draft.expression(self.quantity, "price")


@dataclass(frozen=True, eq=False)
class Terminal(Objective):
    """The value of a quantity or an expression at the horizon's end."""

    quantity: str | Expression

    def _add_to(self, draft: Draft, weight: float) -> None:
        draft.terminal += weight * draft.expression(self.quantity, "end")


@dataclass(frozen=True)
class Elapsed(Objective):
    """The horizon's length in seconds, for a plan with a `Free` end. `-Elapsed()` makes it as long as can be."""

    def _add_to(self, draft: Draft, weight: float) -> None:
        draft.running += weight


def _having(draft: Draft, objective: Objective, example: str, *names: str) -> list[list[Any]]:
    """The named quantities of each component that gives them all."""
    known = draft.dae.quantities
    found = [[known[f"{c}.{n}"] for n in names] for c in draft.dae.roles if all(f"{c}.{n}" in known for n in names)]
    if not found:
        raise ModelError(f"{type(objective).__name__} needs a {example} in the grid. Add one, or drop the objective.")
    return found
