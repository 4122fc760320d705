"""The declarations that need no clock: variables, inputs, equations, limits, connections and costs."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

from oximal.circuits.arguments import given, number
from oximal.circuits.dae import symbolic
from oximal.circuits.dae.symbolic import Expr
from oximal.circuits.dae.system import (
    GATED,
    Bill,
    Bound,
    Equation,
    Exclusive,
    Input,
    InputKind,
    Kind,
    NodeMaker,
    Timing,
    Variable,
)
from oximal.circuits.dae.values import Size
from oximal.errors import ModelError, suggest
from oximal.profiles.clock import Duration, duration, is_number
from oximal.profiles.profile import Profile


@dataclass(frozen=True)
class Bus:
    """A bus as its neighbours see it: its voltage, a number where it is held, and its nominal voltage."""

    voltage: Expr
    nominal: float
    free: bool


@dataclass
class Declarations:
    """All that a grid's components have declared so far."""

    variables: dict[str, Variable] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    limits: list[Bound] = field(default_factory=list)
    quantities: dict[str, Expr] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    costs: dict[str, Expr] = field(default_factory=dict)
    charges: dict[str, Expr] = field(default_factory=dict)
    worth: dict[str, Expr] = field(default_factory=dict)
    preferences: dict[str, Expr] = field(default_factory=dict)
    exclusives: list[Exclusive] = field(default_factory=list)
    setpoints: dict[str, Expr] = field(default_factory=dict)
    rests: dict[str, Expr] = field(default_factory=dict)
    ratings: list[tuple[float, bool]] = field(default_factory=list)
    buses: dict[str, Bus] = field(default_factory=dict)
    links: list[tuple[str, str]] = field(default_factory=list)
    governed: set[str] = field(default_factory=set)
    parameters: list[str] = field(default_factory=list)
    bills: list[Bill] = field(default_factory=list)
    rules: dict[str, Expr] = field(default_factory=dict)
    spells: dict[str, Expr] = field(default_factory=dict)
    node_makers: list[NodeMaker] = field(default_factory=list)
    # Sums that later components add to, and quantities asked for before they exist.
    ports: dict[str, Expr] = field(default_factory=dict)
    terms: dict[str, list[Expr]] = field(default_factory=lambda: defaultdict(list))
    wanted: list[tuple[str, str, Expr]] = field(default_factory=list)
    typical_power: Expr = field(default_factory=lambda: symbolic.symbol("typical_power"))


class BaseModel:
    """The part of `Model` that needs no clock."""

    def __init__(self, component: str, declared: Declarations) -> None:
        self._component, self._all = component, declared
        self._names: dict[int, str] = {}

    # Unknowns

    def state(self, name: str, *, initial: Expr | None = None, settles: Expr | None = None, **details: Any) -> Expr:
        """A variable with a differential equation. Without `initial`, its first value is free.

        `settles` is its time constant in seconds; on a far coarser mesh its slope is dropped.
        With `resets=instants` it goes back to zero at each of them.
        Further keywords: `unit`, `scale`, `guess`, `min`, `max`.
        """
        return self._variable(name, "state", initial=initial, settles=settles, continuous=True, **details)

    def control(self, name: str, *, continuous: bool = False, holds: int = 0, **details: Any) -> Expr:
        """A variable that the plan chooses. It may jump unless it is `continuous`, which a slope needs.

        Of the controls on a bus, the one with the highest `holds` takes up its imbalance.
        Further keywords: `unit`, `scale`, `guess`, `min`, `max`, and if continuous `initial` and `settles`.
        """
        if details.get("initial") is not None and not continuous:
            raise ModelError(f"{self._full(name)} has an initial value, so it needs continuous=True.")
        return self._variable(name, "control", continuous=continuous, holds=holds, **details)

    def algebraic(self, name: str, **details: Any) -> Expr:
        """A variable that an equation without its slope determines. Keywords as for `state`."""
        return self._variable(name, "algebraic", **details)

    def switch(
        self,
        name: str,
        *,
        initial: bool = False,
        min_on: Duration = 0,
        min_off: Duration = 0,
        start_cost: float = 0.0,
        since: Duration = None,
        afresh: bool = False,
    ) -> Expr:
        """A variable that is 0 or 1 on each element, and stays so for `min_off` or `min_on` after a change.

        It has been as it is for `since` at the start, by default for long. If `afresh`, replans do not carry it.
        """
        label = self._full(name)
        timing = Timing(
            duration(min_on, f"The least time of {label}", zero=True),
            duration(min_off, f"The least time without {label}", zero=True),
            number(f"{self._component}.start_cost", start_cost, least=0),
            math.inf if since is None else duration(since, f"{self._component}.since", zero=True),
        )
        return self._variable(name, "switch", initial=float(initial), timing=timing, afresh=afresh, min=0, max=1)

    def parameter(
        self, name: str, min: float | None = None, max: float | None = None, guess: float | None = None, **details: Any
    ) -> Expr:
        """A constant that the plan chooses, for each horizon afresh. Further keywords: `unit`, `scale`.

        It is a set-point. Until a controller gives one, a plant has it at its `guess`.
        """
        full = self._full(name)
        low, high = (number(f"The limit of {full}", v) if given(v) else s * math.inf for v, s in ((min, -1), (max, 1)))
        if low > high:
            raise ModelError(f"{full} has min={low:g} above max={high:g}. Swap or correct them.")
        if guess is None:
            guess = (low + high) / 2 if math.isfinite(high - low) else sorted((low, 0.0, high))[1]
        guess = number(f"The guess of {full}", guess, least=low, most=high)
        self._all.parameters.append(full)
        return self._variable(name, "constant", guess=guess, min=min, max=max, **details)

    def unserved(self, demand: Expr) -> Expr:
        """The part of a demand, in watts, that a plant may fail to serve. In a plan it is zero."""
        return self._variable("unserved", "relief", unit="W", min=0, max=ca.fmax(demand, 0))

    def rating(self, name: str, value: Any, unit: str = "W") -> Expr | None:
        """A non-negative limit given as a number, a profile or a `Size` to be optimized; None if there is none."""
        if not isinstance(value, Size):
            return self.input(name, value, unit, "limit", least=0) if given(value) else None
        scale = self.typical_power * (3600 if unit == "J" else 1)
        size = self._variable(name, "constant", unit=unit, scale=scale, guess=scale)
        self.limit(f"{name}.min", size, min=value.min, unit=unit, physical=True)
        self.limit(f"{name}.max", size, max=value.max, unit=unit)
        self.charge(name, value.cost * size)
        return size

    def _variable(self, name: str, kind: Kind, *, min: Any = None, max: Any = None, **details: Any) -> Expr:
        full, initial = self._full(name), details.get("initial")
        if full in self._all.variables:
            raise ModelError(f"{full} is declared twice. Give each variable its own name.")
        if initial is not None and not isinstance(initial, ca.SX):
            initial = details["initial"] = number(f"The initial value of {full}", initial)
        start = initial if isinstance(initial, float) else 0.0
        details.setdefault("guess", start)
        details["unscaled"] = "scale" not in details and kind not in ("switch", "peak", "relief")
        details.setdefault("scale", self.typical_power if details.get("unit") == "W" else abs(start) or 1.0)
        variable = Variable(full, kind, symbolic.symbol(full), symbolic.symbol(full + "'"), **details)
        self._all.variables[full] = variable
        self._names[variable.symbol.element_hash()] = full
        for side, value, sign in (("min", min, -1), ("max", max, 1)):
            if given(value):
                bound = self._bound(f"{name}_{side}", value, variable.unit)
                label, named = f"{full}_{side}", not (is_number(value) and value == 0) and kind in _REPORTED
                self._all.limits.append(Bound(label, variable.symbol, bound, sign, variable.unit, True, named=named))
        return self.output(name, variable.symbol, variable.unit)

    def _declared(self, symbol: Expr) -> Variable:
        if not isinstance(symbol, ca.SX) or symbol.element_hash() not in self._names:
            raise ModelError(f"{self._component}: {symbol} is not one of its variables. Pass the variable itself.")
        return self._all.variables[self._names[symbol.element_hash()]]

    def slope(self, variable: Expr) -> Expr:
        """The derivative in time of a state or a continuous control."""
        declared = self._declared(variable)
        if not declared.continuous:
            raise ModelError(f"{declared.name} may jump, so it has no slope. Declare it with continuous=True.")
        return declared.slope

    # Givens

    def input(
        self,
        name: str,
        value: Any,
        unit: str = "",
        kind: InputKind = "flow",
        *,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> Expr:
        """A number or profile that forecasts may replace, from `least` to `most`.

        On a mesh coarser than the data, a "flow" is averaged so that its integral is kept, a "price" likewise
        where that leaves the cost exact, and a "limit" never. Of a "start" or "end" input only the value at that
        end of the horizon counts.
        """
        full = self._full(name)
        if full in self._all.inputs:
            raise ModelError(f"The input {full} is declared twice. Give each input its own name.")
        blank = Input(full, symbolic.symbol(full), Profile.constant(0), unit, kind, least, most)
        self._all.inputs[full] = replace(blank, profile=blank.accept(value))
        if full not in self._all.quantities and kind not in ("start", "end"):
            self.output(name, blank.symbol, unit)
        return blank.symbol

    @property
    def typical_power(self) -> Expr:
        """The grid's typical power in watts, for use in `scale`, `guess` and `settles`."""
        return self._all.typical_power

    def typical(self, power: Any, *, weak: bool = False) -> Expr:
        """Offer a rating in watts towards the typical power, and get a scale that is no larger than either.

        A `weak` rating counts only when the grid has nothing better.
        """
        size = max(abs(power.min()), abs(power.max())) if isinstance(power, Profile) else power
        if not is_number(size) or not 0 < abs(size) < math.inf:
            return self.typical_power
        self._all.ratings.append((abs(size), weak))
        return ca.fmin(self.typical_power, abs(size))

    # Relations

    def equation(self, variable: Expr, left: Expr, right: Expr, unit: str = "") -> None:
        """left = right, which determines `variable`. For a state it must be linear in the state's slope."""
        name = self._declared(variable).name
        self._all.equations.append(Equation(name, symbolic.difference(left, right), name, unit))

    def limit(
        self, name: str, expression: Expr, *, min: Any = None, max: Any = None, unit: str = "", **how: Any
    ) -> None:
        """Keep an expression within bounds at every instant.

        With `when="end"` it applies at the horizon's end only, and with `when="at"` or `"before"` at or just before
        the instants `gate`. `physical=True` means that it cannot give way when the reason for having no plan is sought;
        `remote=True` that it hardly ever binds, so it is checked after the solve.
        """
        if (how.get("when") in GATED) != ("gate" in how):
            raise ModelError(f"{self._full(name)} needs when='at' or 'before' together with gate=m.instants(...).")
        for side, value, sign in (("min", min, -1), ("max", max, 1)):
            if given(value):
                bound = self._bound(f"{name}_{side}" if given(min) and given(max) else name, value, unit)
                self._all.limits.append(
                    Bound(self._full(name), symbolic.as_expression(expression), bound, sign, unit, **how)
                )

    def _bound(self, name: str, value: Any, unit: str) -> Expr:
        if is_number(value):
            return symbolic.as_expression(number(self._full(name), value))
        return value if isinstance(value, ca.SX) else self.input(name, value, unit, "limit")

    def exclusive(self, first: Expr, second: Expr | str, levels: tuple[float, float] = (0.0, 0.0)) -> None:
        """Never let both of two variables exceed their levels on one element, such as charge and discharge.

        `second` may be text: the variable of that name in every component that has one.
        """
        other = f"*.{second}" if isinstance(second, str) else self._declared(second).name
        self._all.exclusives.append(Exclusive(self._declared(first).name, other, *levels))

    # Connections

    def bus(self, name: str) -> Bus:
        """Attach this component to a bus."""
        if not isinstance(name, str) or name not in self._all.buses:
            raise ModelError(
                f"{self._component} is wired to {name!r}, which is not a bus. {suggest(name, self._all.buses)} "
                "A bus is a Parallel component."
            )
        self._all.links.append((self._component, name))
        return self._all.buses[name]

    def govern(self, name: str) -> Bus:
        """Attach this component to a bus whose voltage its own feedback steadies.

        The voltage then takes no set-point: a plant integrates it, whatever else is on the bus.
        """
        if not self.bus(name).free or self._all.variables[f"{name}.voltage"].kind != "state":
            raise ModelError(
                f"{self._component} acts on the voltage of {name!r}, which cannot move. Give that bus a capacitance, "
                "and a band with voltage_min and voltage_max."
            )
        self._all.governed.add(f"{name}.voltage")
        return self._all.buses[name]

    def inject(self, bus: str, power: Expr) -> None:
        """Deliver power to a bus, in watts; negative draws from it."""
        self.bus(bus)
        self._all.terms[f"{bus}.power"].append(power)

    def insert(self, branch: str, voltage: Expr) -> None:
        """Put a voltage source in series with a branch, positive when it drives current from source to sink."""
        if f"{branch}.emf" not in self._all.ports:
            known = [p.removesuffix(".emf") for p in self._all.ports if p.endswith(".emf")]
            raise ModelError(f"{self._component} is on {branch!r}, which is not a Series. {suggest(branch, known)}")
        self._all.links.append((self._component, branch))
        self._all.terms[f"{branch}.emf"].append(voltage)

    def quantity(self, name: str) -> Expr:
        """Another component's quantity, such as "line.current"."""
        if name in self._all.quantities:
            return self._all.quantities[name]
        self._all.wanted.append((self._component, name, symbolic.symbol(name)))
        return self._all.wanted[-1][2]

    # Results

    def output(self, name: str, expression: Expr, unit: str = "") -> Expr:
        """Name an expression, so that users can read it, limit it and put it in objectives."""
        self._all.quantities[self._full(name)] = result = symbolic.as_expression(expression)
        self._all.units[self._full(name)] = unit
        return result

    def setpoint(self, name: str, *, rest: Expr | None = None, through: Expr | None = None) -> None:
        """Mark a quantity as one that controllers command. Without any, all the component's controls are.

        `rest` is where it goes when nothing commands it. If the quantity lags, the command acts `through` a control.
        Name that control "`name`_setpoint", and between replans a ramp goes on from it, not from the lagging value.
        """
        self._all.setpoints[self._full(name)] = self.quantity(self._full(name)) if through is None else through
        if rest is not None:
            self._all.rests[self._full(name)] = symbolic.as_expression(rest)

    def cost(self, name: str, rate: Expr) -> None:
        """Money spent, a second."""
        self._all.costs[self._full(name)] = symbolic.as_expression(rate)

    def charge(self, name: str, amount: Expr) -> None:
        """Money spent once, from values at the horizon's end."""
        self._all.charges[self._full(name)] = symbolic.as_expression(amount)

    def worth(self, name: str, amount: Expr) -> None:
        """What is left at the horizon's end, in money. `Cost()` credits it; a plan's `cost` does not."""
        self._all.worth[self._full(name)] = symbolic.as_expression(amount)

    def prefer(self, name: str, less: Expr) -> None:
        """Among equal plans, choose one where this is small. Make it of order one, as watts / `typical_power` is."""
        self._all.preferences[self._full(name)] = symbolic.as_expression(less)

    def _full(self, name: str) -> str:
        return f"{self._component}.{name}"


def port(m: BaseModel, name: str) -> Expr:
    """The sum of what other components add to m's component under this name. Only buses and branches have any."""
    return m._all.ports.setdefault(m._full(name), symbolic.symbol(m._full(name)))


def open_bus(m: BaseModel, bus: Bus, drawn: Expr) -> None:
    """Make m's component a bus, on which the power delivered equals `drawn`."""
    m._all.buses[m._component] = bus
    m._all.equations.append(Equation(m._full("balance"), port(m, "power") - drawn, None, "W", m._component))


_REPORTED = ("state", "control", "algebraic", "constant")
