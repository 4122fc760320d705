"""Problem: solves one statement for task after task, building each structure only once."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from oximal.collocation import nodes as meshing
from oximal.collocation.element import Element, Shape
from oximal.collocation.instance import Memory, Transcription
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.solution import Curves
from oximal.collocation.structure import Layout, Program, jump_rows
from oximal.discretization import Mesh
from oximal.problems.continuous import Statement
from oximal.problems.reduction.scaled_problem import Form
from oximal.problems.reduction.settling import FAST, Hints, magnitude, regulated, typical_power
from oximal.profiles.profile import Profile
from oximal.records.findings import Finding
from oximal.solving.audit.auditor import Auditor, Inspection, data_drift
from oximal.solving.discrete.crossings import Flows
from oximal.solving.discrete.search import Decision, decide
from oximal.solving.request import Task

T = TypeVar("T")
# Scales within this factor of the present ones serve as well, which saves rebuilding.
_SAME_SCALE = 16
_CACHED = 24
# On more smooth elements than this, exact means would double the cost of derivatives. The audit vouches for them.
_FINE = 500


@dataclass(frozen=True)
class Attempt:
    """One solve on one mesh. If it was solved, `curves` and `inspections` have an entry for each scenario."""

    numbers: Transcription
    decision: Decision
    shared: int
    curves: tuple[Curves, ...] = ()
    inspections: tuple[Inspection, ...] = ()

    @property
    def passed(self) -> bool:
        return bool(self.inspections) and all(i.audit.passed for i in self.inspections)


class Problem:
    def __init__(self, statement: Statement) -> None:
        self.statement, self._dae = statement, statement.dae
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

    def prepare(self, task: Task, *, drop_remote: bool = True) -> tuple[Task, Form, np.ndarray]:
        """The task, the form that suits its scales, and the nodes to start with."""
        dae, span = self._dae, task.last - task.first
        nodes = self._nodes(task, ("limit",))
        widths = np.sort(nodes[1:] - nodes[:-1])
        step = float(widths[len(widths) // 2])
        step = step if task.steps else min(step, span / meshing.DEFAULT_ELEMENTS)
        sizes = {i.name: max(magnitude(s[i.name], task.first, task.last) for s in task.scenarios) for i in dae.inputs}
        power, known_span = self._familiar(typical_power(dae, sizes), span)
        settles = self._hints(power)[2]
        quick = {
            v.name: t for v, t in zip(dae.variables, settles, strict=True) if t < step * min(FAST, 100 * task.tolerance)
        }
        # A state that was given a first value keeps its dynamics, unless a device can take it straight elsewhere.
        given = {name: t for name, t in quick.items() if name in task.initial and not task.live}
        layers = {n: t for n, t in given.items() if dae.variable(n).kind == "state" and n not in self._regulated}
        fast = frozenset(quick.keys() - layers.keys())
        form = self._cached(
            (fast, power, known_span, drop_remote),
            lambda: Form(self.statement, fast, power, known_span, np.array(list(sizes.values())), drop_remote),
        )

        if widths[-1] > form.longest_static_step or not self._stepwise(task):
            nodes = self._nodes(task, ("limit", "price"))
            nodes = nodes if task.steps else meshing.subdivide(nodes, span / meshing.DEFAULT_ELEMENTS)
        elif not task.steps and self._needs_time(len(nodes) - 1):
            nodes = meshing.subdivide(nodes, span / meshing.DEFAULT_ELEMENTS)
        slews = [time for time in form.slew_times if time < np.diff(nodes).max() / 3]
        if layers or slews:
            task, data = self.holding(task, nodes), self._data(task, nodes, 0)
            jumps = np.r_[nodes[0], nodes[:-1][data.jumps.any(axis=0)]]
            nodes = meshing.flank(nodes, jumps, slews)
            nodes = meshing.grade(nodes, jumps, min(layers.values()) / 4) if layers else nodes
        if pinned := given.keys() - layers.keys():
            moment = np.clip(10 * max(given[name] for name in pinned), 1e-4 * (nodes[1] - nodes[0]), None)
            nodes = meshing.merge(task.first, task.last, [nodes, np.array([task.first + moment])])
        return task, form, nodes

    def holding(self, task: Task, nodes: np.ndarray) -> Task:
        """The task with any data that these nodes average fixed as they hold it."""
        if task.held or not (data := self._data(task, nodes, 0)).averaged:
            return task
        tables = {
            i.name: table for i, table in zip(self._dae.inputs, data.values, strict=True) if i.name in data.averaged
        }
        held = [
            {n: Profile(nodes.copy(), t[s].copy(), task.clock) for n, t in tables.items()}
            for s in range(len(task.scenarios))
        ]
        return replace(task, held=held)

    def _nodes(self, task: Task, exact: tuple[str, ...]) -> np.ndarray:
        timed = [(i.kind, s[i.name]) for i in self._dae.inputs for s in task.scenarios if s[i.name].clock]
        loose = [p for kind, p in timed if kind in ("flow", "price") and kind not in exact]
        nodes = meshing.choose_nodes(task.first, task.last, task.steps, (p for k, p in timed if k in exact), loose)
        return (
            nodes
            if len(task.scenarios) == 1
            else meshing.merge(task.first, task.last, [nodes, np.array([task.shared_until])])
        )

    def _stepwise(self, task: Task) -> bool:
        during = [i.name for i in self._dae.inputs if i.kind not in ("start", "end")]
        return all(s[name].degree == 0 for s in task.scenarios for name in during)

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

    def _data(self, task: Task, nodes: np.ndarray, shared: int) -> MeshData:
        if not task.held:
            return MeshData.on(nodes, self._dae.inputs, task.scenarios, task.chances, shared)
        scenarios = [{**own, **held} for own, held in zip(task.scenarios, task.held, strict=True)]
        return replace(
            MeshData.on(nodes, self._dae.inputs, scenarios, task.chances, shared), averaged=tuple(task.held[0])
        )

    def attempt(self, task: Task, form: Form, nodes: np.ndarray, memory: Memory | None, guide: Flows | None) -> Attempt:
        """Solve on these nodes and audit the answer."""
        meshing.check_size((len(nodes) - 1) * len(task.scenarios), len(form.kept))
        shared = int(np.searchsorted(nodes[:-1], task.shared_until - 1e-9 * (task.last - task.first)))
        data = self._data(task, nodes, shared)
        loose = {v.name for v in form.dae.variables if not v.continuous and v.kind != "switch"}
        initial = {name: value for name, value in task.initial.items() if not (task.live and name in loose)}
        mesh, shape = _mesh(form, data, task.kinked, [shared, int(bool(loose & initial.keys()))])

        element = self._cached((form, shape), lambda: Element(form, shape))
        jumps = jump_rows(element, data)
        key = element, Layout(mesh.breaks.tobytes(), jumps.tobytes(), len(task.scenarios), shared)
        program = self._cached(key, lambda: Program(element, mesh, jumps, len(task.scenarios), shared))
        numbers = Transcription(program, mesh, data, task.chances, initial)
        decision = decide(numbers, numbers.start(memory), task, guide)
        if not decision.answer.solved:
            return Attempt(numbers, decision, shared)

        auditor = self._cached((form, "auditor"), lambda: Auditor(form, data.sizes))
        curves = tuple(numbers.curves(decision.answer.point.x, s) for s in range(len(task.scenarios)))
        drift = self._data_drift(task, form, nodes, data)
        inspections = tuple(auditor.inspect(c, task.clock, task.tolerance, drift) for c in curves)
        return Attempt(numbers, decision, shared, curves, inspections)

    def _data_drift(self, task: Task, form: Form, nodes: np.ndarray, data: MeshData) -> Finding:
        if not data.averaged:
            return Finding()
        held = {
            given.name: Profile(nodes.copy(), values[0].copy(), task.clock)
            for given, values in zip(self._dae.inputs, data.values, strict=True)
            if given.name in data.averaged and given.unit == "W"
        }
        stores = [s for v, s in zip(form.dae.variables, form.scale, strict=True) if v.kind == "state" and v.unit == "J"]
        return data_drift(task.scenarios[0], held, task.clock, sum(stores) or form.power * form.span)


def _mesh(form: Form, data: MeshData, everywhere: bool, forced: list[int]) -> tuple[Mesh, Shape]:
    """The mesh, with breaks at the data's, at the nodes `forced` or `everywhere`; and the controls' spline space.

    Constants where they are optimal. Otherwise Hermite cubics, smooth between the data's breaks; but where
    controls must be free to jump anywhere and no data is cubic, quadratics, whose integral a state holds exactly.
    """
    degree, dae, broken = max(data.degrees, default=0), form.dae, Mesh(data.nodes, True)
    if degree == 0 and broken.widths.max() <= form.longest_static_step:
        return broken, Shape(0, False, True, data.degrees)
    breaks = np.append(data.jumps.any(axis=0) | data.kinks, True)
    breaks[forced] = True
    everywhere |= any(v.kind == "switch" or (v.continuous and v.kind == "control") for v in dae.variables)
    if everywhere or dae.exclusives or (degree < 3 and breaks[1:-1].any()):
        return broken, Shape(max(degree, 2), False, True, data.degrees)
    some = bool(breaks[1:-1].any())
    return Mesh(data.nodes, breaks), Shape(3, True, some, data.degrees, some or len(broken) <= _FINE)
