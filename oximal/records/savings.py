"""What a table of savings holds besides its rows, and that table in words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oximal.records.wording import money

UNITS = {"self_sufficiency": "fraction", "imported": "J", "exported": "J", "unserved": "J"}


@dataclass(frozen=True, eq=False)
class Study:
    """The facts around a table of savings.

    Attributes:
        labels: a name for each row, from the values that it varies.
        units: the SI unit of each varied value, where it is known.
        by_month: a row for each variant and month.
        span: the time that was studied, in words.
        facts: the ratings and data files of the site, each with its name.
    """

    labels: tuple[str, ...]
    units: Mapping[str, str]
    by_month: pd.DataFrame
    span: str
    currency: str
    notes: tuple[str, ...]
    facts: tuple[tuple[str, str], ...]


def variant_rows(table: pd.DataFrame, study: Study) -> list[list[str]]:
    """A header, and the cells of each variant. A bill in the owner's favour reads as a gain."""
    size = np.nanmax(np.abs(table[["bill", "cost"]].to_numpy(float)), initial=0)
    sign = f" ({study.currency})" if study.currency else ""

    def amount(value: float) -> str:
        return money(value, size)

    columns = {f"Bill{sign}": ("bill", lambda x: amount(x) if x >= 0 else f"gain {amount(-x)}")}
    if table["wear"].abs().max() > 0:
        columns |= {"Off the bill": ("bill_saving", amount), "Wear": ("wear", amount)}
    columns |= {"Saving": ("saving", amount), "Self-sufficiency": ("self_sufficiency", "{:.0%}".format)}
    columns |= {"Cycles": ("cycles", lambda x: f"{x:.{int(x < 20)}f}")}
    if "payback_years" in table:
        columns |= {"Purchase": ("purchase", "{:,.0f}".format)}
        columns |= {"Pays back in": ("payback_years", lambda x: f"{x:.1f} years" if x < np.inf else "never")}
    rows = [[", ".join(study.units), *columns]]
    for label, (_, row) in zip(study.labels, table.iterrows(), strict=True):
        rows.append([label, *("-" if pd.isna(row[name]) else write(row[name]) for name, write in columns.values())])
    return rows


def monthly_savings(study: Study) -> pd.DataFrame:
    """A row for each month, and a column for each variant but the first, by its position."""
    return study.by_month.pivot(index="month", columns="variant", values="saving").drop(columns=0, errors="ignore")


def month_rows(study: Study) -> list[list[str]]:
    """A header and the savings of each month; nothing if there is just one."""
    savings = monthly_savings(study)
    if len(savings) < 2 or savings.empty:
        return []
    size = savings.abs().max().max()
    rows = ([str(month), *(money(value, size) for value in row)] for month, row in savings.iterrows())
    return [["Saving in", *(study.labels[k] for k in savings)], *rows]
