"""A system's states in explicit form, and their integration by a method that shares nothing with the collocation."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection
from functools import cached_property

import casadi as ca
import numpy as np

from oximal.circuits.dae.instants import RESETS, has
from oximal.circuits.dae.symbolic import Compiled, Formula, depends, stack
from oximal.circuits.dae.system import Dae
from oximal.errors import ModelError
from oximal.interrupts import interrupts_deferred
from oximal.problems.reduction.settling import held_voltages
from oximal.profiles import nodal

PRECISION = 1e-9


class ExplicitDynamics:
    """The states that follow from currents and powers, as an inner control loop leaves them.

    A bus voltage that a device holds is not among them: it follows its set-point, and its equation is a balance.

    Attributes:
        states: their positions among the variables.
        rates: their slopes, on the system's instants.
        algebraic: the positions of the algebraic variables that move with them and must be solved for alongside.
        feedback: a bound on how fast, in 1/s, a change in the states changes their slopes.
    """

    def __init__(
        self,
        dae: Dae,
        scale: np.ndarray,
        point: np.ndarray,
        precision: float = PRECISION,
        held: Collection[str] | None = None,
    ) -> None:
        """Each step of the integration is right to `precision`. By default any control on a bus has it `held`."""
        self._dae, self._scale, self._precision = dae, scale, precision
        held = held_voltages(dae) if held is None else held
        owned = {dae.position[e.owner or ""]: e.residual for e in dae.equations}
        self.states = [j for j in owned if dae.variables[j].kind == "state" and dae.variables[j].name not in held]
        slopes = stack([dae.variables[j].slope for j in self.states])
        residuals = stack([owned[j] for j in self.states])
        mass = ca.jacobian(residuals, slopes)
        if ca.depends_on(mass, slopes):
            raise ModelError("A state's equation is not linear in its slope. Solve it for the slope first.")
        at_rest = ca.substitute(residuals, slopes, ca.SX.zeros(slopes.numel()))
        self.expressions = -at_rest / ca.diag(mass) if mass.sparsity().is_diag() else -ca.solve(mass, at_rest)
        self.rates = Formula(dae.point, self.expressions)

        values = stack([dae.variables[j].symbol for j in self.states])
        self.algebraic = [j for j in owned if dae.variables[j].kind == "algebraic"]
        self._constraints = stack([owned[j] for j in self.algebraic])
        if not self._solvable(values, point):
            self.algebraic, self._constraints = [], ca.SX(0, 1)
        self.coupling = np.zeros((len(self.states),) * 2)
        if depends(self.expressions, values).any():
            pull = (
                Formula(dae.point, ca.vec(ca.jacobian(self.expressions, values)))(point).reshape(self.coupling.shape).T
            )
            self.coupling = np.nan_to_num(np.abs(pull) * scale[self.states] / scale[self.states, None], nan=np.inf)
        self.feedback = np.inf if self.algebraic else float(self.coupling.sum(axis=1).max(initial=0.0))
        self._integrators: dict[tuple[int, int], Compiled] = {}

    def _solvable(self, values: object, point: np.ndarray) -> bool:
        if not self.algebraic or not depends(self._constraints, values).any():
            return False
        unknowns = stack([self._dae.variables[j].symbol for j in self.algebraic])
        jacobian = Formula(self._dae.point, ca.vec(ca.jacobian(self._constraints, unknowns)))(point)
        return np.linalg.matrix_rank(jacobian.reshape(len(self.algebraic), -1)) == len(self.algebraic)

    def restarts(self, table: np.ndarray) -> np.ndarray:
        """From a solution's table, whether each state starts afresh on each element."""
        found = np.zeros((len(table), len(self.states)), dtype=bool)
        for k, j in enumerate(self.states):
            if gate := self._dae.variables[j].resets:
                found[:, k] = has(table[:, 0, self._dae.column(gate)], RESETS)
        return found

    def linearized(self, points: np.ndarray) -> np.ndarray:
        """At each instant, the matrix from a small error in the states to that in their slopes, both in scales."""
        count, moving = len(self.states), self.states + self.algebraic
        full = (
            np.nan_to_num(self._jacobian(points)).reshape(len(points), len(moving), len(moving)) * self._scale[moving]
        )
        matrix = full[:, :count, :count]
        if self.algebraic:
            matrix = (
                matrix - full[:, :count, count:] @ np.linalg.pinv(full[:, count:, count:]) @ full[:, count:, :count]
            )
        return matrix / self._scale[self.states, None]

    @cached_property
    def _jacobian(self) -> Formula:
        moving = stack([self._dae.variables[j].symbol for j in self.states + self.algebraic])
        return Formula(self._dae.point, ca.vec(ca.jacobian(ca.vertcat(self.expressions, self._constraints), moving).T))

    def integrate(self, start: np.ndarray, table: np.ndarray, width: float, samples: int) -> np.ndarray:
        """The states, then the `algebraic` variables, at evenly spaced times of an interval with its ends.

        `table` holds every symbol of the system at the interval's Lobatto points. The method is variable-order BDF,
        and NaN means that it diverged.
        """
        key = len(table) - 1, samples
        if key not in self._integrators:
            self._integrators[key] = self._integrator(*key)
        integrator, scale = self._integrators[key], self._scale[self.states + self.algebraic]
        path = np.full((samples, len(scale)), np.nan)
        path[0] = np.r_[start, table[0, self.algebraic]]
        with contextlib.suppress(RuntimeError), interrupts_deferred():
            found = integrator(*np.split(path[0] / scale, [len(start)]), np.append(table, width))
            if not integrator.failed:
                # Algebraic variables may jump at the start, where the integrator has solved for them too.
                path = np.hstack([part.reshape(samples, -1) for part in found[:2] if part.size]) * scale
                path[0, : len(start)] = start
        return path

    def _integrator(self, degree: int, samples: int) -> Compiled:
        tau, width = ca.SX.sym("tau"), ca.SX.sym("width")
        table = ca.SX.sym("table", self._dae.point.numel(), degree + 1)
        x, z = ca.SX.sym("x", len(self.states)), ca.SX.sym("z", len(self.algebraic))
        nodes = nodal.points(degree)
        weights = [math.prod((tau - b) / (a - b) for b in nodes if b != a) for a in nodes]
        point = ca.mtimes(table, stack(weights))
        point[self.states + self.algebraic] = ca.vertcat(x, z) * self._scale[self.states + self.algebraic]
        rates, constraints = ca.Function("f", [self._dae.point], [self.expressions, self._constraints])(point)
        system = {
            "t": tau,
            "x": x,
            "p": ca.vertcat(ca.vec(table), width),
            "ode": width * rates / self._scale[self.states],
        }
        system |= {"z": z, "alg": constraints} if self.algebraic else {}
        options = {
            "abstol": self._precision / 10,
            "reltol": self._precision,
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
        }
        options["show_eval_warnings"] = False
        times = np.linspace(0, 1, samples).tolist()
        return Compiled(ca.integrator("replay", "idas" if self.algebraic else "cvodes", system, 0.0, times, options))
