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
    """It is used as a `ChoiceSearch` is. It keeps tapers, but leaves flows free to turn inside an element."""

    def __init__(
        self, program: MeshProgram, means: Mapping[str, np.ndarray], hint: Schedule | None, turnover: float
    ) -> None:
        """`means` are those of a step-wise answer, which a circuit is linearized about. `turnover` is scaled."""
        self._all, self._hint, self.turnover = program.choices, hint, turnover
        tapers = ~program.choices.opposed
        program = replace(program, choices=program.choices.with_pairs(tapers))
        flagged = np.ones((int(tapers.sum()), *program.choices.index.shape[:2]), dtype=bool)
        model = LinearModel(program, program.instance.constant(means), flagged)
        hints = [replace(hint, first_off=hint.first_off[tapers], contested=hint.contested[tapers])] if hint else []
        patience = Patience(program.effort, turnover, len(program.instance.mesh), -np.inf)
        self._search, self.finished = Neighbourhoods(model, patience, hints), False

    @property
    def total(self) -> float:
        return self._search.value

    def begin(self) -> None:
        self._search.improve(until_found=True)

    def improve(self) -> None:
        self._search.improve()
        self.finished = True

    def means(self) -> dict[str, np.ndarray]:
        return self._all.instance.means(cast(np.ndarray, self._search.x))

    def schedule(self) -> Schedule:
        """The step-wise schedule's directions still hold where no unit has changed."""
        x, opposed = cast(np.ndarray, self._search.x), self._all.opposed
        found = self._all.schedule(x, np.ones_like(self._all.overlaps(x)))
        found.contested[opposed] = False
        if (hint := self._hint) is not None:
            unchanged = ~widened(np.asarray((found.on != hint.on).any(axis=0)), _DISTURBED)
            found.first_off[opposed], found.contested[opposed] = (
                hint.first_off[opposed],
                hint.contested[opposed] & unchanged,
            )
        return found
