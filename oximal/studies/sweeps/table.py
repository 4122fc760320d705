"""From what the function returned to the sweep's table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Outcome(NamedTuple):
    """A case's results by column, or why there are none."""

    results: dict[str, Any]
    error: str | None = None


def as_columns(returned: Any) -> dict[str, Any]:
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        returned = returned._asdict()
    by_name = isinstance(returned, dict) or (isinstance(returned, pd.Series) and returned.index.is_unique)
    if by_name and all(isinstance(name, str) for name, _ in returned.items()):
        return {name: _plain(value) for name, value in returned.items()}
    return {"value": _plain(returned)}


def _plain(value: Any) -> Any:
    """Python's and pandas' scalars for NumPy's, so that a column's type does not depend on the cache."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def tabulate(parameters: Sequence[Mapping[str, Any]], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    columns = _columns(parameters)
    results = _columns([outcome.results for outcome in outcomes])
    for name, column in results.items():
        title = name
        while title in columns or title == "error" or (title != name and title in results):
            title += "_result"
        columns[title] = column
    columns["error"] = pd.Series([outcome.error for outcome in outcomes], dtype=object)
    return pd.DataFrame(columns)


def _columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, pd.Series]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _column([row.get(name) for row in rows]) for name in names}


def _column(values: list[Any]) -> pd.Series:
    if all(map(pd.api.types.is_scalar, values)):
        return pd.Series(values)
    cells = np.empty(len(values), dtype=object)
    for row, value in enumerate(values):  # one by one, or NumPy would unpack whatever has a length
        cells[row] = value
    return pd.Series(cells, dtype=object)
