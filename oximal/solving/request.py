"""Task: everything about one solve that may differ from the next."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from oximal.collocation.nodes import Steps
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.profiles.spans import check_covers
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
