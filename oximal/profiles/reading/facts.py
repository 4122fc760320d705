"""What a file says about its table outside of it: units, zones, and which stamps end their intervals."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

_UNIT_KEY = re.compile(r"(?:\w*_)?(?:units?|uom|unit_?of_?measure(?:ment)?)", re.I)
_ZONE_KEY = re.compile(r"time_?zone|tz", re.I)
# Open-Meteo's means and sums are over the interval before their stamp.
_PRECEDING = re.compile(r"(?:radiation|irradiance)(?!_instant)|sunshine_duration")


@dataclass(frozen=True)
class Facts:
    """Statements about a table, as text.

    Attributes:
        columns: the unit or zone of a column, by its name.
        unit: the unit of whichever column holds the values.
        zone: the zone that the file names.
        offset: the one UTC offset on which all stamps are written, even across a clock change.
        spare: whether the table is read only if it is asked for by name.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    unit: str = ""
    zone: str = ""
    offset: str = ""
    spare: bool = False

    def closes_intervals(self, column: str) -> bool:
        return bool(self.offset and _PRECEDING.search(column))

    def beside(self, fields: Mapping[str, Any], table: str = "") -> Facts:
        """These facts, and those in the fields of an object that holds the `table`."""
        facts = self
        for key, value in fields.items():
            if isinstance(value, dict) and key.lower() in ("units", f"{table}_units"):
                facts = replace(facts, columns={k: v for k, v in value.items() if isinstance(v, str)})
            elif isinstance(value, dict) and key.lower() in ("meta", "metadata", "attributes"):
                facts = facts.beside(value, table)
            elif isinstance(value, str) and _UNIT_KEY.fullmatch(key) and not key.lower().startswith("time"):
                facts = replace(facts, unit=value)
            elif isinstance(value, str) and _ZONE_KEY.fullmatch(key):
                facts = replace(facts, zone=value)
            elif key == "utc_offset_seconds" and re.fullmatch(r"-?\d{1,5}", str(value)):
                hours, minutes = divmod(abs(int(value)) // 60, 60)
                facts = replace(facts, offset=f"UTC{'-' if int(value) < 0 else '+'}{hours:02}:{minutes:02}")
        return facts


def facts_above(rows: list[list[str]], names: Iterable[str]) -> Facts:
    """The facts in the rows above a table: a line such as "Units: time in UTC, load in kW", or a row of fields."""
    text = "\n".join(",".join(row) for row in rows if re.search(r"\bunits?\b", "".join(row[:1]), re.I))
    found = ((n, re.search(rf"(?<!\w){re.escape(n)} in ([^\s,;]+)", text)) for n in names if n and text)
    facts = Facts({name: match[1] for name, match in found if match})
    if len(rows) > 1 and "utc_offset_seconds" in rows[0]:
        return facts.beside(dict(zip(rows[0], rows[1], strict=False)))
    return facts
