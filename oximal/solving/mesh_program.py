"""One nonlinear program, ready to solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from oximal.collocation.instance import NlpInstance, WarmStart
from oximal.collocation.nlp import Bounds, Point
from oximal.solving.backends.ipopt import Answer, Ipopt
from oximal.solving.backends.piqp import Piqp
from oximal.solving.backends.simplex import by_simplex
from oximal.solving.discrete.choices import Choices
from oximal.solving.discrete.tightening import linear_rows, rows_as_bounds
from oximal.solving.effort import Effort


@dataclass(frozen=True)
class MeshProgram:
    """An instance with its solvers and its discrete choices. Scenarios have its first `shared` elements in common."""

    instance: NlpInstance
    ipopt: Ipopt
    piqp: Piqp
    choices: Choices
    shared: int
    effort: Effort

    def solve(
        self, start: Point | WarmStart | None, bounds: Bounds, penalty: np.ndarray | None = None, *, insist: bool = True
    ) -> Answer:
        """IPOPT takes any program that no quicker solver settles; and all, if its own options are given."""
        instance, nlp, rows = self.instance, self.instance.structure.nlp, self.instance.structure.row_bounds
        if not self.effort.settings.options and (answer := self._quickly(bounds, penalty)):
            return answer
        start = start if isinstance(start, Point) else instance.start(start)
        if self.choices.switches and nlp.linear_rows:
            bounds, rows = rows_as_bounds(linear_rows(instance, start.x), bounds, rows)
        return self.ipopt.solve(instance, start, (*bounds, *rows), self.effort, penalty, insist)

    def _quickly(self, bounds: Bounds, penalty: np.ndarray | None) -> Answer | None:
        nlp = self.instance.structure.nlp
        if nlp.linear and self.choices.switches:
            return by_simplex(self.instance, bounds, self.effort, penalty)
        return self.piqp.solve(self.instance, bounds, self.effort, penalty) if nlp.quadratic else None

    def total(self, answer: Answer) -> float:
        """An answer's scaled objective with the cost of its starts."""
        return answer.objective + self.choices.start_costs(self.choices.on(answer.point.x)) if answer.solved else np.inf


def no_choice_fits(relaxed: Answer) -> Answer:
    """The failure of a program whose relaxation has this answer."""
    return replace(relaxed, outcome="infeasible", status="No_Choice_Fits")
