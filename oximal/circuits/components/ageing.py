"""Ageing laws of cells and windings. Their rates take NumPy arrays and CasADi expressions alike."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.arguments import number
from oximal.errors import ModelError

_GAS_CONSTANT = 8.314  # J/(mol K)
_ROOM = 298.15  # K


@dataclass(frozen=True, kw_only=True)
class BatteryLife:
    """Two laws for the share of its capacity that a new LiFePO4 battery loses. Calendar ageing is not in them.

    By throughput, at the C-rate c = |power| · 1 h / capacity:

        loss = factor · exp((rate_energy · c − activation_energy) / (R T)) · Ah^exponent

    Ah is what one cell of `cell_capacity` (Ah) passes each way. Where c varies, loss^(1/exponent) is what adds up.

    By rainflow cycles, each with a count n (1 or ½), a depth and a mean charge, and growth of the SEI layer:

        N = Σ n · depth^depth_exponent · (1 + charge_stress · (mean − ½)²)
        fade = cycle_fade · exp(activation_energy / R · (1 / 298.15 K − 1 / T)) · √N

    T is `temperature` in kelvin, and the energies are in J/mol. Life ends at a loss of `end_of_life`.
    docs/ships.md gives the source of each constant, or marks it as assumed.
    """

    temperature: float = _ROOM
    activation_energy: float = 31_700.0
    factor: float = 216.81
    rate_energy: float = 370.3
    exponent: float = 0.55
    cell_capacity: float = 2.2
    depth_exponent: float = 1.2
    charge_stress: float = 2.0
    cycle_fade: float = 0.0046
    end_of_life: float = 0.2

    def __post_init__(self) -> None:
        if number("BatteryLife.temperature", self.temperature) < 200:
            raise ModelError(f"BatteryLife.temperature is {self.temperature:g} K. If that is in °C, add 273.15.")
        for name in ("factor", "exponent", "cell_capacity", "depth_exponent"):
            number(f"BatteryLife.{name}", getattr(self, name), above=0)
        for name in ("activation_energy", "rate_energy", "charge_stress", "cycle_fade"):
            number(f"BatteryLife.{name}", getattr(self, name), least=0)
        number("BatteryLife.end_of_life", self.end_of_life, above=0, most=1)

    def rate(self, flow: Any, capacity: Any) -> Any:
        """The share of its life that a battery of `capacity` joules uses a second, at `flow` = |power| in watts."""
        energy = self.rate_energy * 3600 * flow / capacity - self.activation_energy
        level = np.log(self.factor / self.end_of_life) + energy / (_GAS_CONSTANT * self.temperature)
        return _exp(level / self.exponent) * self.cell_capacity * flow / (2 * capacity)

    def loss(self, life_used: Any) -> Any:
        """The share of capacity lost by throughput, once this share of the life is used."""
        return self.end_of_life * life_used**self.exponent

    def weight(self, depth: Any, mean: Any) -> Any:
        """How many full cycles about half charge one cycle of this depth and mean charge is worth."""
        return depth**self.depth_exponent * (1 + self.charge_stress * (mean - 0.5) ** 2)

    def fade(self, cycles: float) -> float:
        """The share of capacity lost to the SEI layer after so many equivalent cycles."""
        warmth = np.exp(self.activation_energy / _GAS_CONSTANT * (1 / _ROOM - 1 / self.temperature))
        return float(self.cycle_fade * warmth * np.sqrt(cycles))


@dataclass(frozen=True, kw_only=True)
class WindingLife:
    """Thermal ageing of a generator's insulation, whose hot spot is `rise` · (power / rating)² above ambient:

        share of life used a second = 2^(rise · ((power / rating)² − 1) / halving) / life

    `life` is in seconds at the rating; `rise` and `halving` are in kelvin. The winding is taken to be at its steady
    temperature, which overstates the harm of a short peak. `rating` (W) is by default the greatest `power_max`.
    """

    life: float = 20_000 * 3600.0
    rise: float = 115.0
    halving: float = 10.0
    rating: float | None = None

    def __post_init__(self) -> None:
        for name in ("life", "rise", "halving", *(() if self.rating is None else ("rating",))):
            number(f"WindingLife.{name}", getattr(self, name), above=0)

    def rate(self, power: Any, rating: float) -> Any:
        """The share of its life that the winding uses a second."""
        return _exp(np.log(2) * self.rise * ((power / rating) ** 2 - 1) / self.halving) / self.life


def law_for(name: str, role: str, law: BatteryLife | WindingLife | None) -> BatteryLife | WindingLife:
    """The given law if it suits a component of this role, or the default one."""
    laws: dict[str, type[BatteryLife | WindingLife]] = {"storage": BatteryLife, "source": WindingLife}
    if role not in laws:
        raise ModelError(f"{name} is a {role}, which has no ageing law. Name a battery or a generator.")
    if law is not None and not isinstance(law, laws[role]):
        raise ModelError(f"{name} is a {role}, but its law is {law!r}. Give ox.{laws[role].__name__}(...).")
    return law or laws[role]()


def rating_for(name: str, law: WindingLife, power_max: float | None) -> float:
    """The power at which a winding lasts its `life`."""
    if not (rating := law.rating or power_max):
        raise ModelError(f"{name} has no fixed power_max to age against. Give ox.WindingLife(rating=...).")
    return rating


def _exp(x: Any) -> Any:
    return ca.exp(x) if isinstance(x, ca.SX) else np.exp(x)
