"""The choice of the first mesh: nodes from the step and the data, then more for quick ramps and transients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from oximal.circuits.dae.system import Dae, InputKind
from oximal.collocation.mesh_data import MeshData
from oximal.collocation.nodes import add_ramp_nodes, add_transient_nodes, check_size, merge, subdivide
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.reduction.settling import FastStates
from oximal.problems.request import SolveRequest, Steps
from oximal.profiles.profile import Profile
from oximal.profiles.spans import rounding, stamps

# Without a step, a plan whose controls vary within elements gets at least this many.
DEFAULT_ELEMENTS = 64
# The transient of a fast state is resolved from this share of its time constant.
_TRANSIENT_SHARE = 1 / 4
# A fast variable leaves its first value within so many time constants, on no less than this share of the first element.
_SETTLING, _SHORTEST = 10, 1e-4
# A ramped power that changes by less than this share of its scale needs no element of its own.
_LEAST_JUMP = 1e-3
# A ramp gets this much more time than its jump takes, since it must go a little further to make up the energy.
_RAMP_MARGIN = 1.25
# On an element shorter than this share of a full swing, the solver's rounding alone would pass a ramp's limit.
_RESOLVED_RAMP = 5e-3
# A turn that is further than this share of its element from a node gets its own all the same.
_NEAR_NODE = 0.02
# A node that a component asks for is not needed within so many seconds of another.
_SAME_NODE = 1e-3


def choice_nodes(scaled: ScaledProblem, request: SolveRequest, nodes: np.ndarray) -> np.ndarray:
    """The mesh on which units switch, given the `data_nodes`. Every other mesh of the solve only adds to it."""
    dae = scaled.dae
    if control_degree(scaled, request, nodes):
        # Powers vary within elements, so an averaged price would get the cost wrong.
        nodes = _at_least_default(data_nodes(dae, request, ("limit", "price")), request)
    elif _chooses_between_stamps(dae, len(nodes) - 1):
        nodes = _at_least_default(nodes, request)
    if not dae.node_makers:
        return nodes
    wanted = np.unique(np.concatenate([make(nodes, request.scenarios[0], request.initial) for make in dae.node_makers]))
    after = nodes.searchsorted(wanted).clip(1, len(nodes) - 1)
    apart = np.minimum(np.minimum(wanted - nodes[after - 1], nodes[after] - wanted), np.diff(wanted, prepend=-np.inf))
    return merge(nodes[0], nodes[-1], [nodes, wanted[apart > _SAME_NODE]])


def with_as_many_elements(scaled: ScaledProblem, nodes: np.ndarray, wanted: int) -> np.ndarray:
    """The nodes with the last elements halved to make up a `wanted` number, so that a program built before serves.

    Not where units would then switch between the user's steps, or where ramps change the mesh anyway.
    """
    extra = wanted - (len(nodes) - 1)
    if not 0 < extra < len(nodes) - 1 or scaled.ramped or any(v.kind == "switch" for v in scaled.dae.variables):
        return nodes
    return np.sort(np.r_[nodes, (nodes[-extra - 1 : -1] + nodes[-extra:]) / 2])


def with_ramp_nodes(scaled: ScaledProblem, data: MeshData, means: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
    """The data's nodes, with a short element on each side of a jump for a quick ramp to run in.

    Given the `means` of a step-wise solution, by (scenario, element), there are such elements only where a ramped
    power jumps in it, and they are as long as that jump needs. Otherwise they fit a full swing at each jump
    of the data.
    """
    nodes, slews = data.nodes, scaled.slew_times
    sudden = data.jumps.any(axis=0) | (np.arange(len(nodes) - 1) == 0)
    if means is None:
        lengths = [np.where(sudden, time, 0.0) for time in {min(slews.values()), max(slews.values())}] if slews else []
        return add_ramp_nodes(nodes, lengths)
    needed = np.zeros(len(sudden))
    for variable, scale in zip(scaled.dae.variables, scaled.scale, strict=True):
        if variable.kind == "switch" or variable.name in slews:
            change = np.abs(np.diff(means[variable.name], prepend=0.0)).max(axis=0) / scale
            sudden |= (change > 0.5) & (variable.kind == "switch")
            needed = np.maximum(needed, (change > _LEAST_JUMP) * change * slews.get(variable.name, 0.0))
    return add_ramp_nodes(nodes, [np.maximum(_RAMP_MARGIN * needed, _shortest(scaled)) * (sudden & (needed > 0))])


def with_turn_nodes(scaled: ScaledProblem, nodes: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The nodes, with one at each of the times at which a flow `turns`, unless that leaves too short an element."""
    turns = np.sort(turns)
    after = np.clip(nodes.searchsorted(turns), 1, len(nodes) - 1)
    left, right = nodes[after - 1], nodes[after]
    room = np.minimum(turns - np.maximum(left, np.r_[-np.inf, turns[:-1]]), right - turns)
    kept = room >= np.minimum(_shortest(scaled), _NEAR_NODE * (right - left))
    return merge(nodes[0], nodes[-1], [nodes, turns[kept]])


def _shortest(scaled: ScaledProblem) -> float:
    return _RESOLVED_RAMP * max(scaled.slew_times.values(), default=0.0)


def with_transient_nodes(nodes: np.ndarray, fast: FastStates) -> np.ndarray:
    """The nodes, with more at the start for fast variables to leave their first values."""
    if fast.resolved:
        nodes = add_transient_nodes(nodes, _TRANSIENT_SHARE * min(fast.resolved.values()))
    if fast.pinned:
        moment = max(_SETTLING * max(fast.pinned.values()), _SHORTEST * (nodes[1] - nodes[0]))
        nodes = merge(nodes[0], nodes[-1], [nodes, np.array([nodes[0] + moment])])
    return nodes


def data_nodes(dae: Dae, request: SolveRequest, exact: tuple[InputKind, ...] = ("limit",)) -> np.ndarray:
    """The nodes that the step and the data ask for. Inputs of the `exact` kinds are never averaged."""
    timed = [(i.kind, s[i.name]) for i in dae.inputs for s in request.scenarios if s[i.name].clock]
    loose = [p for kind, p in timed if kind in ("flow", "price") and kind not in exact]
    kept = [p for kind, p in timed if kind in (*exact, "instant")]
    nodes = choose_nodes(request.first, request.last, request.steps, kept, loose)
    if len(request.scenarios) == 1 and request.tail == np.inf:
        return nodes
    return merge(request.first, request.last, [nodes, np.array([request.shared_until, request.tail])])


def typical_step(request: SolveRequest, nodes: np.ndarray) -> float:
    """The length of a usual element, against which a time constant counts as fast or not."""
    widths = np.sort(nodes[1:] - nodes[:-1])
    median = float(widths[len(widths) // 2])
    return median if request.steps else min(median, request.span / DEFAULT_ELEMENTS)


def choose_nodes(
    first: float, last: float, steps: Steps, exact: Iterable[Profile], loose: Sequence[Profile]
) -> np.ndarray:
    """Nodes at most a step apart, at every change of an `exact` profile, and at the stamps of the `loose`
    profiles that are no finer than the step. Without steps, at all stamps and nowhere else.
    """
    exact = list(exact)
    if not steps:
        return merge(first, last, [stamps(p, first, last) for p in (*exact, *loose)])
    parts, start = [], first
    for until, step in steps:
        stop = min(first + until, last)
        if stop - start > rounding(first, last):
            check_size((stop - start) / step)
            budget = np.ceil((stop - start) / step - 1e-9)
            fixed = [stamps(p, start, stop, changes_only=True) for p in exact]
            for profile in (*exact, *loose):
                inner = stamps(profile, start, stop)
                if len(inner) > budget:
                    # Finer data is averaged, unless it is mostly flat and its few jumps can be kept.
                    inner = stamps(profile, start, stop, changes_only=True)
                fixed += [inner] if len(inner) <= budget else []
            parts.append(subdivide(merge(start, stop, fixed), step))
            start = stop
    return parts[0] if len(parts) == 1 else merge(first, last, parts)


def _at_least_default(nodes: np.ndarray, request: SolveRequest) -> np.ndarray:
    return nodes if request.steps else subdivide(nodes, request.span / DEFAULT_ELEMENTS)


def control_degree(scaled: ScaledProblem, request: SolveRequest, nodes: np.ndarray) -> int:
    """Zero where constant controls are exact on these nodes, else about the degree of their splines."""
    degree = data_degree(scaled.dae, request)
    return (
        0
        if not degree and scaled.constants_serve((nodes[1:] - nodes[:-1]).max(), bool(request.steps))
        else min(max(degree, 2), 3)
    )


def data_degree(dae: Dae, request: SolveRequest) -> int:
    during = [i.name for i in dae.inputs if i.kind not in ("start", "end")]
    return max((s[name].degree for s in request.scenarios for name in during), default=0)


def _chooses_between_stamps(dae: Dae, elements: int) -> bool:
    """Whether a discrete choice would want to change between the data's stamps."""
    tapered = any(dae.variable(pair.second).kind == "state" for pair in dae.exclusives)
    return tapered or (elements == 1 and any(v.kind == "switch" for v in dae.variables))
