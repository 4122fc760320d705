"""Plan and Run, as users get them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from oximal.profiles.clock import Duration
from oximal.records.plan import PlanDetails, PlanRecord
from oximal.records.record import D, Record
from oximal.records.run import RunDetails, RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record[D]):
    """A record that can plot, report and save itself. The libraries for that are loaded on first use."""

    def schedule(self) -> pd.DataFrame:
        """When each device does what, and why: `start`, `end`, `device`, `action`, `power` and `reason`.

        Like intervals are merged, across short pauses too. `power` is the mean in watts, with the sign of the
        device's own `power`. Prices in the reasons are for a kWh. Grid ties, which take up the rest, are left out.
        """
        from oximal.records.schedule.actions import schedule

        return schedule(self)

    def plot(self, *names: str) -> Figure:
        """Power flows, charge, prices and duty cycles on one time axis; or the named quantities, a panel a unit."""
        from oximal.report.plots import plot_result

        return plot_result(self, names)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the figures, the circuit and the checks. It needs no network."""
        from oximal.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from oximal.report.notebook import result_html

        return result_html(self)

    def to_csv(
        self, path: str | os.PathLike[str], step: Duration = None, *, units: Literal["si", "everyday"] = "si"
    ) -> None:
        """Write the table of `to_frame`, with units in the header. Everyday units are kW, kWh, % and prices a kWh."""
        from oximal.archive.tables import write_csv

        write_csv(self, path, step, units)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `read_result` reads back exactly."""
        from oximal.archive.records import save_record

        save_record(self, path)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanRecord, Result[PlanDetails]):
    """What to do over a horizon. `plan["name.quantity"]` is a trajectory: call it with times.

    It has an `objective`, `cost`, `audit`, `gap` and `notes`; `PlanRecord` describes them.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunRecord, Result[RunDetails]):
    """A closed loop as it went. `run["name.quantity"]` is a trajectory: call it with times.

    It has a `cost`, an `audit`, an `excursion`, its `replans` and what was `planned`; `RunRecord` describes them.
    """
