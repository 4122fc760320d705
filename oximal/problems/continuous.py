"""A problem in continuous time: a grid's system with an objective and constraints added."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import casadi as ca
import numpy as np

from oximal.circuits.dae import symbolic
from oximal.circuits.dae.symbolic import Expr, substitute
from oximal.circuits.dae.system import Bound, Dae, Equation, Input, InputKind, Kind, Variable, element_length
from oximal.errors import ModelError
from oximal.problems.expressions import Expression
from oximal.profiles.calendar import falling_at
from oximal.profiles.clock import Clock, Time, is_number
from oximal.profiles.profile import Profile, as_profile

# Below every device's rank, so that a shortfall is never the variable that holds a bus.
NEVER_HOLDS = -9
# With a free end, the constant by which the elements of the horizon's last stretch are longer than on the mesh.
STRETCH = "the stretch to the end"


@dataclass(frozen=True, eq=False)
class ContinuousProblem:
    """Minimize ∫ running dt + terminal + money_weight · (the cost of starts), subject to the system.

    `penalties` weighs slack variables by name, each in units of its own scale. They outrank the objective
    and are no part of its reported value. `reluctance` weighs variables likewise, but only on the first element,
    and only as a preference among equal plans.
    """

    dae: Dae
    running: Expr
    terminal: Expr
    money_weight: float = 0.0
    penalties: Mapping[str, float] = field(default_factory=dict)
    reluctance: Mapping[str, float] = field(default_factory=dict)

    def substituted(self, old: list[Expr], new: list[Expr]) -> ContinuousProblem:
        if not old:
            return self
        running, terminal = substitute([self.running, self.terminal], old, new)
        return replace(self, dae=self.dae.substituted(old, new), running=running, terminal=terminal)


class Draft:
    """A problem while objectives and constraints are added to it."""

    def __init__(self, problem: ContinuousProblem) -> None:
        self.dae = problem.dae
        self.running, self.terminal = problem.running, problem.terminal
        self.money_weight = problem.money_weight
        self.penalties, self.reluctance = dict(problem.penalties), dict(problem.reluctance)
        self.variables = list(self.dae.variables)
        self.inputs = list(self.dae.inputs)
        self.equations = list(self.dae.equations)
        self.limits = list(self.dae.limits)

    def expression(self, what: str | Expression, kind: InputKind = "flow") -> Expr:
        """A quantity's name or a user's expression, as a symbolic one."""
        if isinstance(what, str):
            return self.dae.quantity(what)
        if not isinstance(what, Expression):
            raise ModelError(f"Got {what!r}. Give a name such as 'battery.soc', or an expression of ox.quantity(...).")
        return ca.SX(what.build(self.dae.quantity, lambda leaf: self.given(f"A value in {what}", leaf, kind=kind)))

    def unit(self, what: str | Expression) -> str:
        return self.dae.units.get(str(what), "")

    def given(self, name: str, value: Any, unit: str = "", kind: InputKind = "flow") -> Expr:
        """A number as it is; a profile as a new input."""
        profile = as_profile(value, name)
        if is_number(value):
            return float(value)
        name = _unused(name, (i.name for i in self.inputs))
        self.inputs.append(Input(name, symbolic.symbol(name), profile, unit, kind))
        return self.inputs[-1].symbol

    def variable(
        self, name: str, kind: Kind, unit: str = "", *, positive: bool = False, scale: Expr = 0.0, holds: int = 0
    ) -> Variable:
        """A new variable. With a scale of zero it takes the scale of the limit that it appears in."""
        name = _unused(name, (v.name for v in self.variables))
        self.variables.append(
            new := Variable(name, kind, symbolic.symbol(name), symbolic.symbol(name + "'"), unit, scale, holds=holds)
        )
        if positive:
            self.limits.append(Bound(name, new.symbol, ca.SX(0), -1, unit, physical=True, named=False))
        return new

    def expose(self, name: str, variable: Variable) -> None:
        """Add a variable to the quantity of this name, making the quantity if need be."""
        quantities = {**self.dae.quantities, name: self.dae.quantities.get(name, 0.0) + variable.symbol}
        self.dae = replace(self.dae, quantities=quantities, units={**self.dae.units, name: variable.unit})

    def soften(self, chosen: Callable[[Bound], bool], as_stated: bool = False) -> list[tuple[Bound, Variable]]:
        """Let each chosen limit be passed by a new slack variable, which the caller must put a price on.

        With `as_stated`, the slack of a limit that was multiplied out is in the unit that the user gave it.
        """
        softened = [b for b in self.limits if chosen(b)]
        self.limits = [b for b in self.limits if b not in softened]
        slacks = []
        for limit in softened:
            kind: Kind = "slack" if limit.when == "always" or limit.gate else "constant"
            factor, unit = limit.per if as_stated and limit.per else (1.0, limit.unit)
            slack = self.variable(f"{limit.name}.excess", kind, unit, positive=True, scale=float(unit != limit.unit))
            for sign in (limit.sign,) if limit.sign else (-1, 1):
                bound = limit.bound + sign * factor * slack.symbol
                self.limits.append(replace(limit, sign=sign, bound=bound, remote=False, slack=slack.name))
            slacks.append((limit, slack))
        return slacks

    def gate(self, name: str, time: Time) -> str:
        """The name of a new input that marks one instant."""
        name = _unused(f"The time of {name}", (i.name for i in self.inputs))
        marker = partial(_falling_at, time)
        self.inputs.append(Input(name, symbolic.symbol(name), Profile.constant(0), kind="instant", made=marker))
        return name

    def once(self, amount: Expr) -> Expr:
        """The rate at which an amount comes to be paid once on each element."""
        self.inputs.append(length := element_length(_unused("element length", (i.name for i in self.inputs))))
        return amount / length.symbol

    def integral(self, name: str, rate: Expr, unit: str) -> Expr:
        """A new state: the integral of a rate from the horizon's start."""
        state = self.variable(name, "state", unit, scale=1.0)
        self.variables[-1] = replace(state, initial=0.0, continuous=True, unscaled=True, afresh=True)
        self.equations.append(Equation(state.name, state.slope - rate, state.name))
        return state.symbol

    def open_buses(self, sides: Iterable[Literal["short", "spare"]], penalty: float) -> None:
        """Let every bus be short of power, or have some to spare, under a penalty."""
        for k, equation in enumerate(self.equations):
            for side in sides if equation.bus is not None else ():
                name, scale = f"{equation.name} {side}", self.dae.typical_power
                amount = self.variable(name, "control", "W", positive=True, scale=scale, holds=NEVER_HOLDS)
                residual = self.equations[k].residual + (amount.symbol if side == "short" else -amount.symbol)
                self.equations[k], self.penalties[amount.name] = replace(equation, residual=residual), penalty

    def finish(self) -> ContinuousProblem:
        parts = {name: tuple(getattr(self, name)) for name in ("variables", "inputs", "equations", "limits")}
        dae = replace(self.dae, **parts)  # type: ignore[arg-type]
        objective = ca.SX(self.running), ca.SX(self.terminal)
        return ContinuousProblem(dae, *objective, self.money_weight, self.penalties, self.reluctance)


def can_give(limit: Bound) -> bool:
    """Whether a limit may be passed when no plan keeps them all."""
    return can_give_at_all(limit) and not limit.physical


def can_give_at_all(limit: Bound) -> bool:
    """As a last resort also a physical one may, which a state that starts at it can be unable to keep."""
    return limit.named and limit.slack is None and (not limit.physical or limit.unit != "W")


def _falling_at(time: Time, clock: Clock, first: float, last: float) -> Profile:
    return falling_at(np.array([clock.second(time)]), clock)


def _unused(name: str, taken: Iterable[str]) -> str:
    names = set(taken)
    return next(n for k in range(len(names) + 1) if (n := f"{name} {k + 1}" if k else name) not in names)
