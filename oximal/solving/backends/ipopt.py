"""IPOPT: its options, the call, and what its statuses mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled
from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Point
from oximal.collocation.structure import NlpStructure
from oximal.errors import ModelError
from oximal.solving.settings import Settings

Outcome = Literal["solved", "infeasible", "unbounded", "stopped", "failed"]

_OUTCOMES: dict[str, Outcome] = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "stopped",
    "Maximum_CpuTime_Exceeded": "stopped",
    "Maximum_WallTime_Exceeded": "stopped",
}

# The problem arrives scaled, so these tolerances are relative to each quantity's typical size.
_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-9,
    "diverging_iterates_tol": 1e10,
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,
}
# With more unknowns an element than this, and none that spans the horizon, minimum fill orders a program best.
_WIDE = 50
# A first try trusts the scaling and each linear solve. A second one, after a failure, does not.
_BOLD = {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "fast_step_computation": "yes"}
# From a cold start a fixed schedule takes about as many iterations as the adaptive one, and each costs less.
_COLD = {
    "mu_strategy": "monotone",
    "mu_linear_decrease_factor": 0.05,
    "mu_superlinear_decrease_power": 1.7,
    "barrier_tol_factor": 100,
    "constr_mult_init_max": 0,
    "bound_push": 0.1,
    "bound_frac": 0.1,
}
_PUSHES = ("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push")
_WARM = {"warm_start_init_point": "yes", **dict.fromkeys(_PUSHES, 1e-4)}
# A linear program gets Mehrotra's method when cold, and goes straight for the final barrier when warm.
# Neither can tell infeasibility or recover from a poor start, so both are given up early.
_LINEAR = {
    False: {"mehrotra_algorithm": "yes", "mu_oracle": "probing", "max_iter": 60},
    True: {"mu_strategy": "monotone", "mu_init": 1e-9, "max_iter": 30, **dict.fromkeys(_PUSHES, 1e-8)},
}


@dataclass(frozen=True)
class Answer:
    point: Point
    objective: float
    outcome: Outcome
    status: str
    iterations: int

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"


class Ipopt:
    """Solves one program again and again, with other numbers."""

    def __init__(self, structure: NlpStructure) -> None:
        self._nlp, self._rows = structure.nlp, structure.row_bounds
        spanning = any(v.kind in ("constant", "peak") for v in structure.element.dae.variables)
        self._wide = structure.index.shape[2] > _WIDE and not spanning
        self._solvers: dict[tuple[bool, bool], tuple[Settings, Compiled]] = {}

    def solve(
        self, instance: NlpInstance, start: Point, settings: Settings, bounds: tuple[np.ndarray, np.ndarray]
    ) -> Answer:
        p, (lower, upper) = instance.parameters, bounds
        if (lower > upper).any():
            return Answer(start, np.inf, "infeasible", "Limits_Cross", 0)
        warm = start.multipliers is not None
        solver = self._solver(warm, settings)
        duals = (start.bound_multipliers, start.multipliers) if warm else ()
        x, f, _, bound_multipliers, multipliers, _ = solver(start.x, p, lower, upper, *self._rows, *duals)
        stats = solver.stats()
        status = stats["return_status"]
        if status == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        point = Point(np.clip(x, lower, upper), bound_multipliers, multipliers)
        outcome = _OUTCOMES.get(status, "failed")
        # What a quick try cannot settle is left to a careful one, unless the user's own limit stopped it.
        doubtful = "Iterations" in status or (self._nlp.linear and outcome != "solved" and "Time" not in status)
        if doubtful and not settings.careful and "max_iter" not in settings.options:
            outcome = "failed"
        return Answer(point, float(f[0]), outcome, status, stats["iter_count"])

    def _solver(self, warm: bool, settings: Settings) -> Compiled:
        key = warm, settings.careful
        if key not in self._solvers or self._solvers[key][0] != settings:
            options: dict[str, Any] = _DEFAULTS | (_WARM if warm else {})
            if not settings.careful:
                options |= _BOLD | (_LINEAR[warm] if self._nlp.linear else {"max_iter": 100} if warm else _COLD)
            if self._wide:
                options["mumps_pivot_order"] = 2
            if self._wide and not (warm or settings.careful):
                options["mu_init"] = 1e-3  # with hundreds of bounds an element, a larger barrier drowns the objective
            if self._nlp.linear_rows:
                options |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
            if self._nlp.linear:
                options |= {"hessian_constant": "yes", "grad_f_constant": "yes"}
            if settings.time_limit is not None:
                options["max_wall_time"] = settings.time_limit
            quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False, "error_on_fail": False}
            lean = {"calc_lam_p": False, "no_nlp_grad": True, **self._nlp.derivatives}
            try:
                made = ca.nlpsol(
                    "plan", "ipopt", self._nlp.problem, {"ipopt": options | {**settings.options}} | quiet | lean
                )
                self._solvers[key] = settings, Compiled(made)
            except (RuntimeError, NotImplementedError) as error:
                if not settings.options:
                    raise
                cause = str(error).splitlines()[-1].rpartition(": ")[2]
                raise ModelError(
                    f"IPOPT refused the options {dict(settings.options)} ({cause}). Correct them."
                ) from None
        return self._solvers[key][1]
