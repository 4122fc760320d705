"""The best that a search has found so far."""

from __future__ import annotations

import numpy as np

from oximal.solving.mesh_solver import MeshSolution

# Shares of the turnover: a plan that falls short of a coarser model, and one that falls far short.
_DISAPPOINTING, _MISLEADING = 1.5e-3, 1e-2


class Incumbent:
    """All values are in the objective's own units.

    Attributes:
        best: the best audited plan; while there is none, the last failure.
        averaged: a plan for averaged loads and PV, to fall back on if time runs out before there is a better one.
        bound: no choices can do better. `turnover` is the yardstick for the distance to it.
        relaxable: whether there would be a plan if choices did not have to be made.
        cut_short: whether the time limit ended the search before it had stopped paying.
    """

    def __init__(self) -> None:
        self.best: MeshSolution | None = None
        self.averaged: MeshSolution | None = None
        self.bound, self.turnover, self.relaxable, self.cut_short = -np.inf, 0.0, False, False

    @property
    def objective(self) -> float:
        return self.best.objective if self.best is not None and self.best.passed else np.inf

    @property
    def in_hand(self) -> bool:
        return self.objective < np.inf

    @property
    def no_choice_fits(self) -> bool:
        return self.relaxable and self.best is not None and self.best.answer.outcome == "infeasible"

    def keep(self, found: MeshSolution) -> MeshSolution:
        if not self.in_hand or (found.passed and found.objective < self.objective):
            self.best = found
        return found

    def falls_short_of(self, promised: float, far: bool = False) -> bool:
        """Whether the best plan is so much worse than a coarser model promised that more work may pay."""
        return not self.in_hand or self.objective > promised + (_MISLEADING if far else _DISAPPOINTING) * self.turnover
