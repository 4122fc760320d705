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
        """A linear program first goes to a solver for those. IPOPT takes all others, and any that is not settled."""
        instance, rows = self.instance, self.instance.structure.row_bounds
        # Options are IPOPT's, so whoever gives any gets IPOPT.
        if instance.structure.nlp.linear and not self.effort.settings.options:
            by_linear_solver = by_simplex if self.choices.switches else self.piqp.solve
            if (answer := by_linear_solver(instance, bounds, penalty, self.effort)) is not None:
                return answer
        start = start if isinstance(start, Point) else instance.start(start)
        if self.choices.switches and instance.structure.nlp.linear_rows:
            bounds, rows = rows_as_bounds(linear_rows(instance, start.x), bounds, rows)
        return self.ipopt.solve(instance, start, (*bounds, *rows), self.effort, penalty, insist)

    def total(self, answer: Answer) -> float:
        """An answer's scaled objective with the cost of its starts."""
        return answer.objective + self.choices.start_costs(self.choices.on(answer.point.x)) if answer.solved else np.inf


def no_choice_fits(relaxed: Answer) -> Answer:
    """The failure of a program whose relaxation has this answer."""
    return replace(relaxed, outcome="infeasible", status="No_Choice_Fits")
