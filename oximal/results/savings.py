"""The table that `savings` returns."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Literal

import pandas as pd

from oximal.records.savings import UNITS, Study, month_rows, variant_rows
from oximal.records.wording import aligned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Savings(pd.DataFrame):
    """A DataFrame with a row for each variant, in SI. Tables that are made from it are plain DataFrames."""

    _metadata = ["_study"]
    _study: Study

    @property
    def by_month(self) -> pd.DataFrame:
        """`cost`, `bill`, `saving` and `self_sufficiency` for each `month` and `variant`, which is a row's number."""
        return self._study.by_month.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before relying on the figures."""
        return self._study.notes

    def text(self) -> str:
        """The table in everyday units, with the months and the notes."""
        tables = [
            "\n".join(aligned(rows)) for rows in (variant_rows(self, self._study), month_rows(self._study)) if rows
        ]
        return "\n\n".join([self._study.span, *tables, "\n".join(self.notes)])

    def chart(self) -> Figure:
        """Each variant's saving, in all and by month."""
        from oximal.report.savings import plot_savings

        return plot_savings(self, self._study)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the table, the charts and the notes. It needs no network."""
        from oximal.report.savings import write_savings

        write_savings(self, self._study, path)

    def write_csv(self, path: str | os.PathLike[str], *, units: Literal["si", "everyday"] = "si") -> None:
        """Write the table with units in its header, and the saving of each month in a column of its own."""
        from oximal.archive.tables import write_table

        months = self._study.by_month.pivot(index="variant", columns="month", values="saving")
        table = self.join(months.add_prefix("saving in ")) if months.shape[1] > 1 else self
        write_table(table, {**self._study.units, **UNITS}, path, units)


def savings_of(table: pd.DataFrame, study: Study) -> Savings:
    made = Savings(table)
    made._study = study
    return made
