"""The best step with every switch given: each two-way device goes one way, and limits give only if they must."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from oximal.control.executor.step_model import StepModel
from oximal.control.executor.step_program import CONCESSIONS, StepProgram, Verdict

# Less than this share of a scale is nothing.
SMALL = 1e-7
# Up to so many overlapping pairs are each tried both ways. More all go the way they lean, or the cost would be squared.
_FEW_PAIRS = 4

Sides = tuple[tuple[int, float], tuple[int, float]]


@dataclass(frozen=True)
class Dispatch:
    """A solved step.

    Attributes:
        values: every variable at the step's points, with states as they start; `ends` the slow ones at its end.
        surplus: at each point, the watts that each bus spills, or if negative is short of.
        concession: how many concessions it needed.
    """

    z: np.ndarray
    values: np.ndarray
    ends: np.ndarray
    surplus: np.ndarray
    verdict: Verdict
    concession: int

    @property
    def troubled(self) -> bool:
        """Whether demand goes unserved, power is spilled, or a limit is passed."""
        return self.verdict.shortfall + self.verdict.strain > 10 * SMALL

    def beats(self, other: Dispatch, margin: float = 0.0) -> bool:
        return (self.concession, self.verdict.merit + margin) < (other.concession, other.verdict.merit)


class StepSolver:
    def __init__(self, model: StepModel) -> None:
        self._model, self._programs = model, dict[int, StepProgram]()
        networked = any(gap.firmness == "network" for gap in model.gaps)
        self._concessions = [k for k, c in enumerate(CONCESSIONS) if networked or c.anything or "network" not in c.give]
        self._place = {j: k for k, j in enumerate(model.free)}
        self._pairs = [pair.sides(model.dae.position) for pair in model.dae.exclusives]
        self._sides = np.array([[j for j, _ in pair] for pair in self._pairs], int).reshape(-1, 2)
        self._levels = np.array([[level for _, level in pair] for pair in self._pairs]).reshape(-1, 2)
        self._uncapped = np.full((model.points, model.z.size1()), np.inf)

    def solve(self, now: np.ndarray, rest: np.ndarray, z: np.ndarray, most: int = len(CONCESSIONS)) -> Dispatch | None:
        """The step from the variables `now`, under the `rest` of the parameters, with at `most` so many concessions."""
        parameters = np.concatenate([now, rest])
        for concession in self._concessions:
            if concession <= most and (found := self._one_way(concession, parameters, z)) is not None:
                return found
        return None

    def _one_way(self, concession: int, parameters: np.ndarray, z: np.ndarray) -> Dispatch | None:
        """The best step in which no exclusive pair overlaps."""
        caps = self._uncapped
        best = self._capped(concession, parameters, z, caps)
        for _ in self._pairs:
            if best is None or not (overlaps := self._overlaps(best)):
                break
            ways = [[side] for side in overlaps[0] if side[0] in self._place]
            if len(overlaps) > _FEW_PAIRS:
                lesser = [next(side for side in pair if side[0] in self._place) for pair in overlaps]
                if leaning := self._capped(concession, parameters, best.z, capped := self._with(caps, lesser)):
                    best, caps = leaning, capped
                    continue
            if not ways:
                break
            start, before, best = best.z, caps, None
            for way in ways:
                trial = self._capped(concession, parameters, start, capped := self._with(before, way))
                if trial is not None and (best is None or trial.beats(best, SMALL)):
                    best, caps = trial, capped
        return best

    def _overlaps(self, step: Dispatch) -> list[Sides]:
        """The pairs that are both beyond their levels, each with the side that is less so first."""
        reach, model = step.values.max(axis=0), self._model
        reach[model.slow] = np.maximum(reach[model.slow], step.ends)
        beyond = (reach[self._sides] - self._levels) / model.scale[self._sides]
        found = np.flatnonzero(beyond.min(axis=1) > SMALL).tolist()
        return [self._pairs[k] if beyond[k, 0] <= beyond[k, 1] else self._pairs[k][::-1] for k in found]

    def _with(self, caps: np.ndarray, sides: list[tuple[int, float]]) -> np.ndarray:
        caps = caps.copy()
        for j, level in sides:
            caps[:, self._place[j]] = np.minimum(caps[:, self._place[j]], level / self._model.scale[j])
        return caps

    def _capped(self, concession: int, parameters: np.ndarray, start: np.ndarray, caps: np.ndarray) -> Dispatch | None:
        model = self._model
        if concession not in self._programs:
            self._programs[concession] = StepProgram(model, CONCESSIONS[concession])
        if (found := self._programs[concession].solve(start, parameters, caps)) is None:
            return None
        z, ends, verdict = found
        table = np.where(np.abs(z) < 1e-9, 0.0, z).reshape(model.points, -1)
        values = np.array([parameters[: len(model.scale)]] * model.points)
        values[:, model.free] = table[:, : len(model.free)] * model.scale[model.free]
        surplus = model.power * (table[:, model.spare] - table[:, model.short])
        return Dispatch(z, values, ends, surplus, verdict, concession)
