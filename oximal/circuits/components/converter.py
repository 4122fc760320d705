"""A converter between two buses, described by its efficiency."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.values import Curve
from oximal.errors import ModelError
from oximal.profiles.profile import ProfileLike, as_profile


@dataclass(frozen=True, eq=False)
class Converter(Component):
    """Moves power either way between two buses, such as a hybrid inverter between its DC side and the house:

        power = forward − reverse,    drawn from the source = forward / η − η · reverse + loss(forward + reverse)

    `power` (W) is what flows into the `sink`. It never goes both ways at once.

    Args:
        power_max, reverse_max: the most into and out of the sink (W). The second is by default the first.
        loss: a `Curve` from the power's size to more watts lost. Its constant applies when idle too.

    Gives `power`, and `loss` (W in all).
    """

    source: str
    sink: str
    _: KW_ONLY
    efficiency: float = 1.0
    power_max: ProfileLike | None = None
    reverse_max: ProfileLike | None = None
    loss: Curve | None = None
    role = "branch"

    def declare(self, m: Model) -> None:
        if self.source == self.sink:
            raise ModelError(f"{self.name} runs from {self.sink!r} to itself. Give it two different ends.")
        efficiency, curve = number(f"{self.name}.efficiency", self.efficiency, above=0, most=1), self._curve()
        most = m.rating("power_max", self.power_max)
        back = most if self.reverse_max is None else m.rating("reverse_max", self.reverse_max)
        details = {"unit": "W", "scale": m.typical(self.power_max, weak=True), "holds": 3}
        if efficiency < 1 or any(curve.coefficients[1:]):
            forward, reverse = (m.control(name, min=0, **details) for name in ("forward", "reverse"))
            m.exclusive(forward, reverse)
            m.prefer("rest", 0.5 * (forward + reverse) / m.typical_power)
            power = m.output("power", forward - reverse, "W")
            lost = (1 / efficiency - 1) * forward + (1 - efficiency) * reverse + curve(forward + reverse)
        else:
            power = m.control("power", **details)
            forward, reverse, lost = power, -power, curve(0.0)
        m.limit("power_max", forward, max=most, unit="W")
        m.limit("reverse_max", reverse, max=back, unit="W")
        m.setpoint("power")
        m.inject(self.source, -power - m.output("loss", lost, "W"))
        m.inject(self.sink, power)

    def _curve(self) -> Curve:
        if not isinstance(self.loss, Curve | None):
            raise ModelError(f"{self.name}.loss is {self.loss!r}. Give a Curve, such as ox.Curve(20, 0.01) in watts.")
        curve = self.loss or Curve(0.0)
        most = as_profile(self.power_max, f"{self.name}.power_max").max() if given(self.power_max) else 0.0
        if curve(np.linspace(0, most, 50)).min() < 0:
            raise ModelError(
                f"{self.name}.loss is negative within its range, so it would make power. Correct the Curve."
            )
        return curve
