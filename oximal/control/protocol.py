"""What passes between a controller and a plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from oximal.circuits.microgrid import Microgrid
from oximal.profiles.clock import Time
from oximal.profiles.profile import Profile


@dataclass(frozen=True)
class Observation:
    """All that a controller knows at one instant.

    Attributes:
        time: the present, as a time stamp or in seconds like the grid's profiles.
        elapsed: seconds since the run began.
        step: seconds until the controller is next asked, at the latest.
        due: whether one of the run's periods (`every`) begins now.
        measured: every quantity as it was just now, and every input at its present value.
        history: the actual inputs before the run began, where they reach back that far.
    """

    time: Time
    elapsed: float
    step: float
    due: bool
    measured: Mapping[str, float]
    history: Mapping[str, Profile] = field(default_factory=dict)


@dataclass(frozen=True)
class Command:
    """Set-points by name, with more than a plain mapping can say.

    Attributes:
        setpoints: each a number, or a pair that is followed in a straight line until the controller is next asked.
        hold: ask again within this many seconds.
        expected: the values, or pairs of them, that the controller expects quantities to take; see `Run.planned`.
        log: a row for `Run.replans`, with at least `reason`, `status` and `seconds`.
    """

    setpoints: Mapping[str, float | tuple[float, float]]
    hold: float | None = None
    expected: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    log: Mapping[str, Any] | None = None


@runtime_checkable
class Controller(Protocol):
    """Anything with a `grid` and a `control` method. If it has `reset()`, a simulation calls that first."""

    @property
    def grid(self) -> Microgrid: ...

    def control(self, observation: Observation) -> Command | Mapping[str, float] | None:
        """The set-points for now; None keeps the last ones. Devices without one follow the self-consumption rule."""
