"""How much the averaging of fine data could matter."""

from __future__ import annotations

import numpy as np

from oximal.collocation.mesh_data import MeshData
from oximal.problems.reduction.scaled_problem import ScaledProblem
from oximal.problems.request import SolveRequest
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import integrals_between, knots_between
from oximal.records.findings import Finding


def data_drift(scaled: ScaledProblem, request: SolveRequest, data: MeshData) -> Finding:
    """The sum, at its worst, of how far each averaged power's running energy is from the original's."""
    nodes, originals = data.nodes, request.scenarios[0]
    means = {
        given.name: Profile(nodes.copy(), values[0].copy(), request.clock)
        for given, values in zip(scaled.dae.inputs, data.values, strict=True)
        if given.name in data.averaged and given.unit == "W"
    }
    if not means:
        return Finding()
    edges = np.unique(np.concatenate([nodes, *(knots_between(originals[name], nodes[0], nodes[-1]) for name in means)]))
    if data.approximate:  # a curve and its mean have the same energy at every stamp, and differ most between them
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
    apart = np.abs(
        [np.cumsum(integrals_between(originals[n], edges) - integrals_between(p, edges)) for n, p in means.items()]
    )
    at = int(apart.sum(axis=0).argmax())
    total = float(apart[:, at].sum())
    stores = [s for v, s in zip(scaled.dae.variables, scaled.scale, strict=True) if v.kind == "state" and v.unit == "J"]
    share = total / (sum(stores) or scaled.power * scaled.span)
    return Finding(total, "J", share, list(means)[apart[:, at].argmax()], request.clock.time(edges[at + 1]))
