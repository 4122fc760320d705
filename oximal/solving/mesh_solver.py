"""MeshSolver: one solve and its audit on one mesh. It builds each structure once, for request after request."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from oximal.collocation.element import Element
from oximal.collocation.instance import NlpInstance, WarmStart
from oximal.collocation.mesh_choice import data_nodes, first_nodes, typical_step
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nodes import check_size
from oximal.collocation.scheme import choose_scheme
from oximal.collocation.solution import PiecewiseSolution
from oximal.collocation.structure import Layout, NlpStructure, jump_rows
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.settling import Hints, fast_states, held_voltages, typical_power
from oximal.problems.request import SolveRequest
from oximal.profiles.sampling import magnitude
from oximal.solving.audit.auditor import Auditor, Inspection
from oximal.solving.audit.data_drift import data_drift
from oximal.solving.backends.ipopt import Ipopt
from oximal.solving.discrete.crossings import Flows
from oximal.solving.discrete.search import DiscreteSolution, decide
from oximal.solving.settings import Settings

T = TypeVar("T")
# Scales within this factor of the present ones serve as well, which saves rebuilding.
_SAME_SCALE = 16
# Enough for the structures of one refinement, and for a planner whose windows alternate between a few.
_CACHED = 24


@dataclass(frozen=True)
class MeshSolution:
    """One solve on one mesh. If it was solved, `solutions` and `inspections` have an entry for each scenario."""

    instance: NlpInstance
    discrete: DiscreteSolution
    shared: int
    solutions: tuple[PiecewiseSolution, ...] = ()
    inspections: tuple[Inspection, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(self.inspections) and all(i.audit.passed for i in self.inspections)


class MeshSolver:
    def __init__(self, problem: ContinuousProblem) -> None:
        self.problem, self._dae = problem, problem.dae
        self._hints, self._held = Hints(self._dae), held_voltages(self._dae)
        self._built: OrderedDict[Hashable, Any] = OrderedDict()
        self._scales: list[tuple[float, float]] = []
        self.builds = 0

    def _cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
            self.builds += 1
            if len(self._built) > _CACHED:
                self._built.popitem(last=False)
        self._built.move_to_end(key)
        return self._built[key]

    def prepare(
        self, request: SolveRequest, *, drop_remote: bool = True
    ) -> tuple[SolveRequest, ScaledProblem, np.ndarray]:
        """The request, the problem on its scales of power and time, and the nodes to start with."""
        dae, nodes = self._dae, data_nodes(self._dae, request)
        sizes = {
            i.name: max(magnitude(s[i.name], request.first, request.last) for s in request.scenarios)
            for i in dae.inputs
        }
        power, span = self._familiar(typical_power(dae, sizes), request.span)
        fast = fast_states(dae, self._hints(power)[2], self._held, request, typical_step(request, nodes))
        scaled = self._cached(
            (fast.settled, power, span, drop_remote),
            lambda: ScaledProblem(self.problem, fast.settled, power, span, np.array(list(sizes.values())), drop_remote),
        )
        request, nodes = first_nodes(scaled, request, nodes, fast)
        return request, scaled, nodes

    def _familiar(self, power: float, span: float) -> tuple[float, float]:
        for known in self._scales:
            if all(1 / _SAME_SCALE < a / b < _SAME_SCALE for a, b in zip(known, (power, span), strict=True)):
                return known
        self._scales.append((power, span))
        return power, span

    def attempt(
        self,
        request: SolveRequest,
        settings: Settings,
        scaled: ScaledProblem,
        nodes: np.ndarray,
        warm_start: WarmStart | None,
        guide: Flows | None,
    ) -> MeshSolution:
        """Solve on these nodes and audit the answer."""
        check_size((len(nodes) - 1) * len(request.scenarios), len(scaled.kept))
        shared = int(np.searchsorted(nodes[:-1], request.shared_until - 1e-9 * request.span))
        data = MeshData.on(nodes, self._dae.inputs, request, shared)
        loose = {v.name for v in scaled.dae.variables if not v.continuous and v.kind != "switch"}
        initial = {name: value for name, value in request.initial.items() if not (request.live and name in loose)}
        mesh, shape = choose_scheme(scaled, data, request.kinked, [shared, int(bool(loose & initial.keys()))])

        element = self._cached((scaled, shape), lambda: Element(scaled, shape))
        jumps = jump_rows(element, data)
        key = element, Layout(mesh.breaks.tobytes(), jumps.tobytes(), len(request.scenarios), shared)
        structure, ipopt = self._cached(
            key, lambda: (made := NlpStructure(element, mesh, jumps, len(request.scenarios), shared), Ipopt(made))
        )
        instance = NlpInstance(structure, mesh, data, request.chances, initial)
        discrete = decide(ipopt, instance, instance.start(warm_start), request, settings, guide)
        if not discrete.answer.solved:
            return MeshSolution(instance, discrete, shared)

        auditor = self._cached((scaled, "auditor"), lambda: Auditor(scaled, data.sizes))
        solutions = tuple(instance.solution(discrete.answer.point.x, s) for s in range(len(request.scenarios)))
        drift = data_drift(scaled, request, data)
        inspections = tuple(auditor.inspect(c, request.clock, request.tolerance, drift) for c in solutions)
        return MeshSolution(instance, discrete, shared, solutions, inspections)
