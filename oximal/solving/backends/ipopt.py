"""IPOPT: its options, the call, and what its statuses mean."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Compiled
from oximal.collocation.instance import NlpInstance
from oximal.collocation.nlp import Point
from oximal.collocation.structure import NlpStructure
from oximal.errors import OptionError
from oximal.problems.reduction.inference import unscaled
from oximal.solving.backends.nlp_graph import NlpGraph, graph_of
from oximal.solving.effort import Effort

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
# The user's option that each of those statuses obeys.
STOPPED_BY = {
    "Maximum_Iterations_Exceeded": "max_iter",
    "Maximum_CpuTime_Exceeded": "max_cpu_time",
    "Maximum_WallTime_Exceeded": "max_wall_time",
}

# The problem arrives scaled, so these tolerances are relative to each quantity's typical size.
_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working folder would be obeyed
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-7,  # "tol" grows with the multipliers, and so with any dear penalty; this does not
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
# Pivots that MUMPS puts off pile up where many unknowns meet, until one factorization takes a minute.
_SMALL_PIVOTS = 1e-10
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
# Without multipliers, a good point is kept by a small barrier that hardly pushes it off its bounds.
_NEAR = _COLD | {"mu_init": 1e-5, "bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e3, "max_iter": 100}
_NEAR |= dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-5)
_NEAR_WITH_MULTIPLIERS = _COLD | {"mu_init": 1e-8, "max_iter": 100, **dict.fromkeys(_PUSHES, 1e-6)}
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

    @property
    def solved(self) -> bool:
        return self.outcome == "solved"


class _Attitude(NamedTuple):
    """Whether a solve has multipliers to start from, and a point near the optimum; whether it spares no check,
    and whether it reports back after each iteration.
    """

    warm: bool
    near: bool
    careful: bool
    watched: bool


class _Watch(ca.Callback):
    """Called after each iteration. It stops IPOPT unless there is time for one more like the last."""

    def __init__(self) -> None:
        super().__init__()
        self.effort: Effort | None = None
        self.last = 0.0
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, _: Any, results: Any) -> int:
        before, self.last = self.last, time.monotonic()
        if self.effort is not None:
            self.effort.tick()
            memoryview(results[0]).cast("d")[0] = float(self.effort.left <= self.last - before)  # type: ignore[call-overload]
        return 0


class Ipopt:
    """Solves one program again and again, with other numbers."""

    def __init__(self, structure: NlpStructure) -> None:
        self._nlp = structure.nlp
        problem = structure.element.problem
        spanning = any(
            v.kind in ("constant", "peak") and v.name not in problem.reluctance for v in problem.dae.variables
        )
        self._wide = structure.index.shape[2] > _WIDE and not spanning
        self._spanning = spanning
        # A quick try trusts the scaling, which for such a problem is only inferred.
        self._unscaled = not self._nlp.linear and unscaled(problem.dae).any()
        self._solvers: dict[_Attitude, tuple[Mapping[str, Any], Compiled]] = {}
        self._watch: _Watch | None = None

    @cached_property
    def _graph(self) -> NlpGraph:
        return graph_of(self._nlp)

    def solve(
        self,
        instance: NlpInstance,
        start: Point,
        bounds: tuple[np.ndarray, ...],
        effort: Effort,
        penalty: np.ndarray | None = None,
        insist: bool = True,
    ) -> Answer:
        """Minimize the instance's objective plus `penalty` · x; the answer's objective leaves the penalty out.

        `bounds` are the lower and upper ones on x, then on the rows.

        A quick try comes first. What it cannot settle is left to a careful one from the instance's own guess,
        unless the caller has other things to try and does not `insist`.
        """
        if (bounds[0] > bounds[1]).any():
            return Answer(start, np.inf, "infeasible", "Limits_Cross")
        if self._unscaled and start.multipliers is None and not start.near:
            return self._try(instance, start, bounds, effort, penalty, careful=True)
        answer = self._try(instance, start, bounds, effort, penalty, careful=False)
        if answer.solved or not insist or STOPPED_BY.get(answer.status) in effort.settings.options:
            return answer
        if answer.outcome == "infeasible" and start.multipliers is None and not (start.near or self._nlp.linear):
            return answer
        return self._try(instance, instance.start(), bounds, effort, penalty, careful=True)

    def _try(
        self,
        instance: NlpInstance,
        start: Point,
        bounds: tuple[np.ndarray, ...],
        effort: Effort,
        penalty: np.ndarray | None,
        careful: bool,
    ) -> Answer:
        effort.check()
        warm = start.multipliers is not None
        solver = self._solver(_Attitude(warm, start.near and not careful, careful, effort.watched), effort)
        if self._watch is not None:
            self._watch.effort, self._watch.last = effort, time.monotonic()
        if self._wide and not (warm or start.near or careful or instance.guessed):
            start = Point(_centred(start.x, bounds[0], bounds[1], reach=instance.structure.index.shape[2]))
        penalty = np.zeros(len(start.x)) if penalty is None else penalty
        duals = (start.bound_multipliers, start.multipliers) if warm else ()
        p = np.concatenate([instance.parameters, penalty])
        x, f, _, bound_multipliers, multipliers, _ = solver(start.x, p, *bounds, *duals)
        stats = solver.stats()
        status = stats["return_status"]
        _raise_unless_about_the_problem(status, effort)
        effort.iterations += stats["iter_count"]
        point = Point(np.clip(x, *bounds[:2]), bound_multipliers, multipliers)
        outcome = _OUTCOMES.get(status, "failed")
        if outcome == "unbounded" and not careful:  # the quick methods also diverge by themselves
            outcome = "failed"
        return Answer(point, float(f[0] - penalty @ x), outcome, status)

    def _solver(self, attitude: _Attitude, effort: Effort) -> Compiled:
        given = effort.settings.options
        if attitude not in self._solvers or self._solvers[attitude][0] != given:
            quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False, "error_on_fail": False}
            around = {"calc_lam_p": False, "no_nlp_grad": True, **quiet, **self._graph.derivatives}
            # Where wasting power pays, losses curve the wrong way. IPOPT would damp every unknown for that, and crawl.
            if self._wide and not (attitude.careful or self._nlp.linear):
                around["hess_lag"] = self._graph.convexified()
            effort.check()
            if attitude.watched:
                around["iteration_callback"] = self._watch = self._watch or _Watch()
            try:
                made = ca.nlpsol(
                    "plan", "ipopt", self._graph.problem, {"ipopt": self._options(attitude) | {**given}, **around}
                )
                self._solvers[attitude] = given, Compiled(made)
            except (RuntimeError, NotImplementedError) as error:
                if "bad_alloc" in str(error):
                    raise MemoryError from None
                if not given:
                    raise
                raise _refused(given, str(error).splitlines()[-1].rpartition(": ")[2]) from None
        return self._solvers[attitude][1]

    def _options(self, attitude: _Attitude) -> dict[str, Any]:
        warm, near, careful, _ = attitude
        options: dict[str, Any] = _DEFAULTS | (_WARM if warm else {})
        if near:
            options |= _BOLD | (_NEAR_WITH_MULTIPLIERS if warm else _NEAR)
        elif not careful:
            options |= _BOLD | (_LINEAR[warm] if self._nlp.linear else {"max_iter": 100} if warm else _COLD)
        if careful and self._unscaled:
            # With no bounds to hold it, a step from where a curved condition is flat can go anywhere.
            options["theta_max_fact"] = 1.0
        if self._spanning or self._wide:
            options["mumps_pivtol"] = _SMALL_PIVOTS
        if self._wide:
            options["mumps_pivot_order"] = 2
        if self._wide and not (warm or near or careful):
            options["mu_init"] = 1e-3  # with hundreds of bounds an element, a larger barrier drowns the objective
        if self._nlp.linear_rows:
            options |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
        if self._nlp.linear:
            options |= {"hessian_constant": "yes", "grad_f_constant": "yes"}
        return options


def _centred(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: float) -> np.ndarray:
    """Unknowns with two bounds and no guess, moved to midway between them, but no further than `reach` from either.

    What all devices share is far larger than its scale. From beside a bound, it would hold back every step.
    """
    margin = np.minimum(np.nan_to_num(upper - lower, posinf=0.0) / 2, reach)
    return np.where(x == 0, np.clip(x, lower + margin, upper - margin), x)


def _raise_unless_about_the_problem(status: str, effort: Effort) -> None:
    """Some statuses say nothing of the problem, and must not send anyone looking for a conflict in it."""
    if status == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
        raise KeyboardInterrupt
    if status == "User_Requested_Stop":
        effort.check(np.inf)
    if status == "Insufficient_Memory":
        raise MemoryError
    if status == "Invalid_Option":
        cause = "a value is not valid, or names a library that this IPOPT lacks; it comes with linear_solver='mumps'"
        raise _refused(effort.settings.options, cause)


def _refused(options: Mapping[str, Any], cause: str) -> OptionError:
    return OptionError(f"IPOPT refused the options {dict(options)} ({cause}). Correct them.", "Invalid_Option")
