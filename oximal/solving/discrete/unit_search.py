"""The search for when units run, on the model of straight lines.

The step-wise model takes a load's mean for the load, and so may count on a unit that cannot carry its peak. This one
sees both ends of each element. It is larger, so it starts from the step-wise schedule, mends it and improves it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from oximal.solving.discrete.choices import Schedule, widened
from oximal.solving.discrete.linear_model import LinearModel
from oximal.solving.discrete.neighbourhoods import Neighbourhoods
from oximal.solving.discrete.patience import Patience
from oximal.solving.mesh_program import MeshProgram

# A unit that starts or stops elsewhere changes the flows for about so many elements.
_DISTURBED = 2


class UnitSearch:
    """It is used as a `ChoiceSearch` is. It leaves directions open, since they may turn inside an element."""

    def __init__(
        self, program: MeshProgram, means: Mapping[str, np.ndarray], hint: Schedule | None, turnover: float
    ) -> None:
        """`means` are those of a step-wise answer, which a circuit is linearized about. `turnover` is scaled."""
        self._choices, self._hint, self.turnover = program.choices, hint, turnover
        nodes, shape = program.instance.mesh.nodes, (len(program.choices.pairs), *program.choices.index.shape[:2])
        self._open = np.zeros(shape, dtype=bool)
        model = LinearModel(program, program.instance.constant(means), self._open)
        hints = [] if hint is None else [replace(hint, contested=self._open)]
        patience = Patience(program.effort, turnover, len(nodes), -np.inf)
        self._search, self.finished = Neighbourhoods(model, patience, hints, directions=False), False

    @property
    def total(self) -> float:
        return self._search.value

    def begin(self) -> None:
        self._search.improve(until_found=True)

    def improve(self) -> None:
        self._search.improve()
        self.finished = True

    def means(self) -> dict[str, np.ndarray]:
        return self._choices.instance.means(cast(np.ndarray, self._search.x))

    def schedule(self) -> Schedule:
        """The step-wise schedule's directions still hold where no unit has changed."""
        found = self._choices.schedule(cast(np.ndarray, self._search.x), self._open)
        if self._hint is None:
            return found
        unchanged = ~widened(np.asarray((found.on != self._hint.on).any(axis=0)), _DISTURBED)
        return replace(self._hint, on=found.on, contested=self._hint.contested & unchanged)
