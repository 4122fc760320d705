"""Model: what a component declares itself to."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oximal.circuits.dae import symbolic
from oximal.circuits.dae.declaring import BaseModel
from oximal.circuits.dae.symbolic import Expr
from oximal.circuits.dae.system import Bill, Bound, Input, InputKind, Maker, NodeMaker, element_length
from oximal.errors import ModelError
from oximal.profiles import calendar
from oximal.profiles.clock import Clock, Duration
from oximal.profiles.profile import Profile


class Model(BaseModel):
    """One component's view of the grid while it declares itself. Names given here become "component.name".

    Variables and inputs are CasADi scalars: combine them with arithmetic and with functions such as `casadi.exp`.
    Everything is SI. A `scale` is a typical magnitude; without one, it is worked out from the problem.
    `min` and `max` are numbers, profiles or expressions.
    """

    @property
    def time(self) -> Expr:
        """The seconds on the grid's clock. With time stamps they count from where all its profiles have begun."""
        known = self._all.inputs.get(self._full("time"))
        return self._derived("time", "s", "flow", made=_seconds) if known is None else known.symbol

    def timetable(self, name: str, made: Maker, unit: str = "", kind: InputKind = "limit") -> Expr:
        """An input that follows from the clock, such as a daily window.

        `made(clock, first, last)` gives an endless profile that is right from `first` to `last` seconds.
        """
        symbol = self._derived(name, unit, kind, made=made)
        return symbol if kind in ("start", "end") else self.output(name, symbol, unit)

    def instants(self, name: str, every: Duration = None, *, falling: str | Maker | None = None) -> str:
        """Instants, each of which gets a node, for `resets=`, `gate=` and `each=`.

        They are the ends of intervals of the length `every` on the wall clock, or with "month" of calendar months.
        Or they are the times at which this component's input `falling` falls, or a timetable does.
        """
        if every is not None:
            self._derived(name, "", "instant", made=partial(calendar.ticks, calendar.period(every, self._full(name))))
        elif isinstance(falling, str):
            self._derived(name, "", "instant", follows=self._own_input(falling))
        else:
            self._derived(name, "", "instant", made=falling)
        return self._full(name)

    def mean(self, of: str, each: str) -> Expr:
        """The mean of this component's input `of` from one of the instants `each` to the next. It is for bills."""
        return self._derived(f"{of} by the interval", "", "mean", follows=self._own_input(of), gate=each)

    def bill(
        self,
        amount: Expr,
        each: str,
        above: tuple[str, Expr],
        below: tuple[str, Expr] | None = None,
        *,
        most: Expr | None = None,
        adds_to: Expr | None = None,
        accrued: bool = True,
    ) -> None:
        """Money that falls due just before `each` of some instants, and at the horizon's end.

        Args:
            above, below: the cost item and the price for each unit by which `amount` is then above or below zero.
            most: a bound on the amount's size, which speeds the search where `below` pays more than `above` costs.
            adds_to: a state that then rises by what is above zero.
            accrued: whether what is due at the horizon's start belongs to an earlier bill.
        """
        length = self._full("element length")
        self._all.inputs.setdefault(length, element_length(length))
        items = [
            (self._full(name), symbolic.as_expression(price), sign)
            for (name, price), sign in zip(filter(None, (above, below)), (1, -1), strict=False)
        ]
        state = None if adds_to is None else self._declared(adds_to).name
        self._all.bills.append(Bill(symbolic.as_expression(amount), each, length, tuple(items), most, state, accrued))

    def peak(self, name: str, of: str, *, initial: float = 0.0, unit: str = "W", resets: str | None = None) -> Expr:
        """How far the greatest value of this component's quantity `of` rises above an earlier peak.

        The peak is the quantity `name`; the earlier one is the input "`name`_paid", which a planner carries.
        Both start afresh at the instants `resets`.
        """
        paid = self.input(f"{name}_paid", initial, unit, "start")
        if resets is not None:
            paid = paid * self._derived(f"{name} in its first period", "", "first", gate=resets)
        peak = self._variable(name, "peak", unit=unit, min=paid, watches=self._full(of), resets=resets)
        watched = self.quantity(self._full(of))
        self._all.limits.append(Bound(self._full(name), watched, peak, 1, unit, physical=True, named=False))
        return peak - paid

    def obeys(self, switch: Expr, rule: Expr) -> None:
        """In a plant, the switch is where the device's own `rule` puts it, given the states and the commands."""
        self._all.rules[self._declared(switch).name] = symbolic.as_expression(rule)

    def lasts(self, seconds: Expr, *, unless: str = "") -> None:
        """How much longer the device can go on by itself, or zero. A plant ends its step there.

        That does not hold while the set-point `unless` is commanded.
        """
        self._all.spells[self._full(unless)] = symbolic.as_expression(seconds)

    def nodes(self, wanted: NodeMaker) -> None:
        """Ask for nodes, so that switches can change there.

        `wanted(nodes, inputs, initial)` gives their seconds, from the mesh, the profiles and the first values by name.
        """
        self._all.node_makers.append(wanted)

    def _derived(self, name: str, unit: str, kind: InputKind, **source: Any) -> Expr:
        """An input that nobody gives a profile for."""
        if (full := self._full(name)) in self._all.inputs:
            raise ModelError(f"The input {full} is declared twice. Give each input its own name.")
        blank = Input(full, symbolic.symbol(full), Profile.constant(0), unit, kind, **source)
        if kind == "mean":  # its size is that of what it follows
            blank = replace(blank, profile=Profile.constant(self._all.inputs[source["follows"]].profile.max()))
        self._all.inputs[full] = blank
        return blank.symbol

    def _own_input(self, name: str) -> str:
        if self._full(name) not in self._all.inputs:
            raise ModelError(f"{self._component} has no input {name!r}. Declare it with m.input first.")
        return self._full(name)


def _seconds(clock: Clock, first: float, last: float) -> Profile:
    return Profile(np.array([first, last]), np.array([[first, last]]), clock, endless=True)
