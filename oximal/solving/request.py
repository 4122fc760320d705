"""Task: everything about one solve that may differ from the next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from oximal.circuits.dae.system import Dae
from oximal.collocation.nodes import Steps
from oximal.errors import DataError
from oximal.profiles.clock import Clock, Time, common_clock, is_number
from oximal.profiles.profile import Profile
from oximal.profiles.projection import check_covers
from oximal.records.findings import TOLERANCE
from oximal.solving.backends.ipopt import Settings


@dataclass(frozen=True)
class SolveRequest:
    """A horizon from `first` to `last` on `clock`, with each scenario's inputs on that clock.

    Attributes:
        chances: the scenarios' weights. They act alike until `shared_until`.
        initial: variables' first values, and `since` each switch's seconds in its present position.
        live: whether this is one of a series of replans. Its fast variables then start wherever they settle.
        held: each scenario's averaged inputs as the first mesh holds them, so that more nodes do not change them.
        kinked: whether controls may jump at every node, even where the data is smooth.
    """

    clock: Clock
    first: float
    last: float
    steps: Steps
    scenarios: Sequence[Mapping[str, Profile]]
    initial: Mapping[str, float]
    settings: Settings = Settings()
    tolerance: float = TOLERANCE
    chances: np.ndarray = field(default_factory=lambda: np.ones(1))
    shared_until: float = -np.inf
    since: Mapping[str, float] = field(default_factory=dict)
    live: bool = False
    notes: tuple[str, ...] = ()
    held: Sequence[Mapping[str, Profile]] = ()
    kinked: bool = False

    def check_data(self) -> None:
        for scenario in self.scenarios:
            for name, profile in scenario.items():
                check_covers(name, profile, self.first, self.last)


def initial_values(dae: Dae) -> dict[str, float]:
    """The first values that the components declare as numbers."""
    return {v.name: v.initial for v in dae.variables if isinstance(v.initial, float)}


def clock_of(profiles: Mapping[str, Profile], start: Time, end: Time = None) -> Clock:
    """The profiles' common clock; if all are constants, the one that the start or end implies."""
    # Measured data comes first, so that its zone is the one shown.
    timed = sorted((item for item in profiles.items() if item[1].clock), key=lambda item: item[1].endless)
    clock = common_clock({name: profile.clock for name, profile in timed if profile.clock})
    if clock is None and start is None and not (end is None or is_number(end)):
        raise DataError("All profiles are constants, so the horizon needs a start as well as an end.")
    return clock or Clock.starting(0.0 if start is None else start)


def span_of(profiles: Mapping[str, Profile], clock: Clock, start: Time, end: Time) -> tuple[float, float]:
    """The horizon in the clock's seconds, by default the span that all profiles cover.

    With time stamps, a number counts from the start of that span.
    """
    ended = {name: p.knots for name, p in profiles.items() if not p.endless}
    if end is None and not ended:
        raise DataError("No profile has an end, so the horizon is unknown. Give end=, and start= if it is not zero.")
    origin = max((knots[0] for knots in ended.values()), default=0.0)

    def second(time: Time) -> float:
        return clock.second(time) + (origin if is_number(time) and clock.origin is not None else 0.0)

    first = origin if start is None else second(start)
    last = min(knots[-1] for knots in ended.values()) if end is None else second(end)
    if last <= first and end is None:
        name = min(ended, key=lambda name: ended[name][-1])
        raise DataError(
            f"{name} ends at {clock.show(last)}, but the horizon cannot start before {clock.show(first)}. "
            "Give all profiles a common span, and a start within it."
        )
    if last <= first:
        raise DataError(
            f"The horizon ends at {clock.show(last)}, not after its start at {clock.show(first)}. Correct it."
        )
    return float(first), float(last)
