"""Problem: solves one problem for task after task, building each structure only once."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from oximal.collocation.element import Element, Shape
from oximal.collocation.instance import NlpInstance, WarmStart
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nodes import (
    DEFAULT_ELEMENTS,
    add_ramp_nodes,
    add_transient_nodes,
    check_size,
    choose_nodes,
    merge,
    subdivide,
)
from oximal.collocation.solution import PiecewiseSolution
from oximal.collocation.structure import Layout, NlpStructure, jump_rows
from oximal.discretization import Mesh
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.settling import FAST, Hints, regulated, typical_power
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import magnitude
from oximal.records.findings import Finding
from oximal.solving.audit.auditor import Auditor, Inspection, data_drift
from oximal.solving.discrete.crossings import Flows
from oximal.solving.discrete.search import DiscreteSolution, decide
from oximal.solving.request import SolveRequest

T = TypeVar("T")
# Scales within this factor of the present ones serve as well, which saves rebuilding.
_SAME_SCALE = 16
_CACHED = 24
# On more smooth elements than this, exact means would double the cost of derivatives. The audit vouches for them.
_FINE = 500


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
        self._hints, self._regulated = Hints(self._dae), regulated(self._dae)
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
        """The task, the form that suits its scales, and the nodes to start with."""
        dae, span = self._dae, request.last - request.first
        nodes = self._nodes(request, ("limit",))
        widths = np.sort(nodes[1:] - nodes[:-1])
        step = float(widths[len(widths) // 2])
        step = step if request.steps else min(step, span / DEFAULT_ELEMENTS)
        sizes = {
            i.name: max(magnitude(s[i.name], request.first, request.last) for s in request.scenarios)
            for i in dae.inputs
        }
        power, known_span = self._familiar(typical_power(dae, sizes), span)
        settles = self._hints(power)[2]
        quick = {
            v.name: t
            for v, t in zip(dae.variables, settles, strict=True)
            if t < step * min(FAST, 100 * request.tolerance)
        }
        # A state that was given a first value keeps its dynamics, unless a device can take it straight elsewhere.
        given = {name: t for name, t in quick.items() if name in request.initial and not request.live}
        layers = {n: t for n, t in given.items() if dae.variable(n).kind == "state" and n not in self._regulated}
        fast = frozenset(quick.keys() - layers.keys())
        scaled = self._cached(
            (fast, power, known_span, drop_remote),
            lambda: ScaledProblem(self.problem, fast, power, known_span, np.array(list(sizes.values())), drop_remote),
        )

        if widths[-1] > scaled.longest_static_step or not self._stepwise(request):
            nodes = self._nodes(request, ("limit", "price"))
            nodes = nodes if request.steps else subdivide(nodes, span / DEFAULT_ELEMENTS)
        elif not request.steps and self._needs_time(len(nodes) - 1):
            nodes = subdivide(nodes, span / DEFAULT_ELEMENTS)
        slews = [time for time in scaled.slew_times if time < np.diff(nodes).max() / 3]
        if layers or slews:
            request, data = self.holding(request, nodes), self._data(request, nodes, 0)
            jumps = np.r_[nodes[0], nodes[:-1][data.jumps.any(axis=0)]]
            nodes = add_ramp_nodes(nodes, jumps, slews)
            nodes = add_transient_nodes(nodes, jumps, min(layers.values()) / 4) if layers else nodes
        if pinned := given.keys() - layers.keys():
            moment = np.clip(10 * max(given[name] for name in pinned), 1e-4 * (nodes[1] - nodes[0]), None)
            nodes = merge(request.first, request.last, [nodes, np.array([request.first + moment])])
        return request, scaled, nodes

    def holding(self, request: SolveRequest, nodes: np.ndarray) -> SolveRequest:
        """The task with any data that these nodes average fixed as they hold it."""
        if request.held or not (data := self._data(request, nodes, 0)).averaged:
            return request
        tables = {
            i.name: table for i, table in zip(self._dae.inputs, data.values, strict=True) if i.name in data.averaged
        }
        held = [
            {n: Profile(nodes.copy(), t[s].copy(), request.clock) for n, t in tables.items()}
            for s in range(len(request.scenarios))
        ]
        return replace(request, held=held)

    def _nodes(self, request: SolveRequest, exact: tuple[str, ...]) -> np.ndarray:
        timed = [(i.kind, s[i.name]) for i in self._dae.inputs for s in request.scenarios if s[i.name].clock]
        loose = [p for kind, p in timed if kind in ("flow", "price") and kind not in exact]
        nodes = choose_nodes(request.first, request.last, request.steps, (p for k, p in timed if k in exact), loose)
        return (
            nodes
            if len(request.scenarios) == 1
            else merge(request.first, request.last, [nodes, np.array([request.shared_until])])
        )

    def _stepwise(self, request: SolveRequest) -> bool:
        during = [i.name for i in self._dae.inputs if i.kind not in ("start", "end")]
        return all(s[name].degree == 0 for s in request.scenarios for name in during)

    def _needs_time(self, elements: int) -> bool:
        """Whether a discrete choice would want to change between the data's stamps."""
        tapered = any(self._dae.variable(pair.second).kind == "state" for pair in self._dae.exclusives)
        return tapered or (elements == 1 and any(v.kind == "switch" for v in self._dae.variables))

    def _familiar(self, power: float, span: float) -> tuple[float, float]:
        for known in self._scales:
            if all(1 / _SAME_SCALE < a / b < _SAME_SCALE for a, b in zip(known, (power, span), strict=True)):
                return known
        self._scales.append((power, span))
        return power, span

    def _data(self, request: SolveRequest, nodes: np.ndarray, shared: int) -> MeshData:
        if not request.held:
            return MeshData.on(nodes, self._dae.inputs, request.scenarios, request.chances, shared)
        scenarios = [{**own, **held} for own, held in zip(request.scenarios, request.held, strict=True)]
        return replace(
            MeshData.on(nodes, self._dae.inputs, scenarios, request.chances, shared), averaged=tuple(request.held[0])
        )

    def attempt(
        self,
        request: SolveRequest,
        scaled: ScaledProblem,
        nodes: np.ndarray,
        warm_start: WarmStart | None,
        guide: Flows | None,
    ) -> MeshSolution:
        """Solve on these nodes and audit the answer."""
        check_size((len(nodes) - 1) * len(request.scenarios), len(scaled.kept))
        shared = int(np.searchsorted(nodes[:-1], request.shared_until - 1e-9 * (request.last - request.first)))
        data = self._data(request, nodes, shared)
        loose = {v.name for v in scaled.dae.variables if not v.continuous and v.kind != "switch"}
        initial = {name: value for name, value in request.initial.items() if not (request.live and name in loose)}
        mesh, shape = _mesh(scaled, data, request.kinked, [shared, int(bool(loose & initial.keys()))])

        element = self._cached((scaled, shape), lambda: Element(scaled, shape))
        jumps = jump_rows(element, data)
        key = element, Layout(mesh.breaks.tobytes(), jumps.tobytes(), len(request.scenarios), shared)
        structure = self._cached(key, lambda: NlpStructure(element, mesh, jumps, len(request.scenarios), shared))
        instance = NlpInstance(structure, mesh, data, request.chances, initial)
        discrete = decide(instance, instance.start(warm_start), request, guide)
        if not discrete.answer.solved:
            return MeshSolution(instance, discrete, shared)

        auditor = self._cached((scaled, "auditor"), lambda: Auditor(scaled, data.sizes))
        solutions = tuple(instance.solution(discrete.answer.point.x, s) for s in range(len(request.scenarios)))
        drift = self._data_drift(request, scaled, nodes, data)
        inspections = tuple(auditor.inspect(c, request.clock, request.tolerance, drift) for c in solutions)
        return MeshSolution(instance, discrete, shared, solutions, inspections)

    def _data_drift(self, request: SolveRequest, scaled: ScaledProblem, nodes: np.ndarray, data: MeshData) -> Finding:
        if not data.averaged:
            return Finding()
        held = {
            given.name: Profile(nodes.copy(), values[0].copy(), request.clock)
            for given, values in zip(self._dae.inputs, data.values, strict=True)
            if given.name in data.averaged and given.unit == "W"
        }
        stores = [
            s for v, s in zip(scaled.dae.variables, scaled.scale, strict=True) if v.kind == "state" and v.unit == "J"
        ]
        return data_drift(request.scenarios[0], held, request.clock, sum(stores) or scaled.power * scaled.span)


def _mesh(scaled: ScaledProblem, data: MeshData, everywhere: bool, forced: list[int]) -> tuple[Mesh, Shape]:
    """The mesh, with breaks at the data's, at the nodes `forced` or `everywhere`; and the controls' spline space.

    Constants where they are optimal. Otherwise Hermite cubics, smooth between the data's breaks; but where
    controls must be free to jump anywhere and no data is cubic, quadratics, whose integral a state holds exactly.
    """
    degree, dae, broken = max(data.degrees, default=0), scaled.dae, Mesh(data.nodes, True)
    if degree == 0 and broken.widths.max() <= scaled.longest_static_step:
        return broken, Shape(0, False, True, data.degrees)
    breaks = np.append(data.jumps.any(axis=0) | data.kinks, True)
    breaks[forced] = True
    everywhere |= any(v.kind == "switch" or (v.continuous and v.kind == "control") for v in dae.variables)
    if everywhere or dae.exclusives or (degree < 3 and breaks[1:-1].any()):
        return broken, Shape(max(degree, 2), False, True, data.degrees)
    some = bool(breaks[1:-1].any())
    return Mesh(data.nodes, breaks), Shape(3, True, some, data.degrees, some or len(broken) <= _FINE)
