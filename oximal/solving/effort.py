"""The time that one solve may take, and the work that it has done."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from oximal.solving.settings import Settings

# Solvers stop when this share of the time limit is left, which is for the audit and for making the plan.
_KEPT_BACK = 0.06


class OutOfTime(Exception):
    """The deadline has come. It unwinds to whoever holds the best plan so far."""


class Effort:
    """One deadline for building, solving, auditing and diagnosing. Without a time limit it never comes.

    Attributes:
        deadline: when solvers must stop, on the clock of `time.monotonic`.
        iterations: those of the solves so far, without the search for choices.
        work: HiGHS's, so far. It is counted, not timed, so it repeats; one unit is about a second on a desktop.
        work_before: as much of it as earlier searches did, such as those of a diagnosis.
    """

    def __init__(
        self, settings: Settings, began: float | None = None, show: Callable[[str], None] | None = None
    ) -> None:
        """The time limit counts from `began`, by default now. `show` is told every so often what is going on."""
        self.settings, self._show, self._doing = settings, show, ""
        began, limit = time.monotonic() if began is None else began, settings.time_limit or math.inf
        self.deadline, self._end = began + (1 - _KEPT_BACK) * limit, began + limit
        self.iterations, self.work, self.work_before = 0, 0.0, 0.0

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def watched(self) -> bool:
        """Whether a solver has to report back as it goes."""
        return self.settings.time_limit is not None or self._show is not None

    @contextlib.contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """An earlier deadline for a part of the work, which ends quietly there."""
        deadline, self.deadline = self.deadline, min(self.deadline, time.monotonic() + seconds)
        try:
            yield
        except OutOfTime:
            pass
        finally:
            self.deadline = deadline

    def doing(self, remark: str) -> None:
        """Say what is going on, for whoever watches."""
        self._doing = remark
        self.tick()

    def tick(self) -> None:
        if self._show is not None:
            self._show(self._doing)

    def check(self, needed: float = 0.0) -> None:
        """Raise OutOfTime unless `needed` seconds are left."""
        self.tick()
        if self.left <= needed:
            raise OutOfTime

    def check_end(self) -> None:
        """As `check`, for finishing an answer that is in hand, which may use the time that was kept back."""
        self.tick()
        if time.monotonic() >= self._end:
            raise OutOfTime
