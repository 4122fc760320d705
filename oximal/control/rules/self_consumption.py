"""The self-consumption rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from oximal.circuits.microgrid import Microgrid
from oximal.control.protocol import Observation


@dataclass(frozen=True)
class SelfConsumption:
    """The usual rule. PV gives all that it can. Storage takes the surplus and covers the deficit; the rest goes
    through the grid tie, then to generators or curtailment. Flexible loads run as soon as they may.
    """

    grid: Microgrid

    def control(self, observation: Observation) -> Mapping[str, float]:
        return {}
