"""The data of a plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oximal.records.findings import Audit
from oximal.records.record import Details, Record
from oximal.records.table import Table

OBJECTIVE_ERROR = "objective_error"


@dataclass(frozen=True, eq=False)
class PlanDetails(Details):
    """Adds the names of the set-points, and for each limit the (start, end) of every stretch in which it binds.

    `estimates` has the objective's error, which may take a solve to make.
    """

    setpoints: tuple[str, ...]
    binding: Mapping[str, np.ndarray]
    estimates: Table[float]


@dataclass(frozen=True, eq=False, repr=False)
class PlanRecord(Record[PlanDetails]):
    """An audited solution.

    Attributes:
        objective: the value of the user's objective in SI; over several forecasts, its expected value.
        audit: the independent check.
        gap: how much better the objective could at most be with other on/off or direction choices.
        iterations: how many its solves took in all, by IPOPT, PIQP or the simplex method.
    """

    objective: float
    audit: Audit
    gap: float
    iterations: int

    @property
    def objective_error(self) -> float:
        """An estimate of how far the mesh keeps the objective from the continuous optimum, in its units.

        It is NaN if it is not known. With a `step`, or in a replan, the first use solves on a finer mesh to find out.
        """
        return self._details.estimates[OBJECTIVE_ERROR]

    @property
    def setpoints(self) -> dict[str, float]:
        """What each device is to do at the plan's start."""
        return {name: float(self[name].values[0, 0]) for name in self._details.setpoints}

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that the plan runs against: a row with `limit`, `start` and `end` for each stretch."""
        spans = np.concatenate([np.empty((0, 2)), *self._details.binding.values()])
        names = [name for name, found in self._details.binding.items() for _ in found]
        return pd.DataFrame(
            {
                "limit": names,
                "start": self._details.clock.index(spans[:, 0]),
                "end": self._details.clock.index(spans[:, 1]),
            }
        )

    def __repr__(self) -> str:
        verdict = "passed" if self.audit.passed else "FAILED"
        own = self._details
        return (
            f"<Plan from {own.span}, {len(own.nodes) - 1} elements, objective {self.objective:.6g}, "
            f"cost {self.cost:.6g}, audit {verdict}>"
        )

    def __str__(self) -> str:
        error = self._details.estimates.made(OBJECTIVE_ERROR, 0.0)
        accuracy = [f"The mesh keeps the objective about {error:.2g} from the continuous optimum."] * (error > 0)
        return "\n".join([repr(self), str(self.summary()), str(self.audit), *accuracy, *self.notes])


def stretches(nodes: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The (start, end) of each run of flagged elements."""
    edges = np.diff(flags.astype(int), prepend=0, append=0)
    return np.column_stack([nodes[edges > 0], nodes[edges < 0]])
