"""The inner loop: turns set-points into controls that keep every limit and balance every bus for one step."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, boxes, dependencies, stack
from oximal.circuits.dae.system import Dae, Variable
from oximal.control.executor.step_model import StepModel
from oximal.control.executor.step_solver import SMALL, Dispatch, StepSolver
from oximal.errors import SolverError
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.scaling import nonzeros, objective_size, probe_point
from oximal.problems.reduction.settling import FAST, Hints, settle
from oximal.solving.audit.dynamics import ExplicitDynamics

# How much more a set-point weighs than a device's rest. When prices decide, it weighs as a price difference of about
# a percent: marginal values hold only near the plan, and a smaller gain must not send a device to the end of its range.
_COMMANDED, _PRICED = 30.0, 5e-3
# A state that changes its own slope by less than this share in a step can be foreseen.
_SLOW = 1e-2
# So can one that only leaks, as heat does, if its time constant is over so many seconds.
_LONG = 60.0
# Shedding is unforeseen from this multiple of what was planned. Below it, the plan has weighed a start already.
_UNFORESEEN = 2.0
# One switch's change may make another's pointless, so each is tried up to so many times.
_ROUNDS = 3

Setpoints = Mapping[str, float | tuple[float, float]]


class InnerLoop:
    """Decides steps of about `step` seconds for a problem's system.

    When not all set-points can be kept, storage gives way first, then grid ties, sources, branches and loads,
    in the order of their `holds`.
    """

    def __init__(
        self,
        problem: ContinuousProblem,
        power: float,
        step: float,
        sizes: np.ndarray,
        straight: bool,
        own_limits: Collection[str],
    ) -> None:
        """`straight` makes all controls run in a line over a step. Limits not in `own_limits` are the user's."""
        scale, self.guess, settles = Hints(problem.dae)(power)
        fast = {v.name for v, t in zip(problem.dae.variables, settles, strict=True) if t < FAST * step}
        problem = problem.substituted([problem.dae.typical_power], [power])
        self.fast, self.unsettled, problem = fast, problem.dae, settle(problem, fast)
        self.dae = dae = problem.dae
        self.power = power
        self.scale = np.where(scale != 0, np.abs(scale), power)
        self.typical_point = probe_point(self.guess, self.scale, sizes)
        self.dynamics = dynamics = ExplicitDynamics(dae, self.scale, self.typical_point)
        pull, leaks = dynamics.coupling.sum(axis=1), _leaks(dynamics, dae)
        foreseen = (pull * step < _SLOW) | ((leaks > 0) & (leaks < 1 / _LONG))
        slow = [j for j, known in zip(dynamics.states, foreseen, strict=True) if known and not dynamics.algebraic]
        self.leak = float(leaks[foreseen].max(initial=0.0))
        self.dynamic = len(slow) < len(dynamics.states)
        straight = straight or any(v.continuous and j not in dynamics.states for j, v in enumerate(dae.variables))
        model = StepModel(dae, problem.running, own_limits, self.scale, power, dynamics, slow, 1 + straight)
        self.points, self.slow, self.free, self.buses = model.points, slow, model.free, model.buses
        self._solver, self._step, self._money_weight = StepSolver(model), step, problem.money_weight

        self._running = Formula(dae.point, stack([problem.running, 0.0]))
        self.names = list(dae.setpoints)
        self.read = Formula(
            dae.point, stack([*dae.setpoints.values(), *(dae.rests.get(n, np.nan) for n in self.names)])
        )
        free = [dae.variables[j] for j in self.free]
        uses = dependencies(stack(list(dae.setpoints.values())), stack([v.symbol for v in free]))
        self._order = 4.0 - np.array([max((free[k].holds for k in row), default=-1) for row in uses]).clip(-1, 3)
        self._smooth = [any(free[k].continuous for k in row) for row in uses]
        self._zones = _voltage_zones(dae)
        self.switches = [j for j, v in enumerate(dae.variables) if v.kind == "switch"]
        self._chosen = {v.name: j for j, v in enumerate(dae.variables) if v.kind == "constant" and v.name in self.names}
        self._ranges = {j: _own_range(dae, dae.variables[j]) for j in self._chosen.values()}
        self._ruled = [dae.position[name] for name in dae.rules]
        self._rules = Formula(dae.point, stack(list(dae.rules.values())))
        self._shed = {n: dae.position[n] for n in self.names if n.endswith(".shed") and n in dae.position}
        first = np.r_[self.guess[self.free] / self.scale[self.free], np.zeros(2 * len(self.buses))]
        self._z = self._first = np.tile(first, self.points)

    @cached_property
    def tightening(self) -> np.ndarray:
        """For each input, 1 if it is a limit that tightens as it rises, −1 if as it falls, and otherwise 0."""
        dae, path = self.dae, [b for b in self.dae.limits if b.when == "always" and b.sign]
        pull = ca.jacobian(stack([b.excess for b in path]), stack([i.symbol for i in dae.inputs]))
        slopes, columns = Formula(dae.point, nonzeros(pull))(self.typical_point), pull.sparsity().get_col()
        up, down = (np.bincount(np.array(columns, int), side, len(dae.inputs)) > 0 for side in (slopes > 0, slopes < 0))
        return (1 * up - down) * [i.kind == "limit" for i in dae.inputs]

    def dispatch(
        self,
        now: np.ndarray,
        data: np.ndarray,
        dt: float,
        setpoints: Setpoints,
        since: Mapping[str, float],
        values: np.ndarray | None = None,
    ) -> Dispatch:
        """The step from the variables' values `now`, under `data` at its start and end.

        With the marginal `values` of the slow states, least cost decides and the set-points only break ties.
        """
        rest = self._parameters(now, data, dt, setpoints, values)
        asked, movable = now.copy(), []
        for name, j in self._chosen.items():
            asked[j] = np.clip(np.mean(setpoints.get(name, now[j])), *self._ranges[j])
        for j in self.switches:
            switch = self.dae.variables[j]
            if switch.name in self.dae.rules:
                asked[j] = np.mean(setpoints.get(switch.name, float(self.dae.rests.get(switch.name, 0)))) > 0.5
            elif switch.timing.locked_for(now[j], since.get(switch.name, np.inf)) <= 0:
                asked[j] = np.mean(setpoints.get(switch.name, now[j])) > 0.5
                movable.append(j)
        if self._ruled:
            asked[self._ruled] = self._rules(np.r_[np.nan_to_num(asked), np.zeros(len(asked)), data[0]])
        best = self._solver.solve(asked, rest, self._z) or self._solver.solve(asked, rest, self._first)
        if best is None:
            raise SolverError(
                "The circuit's equations have no solution that could be found, even with load shed and limits passed. "
                "Check for a bus that nothing can hold, or for a component whose equations contradict each other.",
                "No_Operating_Point",
            )
        best = self._switched(best, movable, now, rest, setpoints)
        if movable and self._shed:
            best = self._started_for_shedding(best, movable, now, rest, dt, setpoints)
        self._z = best.z
        return best

    def _parameters(
        self, now: np.ndarray, data: np.ndarray, dt: float, setpoints: Setpoints, values: np.ndarray | None
    ) -> np.ndarray:
        """The step model's parameters after the variables."""
        data, count = data if self.points == 2 else (data[:1] + data[1:]) / 2, len(now)
        instants = np.zeros((self.points, 2 * count + data.shape[1]))
        instants[:, :count], instants[:, 2 * count :] = np.where(np.isnan(now), self.guess, now), data
        targets = self.read(instants)[:, len(self.names) :]
        unset, groups = np.isnan(targets), 2 * self._zones
        targets[unset], weights = 0.0, self._order * ~unset[0]
        for k, name in enumerate(self.names):
            if (wanted := setpoints.get(name)) is not None:
                targets[:, k] = sum(wanted) / 2 if self.points == 1 and isinstance(wanted, tuple) else wanted
                weights[k] = self._order[k] * (_COMMANDED if values is None or self._smooth[k] else _PRICED)
                groups[k] += 1
        # Voltages that lines tie together weigh as one, or a long feeder's would outweigh every power's set-point.
        weights /= np.bincount(groups)[groups]
        money = 0.0
        if values is not None:
            size = objective_size(self._running, self.guess, self.scale, data[0], 1.0, default=0.0)
            money = 1 / (max(size, np.abs(values).max(initial=0) * self.scale[self.free].max() * 1e-2) or 1.0)
        values = np.zeros(len(self.slow)) if values is None else values
        return np.concatenate([data.ravel(), [dt], targets.ravel(), weights, values, [money]])

    def _switched(
        self, best: Dispatch, movable: list[int], now: np.ndarray, rest: np.ndarray, setpoints: Setpoints
    ) -> Dispatch:
        """A unit that nobody commands, or any unit when a bus or a limit is in trouble, is switched if that helps."""
        unchanged = 0
        for j in movable * _ROUNDS:
            if unchanged == len(movable):
                break
            unchanged += 1
            if self.dae.variables[j].name not in setpoints or best.verdict.shortfall + best.verdict.strain > SMALL:
                other = self._flipped(best, j, now, rest)
                if other is not None and other.beats(best, -SMALL if best.values[0, j] else SMALL):
                    best, unchanged = other, 1
        return best

    def _flipped(self, step: Dispatch, switch: int, now: np.ndarray, rest: np.ndarray) -> Dispatch | None:
        flipped = step.values[0].copy()
        flipped[self.free], flipped[switch] = now[self.free], 1 - flipped[switch]
        return self._solver.solve(flipped, rest, step.z, step.concession)

    def _started_for_shedding(
        self, best: Dispatch, movable: list[int], now: np.ndarray, rest: np.ndarray, dt: float, setpoints: Setpoints
    ) -> Dispatch:
        """While load is shed unforeseen, start the unit that saves the most, if any costs less than the shedding."""
        while any(
            best.values[:, j].mean() > _UNFORESEEN * np.mean(setpoints[name]) + 10 * SMALL * self.scale[j]
            for name, j in self._shed.items()
            if name in setpoints
        ):
            savings = []
            for j in movable:
                other = None if best.values[0, j] else self._flipped(best, j, now, rest)
                if other is not None and (best.troubled or not other.troubled):
                    # A start is paid off over the time for which the unit is then sure to run.
                    timing = self.dae.variables[j].timing
                    start = self._money_weight * timing.start_cost * (1 - now[j]) / max(dt, self._step, timing.min_on)
                    savings.append((best.verdict.spending - other.verdict.spending - start, other))
            saving, other = max(savings, key=lambda pair: pair[0], default=(0.0, best))
            if saving <= 0:
                break
            best = other
        return best


def _voltage_zones(dae: Dae) -> np.ndarray:
    """A number for each set-point, which is the same for the voltages of buses that lines tie together."""
    zones = np.arange(len(dae.setpoints))
    buses = [k for k, name in enumerate(dae.setpoints) if dae.roles[name.rpartition(".")[0]] == "bus"]
    if len(buses) > 1:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        voltages, lines = stack(list(dae.setpoints.values()))[buses], [e.residual for e in dae.equations if not e.bus]
        joins = sparse.csr_array(ca.DM.ones(ca.jacobian_sparsity(stack(lines), voltages)).sparse())
        zones[buses] = len(zones) + connected_components(joins.T @ joins)[1]
    return zones


def _own_range(dae: Dae, variable: Variable) -> tuple[float, float]:
    """The numbers that a parameter was declared to lie between."""
    own = {
        b.sign: float(b.bound)
        for b in dae.limits
        if b.name in (f"{variable.name}_min", f"{variable.name}_max") and b.bound.is_constant()
    }
    return own.get(-1, -np.inf), own.get(1, np.inf)


def _leaks(dynamics: ExplicitDynamics, dae: Dae) -> np.ndarray:
    """For each state whose slope depends on no state but itself, and on that by a constant, the rate of its decay."""
    rates = np.zeros(len(dynamics.states))
    if dynamics.coupling.any():
        for k, (j, factor) in boxes(dynamics.expressions, dae.point[dynamics.states]).items():
            rates[k] = -factor * (j == k)
    return rates
