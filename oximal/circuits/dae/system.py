"""The differential-algebraic system that a grid assembles into."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from oximal.circuits.dae.symbolic import Expr, difference, stack, substitute, symbol
from oximal.errors import DataError, ModelError, OximalWarning, suggest
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile, as_profile, on_clock
from oximal.profiles.spans import clock_of, origin_of
from oximal.units import show

# "constant" is chosen once for the whole horizon; "peak" is a constant that records a maximum; "slack" is
# constant on each element; "relief" is demand left unserved, which a plan holds at zero.
Kind = Literal["state", "control", "algebraic", "switch", "constant", "peak", "slack", "relief"]
# Of an "instant" input only the times at which it falls count. Nobody gives the kinds after it: the "mean" of
# an input between instants, 1 before the "first" of them, and each element's "length".
InputKind = Literal["flow", "price", "limit", "start", "end", "instant", "mean", "first", "length"]
LASTING = ("flow", "price", "limit")
# "steps" applies in a plant and in the executor, which cannot look ahead as a plan does.
# "at" and "before" apply at and just before instants; "closing" is "before", and the horizon's end as well.
When = Literal["always", "start", "end", "at", "before", "closing", "steps"]
GATED = ("at", "before", "closing")
# From the grid's clock and a span of its seconds, an endless profile that is right within that span.
Maker = Callable[[Clock, float, float], Profile]
# From a mesh's nodes, the inputs and the first values, the times of more nodes.
NodeMaker = Callable[[np.ndarray, Mapping[str, Profile], Mapping[str, float]], np.ndarray]
# Times closer than this many seconds are the same, as far as least times on and off go.
SAME_TIME = 1e-6


@dataclass(frozen=True)
class Timing:
    """How a switch may change: seconds on and off at least, money a start, and the seconds `since` it last did."""

    min_on: float = 0.0
    min_off: float = 0.0
    start_cost: float = 0.0
    since: float = math.inf

    def locked_for(self, on: float, since: float) -> float:
        """The seconds for which it must still stay as it is, `since` seconds after a change; not above 0 if none."""
        return (self.min_on if on else self.min_off) - since - SAME_TIME


@dataclass(frozen=True, eq=False)
class Variable:
    """An unknown function of time. `scale`, `guess` and `settles` may depend on the grid's typical power.

    If it is `unscaled`, nobody gave it a scale. One that starts `afresh` is not carried from one replan to the next.
    A state or a peak goes back to zero at the instants of the input that `resets` names.
    """

    name: str
    kind: Kind
    symbol: Expr
    slope: Expr
    unit: str = ""
    scale: Expr = 1.0
    guess: Expr = 0.0
    initial: Expr | None = None
    continuous: bool = False
    settles: Expr | None = None
    holds: int = 0
    timing: Timing = Timing()
    watches: str | None = None
    unscaled: bool = False
    afresh: bool = False
    resets: str | None = None


@dataclass(frozen=True, eq=False)
class Input:
    """A given function of time, which a forecast or a measurement may replace.

    Or it is `made` for each span, or derived from the input that it `follows` and the instants of its `gate`.
    """

    name: str
    symbol: Expr
    profile: Profile
    unit: str = ""
    kind: InputKind = "flow"
    least: float = -math.inf
    most: float = math.inf
    made: Maker | None = None
    follows: str | None = None
    gate: str | None = None

    def accept(self, value: Any) -> Profile:
        """The value as a profile for this input, if it is a possible one."""
        profile = as_profile(value, self.name)
        if profile.unit and self.unit in ("W", "/J") and profile.unit != self.unit:
            raise DataError(f"{self.name} is in {self.unit} but was given data in {profile.unit}. Check the column.")
        low, high = profile.min(), profile.max()
        if self.kind == "flow" and self.least == 0 and 0 < -low <= 0.02 * high and profile.degree == 0:
            # Meters read slightly below zero at night.
            warnings.warn(f"{self.name} dips to {show(low, self.unit)}; taken as zero.", OximalWarning, stacklevel=2)
            clipped = np.maximum(profile.values, 0.0)
            return Profile(profile.knots, clipped, profile.clock, profile.endless, sources=profile.sources)
        slack = 1e-12 * max(abs(low), abs(high))
        if low < self.least - slack or high > self.most + slack:
            under = low < self.least - slack
            need = f"at least {show(self.least, self.unit)}" if under else f"at most {show(self.most, self.unit)}"
            problem = f"{self.name} is {show(low if under else high, self.unit)}"
            hint = " Give it as a fraction of one." if self.unit == "fraction" else ""
            if profile.clock is None:
                raise ModelError(f"{problem}, but must be {need}.{hint}")
            piece = (np.nanargmin if under else np.nanargmax)(profile.values) // (profile.degree + 1)
            when = profile.clock.show(profile.knots[piece])
            raise DataError(f"{problem} at {when}, but must be {need}.{hint or ' Correct it, or use Series.clip.'}")
        return profile


@dataclass(frozen=True, eq=False)
class Equation:
    """residual = 0, which determines the variable named `owner`. A bus's balance is in watts, surplus positive."""

    name: str
    residual: Expr
    owner: str | None = None
    unit: str = ""
    bus: str | None = None


@dataclass(frozen=True, eq=False)
class Bound:
    """sign · (expression − bound) ≤ 0 at every instant, at one end of the horizon, or at the instants
    of the input named `gate`. Sign 0 means equality.

    A `physical` limit cannot give way. A `remote` one is not expected to bind, so a solve may leave it out
    and check it afterwards. One that is not `named` is part of a variable's definition and is never reported.
    A soft one has its `slack` variable added into `bound`. If it was stated as a share, `per` has what it was
    multiplied by, and the unit that it was stated in.
    """

    name: str
    expression: Expr
    bound: Expr
    sign: int
    unit: str = ""
    physical: bool = False
    remote: bool = False
    when: When = "always"
    named: bool = True
    slack: str | None = None
    per: tuple[Expr, str] | None = None
    gate: str | None = None

    @property
    def gap(self) -> Expr:
        """expression − bound."""
        return difference(self.expression, self.bound)

    @property
    def excess(self) -> Expr:
        """How far the limit is passed, and negative within it. For an equality it is the gap."""
        return -self.gap if self.sign < 0 else self.gap


@dataclass(frozen=True, eq=False)
class Bill:
    """Money due at the closing of each interval of `gate`: for each item, its price times max(sign · amount, 0).

    `length` names the input that has the elements' lengths. The rest is as in `Model.bill`.
    """

    amount: Expr
    gate: str
    length: str
    items: tuple[tuple[str, Expr, int], ...]
    most: Expr | None
    adds_to: str | None
    accrued: bool


def element_length(name: str) -> Input:
    """The input that has each element's length. Where there is no mesh, it is a usual one."""
    return Input(name, symbol(name), Profile.constant(900), "s", "length")


@dataclass(frozen=True)
class Exclusive:
    """On each element, at most one of two variables exceeds its level."""

    first: str
    second: str
    first_level: float = 0.0
    second_level: float = 0.0

    def sides(self, position: Mapping[str, int]) -> tuple[tuple[int, float], tuple[int, float]]:
        """Each variable's position and level."""
        return (position[self.first], self.first_level), (position[self.second], self.second_level)

    @property
    def within_component(self) -> bool:
        return self.first.rpartition(".")[0] == self.second.rpartition(".")[0]


@dataclass(frozen=True, eq=False)
class Dae:
    """Variables, inputs, equations F(x, x′, d) = 0, limits, named quantities and costs, all in SI.

    Attributes:
        quantities: every expression that a user can name, as "component.quantity".
        costs: money a second, by item. `charges` are paid once, and `worth` is what is left, both at the end.
        preferences: dimensionless expressions whose smaller value is chosen among otherwise equal plans.
        setpoints: what a controller commands, and `rests` where each goes when nothing commands it.
        roles: each component's role, such as "source" or "load".
        typical_power: the symbol in which scales are written; `ratings` help to give it a value.
        governed: the bus voltages that a component's own feedback steadies, so that no set-point does.
        links: which component is attached to which.
        rules, spells, node_makers: from `Model.obeys`, `lasts` and `nodes`.
    """

    variables: tuple[Variable, ...]
    inputs: tuple[Input, ...]
    equations: tuple[Equation, ...]
    limits: tuple[Bound, ...]
    quantities: Mapping[str, Expr]
    units: Mapping[str, str]
    costs: Mapping[str, Expr]
    charges: Mapping[str, Expr]
    worth: Mapping[str, Expr]
    preferences: Mapping[str, Expr]
    exclusives: tuple[Exclusive, ...]
    setpoints: Mapping[str, Expr]
    rests: Mapping[str, Expr]
    roles: Mapping[str, str]
    typical_power: Expr
    ratings: tuple[tuple[float, bool], ...] = field(default=())
    governed: frozenset[str] = frozenset()
    links: tuple[tuple[str, str], ...] = ()
    bills: tuple[Bill, ...] = ()
    rules: Mapping[str, Expr] = field(default_factory=dict)
    spells: Mapping[str, Expr] = field(default_factory=dict)
    node_makers: tuple[NodeMaker, ...] = ()

    @cached_property
    def point(self) -> Any:
        """The symbols of one instant: the variables, then their slopes, then the inputs."""
        symbols = [v.symbol for v in self.variables] + [v.slope for v in self.variables]
        return stack(symbols + [i.symbol for i in self.inputs])

    @cached_property
    def position(self) -> dict[str, int]:
        return {v.name: i for i, v in enumerate(self.variables)}

    @cached_property
    def hashes(self) -> dict[int, int]:
        """From the hash of a variable's symbol, or of its slope's, to its place in `point`."""
        symbols = [v.symbol for v in self.variables] + [v.slope for v in self.variables]
        return {each.element_hash(): k for k, each in enumerate(symbols)}

    @cached_property
    def has_choices(self) -> bool:
        """Whether there is anything discrete to choose."""
        return bool(self.exclusives) or any(v.kind == "switch" for v in self.variables)

    def variable(self, name: str) -> Variable:
        return self.variables[self.position[name]]

    def quantity(self, name: str) -> Expr:
        if name not in self.quantities:
            raise ModelError(f"There is no quantity {name!r}. {suggest_quantity(name, self.quantities)}")
        return self.quantities[name]

    def input(self, name: str) -> Input:
        for given in self.inputs:
            if given.name == name:
                return given
        raise DataError(
            f"There is no input {name!r} to replace. {suggest_quantity(name, (i.name for i in self.inputs))} "
            "A limit or price can be replaced only if the grid gives it a value."
        )

    def profiles(self, replaced: Mapping[str, Any] | None = None) -> dict[str, Profile]:
        """Each input's profile, with checked values in place of those that are `replaced`."""
        own = {i.name: i.profile for i in self.inputs}
        return own | {name: self.input(name).accept(value) for name, value in (replaced or {}).items()}

    def made(self, clock: Clock, first: float, last: float) -> dict[str, Profile]:
        """The inputs that follow from the grid's clock, for a span of its seconds."""
        last = last if first < last < math.inf else first + 1.0
        return {i.name: on_clock(i.made(clock, first, last), clock) for i in self.inputs if i.made}

    @cached_property
    def input_position(self) -> dict[str | None, int]:
        return {given.name: k for k, given in enumerate(self.inputs)}

    def column(self, given: str | None) -> int:
        """An input's place in `point`."""
        return 2 * len(self.variables) + self.input_position[given]

    def substituted(self, old: Sequence[Expr], new: Sequence[Expr]) -> Dae:
        """The system with symbols replaced in all its expressions."""
        if not old:
            return self
        found: list[Expr] = []
        self._rewritten(lambda e: found.append(e))
        changed = iter(substitute(found, old, new))
        return self._rewritten(lambda e: next(changed))

    def _rewritten(self, change: Callable[[Expr], Expr]) -> Dae:
        tables = ("quantities", "costs", "charges", "worth", "preferences", "setpoints", "rests", "rules", "spells")
        rewritten: dict[str, Any] = {t: {k: change(e) for k, e in getattr(self, t).items()} for t in tables}
        return replace(
            self,
            equations=tuple(replace(e, residual=change(e.residual)) for e in self.equations),
            limits=tuple(replace(b, expression=change(b.expression), bound=change(b.bound)) for b in self.limits),
            bills=tuple(
                replace(b, amount=change(b.amount), most=b.most if b.most is None else change(b.most))
                for b in self.bills
            ),
            **rewritten,
        )

    def __str__(self) -> str:
        lines = ["variables", *(f"  {v.name} [{v.unit or '1'}]: {v.kind}" for v in self.variables)]
        lines += ["inputs", *(f"  {i.name} [{i.unit or '1'}]: {i.profile!r}" for i in self.inputs)]
        lines += ["equations", *(f"  {e.name}: 0 = {_text(e.residual)}" for e in self.equations)]
        lines += ["limits"] + [
            f"  {b.name}: {_text(b.expression)} {('>=', '=', '<=')[b.sign + 1]} {_text(b.bound)}"
            + ("" if b.when == "always" else f" {b.when} {b.gate}" if b.gate else f" at the {b.when}")
            for b in self.limits
            if b.when != "steps"
        ]
        lines += ["costs", *(f"  {k}: {_text(e)} a second" for k, e in self.costs.items())]
        return "\n".join(lines + [f"  {k}: {_text(e)}" for k, e in self.charges.items()])


def _text(expression: Expr) -> str:
    """An expression written out, without the shared terms (@1=...) that CasADi abbreviates."""
    *shared, text = str(expression).split(", ") if str(expression).startswith("@") else [str(expression)]
    for label, _, term in reversed([s.partition("=") for s in shared]):
        text = text.replace(label, term)
    return text


def suggest_quantity(name: str, known: Iterable[str]) -> str:
    """Like `suggest`, but lists what the component offers when the component's name is right."""
    names = list(known)
    own = [n for n in names if n.rpartition(".")[0] in (str(name).rpartition(".")[0], name)]
    return f"Choose from {', '.join(map(repr, own))}." if own else suggest(name, names)


def initial_values(dae: Dae) -> dict[str, float]:
    """The first values that the components declare as numbers."""
    return {v.name: v.initial for v in dae.variables if isinstance(v.initial, float)}


def made_inputs(dae: Dae, own: Mapping[str, Profile], clock: Clock, first: float, last: float) -> dict[str, Profile]:
    """`Dae.made` for a span on any clock. The grid's clock is that of the profiles `own`."""
    if not any(given.made for given in dae.inputs):
        return {}
    origin = origin_of(clock_of(own, clock.time(first)), own)
    origin = Clock(origin.origin, clock.tz) if origin.kind == clock.kind else clock
    shift = origin.offset(clock)
    return {name: on_clock(p, clock) for name, p in dae.made(origin, first + shift, last + shift).items()}
