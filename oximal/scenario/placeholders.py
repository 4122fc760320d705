"""[placeholders]: made-up figures that stand in until a component has its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from oximal.errors import DataError
from oximal.scenario.document import Entry

LABEL = "made-up figures"


def with_placeholders(components: Mapping[str, Entry], given: Entry | None) -> tuple[dict[str, Entry], list[Any]]:
    """The components' tables with the keys that they lack, and the values that stand in for those.

    A placeholder of a component that is gone is passed over, so that removing one takes one edit.
    """
    tables, used = dict(components), []
    for name, entry in given.named().items() if given else ():
        owner, _, key = name.rpartition(".")
        if not owner:
            raise DataError(f'{entry.path} names no component. Write it as in "house.power".')
        if owner in tables and key not in tables[owner].table():
            tables[owner] = Entry(tables[owner].value | {key: entry.value}, tables[owner].path)
            used.append(entry.value)
    return tables, used
