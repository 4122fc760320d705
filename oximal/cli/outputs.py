"""The files that a command writes, checked before any work is done."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oximal.errors import DataError
from oximal.results.result import Result
from oximal.scenario.document import Entry

_OTHER_KINDS = {".csv": "--csv", ".html": "--report", ".htm": "--report", ".toml": "", ".json": "", ".xlsx": ""}


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, by its flag, an output that cannot be written, or that is an input or another output."""
    taken = dict.fromkeys(inputs, "an input")
    for flag, path in outputs.items():
        if path is None:
            continue
        for other, what in taken.items():
            if _same(path, other):
                raise DataError(f"{flag} {path} would overwrite {other}, which is {what}. Choose another name.")
        target = os.path.realpath(os.path.expanduser(path))
        folder = os.path.dirname(target)
        if os.path.exists(target) and not os.path.isfile(target):
            raise DataError(f"{flag} {path} is a folder or a device. Give the name of a file.")
        if not os.path.isdir(folder):
            raise DataError(f"{flag} {path} is in a folder that does not exist. Create {folder} first.")
        if not all(os.access(each, os.W_OK) for each in (folder, target) if os.path.exists(each)):
            raise DataError(f"{flag} {path} is read-only, or its folder is. Choose another place.")
        taken[path] = f"given to {flag}"


def _same(a: Path, b: Path) -> bool:
    a, b = (Path(os.path.realpath(os.path.expanduser(path))) for path in (a, b))
    return a.samefile(b) if os.path.exists(a) and os.path.exists(b) else a == b


@dataclass(frozen=True)
class Outputs:
    """Where a result goes: the saved file, the page and the table, each if it is wanted."""

    saved: Path | None
    page: Path | None
    table: Path | None
    table_step: str | None
    units: Any = "si"

    def check(self, inputs: Iterable[Path], checkpoint: Path | None = None) -> None:
        flags = {"--checkpoint": checkpoint, "--out": self.saved, "--report": self.page, "--csv": self.table}
        check_outputs(flags, inputs)
        if self.saved and (other := _OTHER_KINDS.get(self.saved.suffix.lower())) is not None:
            remedy = f"Use {other} for that file" if other else "Give a name such as plan.ox"
            raise DataError(f"--out {self.saved} would hold Oximal's own format, not what its name says. {remedy}.")
        if self.units not in ("si", "everyday"):
            raise DataError(f"--csv-units is {self.units}. Give si or everyday.")
        if self._step() and not self.table:
            raise DataError("--csv-step sets the rows of a table, but there is none. Add --csv FILE.")

    def _step(self) -> float | None:
        return None if self.table_step is None else Entry(self.table_step, "--csv-step").duration()

    def write(self, result: Result) -> list[Path]:
        if self.saved:
            result.save(self.saved)
        if self.table:
            result.to_csv(self.table, self._step(), units=self.units)
        if self.page:
            result.report(self.page)
        return [path for path in (self.saved, self.table, self.page) if path]
