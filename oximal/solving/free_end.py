"""A horizon whose end the plan chooses.

Between two stamps of the data, the end is an unknown of the program: the elements after the earlier stamp stretch.
Which two stamps it lies between is found by a scan, and then by bisection.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import casadi as ca
import numpy as np

from oximal.circuits.dae.system import Bound, Input
from oximal.collocation.nodes import merge
from oximal.problems.continuous import STRETCH, ContinuousProblem, Draft
from oximal.problems.request import SolveRequest
from oximal.profiles.clock import Time
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import sample_pieces
from oximal.profiles.spans import rounding, stamps
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.mesh_solver import MeshSolution, MeshSolver
from oximal.solving.search import Search

_LEAST, _MOST = "the least stretch", "the most stretch"
# The tail keeps at least this share of its length.
_SHORTEST = 1e-6
# A range that starts at zero is taken to start at this share of its end.
_WIDEST = 1e-3
# So many intervals are tried across the range at first; and up to so many while none has a plan.
_SCANNED, _MOST_SCANNED = 6, 48
# The mesh is laid out anew for the end that was found: until the stretch is within this of one where the data must
# be read at the true times, and otherwise within this factor.
_EXACT, _NEAR, _LAYOUTS = 1e-7, 1.5, 6
# An end within this share of its interval from a stamp is at that stamp.
_AT_STAMP = 1e-4


@dataclass(frozen=True)
class Free:
    """For `plan(end=...)`: the plan chooses its end, from `min` to `max`. Each is a time, as `end` takes."""

    min: Time
    max: Time


def with_free_end(problem: ContinuousProblem) -> ContinuousProblem:
    draft = Draft(problem)
    stretch = draft.variable(STRETCH, "constant", scale=1.0)
    draft.variables[-1] = replace(stretch, guess=1.0)
    for name, sign in ((_LEAST, -1), (_MOST, 1)):
        draft.inputs.append(bound := Input(name, ca.SX.sym("stretch"), Profile.constant(1), kind="end"))
        draft.limits.append(Bound(name, stretch.symbol, bound.symbol, sign, physical=True, named=False))
    return draft.finish()


class EndSearch:
    """Finds the best end from `earliest` to the request's own. `hint` is where an earlier plan ended."""

    def __init__(
        self, solver: MeshSolver, request: SolveRequest, earliest: float, effort: Effort, hint: float | None
    ) -> None:
        self._solver, self._request, self._earliest, self._effort, self._hint = solver, request, earliest, effort, hint
        first, last, data = request.first, request.last, request.scenarios[0].values()
        edges = merge(first, last, [stamps(p, first, last, changes_only=True) for p in data])
        self._edges = edges[min(int(edges.searchsorted(earliest + rounding(first, last))), len(edges) - 1) - 1 :]
        self._tried: dict[int, Search] = {}

    def run(self) -> Search:
        """The search that found the best end. If none has a plan, the one whose failure tells the most."""
        count = len(self._edges) - 1
        try:
            scanned = _SCANNED
            while not self._best() and len(self._tried) < min(count, _MOST_SCANNED):
                for k in np.unique(np.linspace(0, count - 1, scanned).round().astype(int)).tolist():
                    self._try(k)
                scanned = 2 * scanned - 1
            while (best := self._best()) and (k := self._next(best[0])) is not None:
                self._try(k)
        except OutOfTime:
            if not (best := self._best()):
                raise
            self._tried[best[0]].found.cut_short = True
            return self._tried[best[0]]
        if best := self._best():
            return self._laid_out(best[0])
        # More time helps to reach a condition, and less time to keep the limits.
        conditions = any(b.when == "end" and b.named for b in self._solver.problem.dae.limits)
        return self._tried[count - 1 if conditions else 0]

    def _try(self, k: int) -> None:
        if k not in self._tried:
            low, high = self._range(k)
            # In a wide range the geometric mean is the likeliest end, but the latest is the likeliest to have a plan.
            tail, hinted = self._edges[k], self._hint is not None and low < self._hint < high
            middle = tail + np.sqrt(max(low - tail, _WIDEST * (high - tail)) * (high - tail))
            wide = len(self._edges) == 2 and middle - tail < (high - tail) / 2
            for end in (self._hint, high) if hinted else (middle, high) if wide else (high,):
                self._tried[k] = self._search(k, float(cast(float, end)))
                if self._tried[k].found.in_hand:
                    break

    def _best(self) -> list[int]:
        """The interval with the best plan so far, if there is any."""
        planned = [k for k, search in self._tried.items() if search.found.in_hand]
        return sorted(planned, key=lambda k: self._tried[k].found.objective)[:1]

    def _range(self, k: int) -> tuple[float, float]:
        return max(float(self._edges[k]), self._earliest), float(self._edges[k + 1])

    def _next(self, k: int) -> int | None:
        """Halfway to the nearest interval that has been tried, on the side towards which the best end presses."""
        (low, high), end = self._range(k), _end(self._tried[k])
        side = int(high - end <= _AT_STAMP * (high - low)) - int(end - low <= _AT_STAMP * (high - low))
        beyond = [abs(j - k) for j in (-1, len(self._edges) - 1, *self._tried) if (j - k) * side > 0]
        return k + side * (min(beyond) // 2) if beyond and min(beyond) > 1 else None

    def _search(self, k: int, end: float, least: float = 0.0, most: float = np.inf) -> Search:
        """On a mesh that is laid out to this `end`."""
        tail, (low, high) = float(self._edges[k]), self._range(k)
        least, most = max((low - tail) / (end - tail), _SHORTEST, least), min((high - tail) / (end - tail), most)
        limits = {_LEAST: Profile.constant(min(least, most)), _MOST: Profile.constant(most)}
        request = replace(self._request, last=end, tail=tail, scenarios=[{**self._request.scenarios[0], **limits}])
        return Search(self._solver, request, self._effort).finished()

    def _laid_out(self, k: int) -> Search:
        """The search on a mesh that suits the end which it finds."""
        search, dae = self._tried[k], self._solver.problem.dae
        ends = np.array([self._edges[k], self._edges[k + 1]])
        values = {i: sample_pieces(self._request.scenarios[0][i.name], ends, np.linspace(0, 1, 5)) for i in dae.inputs}
        exact = any(
            np.ptp(v) > 0 and (i.kind == "end" or self._request.scenarios[0][i.name].degree > 1)
            for i, v in values.items()
        )
        exact = exact or any(i.kind == "length" for i in dae.inputs)
        timed = any(v.timing.min_on or v.timing.min_off for v in dae.variables)  # a shorter tail would cut those times
        for left in reversed(range(_LAYOUTS)):
            stretch = (_end(search) - self._edges[k]) / (search.request.last - self._edges[k])
            if (
                not (self._request.steps and stretch > 1 + _AT_STAMP)
                and abs(np.log(stretch)) < (_EXACT if exact else np.log(_NEAR))
                and not (timed and stretch < 1 - _EXACT)
            ):
                break
            again = self._search(k, _end(search), float(timed or not left), np.inf if left else 1.0)
            if not (again.found.in_hand or exact or timed):
                break
            if not (search := again).found.in_hand:
                break
        return search


def _end(search: Search) -> float:
    return float(cast(MeshSolution, search.found.best).solutions[0].nodes[-1])
