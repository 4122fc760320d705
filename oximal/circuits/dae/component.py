"""The base class of components."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from oximal.circuits.dae.model import Model
from oximal.errors import ModelError
from oximal.profiles.profile import as_profile

ROLES = ("bus", "branch", "source", "tie", "storage", "load", "other")


@dataclass(frozen=True, eq=False)
class Component:
    """A part of a grid. Subclass it as a frozen dataclass and write `declare`.

    `role` tells summaries and plots how to count the component's `power`: delivered by a "source", "tie" or
    "storage", or consumed by a "load". One with a need between its `start` and `end` sets `progress` to the fields,
    if any, that say how much is met already. With a new window, `Planner.replace` starts them and its states afresh.
    """

    name: str
    role: ClassVar[str] = "other"
    progress: ClassVar[tuple[str, ...] | None] = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ModelError(f"A {type(self).__name__} needs a name as its first argument, not {self.name!r}.")
        # A Series can be changed later; a Profile cannot.
        for item in dataclasses.fields(self):
            if isinstance(value := getattr(self, item.name), pd.Series):
                object.__setattr__(self, item.name, as_profile(value, f"{self.name}.{item.name}"))

    def declare(self, m: Model) -> None:
        """Tell `m` this component's variables, inputs, equations, limits and costs."""
        raise ModelError(f"{type(self).__name__} {self.name!r} needs a declare(self, m) method.")
