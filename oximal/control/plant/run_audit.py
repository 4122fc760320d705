"""The audit of a run: its record sampled against the components' own equations and limits, and its states replayed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from oximal.circuits.dae.instants import RESETS, has
from oximal.circuits.dae.symbolic import Expr, stack, symbol
from oximal.circuits.dae.system import Dae, Input
from oximal.collocation.solution import PiecewiseSolution
from oximal.control.executor.inner_loop import InnerLoop
from oximal.problems.reduction.scaling import Sensitivity
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.records.findings import TOLERANCE, Audit, Finding
from oximal.solving.audit.auditor import largest_terms, peaks_of
from oximal.solving.audit.replay import accumulated, gains_by_quadrature
from oximal.solving.audit.sampling import Checks, worst_finding


def audit_run(
    inner: InnerLoop, nodes: np.ndarray, clock: Clock, columns: Sequence[np.ndarray], surpluses: Sequence[np.ndarray]
) -> Audit:
    """`columns` are the recorded symbols, and `surpluses` the power that each bus is said to spill or lack."""
    dae, states, count = _with_surpluses(inner.dae, inner.buses), inner.dynamics.states, len(inner.dae.variables)
    solution = PiecewiseSolution(nodes, columns[:count], [*columns[2 * count :], *surpluses])
    integrated = {dae.variables[j].name for j in states}
    equations = [e for e in dae.equations if e.owner not in integrated]
    limits = [b for b in dae.limits if b.when == "always" and b.named]
    rates = ca.vertsplit(inner.dynamics.expressions) if states else []
    checks = Checks(dae, equations, limits, [*rates, *_stiffness(inner)])
    tau = np.linspace(0, 1, max(4 * solution.degree + 1, 3))
    misses = checks.misses(solution, tau)
    drift = np.abs(_drift(inner, solution, tau, *np.split(misses.extras, [len(states)], axis=2)))

    point, peaks = np.r_[inner.typical_point, np.zeros(len(surpluses))], peaks_of(solution, inner.scale)
    flows = largest_terms(Sensitivity.of(dae, [e.residual for e in equations], point).by_value, peaks, inner.power)
    a, b = Sensitivity.of(dae, [b.gap for b in limits], point).swings(inner.scale)
    ranges = checks.ranges(misses.bounds, a + b / (nodes[-1] - nodes[0]))

    def worst(items: Sequence[object], values: np.ndarray, scales: np.ndarray, at: np.ndarray) -> Finding:
        return worst_finding(items, values, np.nan_to_num(values / scales, nan=np.inf), at, nodes, clock)

    own, kept = slice(len(equations)), checks.limit_columns
    return Audit(
        worst(equations, misses.values[:, own], flows, misses.at[:, own]),
        worst(limits, misses.values[:, kept], ranges, misses.at[:, kept]),
        worst([dae.variables[j] for j in states], drift.max(axis=1), peaks[states], tau[2 * drift.argmax(axis=1)]),
        Finding(),
        TOLERANCE,
    )


def _with_surpluses(dae: Dae, buses: Sequence[str]) -> Dae:
    """The system in which what the run reports as spilled or unserved at these buses is an input."""
    inputs = {bus: Input(bus, symbol(bus), Profile.constant(0), "W") for bus in buses}
    equations = [
        replace(e, residual=e.residual - inputs[e.bus].symbol) if e.bus in inputs else e for e in dae.equations
    ]
    return replace(dae, equations=tuple(equations), inputs=(*dae.inputs, *inputs.values()))


def _stiffness(inner: InnerLoop) -> list[Expr]:
    """For each state of a plant with fast dynamics, how fast (1/s) an error in the states changes its slope."""
    states = inner.dynamics.states
    if not inner.dynamic:
        return []
    moving = states + inner.dynamics.algebraic
    pull = ca.jacobian(inner.dynamics.expressions, stack([inner.dae.variables[j].symbol for j in moving]))
    return ca.vertsplit(ca.densify(ca.mtimes(ca.fabs(pull), inner.scale[moving]) / inner.scale[states]))


def _drift(
    inner: InnerLoop, solution: PiecewiseSolution, tau: np.ndarray, rates: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Replayed less recorded states, at every other one of `tau`.

    States that only accumulate are replayed from the start. With fast dynamics each step is judged by itself, since
    the circuit may be unstable: its defect is the error in the states that would explain it.
    """
    recorded = solution.points(tau, columns=inner.dynamics.states)[:, ::2]
    gains = gains_by_quadrature(rates, solution.widths)
    restarts, dae = inner.dynamics.restarts(solution.table), inner.dae
    for bill in (bill for bill in dae.bills if bill.adds_to):
        flags = solution.table[:, 0, dae.column(bill.gate)]
        restarts[:, inner.dynamics.states.index(dae.position[bill.adds_to or ""])] |= has(flags, RESETS)
    if not inner.dynamic:
        return accumulated(gains, recorded, restarts) - recorded
    starts = np.where(restarts[:, None], recorded[:, :1], np.concatenate([recorded[:1, :1], recorded[:-1, -1:]]))
    return (starts + gains - recorded) / (1 + solution.widths[:, None, None] * stiffness.max(axis=1, keepdims=True))
