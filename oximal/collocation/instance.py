"""The numbers of one solve: parameters, bounds and a starting point for a program, and its answer read back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from oximal.circuits.dae.instants import RESETS, has
from oximal.collocation import element as layout
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nlp import Point
from oximal.collocation.solution import PiecewiseSolution
from oximal.collocation.structure import NlpStructure
from oximal.discretization import Mesh, SplineSpace, bernstein
from oximal.problems.continuous import STRETCH
from oximal.problems.request import SolveRequest
from oximal.profiles import nodal
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import sample_pieces

# Weight of the preferences and the smoothing, relative to the objective's typical size. A tight tolerance lowers it.
_TIE_BREAK, _LEAST_TIE_BREAK, _TIES_BY_TOLERANCE = 1e-5, 1e-7, 0.1
# A measurement this share of its scale beyond a limit is at that limit.
_AT_LIMIT = 1e-6
# Rounding can leave scaled bounds that should meet this far apart, or crossed.
_MEET = 1e-10


@dataclass(frozen=True)
class WarmStart:
    """An accepted answer with its multipliers, to start a later solve from."""

    instance: NlpInstance
    x: np.ndarray
    bound_multipliers: np.ndarray
    multipliers: np.ndarray


class NlpInstance:
    """A program with the mesh, data and initial values of one solve.

    Attributes:
        weight: what the user's objective is multiplied by, so that each element adds about one.
        lower, upper: the bounds on the scaled unknowns.
    """

    def __init__(
        self,
        structure: NlpStructure,
        mesh: Mesh,
        data: MeshData,
        request: SolveRequest,
        initial: Mapping[str, float],
        objective_size: float | None = None,
    ) -> None:
        """The `objective_size` is what a solution has shown; without one, it is worked out from the scales."""
        self.structure, self.element, self.scaled = structure, structure.element, structure.element.scaled
        self.mesh, self.data, self.chances, self.initial = mesh, data, request.chances, initial
        # A plan keeps its instance, which must not keep the plan before it.
        self._request, span = replace(request, previous={}), mesh.nodes[-1] - mesh.nodes[0]
        self.weight = len(mesh) / (objective_size or self.scaled.objective_size(data.sizes, span))
        # Only a smooth space's unknowns depend on the elements' widths.
        self._splines = [
            (SplineSpace(mesh) if space.joint == "smooth" else space, slots, places)
            for space, slots, places in structure.families
        ]
        self._table = self._parameters(span)
        ends = {"always": self._table, "start": self._table[:, :1], "end": self._table[:, -1:].copy()}
        ends["end"][..., layout.PENALTY] *= span
        self.parameters = np.concatenate([ends[when].ravel() for when in self.element.parts])
        self.lower, self.upper = self._bounds()

    def _parameters(self, span: float) -> np.ndarray:
        leading = np.ones((len(self.chances), len(self.mesh), layout.LEADING))
        leading[..., layout.WIDTH] = self.mesh.widths
        for space, _, _ in self._splines:
            if space.joint == "smooth":
                leading[..., layout.BLEND] = space.blend
        if (tail := self._request.tail) < np.inf:
            leading[..., layout.INTO_TAIL] = self.mesh.nodes[:-1] - tail
            leading[..., layout.TAIL] = self.mesh.nodes[:-1] + self.mesh.widths / 2 > tail
        each, ties = len(self.mesh) / span, _TIES_BY_TOLERANCE * self._request.tolerance
        ties = min(max(ties, _LEAST_TIE_BREAK), _TIE_BREAK)
        leading[..., layout.OBJECTIVE :] = self.chances[:, None, None] * [self.weight, ties * each, each]
        return np.concatenate([leading, *(self.data.values[i] for i in self.element.used)], axis=2)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        element, index = self.element, self.structure.index
        lower, upper = np.full(self.structure.size, -np.inf), np.full(self.structure.size, np.inf)
        points = self.structure.limit_points(self.data.values)
        for space, slots, places in self._splines:
            low, high = space.bounds(*points[..., slots].swapaxes(2, 3))
            # An unknown that scenarios or elements share keeps the bounds of them all.
            np.maximum.at(lower, places.ravel(), low.ravel())
            np.minimum.at(upper, places.ravel(), high.ravel())
        for name, value in self.initial.items():
            j = element.dae.position.get(name, -1)
            if j >= 0 and element.dae.variables[j].kind != "switch":
                first, level = index[0, 0, element.slots[j][0]], value / element.scale[j]
                nearest = min(max(level, lower[first]), upper[first])
                level = nearest if abs(nearest - level) < _AT_LIMIT else level
                lower[first], upper[first] = max(lower[first], level), min(upper[first], level)
        meet = np.abs(upper - lower) < _MEET
        upper[meet] = lower[meet]
        return lower, upper

    @property
    def varies(self) -> bool:
        """Whether the best controls vary within elements."""
        return bool(self.element.shape.degree) or not self.scaled.constants_serve(self.mesh.widths.max(), False)

    @property
    def exact(self) -> bool:
        """Whether constant controls lose nothing here."""
        return not (self.varies or self.data.averaged or self.data.approximate)

    @property
    def guessed(self) -> bool:
        """Whether the request says where to start."""
        return bool(self._request.guess)

    def start(self, warm_start: WarmStart | None = None) -> Point:
        """The first guess: the request's, or an earlier answer moved along in time."""
        element, structure = self.element, self.structure
        old = warm_start and warm_start.instance
        if not (warm_start and old) or old.element is not element or len(old.chances) != len(self.chances):
            return Point(self.fitted(self._request.guess), near=self._request.guess_is_plan)
        middles = self.mesh.nodes[:-1] + self.mesh.widths / 2
        source, ratio = old.mesh.nodes[1:-1].searchsorted(middles), self.weight / old.weight
        tables, bounds = old.structure.spread(warm_start.multipliers), warm_start.bound_multipliers[old.structure.index]
        rows = [
            (tables[when][:, source] if when == "always" else tables[when])[mask]
            for when, mask in structure.masks.items()
        ]
        x = self.gather(self._restricted(old.coefficients(warm_start.x)[:, source], old.mesh.nodes, source))
        # What a bound holds back grows with its element's length; what an equation passes on does not.
        bounds = bounds[:, source] * (self.mesh.widths / old.mesh.widths[source])[:, None]
        return Point(x, ratio * self.gather(bounds), ratio * np.concatenate(rows))

    def fitted(self, profiles: Mapping[str, Profile]) -> np.ndarray:
        """The unknowns of curves through these trajectories. Other variables keep their initial or nominal values."""
        element, table = self.element, np.empty(self.structure.index.shape[1:])
        for j, (variable, slots) in enumerate(zip(element.dae.variables, element.slots, strict=True)):
            if (profile := profiles.get(variable.name)) is None:
                table[:, slots] = self.initial.get(variable.name, self.scaled.guess[self.scaled.kept[j]])
            else:
                values = sample_pieces(profile, self.mesh.nodes, nodal.points(len(slots) - 1))
                table[:, slots] = values @ layout.to_bernstein(len(slots) - 1)
            table[:, slots] /= element.scale[j]
            if variable.resets and variable.kind == "state":
                table[1:, slots[0]] = table[:-1, slots[-1]]
        return self.gather(np.broadcast_to(table, self.structure.index.shape))

    def stretch(self, x: np.ndarray) -> float:
        """By how much a free end has made the tail's elements longer than the mesh has them."""
        j = self.element.dae.position.get(STRETCH)
        return (
            1.0 if j is None else float(self.element.scale[j] * x[self.structure.index[0, 0, self.element.slots[j][0]]])
        )

    def times(self, x: np.ndarray) -> np.ndarray:
        """The nodes in real time."""
        nodes, stretch = self.mesh.nodes, self.stretch(x)
        return nodes if stretch == 1 else nodes + (stretch - 1) * np.maximum(nodes - self._request.tail, 0.0)

    def _moved(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """An input's values where the elements really are, to first order as the program has them."""
        if times is self.mesh.nodes or not (degree := values.shape[1] - 1):
            return values
        later = (times - self.mesh.nodes)[:, None]
        later = later[:-1] + (later[1:] - later[:-1]) * nodal.points(degree)
        return values + values @ nodal.derivative(degree).T / self.mesh.widths[:, None] * later

    def _restricted(self, table: np.ndarray, old: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Each element's part of the polynomials in `table`, which are those of its `source` among the `old` nodes."""
        widths = (old[1:] - old[:-1])[source]
        if not self.element.shape.degree or not (cut := np.flatnonzero(self.mesh.widths < (1 - 1e-9) * widths)).size:
            return table
        parts = table[:, cut]
        for space, slots, _ in self._splines:
            times = self.mesh.nodes[cut, None] + self.mesh.widths[cut, None] * nodal.points(space.degree)
            tau = np.clip((times - old[source[cut], None]) / widths[cut, None], 0, 1)
            values = parts[..., slots] @ bernstein.basis(space.degree, tau).swapaxes(1, 2)
            parts[..., slots] = values @ layout.to_bernstein(space.degree)
        table[:, cut] = parts
        return table

    def gather(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `coefficients`."""
        x = np.empty(self.structure.size)
        for space, slots, places in self._splines:
            x[places] = space.unknowns(table[..., slots].swapaxes(1, 2))
        return x

    def means(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's mean by scenario and element, in SI."""
        table, element = self.coefficients(x), self.element
        # In the step-wise model, the middle one of three points is the mean.
        slots = [own[1:2] if len(own) == 3 and not element.shape.degree else own for own in element.slots]
        return {
            variable.name: scale * table[..., own].mean(axis=-1)
            for variable, own, scale in zip(element.dae.variables, slots, element.scale, strict=True)
        }

    def constant(self, means: Mapping[str, np.ndarray]) -> np.ndarray:
        """The unknowns of curves that stay at these `means` on each element, as far as they can."""
        table, element = np.empty(self.structure.index.shape), self.element
        for variable, slots, scale in zip(element.dae.variables, element.slots, element.scale, strict=True):
            table[..., slots] = means[variable.name][..., None] / scale
        return self.gather(table)

    def remember(self, point: Point) -> WarmStart | None:
        if point.bound_multipliers is None or point.multipliers is None:
            return None
        return WarmStart(self, point.x, point.bound_multipliers, point.multipliers)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """Scaled Bernstein coefficients, in the shape of the program's index."""
        table = np.empty(self.structure.index.shape)
        for space, slots, places in self._splines:
            table[..., slots] = space.bernstein(x[places]).swapaxes(1, 2)
        return table

    def solution(self, x: np.ndarray, scenario: int = 0) -> PiecewiseSolution:
        """One scenario's solution, with the variables that presolve took out put back."""
        element, scaled, values = self.element, self.scaled, {}
        table = self.coefficients(x)[scenario] * element.slot_scale
        for variable, slots in zip(element.dae.variables, element.slots, strict=True):
            values[variable.name] = table.take(slots, axis=1)
            if variable.resets and variable.kind == "state":
                flags = self.data.values[element.dae.input_position[variable.resets]][scenario, :, 0]
                values[variable.name][has(flags, RESETS), 0] = 0.0
            if len(slots) > 2:
                values[variable.name] @= element.operator(len(slots) - 1, nodal.points(len(slots) - 1)).T
        times = self.times(x)
        inputs = [self._moved(given[scenario], times) for given in self.data.values]
        if scaled.reduced.definitions:
            zeros = [np.zeros((len(self.mesh), 1))] * len(scaled.reduced.probes)
            small = PiecewiseSolution(times, list(values.values()), inputs + zeros)
            values.update(zip(scaled.reduced.definitions, small.sample(scaled.definitions), strict=True))
        return PiecewiseSolution(times, [values[v.name] for v in scaled.dae.variables], inputs)

    def prices(self, point: Point, shared: int) -> dict[str, np.ndarray]:
        """For each probe, the objective's rise for each unit taken away during each element of the first scenario."""
        if point.multipliers is None:
            return {}
        multipliers = self.structure.spread(point.multipliers)["always"]
        points = np.concatenate([point.x[self.structure.index], self._table, multipliers], axis=2)
        rise = self.element.parts["always"].kernel.prices(points)
        own = rise[0] / self.chances[0]
        own[:shared] = rise[:, :shared].sum(axis=0)
        own /= self.weight * np.diff(self.times(point.x))[:, None]
        return {name: own[:, k, None].copy() for k, name in enumerate(self.scaled.reduced.probes)}
