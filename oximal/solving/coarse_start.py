"""A start for a mesh that is far finer than its data: the answer on a coarser one, which saves half the iterations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from oximal.collocation.mesh_choice import data_nodes
from oximal.collocation.nlp import Point
from oximal.collocation.nodes import subdivide
from oximal.solving.mesh_program import MeshProgram
from oximal.solving.mesh_solver import MeshSolver, Setup

# On fewer elements, building a second program takes as long as it saves.
_MANY = 2000
# The coarser mesh has elements so many times as long, and must have at most this share of their number.
_COARSER, _MOST_SHARE = 4, 0.4


def coarse_start(solver: MeshSolver, setup: Setup, program: MeshProgram) -> Point:
    """The program's first guess, which is its own unless a coarser mesh holds the same data and has an answer."""
    instance, request, scaled = program.instance, setup.request, setup.scaled
    # Choices, ramps and transients need nodes that a coarser mesh would lack.
    delicate = scaled.dae.has_choices or scaled.ramped or setup.fast.resolved or setup.fast.pinned
    # Nor does it pay where there is another start, or a solver that takes none.
    plain = not (request.live or request.guess or request.tail < np.inf or instance.structure.nlp.quadratic)
    if len(instance.mesh) < _MANY or delicate or not plain:
        return instance.start()
    nodes = subdivide(data_nodes(scaled.dae, replace(request, steps=())), _COARSER * instance.mesh.widths.max())
    if len(nodes) > _MOST_SHARE * len(instance.mesh):
        return instance.start()
    coarse = solver.lean().program(setup, nodes, program.effort)
    if coarse.instance.element is not instance.element:
        return instance.start()
    answer = coarse.solve(coarse_start(solver, setup, coarse), coarse.choices.capped, insist=False)
    if not answer.solved:
        return instance.start()
    return replace(instance.start(coarse.instance.remember(answer.point)), near=True)
