"""The scheme: which spline each variable gets, and at which points each equation holds.

| Case                                                 | Controls                       | States         |
|------------------------------------------------------|--------------------------------|----------------|
| Steps, where nothing at an instant depends on a state| constants                      | straight lines |
| Steps and straight lines                             | quadratics, jump at any node   | cubics         |
| Cubic data, with ramps, switches or two-way devices  | cubics, jump at any node       | quartics       |
| Cubic data with some jumps or kinks                  | Hermite cubics, jump there     | quartics       |
| Smooth data                                          | Hermite cubics                 | cubics         |

State equations hold at the Gauss points and at each element's end. That is of fourth order everywhere and damps stiff
modes. Where controls may jump, a state is one degree above them, so that it holds their integral exactly.

The first row also serves as the step-wise model on which discrete choices are made, whatever the data. A ramp-limited
power then has three points: its values at the element's ends, and its mean. Equations and costs see only the mean, and
the ramp's limit keeps it within reach of both ends. Every true trajectory has such points, so the model loses no plan.
Means hide peaks, though. So units are also checked on a model of straight lines, whose balances hold at both ends of
each element.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from oximal.circuits.dae.system import Dae, Variable
from oximal.collocation.mesh_data import MeshData
from oximal.discretization import Mesh
from oximal.discretization.spaces import Joint
from oximal.problems.reduction.scaled_problem import ScaledProblem

# Where equations may be imposed besides the Gauss points, as fractions of an element, and those places by name.
ENDS = np.array([0.0, 1.0, 0.5])
_START, _END, _MIDDLE = range(3)
# On more smooth elements than this, exact means would double the cost of derivatives. The audit vouches for them.
_FINE = 500


class Shape(NamedTuple):
    """The controls' degree, whether they are smooth between breaks, whether there are any, and the inputs' degrees.

    `exact` asks for the exact mean of nonlinear equations. The `unramped` controls may jump despite their ramps.
    """

    degree: int
    smooth: bool
    breaks: bool
    data: tuple[int, ...]
    exact: bool = True
    unramped: frozenset[str] = frozenset()

    def space(self, variable: Variable) -> tuple[int, Joint]:
        if variable.kind in ("constant", "peak", "switch", "slack"):
            return 0, "broken"
        if variable.kind == "state":
            return 1 if self.degree <= 1 else self.degree + 1 if self.breaks else 3, "continuous"
        if variable.name in self.unramped:
            return self.degree, "broken"
        if variable.continuous and not self.degree:
            return 2, "continuous"
        return self.degree, "continuous" if variable.continuous else "smooth" if self.smooth else "broken"

    def gauss_points(self, *, of_state: bool) -> int:
        """How many an equation holds at: two, but three for a quartic state."""
        return 3 if of_state and self.degree == 3 and self.breaks else 2

    @property
    def integrand_degree(self) -> int:
        """Up to which degree the objective is integrated exactly: that of a state's square, and one more."""
        return 9 if self.breaks else 7


class Row(NamedTuple):
    """A row's sign (0 for = 0, ±1 for ≤ 0 and ≥ 0) and the elements that it applies on.

    "first" and "last" are the ends of a smooth stretch; "jump" is wherever one of `inputs` jumps, and "at"
    wherever that input has the `flag`.
    """

    sign: int
    applies: str = "always"
    inputs: tuple[int, ...] = ()
    flag: int = 0


def choose_scheme(
    scaled: ScaledProblem, data: MeshData, kinked: bool, forced: list[int], step_given: bool
) -> tuple[Mesh, Shape]:
    """The mesh with its breaks, and the row of the table above that suits it.

    Controls may jump where the data does, at the nodes `forced`, and if `kinked` at every node.
    """
    degree, dae, broken = max(data.degrees, default=0), scaled.dae, Mesh(data.nodes, True)
    if degree == 0 and scaled.constants_serve(broken.widths.max(), step_given):
        return broken, Shape(0, False, True, data.degrees)
    breaks = np.append(data.jumps.any(axis=0) | data.kinks, True)
    breaks[forced] = True
    some = bool(breaks[1:-1].any())
    if kinked or _may_jump_anywhere(dae) or (degree < 3 and some):
        return broken, Shape(max(degree, 2), False, True, data.degrees)
    return Mesh(data.nodes, breaks), Shape(3, True, some, data.degrees, some or len(broken) <= _FINE)


def _may_jump_anywhere(dae: Dae) -> bool:
    """Whether a switch, a ramp or a two-way device can put a corner in the optimum where the data has none."""
    ramped = any(v.continuous and v.kind == "control" for v in dae.variables)
    return ramped or dae.has_choices


def collocation_points(dae: Dae, shape: Shape, owner: Variable, uses: list[int], inner: int) -> dict[int, Row]:
    """Where an equation holds, given its owner and the symbols that it `uses`.

    The keys count through ENDS and then the `inner` Gauss points. Each row says on which elements it applies.
    """
    points = dict.fromkeys((*range(len(ENDS), len(ENDS) + inner), _END), Row(0))
    if owner.kind == "state":
        return points
    if not owner.continuous:
        # The Gauss points alone cannot see two modes of each stretch of cubics; its ends pin them.
        return points | ({_START: Row(0, "first"), _END: Row(0, "last")} if shape.degree == 3 else {})
    count = len(dae.variables)
    others = [dae.variables[j] for j in uses if j < count and not dae.variables[j].continuous]
    anywhere = any(v.kind not in ("constant", "peak") for v in others) or any(count <= j < 2 * count for j in uses)
    inputs = tuple(j - 2 * count for j in uses if 0 <= j - 2 * count < len(shape.data))
    points = points if shape.degree == 3 else dict.fromkeys((_MIDDLE, _END), Row(0))
    return points | {_START: Row(0) if anywhere else Row(0, "jump", inputs)}


def coarse_scheme(data: MeshData, degree: int, unramped: frozenset[str] = frozenset()) -> tuple[Mesh, Shape]:
    """The step-wise model for degree 0, or that of straight lines for degree 1, for data of that degree."""
    return Mesh(data.nodes, True), Shape(degree, False, True, data.degrees, unramped=unramped)
