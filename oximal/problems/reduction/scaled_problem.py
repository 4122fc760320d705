"""ScaledProblem: a problem made ready for one time scale and one power scale, on any mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Expr, Formula, boxes, dependencies, stack
from oximal.circuits.dae.system import Bound
from oximal.problems.continuous import STRETCH, ContinuousProblem
from oximal.problems.reduction.bills import with_bills
from oximal.problems.reduction.inference import inferred_scales, unscaled
from oximal.problems.reduction.presolve import presolve
from oximal.problems.reduction.scaling import Sensitivity, greatest, objective_size, owners, probe_point, refine_scales
from oximal.problems.reduction.settling import Hints, settle

# A state that decays by less than this share on an element is as good as linear there.
SLOW_DECAY = 1e-3
# Where the user has chosen the step, constant controls serve up to this share. They lose about a hundredth of it.
_DECAY_IN_A_STEP = 3e-2
# Rounding up to a power of two overstates a size; this share of it is about the geometric mean.
_UNROUNDED = 0.7
# A variable of which nothing is known starts at this share of its scale, since zero is often a saddle point.
_OFF_ZERO = 0.02

T = TypeVar("T")


class ScaledProblem:
    """A problem settled, scaled and presolved.

    Attributes:
        full, dae: the settled problem and its system, which plans are read from and audited against.
        unsettled: the problem before its `fast` variables were settled.
        reduced: what the solver gets. `kept` are its variables' positions in `dae`.
        scale, guess: for each variable of `dae`.
        gaps: each reduced limit as expression − bound.
        boxes: for each reduced limit that merely bounds one variable, its position and coefficient.
    """

    def __init__(
        self,
        problem: ContinuousProblem,
        fast: Collection[str],
        power: float,
        span: float,
        sizes: np.ndarray,
        drop_remote: bool,
        known: Mapping[str, float],
    ) -> None:
        """`known` are scales by name that a solution or a guess has shown."""
        self.power, self.span = power, span
        self.fast, self.unsettled = fast, _as_planned(with_bills(problem), power)
        self.full = settle(self.unsettled, fast)
        self.dae = dae = self.full.dae
        declared, self.guess, _ = Hints(dae)(power)
        declared = inferred_scales(dae, declared, self.guess, sizes, span)
        shown = np.array([known.get(v.name, 0.0) for v in dae.variables])
        declared = np.where(shown > 0, shown, declared)
        self.point = point = probe_point(self.guess, declared, sizes)
        self.equation_sizes = Sensitivity.of(dae, [e.residual for e in dae.equations], point)
        self.limit_sizes = Sensitivity.of(dae, [b.gap for b in dae.limits], point)
        self.scale = refine_scales(dae, declared, self.equation_sizes, self.limit_sizes, span)
        self.guess = np.where(unscaled(dae) & (self.guess == 0), _OFF_ZERO * self.scale, self.guess)

        self.reduced = presolve(self.full, drop_remote=drop_remote)
        small = self.reduced.problem.dae
        self.kept = [dae.position[v.name] for v in small.variables]
        self.gaps = [b.gap for b in small.limits]
        self.gap_formula = Formula(small.point, stack(self.gaps))
        self.boxes = self._boxes()
        sizes = np.r_[sizes, np.zeros(len(self.reduced.probes))]
        self.small_point = probe_point(self.guess[self.kept], self.scale[self.kept], sizes)
        self._made: dict[str, Any] = {}
        self._sizes: dict[tuple[float, ...], float] = {}

    def made(self, key: str, make: Callable[[], T]) -> T:
        """Something built from this problem, once for each key."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def formula(self, key: str, expressions: Sequence[Expr]) -> Formula:
        """A formula on the full system's instants, made once for each key."""
        return self.made(key, lambda: Formula(self.dae.point, stack(expressions)))

    def objective_size(self, sizes: np.ndarray, span: float) -> float:
        """The objective's typical size. Its arguments are rounded to powers of two, so that replans share it."""
        felt = self._objective.used[self._objective.used >= 2 * len(self.scale)] - 2 * len(self.scale)
        key = tuple(math.ldexp(1.0, math.frexp(size)[1]) if size else 0.0 for size in (*sizes[felt].tolist(), span))
        if key not in self._sizes:
            self._sizes, rounded = dict(list(self._sizes.items())[-64:]), np.zeros(len(sizes))
            rounded[felt], slacks = key[:-1], {limit.slack for limit in self.dae.limits}
            flags = np.array([name in slacks for name in self.dae.position])
            self._sizes[key] = objective_size(
                self._objective, self.guess, self.scale, _UNROUNDED * rounded, _UNROUNDED * key[-1], slacks=flags
            )
        return self._sizes[key]

    @cached_property
    def _objective(self) -> Formula:
        stretch = self.dae.variable(STRETCH).symbol if STRETCH in self.dae.position else 1
        return Formula(self.dae.point, stack([stretch * self.full.running, self.full.terminal]))

    def _boxes(self) -> dict[int, tuple[int, float]]:
        small = self.reduced.problem.dae
        count = len(small.variables)
        # A limit that a probe enters stays a row, so that the probe's price accounts for it.
        unknowns = ca.vertcat(small.point[: 2 * count], *(i.symbol for i in small.inputs[len(self.dae.inputs) :]))
        return {k: box for k, box in boxes(stack(self.gaps), unknowns).items() if box[0] < count}

    @cached_property
    def definitions(self) -> Formula:
        return Formula(self.reduced.problem.dae.point, stack(list(self.reduced.definitions.values())))

    @cached_property
    def slew_times(self) -> dict[str, float]:
        """For each ramp-limited variable, the time in which it may move by its scale."""
        sizes, variables = self.limit_sizes, self.dae.variables
        on_values = sizes.by_value.largest(np.array([v.kind != "slack" for v in variables])) > 0
        ramps, slopes = (sizes.value > 0) & ~on_values, sizes.by_slope
        allowed = np.where(ramps, sizes.value, np.inf)[slopes.rows]
        times = greatest(slopes.sizes * self.scale[slopes.columns] / allowed, slopes.columns, len(variables))
        return {v.name: float(time) for v, time in zip(variables, times, strict=True) if time}

    @cached_property
    def longest_static_step(self) -> float:
        """The longest element on which, under step data, constant controls are optimal; zero if there is none."""
        return 0.0 if self.ramped else self.longest_mean_step

    def constants_serve(self, width: float, step_given: bool) -> bool:
        """Whether, under step data, an element of this width gets constant controls."""
        return width <= self.longest_static_step * (_DECAY_IN_A_STEP / SLOW_DECAY if step_given else 1)

    @cached_property
    def ramped(self) -> bool:
        return any(v.continuous and v.kind != "state" for v in self.dae.variables)

    @cached_property
    def jumping(self) -> frozenset[str]:
        """The variables that may jump, so that a first value binds only their first element."""
        return frozenset(v.name for v in self.dae.variables if not v.continuous and v.kind != "switch")

    @cached_property
    def longest_mean_step(self) -> float:
        """The longest element on which a control's mean does no worse than the control; zero if there is none.

        That holds when states only accumulate and nothing at an instant depends on them: replacing a control by
        its mean then changes no state at a node, keeps convex limits, and does not raise a convex cost.
        """
        dae, count = self.dae, len(self.dae.variables)
        states = {j for j, v in enumerate(dae.variables) if v.kind == "state"}
        free = {j for j, v in enumerate(dae.variables) if v.kind in ("control", "algebraic")}
        path = [b.gap for b in dae.limits if b.when == "always"]
        residuals, owned = stack([e.residual for e in dae.equations]), owners(dae)
        running, *limits = dependencies(stack([self.full.running, *path]), dae.point[: 2 * count])
        if any(j in states or j >= count for j in running):
            return 0.0
        if any(j - count in states or (j in states and not free.isdisjoint(row)) for row in limits for j in row):
            return 0.0
        for own, row in zip(owned.tolist(), dependencies(residuals, dae.point[: 2 * count]), strict=True):
            if any(j % count != own and (j in states or j >= count) for j in row):
                return 0.0
        kept, sizes = np.flatnonzero(np.isin(owned, list(states))), self.equation_sizes
        symbols = stack([each for j in states for each in (dae.variables[j].symbol, dae.variables[j].slope)])
        if states and not ca.jacobian(residuals[kept.tolist()], symbols).is_constant():
            return 0.0
        decay = (sizes.by_value.by(owned)[kept] / sizes.by_slope.by(owned)[kept]).max(initial=0.0)
        return SLOW_DECAY / decay if decay else np.inf


def _as_planned(problem: ContinuousProblem, power: float) -> ContinuousProblem:
    """The problem with no demand unserved, and symbolic initial values as limits."""
    dae = problem.dae
    relief = [v for v in dae.variables if v.kind == "relief"]
    names = {v.name for v in relief}
    limits = [b for b in dae.limits if b.when != "steps" and (b.named or b.name.rpartition("_")[0] not in names)]
    limits += [
        Bound(v.name, v.symbol, v.initial, 0, v.unit, physical=True, when="start", named=False)
        for v in dae.variables
        if isinstance(v.initial, ca.SX)
    ]
    quantities = {name: e for name, e in dae.quantities.items() if name not in names}
    variables = tuple(v for v in dae.variables if v.kind != "relief")
    problem = replace(problem, dae=replace(dae, variables=variables, limits=tuple(limits), quantities=quantities))
    return problem.substituted([dae.typical_power, *(v.symbol for v in relief)], [power] + [0.0] * len(relief))
