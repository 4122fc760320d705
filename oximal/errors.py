"""The errors and the warning that Oximal raises."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class OximalError(Exception):
    """Base of every error that Oximal raises on purpose."""


class ModelError(OximalError):
    """A grid, objective, constraint or setting that cannot be used as given."""


class DataError(OximalError):
    """A profile, measurement, time or file that cannot be used as given."""


@dataclass(frozen=True)
class Conflict:
    """A limit that stands in the way of a plan, from `start` to `end`.

    `amount` is how far it would have to give, in `unit`. It is zero for a limit that is kept but binds
    against the others. `reachable` is the nearest value that the limited quantity can take.
    """

    limit: str
    start: Any
    end: Any
    amount: float
    unit: str
    reachable: float


class InfeasibleError(OximalError):
    """No plan keeps every limit. `conflicts` says which limits, when, and by how much."""

    def __init__(self, message: str, conflicts: Iterable[Conflict] = ()) -> None:
        super().__init__(message)
        self.conflicts = tuple(conflicts)


class SolverError(OximalError):
    """The solver failed, or its answer failed the audit. `attempt` is that answer, for inspection only."""

    def __init__(self, message: str, status: str = "", attempt: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.attempt = attempt


class OptionError(ModelError, SolverError):
    """The solver refused an option. That is bad input, but may show only once the solve begins."""


class OximalWarning(UserWarning):
    """Input that is possible but probably not what was meant."""


def status_of(failure: OximalError | None) -> str:
    """How a replan ended, in a word."""
    if isinstance(failure, SolverError) and not isinstance(failure, OptionError):
        return "late" if "Time" in failure.status else "failed"
    return "ok" if failure is None else "infeasible" if isinstance(failure, InfeasibleError) else "bad_input"


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the known ones."""
    names = sorted(set(known))
    if near := _nearest(str(name), names):
        return f"Did you mean {near!r}?"
    if not names:
        return "There are none."
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from {', '.join(map(repr, names[:12]))}{more}."


def _nearest(name: str, names: list[str]) -> str:
    """The name with the same words in any order, or one that differs by a slip. One shared word is no likeness."""

    def words(text: str) -> list[str]:
        return sorted(re.findall(r"[^\W_]+", text.casefold()))

    own, folded = words(name), {n.casefold(): n for n in names}
    if own and (same := [n for n in names if words(n) == own]):
        return same[0]
    for near in difflib.get_close_matches(name.casefold(), folded):
        mine, theirs = ("".join(w for w in a if w not in b) for a, b in ((own, words(near)), (words(near), own)))
        if not mine or not theirs or difflib.SequenceMatcher(None, mine, theirs).ratio() >= 0.5:
            return folded[near]
    return ""
