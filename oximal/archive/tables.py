"""A result as CSV."""

from __future__ import annotations

import csv
import io
import os
import re

import pandas as pd

from oximal.files import write_atomically
from oximal.profiles.clock import Duration
from oximal.records.record import Record

# Where a spreadsheet could begin a formula. Some split cells at semicolons or tabs, whatever the quoting.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")


def write_csv(result: Record, path: str | os.PathLike[str], step: Duration = None) -> None:
    """Write `result.to_frame(step)`, atomically: SI values in full precision, with each unit in the header."""
    frame = result.to_frame(step)
    stamped = isinstance(frame.index, pd.DatetimeIndex)
    header = [_FORMULA.sub("'", f"{name} [{result.units[name] or '1'}]") for name in frame.columns]
    if stamped:
        # One spelling for the whole column, or readers take it for text.
        detail = "microseconds" if frame.index.microsecond.any() else "seconds"
        frame.index = [stamp.isoformat(" ", detail) for stamp in frame.index]
    text = io.StringIO()
    csv.writer(text).writerow(["time" if stamped else "time [s]", *header])
    (frame + 0.0).to_csv(text, header=False, lineterminator="\r\n")  # adding zero turns -0.0 into 0.0
    # Excel needs the byte order mark to see UTF-8; other readers are better off without it.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    write_atomically(path, text.getvalue().encode(encoding, "backslashreplace"))
