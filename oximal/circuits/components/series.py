"""The series component: a line, with an optional converter and source."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.declaring import Bus, port
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.errors import ModelError, OximalWarning, suggest
from oximal.profiles.profile import ProfileLike, as_profile


@dataclass(frozen=True, eq=False)
class Series(Component):
    """A branch from `source`, a bus or a source voltage (V), to the bus `sink`. Young et al., eqs. 1-3 and 7:

        [λ] v_source + u = L i′ + R i + [λ] v_sink,    0 ≤ λ ≤ 1

    The duty λ is on the sink side of a "boost" `converter` and on the source side of a "buck"; with None there is
    none, and "auto" goes by the voltages. u is the voltage of any storage on the branch. R is in Ω and L in H.
    The current i (A) is positive from source to sink; its first value is free unless `initial_current` is given.

    Gives `current`, `duty`, `loss` (R i², W) and `power` (W drawn from the source); from a source voltage with
    a `current_max` and no buck converter, also the power `available`.
    """

    source: str | ProfileLike
    sink: str
    resistance: float = 0.0
    inductance: float = 0.0
    converter: str | None = "auto"
    initial_current: float | None = None
    current_min: ProfileLike | None = None
    current_max: ProfileLike | None = None
    role = "branch"

    def declare(self, m: Model) -> None:
        R = number(f"{self.name}.resistance", self.resistance, least=0)
        L = number(f"{self.name}.inductance", self.inductance, least=0)
        if isinstance(self.source, str) and self.source == self.sink:
            raise ModelError(f"{self.name} runs from {self.sink!r} to itself. Give it two different ends.")
        if self.initial_current is not None and not L:
            raise ModelError(f"{self.name} has no inductance to hold its initial_current. Give both, or neither.")
        source, sink = self._source(m), m.bus(self.sink)
        converter = self._converter(source, sink, R, L)
        # Between held buses an ideal wire carries whatever is asked of it.
        wire = converter is None and not (R or L or source.free or sink.free)
        i = self._current(m, source, R, L, chosen=converter is not None or wire)
        drop = R * i + (L * m.slope(i) if L else 0.0) - port(m, "emf")

        # The converter's duty follows from the current, so it is an output and not an unknown.
        sent = sink.voltage + drop if converter == "buck" else source.voltage
        received = source.voltage - drop if converter == "boost" else sink.voltage
        if converter is not None:
            switched, full = (sent, source.voltage) if converter == "buck" else (received, sink.voltage)
            m.limit("duty_min", switched, min=0, unit="V", physical=True, remote=True)
            m.limit("duty_max", switched, max=full, unit="V", physical=True, remote=True)
            m.output("duty", switched / full)
        else:
            m.output("duty", 1.0)
            m.equation(i, sent - received, drop, "V")
        if isinstance(self.source, str):
            m.inject(self.source, -sent * i)
        m.inject(self.sink, received * i)
        m.output("power", sent * i, "W")
        if not isinstance(self.source, str) and given(self.current_max) and converter != "buck":
            m.output("available", sent * m.quantity(f"{self.name}.current_max"), "W")
        m.output("loss", R * i * i, "W")
        # It outweighs a source's preference for giving all it has, so that a surplus is curtailed and not burnt here.
        m.prefer("no waste", 2 * R * i * i / m.typical_power)

    def _source(self, m: Model) -> Bus:
        if isinstance(self.source, str):
            return m.bus(self.source)
        profile = as_profile(self.source, f"{self.name}.source")
        nominal = number(f"{self.name}.source", profile.max(), above=0)
        if profile.clock is None:
            return Bus(nominal, nominal, free=False)
        return Bus(m.input("source", profile, "V", "limit", least=0), nominal, free=True)

    def _current(self, m: Model, source: Bus, R: float, L: float, chosen: bool) -> Expr:
        limits = {n: getattr(self, n) for n in ("current_min", "current_max") if given(getattr(self, n))}
        for name, value in limits.items():
            profile, first = as_profile(value, f"{self.name}.{name}"), self.initial_current
            m.typical(profile * source.nominal, weak=isinstance(self.source, str))
            if isinstance(first, int | float) and (
                first < profile.min() if name == "current_min" else first > profile.max()
            ):
                raise ModelError(f"{self.name}.initial_current is {first:g} A, beyond {name}. Change one of them.")
        common = {"unit": "A", "scale": m.typical_power / source.nominal}
        if chosen:
            slew = 10 * L * m.typical_power / source.nominal**2
            inertia = {"continuous": True, "initial": self.initial_current, "settles": slew} if L else {}
            i = m.control("current", **common, **inertia)
        elif L:
            i = m.state("current", initial=self.initial_current, settles=L / R if R else None, **common)
        else:
            i = m.algebraic("current", **common)
        bounds = {name: m.input(name, value, "A", "limit") for name, value in limits.items()}
        for name, bound in bounds.items():
            m.limit(name, i, unit="A", **{name[-3:]: bound})
        if chosen:  # left alone, a source gives all that it can
            m.setpoint("current", rest=None if isinstance(self.source, str) else bounds.get("current_max"))
        return i

    def _converter(self, source: Bus, sink: Bus, R: float, L: float) -> str | None:
        if self.converter not in ("auto", "boost", "buck", None):
            hint = suggest(self.converter, ["auto", "boost", "buck"])
            raise ModelError(f"{self.name}.converter is {self.converter!r}. {hint} For no converter, give None.")
        held = not (source.free or sink.free)
        level = held and source.nominal == sink.nominal
        if self.converter == "auto":
            if level or not held:
                why = f"both its ends are at {sink.nominal:g} V" if level else "the voltage at one end is free"
                raise ModelError(f"{self.name} needs converter='boost', 'buck' or None, because {why}.")
            return "boost" if source.nominal < sink.nominal else "buck"
        if level and R:
            effect = {None: "nothing", "boost": "only from source to sink", "buck": "only from sink to source"}
            warnings.warn(
                f"Both ends of {self.name} are held at {sink.nominal:g} V, so without storage on it, it conducts "
                f"{effect[self.converter]}. Give one end another voltage or a band.",
                OximalWarning,
                stacklevel=5,
            )
        return self.converter
