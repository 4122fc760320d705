"""The data of a closed loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from oximal.profiles.profile import Profile
from oximal.records.findings import Audit, Finding, beyond_rounding
from oximal.records.record import Details, Record

LOG_COLUMNS = ("time", "reason", "status", "seconds")


@dataclass(frozen=True, eq=False)
class RunDetails(Details):
    """Adds a row for each replan, with its time in seconds on `clock`."""

    log: tuple[Mapping[str, Any], ...]


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord(Record[RunDetails]):
    """A closed loop as it went.

    Besides the components' quantities, each bus has `unserved` and `spilled`: the watts that nothing could
    supply or absorb there, beyond what its loads went without.

    Attributes:
        planned: what the controller expected of its set-points and levels, by name; NaN where it had no plan.
        excursion: the furthest that any limit was passed.
        complete: False if the run was interrupted.
        audit: how well it obeys the plant's equations and limits; None in a file of format version 1.
    """

    planned: Mapping[str, Profile]
    excursion: Finding
    complete: bool
    audit: Audit | None = None

    @property
    def replans(self) -> pd.DataFrame:
        """A row for each replan: `time`, `reason`, `status` ("ok" or why not), wall `seconds`, and any more."""
        columns = list(dict.fromkeys([*LOG_COLUMNS, *(key for row in self._details.log for key in row)]))
        frame = pd.DataFrame(list(self._details.log), columns=columns)
        return frame.assign(time=self._details.clock.index(frame["time"].to_numpy(dtype=float)))

    @property
    def unserved(self) -> float:
        """The energy in joules that loads asked for and did not get, shed on purpose or not."""
        return self.summary().unserved

    def __repr__(self) -> str:
        failed = sum(row["status"] != "ok" for row in self._details.log)
        replans = f"{len(self._details.log)} replans, {failed} failed"
        verdict = "" if self.audit is None or self.audit.passed else ", audit FAILED"
        return f"<Run from {self._details.span}, cost {self.cost:.6g}, {replans}{verdict}>"

    def __str__(self) -> str:
        checks = f"Limit excursion: {beyond_rounding(self.excursion)}" if self.audit is None else str(self.audit)
        return "\n".join([repr(self), str(self.summary()), checks, *self.notes])
