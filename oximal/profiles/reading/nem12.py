"""Australia's NEM12 meter files as grids."""

from __future__ import annotations

import datetime
import re

from oximal.errors import DataError
from oximal.profiles.reading.cells import Grid

# The format keeps the market's time, UTC+10, in every state and season.
_MARKET_TIME = "UTC+10:00"


def is_nem12(grid: Grid) -> bool:
    head = [grid.row(i)[:2] for i in range(min(len(grid), 20))]
    return any(row[0] == "200" for row in head) and any(re.fullmatch(r"300 \d{8}", " ".join(row)) for row in head)


def nem12_grids(grid: Grid) -> dict[str, Grid]:
    """A grid for each channel. A 200 record starts one, a 300 record is a day, and a 400 record gives its quality."""
    channels: dict[tuple[str, str], list[tuple[int, list[str]]]] = {}
    rows: list[tuple[int, list[str]]] = []
    count, unit, name = 0, "", grid.name
    for index, line in enumerate(grid.numbers.tolist()):
        record = grid.row(index)
        try:
            if record[:1] == ["200"]:
                rows, count, unit = channels.setdefault((record[1], record[4]), []), 1440 // int(record[8]), record[7]
            elif record[:1] == ["300"]:
                rows += [(line, row) for row in _day(record, count, unit)]
            elif record[:1] == ["400"] and record[3].startswith("N"):  # null data, written as zeros
                for _, row in rows[-count:][int(record[1]) - 1 : int(record[2])]:
                    row[2] = ""
        except (ValueError, IndexError, ZeroDivisionError):
            raise DataError(f"{name}, line {line}: not a whole NEM12 record. Download the file again.") from None
    meters = {meter for meter, _ in channels}
    grids = {}
    for (meter, channel), rows in channels.items():
        key, header = (
            f"{meter} {channel}" if len(meters) > 1 else channel,
            [f"from {_MARKET_TIME}", f"to {_MARKET_TIME}"],
        )
        grids[key] = Grid.from_rows(
            [[*header, channel, "unit"], *(row for _, row in rows)], name, "line", grid.separator
        )
        grids[key].numbers[:] = [0, *(line for line, _ in rows)]
    return grids


def _day(record: list[str], count: int, unit: str) -> list[list[str]]:
    values, quality = record[2 : 2 + count], "".join(record[2 + count : 3 + count])
    if not values or len(values) < count or quality[:1].isdigit():
        raise ValueError
    midnight = datetime.datetime.strptime(record[1], "%Y%m%d")
    edges = [f"{midnight + datetime.timedelta(minutes=k * 1440 // count):%Y-%m-%d %H:%M}" for k in range(count + 1)]
    return [[edges[k], edges[k + 1], "" if quality == "N" else value, unit] for k, value in enumerate(values)]
