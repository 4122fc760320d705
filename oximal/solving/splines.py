"""Solves the splines for a schedule of choices, on as few more nodes as will do."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from oximal.collocation.instance import WarmStart
from oximal.collocation.mesh_choice import with_ramp_nodes, with_transient_nodes
from oximal.collocation.mesh_data import MeshData
from oximal.solving.backends.ipopt import Answer
from oximal.solving.discrete.choices import Schedule
from oximal.solving.effort import Effort
from oximal.solving.incumbent import Incumbent
from oximal.solving.mesh_solver import MeshSolution, MeshSolver, Setup
from oximal.solving.refinement import Refinement, split_where_wrong

# Against a deadline, a first plan waits for no more elements for ramps than this.
_FEW = 100


class Splines:
    """One setup's splines. Every outcome goes to the incumbent."""

    def __init__(
        self, solver: MeshSolver, setup: Setup, effort: Effort, incumbent: Incumbent, warm_start: WarmStart | None
    ) -> None:
        self._solver, self._setup, self._effort = solver, setup, effort
        self._incumbent, self._warm_start, self._needs_ramp_nodes = incumbent, warm_start, False

    def solve(self, schedule: Schedule | None = None) -> MeshSolution:
        """Without a coarser answer to go by."""
        return self._refine(self._with_ramps(None), schedule)

    def realize(self, schedule: Schedule | None, means: Mapping[str, np.ndarray], promised: float) -> None:
        """From a coarser answer, with its `means` and the objective that it `promised`.

        If quick ramps would add much to the mesh, it is first solved without elements for them.
        """
        plain, for_ramps = self._setup.nodes, self._with_ramps(means)
        hurried = self._effort.settings.time_limit is not None and not self._incumbent.in_hand
        if len(for_ramps) > len(plain) + (_FEW if hurried else len(plain)) and not self._needs_ramp_nodes:
            self._refine(plain, schedule)
            if not self._incumbent.falls_short_of(promised):
                return
            self._needs_ramp_nodes = True
        self._refine(for_ramps, schedule)

    def mend(self, failed: MeshSolution, schedule: Schedule | None) -> None:
        """From an answer with constant controls that failed its audit."""
        self._refine(split_where_wrong(failed), schedule)

    def relax(self) -> Answer:
        """With every choice left open, which gives a bound."""
        setup, nodes = self._first_mesh(self._with_ramps(None))
        program = self._solver.program(setup, nodes, self._effort)
        if (relaxed := program.solve(None, program.choices.capped)).solved:
            self._incumbent.bound, self._incumbent.relaxable = relaxed.objective / program.instance.weight, True
        return relaxed

    def _with_ramps(self, means: Mapping[str, np.ndarray] | None) -> np.ndarray:
        scaled, nodes = self._setup.scaled, self._setup.nodes
        if not scaled.slew_times:
            return nodes
        return with_ramp_nodes(scaled, MeshData.on(nodes, scaled.dae.inputs, self._setup.request), means)

    def _first_mesh(self, nodes: np.ndarray) -> tuple[Setup, np.ndarray]:
        setup, nodes = self._setup, with_transient_nodes(nodes, self._setup.fast)
        return setup.with_averages_fixed(setup.nodes) if len(nodes) > len(setup.nodes) else setup, nodes

    def _refine(self, nodes: np.ndarray, schedule: Schedule | None) -> MeshSolution:
        setup, nodes = self._first_mesh(nodes)
        refinement = Refinement(self._solver, setup, self._effort, schedule)
        found = self._incumbent.keep(refinement.run(nodes, self._warm_start))
        if refinement.relaxed > -np.inf:
            self._incumbent.bound, self._incumbent.relaxable = refinement.relaxed, True
        return found
