"""A result as CSV."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.files import write_atomically
from oximal.profiles.clock import Duration
from oximal.records.record import Record
from oximal.units import EVERYDAY

# Where a spreadsheet could begin a formula. Some split cells at semicolons or tabs, whatever the quoting.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")


def write_csv(result: Record, path: str | os.PathLike[str], step: Duration = None, units: str = "si") -> None:
    """Write `result.to_frame(step)`, atomically, with each unit in the header. SI values have full precision."""
    frame = result.to_frame(step)
    if isinstance(frame.index, pd.DatetimeIndex):
        # One spelling for the whole column, or readers take it for text.
        detail = "microseconds" if frame.index.microsecond.any() else "seconds"
        frame.index = pd.Index([stamp.isoformat(" ", detail) for stamp in frame.index], name="time")
    else:
        frame.index.name = "time [s]"
    write_table(frame.reset_index(), {name: result.units[name] or "1" for name in frame}, path, units)


def check_units(units: object) -> None:
    if units not in ("si", "everyday"):
        raise DataError(f"units is {units!r}. Give 'si' or 'everyday'.")


def write_table(table: pd.DataFrame, si: Mapping[str, str], path: str | os.PathLike[str], units: str) -> None:
    """Write a table whose columns have these SI units. Its text cannot be taken for a formula."""
    check_units(units)
    columns = {}
    for name, values in table.items():
        divisor, unit = (
            EVERYDAY.get(si[name], (1.0, si[name])) if units == "everyday" and name in si else (1.0, si.get(name))
        )
        if pd.api.types.is_float_dtype(values):
            values = _rounded(values / divisor) if units == "everyday" else values
            values = values + 0.0  # which turns -0.0 into 0.0
        elif not pd.api.types.is_numeric_dtype(values):
            values = values.map(lambda text: _FORMULA.sub("'", str(text)), na_action="ignore")
        columns[_FORMULA.sub("'", f"{name} [{unit}]" if unit else name)] = values
    text = pd.DataFrame(columns).to_csv(index=False, lineterminator="\r\n")
    # Excel needs the byte order mark to see UTF-8; other readers are better off without it.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace"))


def _rounded(values: pd.Series) -> pd.Series:
    """To six digits of the largest, below which there is only a solver's rounding."""
    size = np.nanmax(np.abs(values[np.isfinite(values)].to_numpy()), initial=1e-3)
    return values.round(max(5 - math.floor(math.log10(size)), 3))
