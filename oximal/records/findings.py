"""What an audit reports."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from oximal.profiles.clock import Time
from oximal.units import show

# No limit may be passed by more than this share of its range.
EXCURSION = 1e-6
# The default for imbalance and drift, as a share of their scales.
TOLERANCE = 1e-2


class _Deferred:
    """A field that may be given as a `partial`, to be called when it is read. Few ask for a replan's time stamps."""

    def __get__(self, finding: Finding | None, _: type | None = None) -> Time:
        time = None if finding is None else vars(finding)["time"]
        return time() if isinstance(time, partial) else time

    def __set__(self, finding: Finding, time: Time) -> None:
        vars(finding)["time"] = time


@dataclass(frozen=True)
class Finding:
    """The worst case of one kind: its `value` in `unit`, its `share` of the scale, and `where` and when it is."""

    value: float = 0.0
    unit: str = ""
    share: float = 0.0
    where: str = ""
    time: Time = _Deferred()

    def __str__(self) -> str:
        if not self.value:
            return "none"
        when = f"{self.time:.10g} s" if isinstance(self.time, float) else self.time
        return f"{show(self.value, self.unit)} ({self.share:.1e} of scale) in {self.where} at {when}"


def beyond_rounding(excursion: Finding) -> Finding:
    """An excursion to show: none if it is within what a solver's rounding leaves."""
    return Finding() if excursion.share <= EXCURSION else excursion


@dataclass(frozen=True)
class Audit:
    """A plan or a run checked against the circuit's equations, by other means than those that made it.

    Attributes:
        imbalance: the worst residual of a bus's power balance, or of another equation that holds at each instant.
        excursion: the furthest that a limit is passed.
        drift: the furthest that a replayed state strays from the planned one.
        data_drift: at most how far the original data, where the mesh holds an average, would move stored energy.
        tolerance: the share of their scales that imbalance and drift must stay under.
    """

    imbalance: Finding
    excursion: Finding
    drift: Finding
    data_drift: Finding
    tolerance: float

    @property
    def lawful(self) -> bool:
        """Whether the equations are obeyed, whatever the limits."""
        return self.imbalance.share <= self.tolerance and self.drift.share <= self.tolerance

    @property
    def passed(self) -> bool:
        return self.lawful and self.excursion.share <= EXCURSION

    def __str__(self) -> str:
        lines = [f"Audit {'passed' if self.passed else 'FAILED'}", f"  imbalance: {self.imbalance}"]
        lines += [f"  limit excursion: {beyond_rounding(self.excursion)}", f"  state drift: {self.drift}"]
        return "\n".join(
            lines + ([f"  drift under the original data: {self.data_drift}"] if self.data_drift.value else [])
        )
