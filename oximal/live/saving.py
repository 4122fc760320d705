"""What the site has saved against the self-consumption rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.plant.simulation import simulate
from oximal.control.protocol import Observation
from oximal.control.rules.self_consumption import SelfConsumption
from oximal.live.settings import stores
from oximal.live.store import SLOT
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile

Means = Mapping[tuple[str, str], Mapping[int, float]]


@dataclass(frozen=True)
class _Replay:
    """Devices do what they did."""

    grid: Microgrid
    setpoints: Mapping[str, Mapping[int, float]]

    def control(self, observation: Observation) -> dict[str, float]:
        slot = int(observation.time.timestamp() + 1e-3) // SLOT * SLOT
        return {name: means[slot] for name, means in self.setpoints.items() if slot in means}


def saving_against_the_rule(
    grid: Microgrid, clock: Clock, means: Means, until: float
) -> tuple[float, float, float] | None:
    """The start, the end and the saving of the last unbroken stretch of slots before `until`; None if there is none.

    The site's model runs twice on the measured means: under the rule, and with each device doing what it did, or was
    told to where that is not measured. A difference in stored energy counts at the mean of buying and selling prices.
    """
    dae = dae_of(grid)
    charges = {name: means.get(("measured", f"{name}.soc"), {}) for name in stores(dae)}
    recorded = {name for kind, name in means if kind in ("assumed", "measured")} & dae.profiles().keys()
    inputs = {name: {**means.get(("assumed", name), {}), **means.get(("measured", name), {})} for name in recorded}
    slots = sorted(
        slot
        for slot in set.intersection(*map(set, [*charges.values(), *inputs.values()] or [{}]))
        if slot + SLOT <= until
    )
    slots = slots[max((k + 1 for k, gap in enumerate(np.diff(slots)) if gap > SLOT), default=0) :]
    if not slots:
        return None
    for name, charge in charges.items():
        limits = (dae.profiles().get(f"{name}.soc_{side}") for side in ("min", "max"))
        low, high = (end if limit is None else limit.values[0, 0] for limit, end in zip(limits, (0, 1), strict=True))
        grid = grid.replace(name, soc=float(np.clip(charge[slots[0]], low, high)))
    knots = np.array([*slots, slots[-1] + SLOT], float)
    actual = {name: Profile(knots, np.array([[own[slot]] for slot in slots]), clock) for name, own in inputs.items()}
    steered = (name for name in dae.setpoints if dae.roles[name.rpartition(".")[0]] != "tie" and dae.units[name] == "W")
    done = {name: {**means.get(("commanded", name), {}), **means.get(("measured", name), {})} for name in steered}
    span = {"start": clock.time(knots[0]), "end": clock.time(knots[-1]), "every": SLOT}
    rule, own = (
        simulate(each, actual=actual, progress=False, **span) for each in (SelfConsumption(grid), _Replay(grid, done))
    )
    prices = [own[name].integral() / (knots[-1] - knots[0]) for name in own if name.endswith((".buy", ".sell"))]
    stored = sum(own[f"{name}.energy"](own.end) - rule[f"{name}.energy"](own.end) for name in charges)
    return knots[0], knots[-1], rule.cost - own.cost + stored * float(np.mean(prices or [0.0]))
