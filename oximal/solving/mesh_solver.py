"""MeshSolver: a problem's programs on any mesh, and their audit. It builds each structure once, for all requests."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from oximal.collocation.element import Element
from oximal.collocation.instance import NlpInstance
from oximal.collocation.memory import check_memory
from oximal.collocation.mesh_choice import choice_nodes, control_degree, data_nodes, typical_step, with_as_many_elements
from oximal.collocation.mesh_data import MeshData, with_averages_fixed
from oximal.collocation.nlp import Point
from oximal.collocation.scheme import choose_scheme, coarse_scheme
from oximal.collocation.solution import PiecewiseSolution
from oximal.collocation.structure import Layout, NlpStructure, conditional_rows
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.settling import FastStates, Hints, fast_states, held_voltages, typical_power
from oximal.problems.request import SolveRequest, starting_after
from oximal.profiles.sampling import magnitude
from oximal.solving.audit.auditor import Auditor, Inspection
from oximal.solving.audit.data_drift import data_drift
from oximal.solving.backends.ipopt import Answer, Ipopt
from oximal.solving.backends.piqp import Piqp
from oximal.solving.discrete.choices import Choices, Schedule
from oximal.solving.effort import Effort
from oximal.solving.mesh_program import MeshProgram

T = TypeVar("T")
# Scales within this factor of the present ones serve as well, which saves rebuilding.
_SAME_SCALE = 16
# Enough for the structures of one refinement, and for a planner whose windows alternate between a few.
_CACHED = 24


@dataclass(frozen=True)
class Setup:
    """A request made ready: the problem on its scales, the `nodes` at which units switch, and its fast variables."""

    request: SolveRequest
    scaled: ScaledProblem
    nodes: np.ndarray
    fast: FastStates

    def with_averages_fixed(self, nodes: np.ndarray) -> Setup:
        """So that more nodes do not change the data."""
        return replace(self, request=with_averages_fixed(self.scaled.dae.inputs, self.request, nodes))


@dataclass(frozen=True)
class MeshSolution:
    """An answer on one mesh. If it was solved, `solutions` and `inspections` have an entry for each scenario.

    Attributes:
        objective: the solver's objective with the cost of starts, in the user's units.
        priced: the point whose multipliers give the marginal prices.
        setup, schedule: what it was solved for, and the choices that it was given.
    """

    program: MeshProgram
    answer: Answer
    priced: Point
    objective: float = np.inf
    solutions: tuple[PiecewiseSolution, ...] = ()
    inspections: tuple[Inspection, ...] = ()
    setup: Setup | None = None
    schedule: Schedule | None = None

    @property
    def instance(self) -> NlpInstance:
        return self.program.instance

    @property
    def passed(self) -> bool:
        return bool(self.inspections) and all(i.audit.passed for i in self.inspections)


class MeshSolver:
    """A problem with all that has been built for it.

    Attributes:
        known_scales, objective_size: what solutions have shown, in place of the first estimates.
    """

    def __init__(self, problem: ContinuousProblem) -> None:
        self.problem, self._dae = problem, problem.dae
        self._hints, self._held = Hints(self._dae), held_voltages(self._dae)
        self._built: OrderedDict[Hashable, Any] = OrderedDict()
        self._scales: list[tuple[float, float]] = []
        self.known_scales: dict[str, float] = {}
        self.objective_size: float | None = None
        self.builds = 0

    def _cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
            self.builds += 1
            if len(self._built) > _CACHED:
                self._built.popitem(last=False)
        self._built.move_to_end(key)
        return self._built[key]

    def relative(self, key: Hashable, problem: ContinuousProblem) -> MeshSolver:
        """The solver of a problem that is derived from this one, which is the same for each key."""
        return self._cached(("relative", key), lambda: MeshSolver(problem))

    def lean(self) -> MeshSolver:
        """A solver of the same problem that keeps none of the programs, which hold most of the memory."""
        other = copy.copy(self)
        other._built = OrderedDict(item for item in self._built.items() if isinstance(item[1], Element | Auditor))
        return other

    def prepare(self, request: SolveRequest, *, drop_remote: bool = True) -> Setup:
        """With `drop_remote`, limits that hardly ever bind are left to the audit."""
        dae, nodes = self._dae, data_nodes(self._dae, request)
        sizes = {
            i.name: max(magnitude(s[i.name], request.first, request.last) for s in request.scenarios)
            for i in dae.inputs
        }
        power, span = self._familiar(typical_power(dae, sizes), request.span)
        fast = fast_states(dae, self._hints(power)[2], self._held, request, typical_step(request, nodes))
        known, each = self.known_scales, np.array(list(sizes.values()))
        scaled = self._cached(
            (fast.settled, power, span, drop_remote, *known.values()),
            lambda: ScaledProblem(self.problem, fast.settled, power, span, each, drop_remote, known),
        )
        nodes = with_as_many_elements(scaled, choice_nodes(scaled, request, nodes), request.elements)
        _check_memory(scaled, request, nodes)
        return Setup(starting_after(request, fast.released), scaled, nodes, fast)

    def _familiar(self, power: float, span: float) -> tuple[float, float]:
        for known in self._scales:
            if all(1 / _SAME_SCALE < a / b < _SAME_SCALE for a, b in zip(known, (power, span), strict=True)):
                return known
        self._scales.append((power, span))
        return power, span

    def program(
        self,
        setup: Setup,
        nodes: np.ndarray,
        effort: Effort,
        *,
        coarse: int | None = None,
        unramped: frozenset[str] = frozenset(),
        kinked: bool = False,
    ) -> MeshProgram:
        """The program on these nodes. If `kinked`, controls may jump at every node, even where the data is smooth.

        With a `coarse` degree it is a model for making choices, unless constant controls are exact anyway.
        """
        request, scaled, scenarios = setup.request, setup.scaled, len(setup.request.scenarios)
        effort.check()
        if len(nodes) > len(setup.nodes):
            _check_memory(scaled, request, nodes)
        shared = int(np.searchsorted(nodes[:-1], request.shared_until - 1e-9 * request.span))
        data = MeshData.on(nodes, self._dae.inputs, request, shared)
        initial, forced = request.initial, [shared, int(bool(scaled.jumping & request.initial.keys()))]
        forced += [int(np.abs(nodes - request.tail).argmin())] if request.tail < np.inf else []
        mesh, shape = choose_scheme(scaled, data, kinked, forced, bool(request.steps))
        if coarse is not None and (shape.degree or forced[1]):
            data = data.coarse(self._dae.inputs, coarse)
            initial = {name: value for name, value in initial.items() if name not in scaled.jumping | unramped}
            mesh, shape = coarse_scheme(data, coarse, unramped)

        element = self._cached((scaled, shape), lambda: Element(scaled, shape))
        conditions = conditional_rows(element, data, scenarios)
        rows = b"".join(table.tobytes() for table in conditions.values())

        def build() -> tuple[NlpStructure, Ipopt, Piqp]:
            effort.check()
            structure = NlpStructure(element, mesh, conditions, scenarios, shared)
            return structure, Ipopt(structure), Piqp(structure)

        layout = Layout(mesh.breaks.tobytes(), rows, scenarios, shared)
        structure, ipopt, piqp = self._cached((element, layout), build)
        instance = NlpInstance(structure, mesh, data, request, initial, self.objective_size)
        return MeshProgram(instance, ipopt, piqp, Choices(instance, request.since), shared, effort)

    def audited(self, setup: Setup, program: MeshProgram, answer: Answer, priced: Point | None = None) -> MeshSolution:
        """An answer with its audit, if it was solved."""
        if not answer.solved:
            return MeshSolution(program, answer, answer.point)
        request, scaled, instance = setup.request, setup.scaled, program.instance
        auditor = self._cached(
            (scaled, "auditor", request.tolerance), lambda: Auditor(scaled, instance.data.sizes, request.tolerance)
        )
        solutions = tuple(instance.solution(answer.point.x, s) for s in range(len(request.scenarios)))
        drift = data_drift(scaled, request, instance.data)
        inspections = tuple(
            auditor.inspect(each, request.clock, request.tolerance, drift, program.effort.check_end)
            for each in solutions
        )
        objective = program.total(answer) / instance.weight
        return MeshSolution(program, answer, priced or answer.point, objective, solutions, inspections, setup)


def _check_memory(scaled: ScaledProblem, request: SolveRequest, nodes: np.ndarray) -> None:
    degree = control_degree(scaled, request, nodes)
    check_memory((len(nodes) - 1) * len(request.scenarios), len(scaled.kept) * min(degree + 1, 3), curved=degree > 0)
