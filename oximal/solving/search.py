"""The anytime search: an audited plan in hand early, then better ones while that pays and time allows.

Discrete choices are made on the step-wise model, which is small. Where constant controls are exact, its answer is the
plan. Otherwise the splines are solved with those choices.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oximal.collocation.instance import WarmStart
from oximal.collocation.mesh_choice import data_degree
from oximal.collocation.nlp import Point
from oximal.collocation.nodes import subdivide
from oximal.problems.reduction.scaled_problem import SLOW_DECAY
from oximal.problems.request import SolveRequest
from oximal.solving.backends.ipopt import Answer
from oximal.solving.discrete.choice_search import ChoiceSearch
from oximal.solving.discrete.choices import Schedule
from oximal.solving.discrete.patience import CLOSED, Searched, turnover
from oximal.solving.discrete.unit_search import UnitSearch
from oximal.solving.effort import Effort, OutOfTime
from oximal.solving.incumbent import Incumbent
from oximal.solving.mesh_solver import MeshSolution, MeshSolver, Setup
from oximal.solving.refinement import needs_remote_limits
from oximal.solving.splines import Splines

# How often the mesh is halved when no direction or taper's stage fits, and up to how many nodes.
_HALVINGS, _MOST_HALVED = 3, 500
# The share of the time left that goes into choices before the splines are first solved.
_FIRST_SHARE = 0.25
# Solving them again is given this multiple of the time that it took before, and this share of the time left.
_AGAIN, _SPARE = 1.3, 0.08
# Solving the splines takes at least about so many times as long as solving the step-wise model.
_SPLINES = 6
# The step-wise model still gives a bound where a state leaks this share of its value on an element.
_MOST_LEAK = 0.01
# A ramp that takes less than this share of an element is as good as a jump to the model of straight lines.
_QUICK_RAMP = 1 / 3


class WarmStarts(NamedTuple):
    """What the next replan starts from, for the step-wise model and the plan; its mesh's size; how its search ended."""

    stepwise: WarmStart | None = None
    final: WarmStart | None = None
    elements: int = 0
    searched: Searched | None = None


class _Settled(NamedTuple):
    """In place of a search, a relaxed answer whose directions have followed by themselves."""

    best: Answer

    def polished(self) -> tuple[Answer, Point]:
        return self.best, self.best.point

    def schedule(self) -> None:
        return None


class Search:
    """One request's search.

    Attributes:
        found: what it has found. `request` is the request as it was solved, with notes on any change.
    """

    def __init__(
        self, solver: MeshSolver, request: SolveRequest, effort: Effort, warm: WarmStarts | None = None
    ) -> None:
        self.solver, self.request, self._effort, self.warm = solver, request, effort, warm or WarmStarts()
        self.found = Incumbent()

    def run(self) -> MeshSolution:
        """The best plan, or the failure. Raises OutOfTime only if the deadline finds no plan in hand."""
        asked, found, self._effort.work_before = self.request, self.found, self._effort.work
        try:
            self._search(self.solver.prepare(asked))
            if found.best is not None and not found.in_hand and needs_remote_limits(found.best):
                self._search(self.solver.prepare(asked, drop_remote=False))
        except OutOfTime:
            found.best, found.cut_short = found.best if found.in_hand else found.averaged, True
        if found.best is None:
            raise OutOfTime
        self.warm = self.warm._replace(final=found.best.instance.remember(found.best.priced))
        return found.best

    def finished(self) -> Search:
        """This search, once it has run."""
        self.run()
        return self

    def _search(self, setup: Setup) -> None:
        self.request, dae = setup.request, setup.scaled.dae
        self.warm = self.warm._replace(elements=len(setup.nodes) - 1)
        # Units switch on the mesh that was asked for; a direction or a taper's stage may change at any time.
        for _ in range(1 + _HALVINGS * (not any(v.kind == "switch" for v in dae.variables))):
            self._setup, self._splines = setup, Splines(self.solver, setup, self._effort, self.found, self.warm.final)
            if not dae.has_choices:
                self.found.bound = self._splines.solve().objective
                return
            self._choose()
            if not self.found.no_choice_fits or len(setup.nodes) >= _MOST_HALVED:
                return
            setup = replace(
                setup.with_averages_fixed(setup.nodes), nodes=subdivide(setup.nodes, np.diff(setup.nodes) / 2)
            )

    def _choose(self) -> None:
        setup, effort, found = self._setup, self._effort, self.found
        effort.doing("solving with every choice left open")
        self._stepwise = program = self.solver.program(setup, setup.nodes, effort, coarse=0)
        instance, choices, began = program.instance, program.choices, time.monotonic()
        relaxed = program.solve(self.warm.stepwise or self.warm.final, choices.capped)
        found.relaxable, found.bound, self._one_solve = relaxed.solved, -np.inf, time.monotonic() - began
        if not relaxed.solved:
            self._without_schedule(relaxed)
            return
        self.warm = self.warm._replace(stepwise=None)
        settled = not choices.switches and choices.settled(relaxed.point.x)
        if instance.data.approximate or not settled:
            self.warm = self.warm._replace(stepwise=instance.remember(relaxed.point))
            found.turnover = turnover(instance, choices, relaxed.point.x) / instance.weight
        self._bounded(relaxed.objective)
        if settled:
            self.warm = self.warm._replace(searched=None)
            self._realize(_Settled(relaxed))
            return

        effort.doing("choosing directions and units")
        search = ChoiceSearch(program, relaxed, found.turnover * instance.weight, setup.request.previous)
        search.carry_on(self.warm.searched)
        search.begin()
        if not search.best.solved:
            self._without_schedule(search.best)
        elif choices.switches and data_degree(setup.scaled.dae, setup.request):
            self._choose_units(search)
        else:
            self._improve(search)
            if choices.switches and instance.data.approximate and not found.in_hand:
                self._choose_units_safely(search.means(), search.schedule())
        self.warm = self.warm._replace(searched=search.searched())
        if found.in_hand and found.bound == -np.inf:
            self._splines.relax()

    def _improve(self, search: ChoiceSearch | UnitSearch) -> None:
        """Better choices, made a plan. Under a time limit that is done twice, so that there is a plan early."""
        effort, found, realized = self._effort, self.found, np.inf
        if isinstance(search, ChoiceSearch):
            self._keep_stepwise(search)
        seconds = self._first_seconds()
        for _ in range(2):
            in_hand = f"; a plan of {found.objective:.6g} is in hand" if found.in_hand else ""
            effort.doing(f"improving the choices{in_hand}")
            with effort.within(seconds):
                search.improve()
            began, found.cut_short = time.monotonic(), not search.finished
            if isinstance(search, ChoiceSearch):
                self._bounded(search.bound)
                search.conclude()
            if search.total < realized - CLOSED * search.turnover:
                realized = search.total
                if isinstance(search, ChoiceSearch):
                    self._realize(search)
                else:
                    self._splines.realize(search.schedule(), search.means(), realized / self._stepwise.instance.weight)
            # A model whose choices made no plan is not worth improving on; the caller has a safer one.
            if search.finished or not found.in_hand:
                return
            seconds = (1 - _SPARE) * effort.left - _AGAIN * (time.monotonic() - began) - self._one_solve

    def _first_seconds(self) -> float:
        """How long to improve the choices before making a plan of them: sooner while there is nothing in hand."""
        left, found = self._effort.left, self.found
        if not found.in_hand and found.averaged is None:
            return min(left * _FIRST_SHARE, left - 2 * _SPLINES * self._one_solve)
        # Where there is no time to make a plan twice, the one in hand is the early one.
        return left / 2 if left > _SPLINES * self._one_solve else left - _AGAIN * self._one_solve

    def _choose_units(self, stepwise: ChoiceSearch) -> None:
        """Under curved data the step-wise model gives only a start and a bound, and straight lines decide."""
        effort, setup = self._effort, self._setup
        with effort.within(min(effort.left * _FIRST_SHARE, effort.left - 4 * _SPLINES * self._one_solve)):
            stepwise.improve_briefly()
        self._bounded(stepwise.bound)
        stepwise.conclude()
        self._keep_stepwise(stepwise)
        means, hint, shortest = stepwise.means(), stepwise.schedule(), np.diff(setup.nodes).min()
        quick = frozenset(name for name, slew in setup.scaled.slew_times.items() if slew < _QUICK_RAMP * shortest)
        if (units := self._units(means, hint, quick)).total < np.inf:
            self._improve(units)
        # Straight lines may have counted on a battery that charges and discharges at once, to waste a unit's power.
        if self.found.falls_short_of(units.total / self._stepwise.instance.weight, far=True):
            self._splines.realize(hint, means, -np.inf)
        if not self.found.in_hand and quick:
            self._choose_units_safely(means, hint)

    def _choose_units_safely(self, means: Mapping[str, np.ndarray], hint: Schedule | None) -> None:
        """With every ramp a straight line over its element. The splines can do whatever that model does."""
        if (units := self._units(means, hint, frozenset())).total < np.inf:
            self._improve(units)

    def _units(self, means: Mapping[str, np.ndarray], hint: Schedule | None, unramped: frozenset[str]) -> UnitSearch:
        program = self.solver.program(self._setup, self._setup.nodes, self._effort, coarse=1, unramped=unramped)
        units = UnitSearch(program, means, hint, self.found.turnover * program.instance.weight)
        units.begin()
        return units

    def _bounded(self, bound: float) -> None:
        instance, found = self._stepwise.instance, self.found
        if not instance.data.approximate:
            found.bound = bound / instance.weight
        elif _means_do_no_worse(self._setup):
            # Where energy leaks, a plan can gain a little by its timing within an element.
            found.bound = bound / instance.weight - _leak(self._setup) * found.turnover

    def _keep_stepwise(self, search: ChoiceSearch | _Settled) -> None:
        """Against the deadline, hold a step-wise answer as a plan if it is exact, or differs only by averaged data."""
        if self._effort.settings.time_limit is None:
            return
        if not self._stepwise.instance.data.approximate:
            self.found.keep(self._audited(search))
        elif _means_make_a_plan(self._setup) and not self.found.in_hand and (found := self._audited(search)).passed:
            self.found.averaged = found

    def _audited(self, search: ChoiceSearch | _Settled) -> MeshSolution:
        return self.solver.audited(self._setup, self._stepwise, *search.polished())

    def _realize(self, search: ChoiceSearch | _Settled) -> None:
        """Make a plan of a step-wise answer."""
        program, instance = self._stepwise, self._stepwise.instance
        if instance.data.approximate:
            self._keep_stepwise(search)
            promised = program.total(search.best) / instance.weight
            self._splines.realize(search.schedule(), instance.means(search.best.point.x), promised)
            return
        found = self.found.keep(self._audited(search))
        if found.solutions and not (found.passed or needs_remote_limits(found)):
            self._splines.mend(found, search.schedule())

    def _without_schedule(self, failure: Answer) -> None:
        """The step-wise model has no answer. Unless it is exact, the splines may have one all the same."""
        program, setup = self._stepwise, self._setup
        self.found.keep(MeshSolution(program, failure, failure.point))
        if not program.instance.data.approximate or failure.outcome == "unbounded":
            return
        if not program.choices.switches:
            self._splines.solve()
        elif not _means_do_no_worse(setup):
            self._choose_units_safely(program.instance.means(failure.point.x), None)


def _leak(setup: Setup) -> float:
    """The share of its value that a state loses on the longest element; infinite if states do more than store."""
    longest = setup.scaled.longest_mean_step
    return SLOW_DECAY * float(np.diff(setup.nodes).max()) / longest if longest else np.inf


def _means_do_no_worse(setup: Setup) -> bool:
    """Whether no plan can beat the step-wise model, so that its bound is one on the splines too."""
    prices = [s[i.name] for i in setup.scaled.dae.inputs if i.kind == "price" for s in setup.request.scenarios]
    return _leak(setup) <= _MOST_LEAK and not any(p.degree for p in prices)


def _means_make_a_plan(setup: Setup) -> bool:
    limits = [s[i.name] for i in setup.scaled.dae.inputs if i.kind == "limit" for s in setup.request.scenarios]
    return _means_do_no_worse(setup) and not (setup.scaled.ramped or setup.fast.pinned or any(p.degree for p in limits))
