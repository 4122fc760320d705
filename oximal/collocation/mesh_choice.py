"""The choice of the first mesh: nodes from the step and the data, then more for quick ramps and transients."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from oximal.circuits.dae.system import Dae, InputKind
from oximal.collocation.mesh_data import MeshData, with_averages_fixed
from oximal.collocation.nodes import RAMP_ROOM, add_ramp_nodes, add_transient_nodes, check_size, merge, subdivide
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


def first_nodes(
    scaled: ScaledProblem, request: SolveRequest, nodes: np.ndarray, fast: FastStates
) -> tuple[SolveRequest, np.ndarray]:
    """The mesh to start with, given the `data_nodes`; and the request with its data as that mesh averages it."""
    dae = scaled.dae
    if np.diff(nodes).max() > scaled.longest_static_step or not _stepwise(dae, request):
        # Powers vary within elements, so an averaged price would get the cost wrong.
        nodes = _at_least_default(data_nodes(dae, request, ("limit", "price")), request)
    elif _chooses_between_stamps(dae, len(nodes) - 1):
        nodes = _at_least_default(nodes, request)

    slews = [time for time in scaled.slew_times if time < np.diff(nodes).max() / RAMP_ROOM]
    if fast.resolved or slews:
        request = with_averages_fixed(dae.inputs, request, nodes)
        jumps = np.r_[nodes[0], nodes[:-1][MeshData.on(nodes, dae.inputs, request).jumps.any(axis=0)]]
        nodes = add_ramp_nodes(nodes, jumps, slews)
        if fast.resolved:
            nodes = add_transient_nodes(nodes, jumps, _TRANSIENT_SHARE * min(fast.resolved.values()))
    if fast.pinned:
        moment = max(_SETTLING * max(fast.pinned.values()), _SHORTEST * (nodes[1] - nodes[0]))
        nodes = merge(request.first, request.last, [nodes, np.array([request.first + moment])])
    return request, nodes


def data_nodes(dae: Dae, request: SolveRequest, exact: tuple[InputKind, ...] = ("limit",)) -> np.ndarray:
    """The nodes that the step and the data ask for. Inputs of the `exact` kinds are never averaged."""
    timed = [(i.kind, s[i.name]) for i in dae.inputs for s in request.scenarios if s[i.name].clock]
    loose = [p for kind, p in timed if kind in ("flow", "price") and kind not in exact]
    nodes = choose_nodes(request.first, request.last, request.steps, (p for k, p in timed if k in exact), loose)
    if len(request.scenarios) == 1:
        return nodes
    return merge(request.first, request.last, [nodes, np.array([request.shared_until])])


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


def _stepwise(dae: Dae, request: SolveRequest) -> bool:
    during = [i.name for i in dae.inputs if i.kind not in ("start", "end")]
    return all(s[name].degree == 0 for s in request.scenarios for name in during)


def _chooses_between_stamps(dae: Dae, elements: int) -> bool:
    """Whether a discrete choice would want to change between the data's stamps."""
    tapered = any(dae.variable(pair.second).kind == "state" for pair in dae.exclusives)
    return tapered or (elements == 1 and any(v.kind == "switch" for v in dae.variables))
