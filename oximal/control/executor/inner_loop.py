"""The inner loop: turns set-points into controls that keep every limit and balance every bus for one step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oximal.circuits.dae.symbolic import Formula, dependencies, stack
from oximal.control.executor.step_program import StepProgram
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.scaling import objective_size, probe_point
from oximal.problems.reduction.settling import FAST, Hints, settle
from oximal.solving.audit.dynamics import ExplicitDynamics

# How much more a set-point weighs than a device's rest, and how little when prices decide.
_COMMANDED, _PRICED = 30.0, 3e-4
# Later linearizations of a nonlinear circuit may only correct the balance.
_DAMPING = (5e-5, 5e-5, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 10.0, 10.0, 10.0, 10.0, 10.0)
_SMALL = 1e-7


@dataclass(frozen=True)
class Dispatch:
    """Every variable at a step's points (states as they start), the foreseen states at its end, and its merit."""

    values: np.ndarray
    ends: np.ndarray
    merit: float
    shortfall: float
    strain: float

    @property
    def troubled(self) -> bool:
        """Whether demand goes unserved, a bus is out of balance, or a limit is passed."""
        return self.shortfall + self.strain > 10 * _SMALL


class InnerLoop:
    """Decides steps of about `step` seconds for a problem's system.

    When not all set-points can be kept, storage gives way first, then grid ties, sources, branches and loads,
    in the order of their `holds`.
    """

    def __init__(
        self, problem: ContinuousProblem, power: float, step: float, sizes: np.ndarray, straight: bool, own_limits: int
    ) -> None:
        """`straight` makes all controls run in a line over a step. Limits past `own_limits` are the user's."""
        scale, self.guess, settles = Hints(problem.dae)(power)
        fast = {v.name for v, t in zip(problem.dae.variables, settles, strict=True) if t < FAST * step}
        problem = settle(problem.substituted([problem.dae.typical_power], [power]), fast)
        self.dae = dae = problem.dae
        self.scale = np.where(scale != 0, np.abs(scale), power)
        self.typical_point = probe_point(self.guess, self.scale, sizes)
        self.dynamics = dynamics = ExplicitDynamics(dae, self.scale, self.typical_point)
        pull = dynamics.coupling.sum(axis=1) * step
        slow = [j for j, p in zip(dynamics.states, pull, strict=True) if p < 1e-2 and not dynamics.algebraic]
        self.dynamic = len(slow) < len(dynamics.states)
        straight = straight or any(v.continuous and j not in dynamics.states for j, v in enumerate(dae.variables))
        peaks = stack([v.symbol for v in dae.variables if v.kind == "peak"])
        on_peak = dependencies(stack([b.bound for b in dae.limits]), peaks).any(axis=1)
        wishes = {k for k in range(len(dae.limits)) if k >= own_limits or on_peak[k]}
        self._program = StepProgram(dae, problem.running, wishes, self.scale, power, dynamics, slow, 1 + straight)
        self.points, self.slow, self.free = self._program.points, slow, self._program.free

        self._running = Formula(dae.point, stack([problem.running, 0.0]))
        self.names = list(dae.setpoints)
        self.read = Formula(
            dae.point, stack([*dae.setpoints.values(), *(dae.rests.get(n, np.nan) for n in self.names)])
        )
        uses = dependencies(stack(list(dae.setpoints.values())), dae.point)[:, self.free]
        holds = np.array([dae.variables[j].holds for j in self.free])
        self._order = 4.0 - np.array([holds[row].max(initial=-1) for row in uses]).clip(-1, 3)
        self._smooth = uses[:, [dae.variables[j].continuous for j in self.free]].any(axis=1)
        self.switches = [j for j, v in enumerate(dae.variables) if v.kind == "switch"]
        self._z = np.tile(self.guess[self.free] / self.scale[self.free], self.points)

    def dispatch(
        self,
        now: np.ndarray,
        data: np.ndarray,
        dt: float,
        setpoints: Mapping[str, float | tuple[float, float]],
        since: Mapping[str, float],
        values: np.ndarray | None = None,
    ) -> Dispatch:
        """The step from the variables' values `now`, under `data` at its start and end.

        With the marginal `values` of the slow states, least cost decides and the set-points only break ties.
        """
        data = data if self.points == 2 else data.mean(axis=0, keepdims=True)
        known = np.where(np.isnan(now), self.guess, now)
        instants = np.hstack([np.tile(np.r_[known, 0 * known], (self.points, 1)), data])
        targets = self.read(instants)[:, len(self.names) :]
        weights = np.where(np.isnan(targets[0]), 0.0, self._order)
        for k, name in enumerate(self.names):
            if name in setpoints:
                targets[:, k] = setpoints[name] if self.points == 2 else np.mean(setpoints[name])
                weights[k] = self._order[k] * (_COMMANDED if values is None or self._smooth[k] else _PRICED)
        money = 0.0
        if values is not None:
            size = objective_size(self._running, self.guess, self.scale, data[0], 1.0, default=0.0)
            money = 1 / (max(size, np.abs(values).max(initial=0) * self.scale[self.free].max() * 1e-2) or 1.0)
        rest = np.concatenate(
            [
                data.ravel(),
                [dt],
                np.nan_to_num(targets).ravel(),
                weights,
                np.zeros(len(self.slow)) if values is None else values,
                [money],
            ]
        )

        now, movable = now.copy(), []
        for j in self.switches:
            switch = self.dae.variables[j]
            if switch.timing.locked_for(now[j], since.get(switch.name, np.inf)) <= 0:
                now[j] = np.mean(setpoints.get(switch.name, now[j])) > 0.5
                movable.append(j)
        best = self._exclusive(now, rest)
        for j in movable:
            # A unit that nobody commands, or any unit when a bus falls short, is switched if that helps.
            if self.dae.variables[j].name not in setpoints or best.shortfall > _SMALL:
                flipped = best.values[0].copy()
                flipped[self.free], flipped[j] = now[self.free], 1 - flipped[j]
                other = self._exclusive(flipped, rest)
                if other.merit < best.merit + (_SMALL if now[j] else -_SMALL):
                    best = other
        self._z = (best.values[:, self.free] / self.scale[self.free]).ravel()
        return best

    def _exclusive(self, now: np.ndarray, rest: np.ndarray) -> Dispatch:
        """The best step in which no exclusive pair overlaps: each that does is tried both ways."""
        caps = np.full((self.points, len(self.free)), np.inf)
        best = self._solve(now, rest, caps)
        for _ in self.dae.exclusives:
            reach = best.values.max(axis=0)
            reach[self.slow] = np.maximum(reach[self.slow], best.ends)
            for pair in self.dae.exclusives:
                sides = pair.sides(self.dae.position)
                if all(reach[j] - level > _SMALL * self.scale[j] for j, level in sides):
                    break
            else:
                break
            trials = []
            for j, level in sides:
                if j in self.free:
                    capped = caps.copy()
                    capped[:, self.free.index(j)] = level / self.scale[j]
                    trials.append((self._solve(now, rest, capped), capped))
            best, caps = min(trials, key=lambda trial: trial[0].merit, default=(best, caps))
        return best

    def _solve(self, now: np.ndarray, rest: np.ndarray, caps: np.ndarray) -> Dispatch:
        program, z, parameters = self._program, self._z, np.concatenate([now, rest])
        for damping in _DAMPING if self.free else ():
            before, (z,) = z, program.iterate(z, parameters, caps, damping)
            if program.linear or np.abs(z - before).max() < 1e-6:
                break
        (merit, shortfall, strain), ends = program.assess(z, parameters)
        values = np.tile(now, (self.points, 1))
        values[:, self.free] = np.where(np.abs(z) < 1e-9, 0.0, z).reshape(self.points, -1) * self.scale[self.free]
        return Dispatch(values, ends, merit, shortfall, strain)
