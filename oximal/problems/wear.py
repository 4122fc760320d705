"""Ageing as a term of the objective."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from oximal.circuits.components.ageing import BatteryLife, WindingLife, law_for, rating_for
from oximal.errors import ModelError, suggest
from oximal.problems.continuous import Draft
from oximal.problems.objectives import Objective

# The kink of |power| is rounded over this share of the grid's typical power.
_ROUNDING = 0.01


@dataclass(frozen=True)
class Wear(Objective):
    """The share of its life that the battery or generator `name` uses: the `life_used` that `ageing` reports.

    Times the price of a replacement it is money, to add to `Cost()`. A battery ages by the throughput law.
    """

    name: str
    law: BatteryLife | WindingLife | None = None

    def _add_to(self, draft: Draft, weight: float) -> None:
        dae, name = draft.dae, self.name
        if not isinstance(name, str) or name not in dae.roles:
            raise ModelError(f"Wear names {name!r}, which is not a component. {suggest(name, dae.roles)}")
        law, power = law_for(name, dae.roles[name], self.law), dae.quantity(f"{name}.power")
        if isinstance(law, WindingLife):
            limit = next((i.profile.max() for i in dae.inputs if i.name == f"{name}.power_max"), None)
            draft.running += weight * law.rate(power, rating_for(name, law, limit))
            return
        if f"{name}.charge" in dae.quantities and f"{name}.discharge" in dae.quantities:
            flow = dae.quantities[f"{name}.charge"] + dae.quantities[f"{name}.discharge"]
        else:
            corner = _ROUNDING * dae.typical_power
            flow = ca.sqrt(power**2 + corner**2) - corner
        draft.running += weight * law.rate(flow, dae.quantity(f"{name}.capacity"))
