"""SolveRequest: everything about one solve that may differ from the next."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oximal.errors import DataError
from oximal.profiles.clock import Clock, Duration, duration
from oximal.profiles.profile import Profile
from oximal.profiles.spans import check_covers

Steps = tuple[tuple[float, float], ...]  # (seconds from the start up to which it applies, step)


def read_steps(step: Duration | Mapping[Duration, Duration] | None) -> Steps:
    """One step, or a step for each lead time as in {"1h": "5min", "24h": "1h"}. The last one goes on for ever."""
    if step is None:
        return ()
    if not isinstance(step, Mapping):
        return ((np.inf, duration(step, "step")),)
    zones = sorted((duration(until, "A lead time in step"), duration(size, "step")) for until, size in step.items())
    if not zones:
        raise DataError("step is empty. Give a duration, or one for each lead time: {'1h': '5min', '24h': '1h'}.")
    return (*zones[:-1], (np.inf, zones[-1][1]))


@dataclass(frozen=True)
class SolveRequest:
    """A horizon from `first` to `last` on `clock`, with each scenario's inputs on that clock.

    Attributes:
        chances: the scenarios' weights. They act alike until `shared_until`.
        initial: variables' first values, and `since` each switch's seconds in its present position.
        live: whether this is one of a series of replans. Its fast variables then start wherever they settle.
        averaged: each scenario's averaged inputs as the first mesh holds them, so that more nodes do not change them.
        previous: an earlier plan's trajectories on this clock, by name, whose discrete choices are tried first.
        elements: how many the first mesh should have if it can, because an earlier request's had as many.
        guess: trajectories of variables to start from, by name. If `guess_is_plan`, they are near the optimum.
        tail: with a free end, the time from which the elements stretch.
    """

    clock: Clock
    first: float
    last: float
    steps: Steps
    scenarios: Sequence[Mapping[str, Profile]]
    initial: Mapping[str, float]
    tolerance: float
    chances: np.ndarray = field(default_factory=lambda: np.ones(1))
    shared_until: float = -np.inf
    since: Mapping[str, float] = field(default_factory=dict)
    live: bool = False
    notes: tuple[str, ...] = ()
    averaged: Sequence[Mapping[str, Profile]] = ()
    previous: Mapping[str, Profile] = field(default_factory=dict)
    elements: int = 0
    guess: Mapping[str, Profile] = field(default_factory=dict)
    guess_is_plan: bool = False
    tail: float = np.inf

    def check_data(self) -> None:
        for scenario in self.scenarios:
            for name, profile in scenario.items():
                check_covers(name, profile, self.first, self.last)

    @property
    def span(self) -> float:
        return self.last - self.first


def starting_after(request: SolveRequest, names: Collection[str]) -> SolveRequest:
    """The request without the first values of these fast variables. Outside a series of replans, a note says so."""
    if not names:
        return request
    note = f"The first value of {', '.join(sorted(names))} lasts far less than a step; the plan starts after it."
    initial = {name: value for name, value in request.initial.items() if name not in names}
    return replace(request, initial=initial, notes=request.notes if request.live else (*request.notes, note))
