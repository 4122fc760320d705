"""Why there is no plan: an elastic problem lets limits give as little as possible, and what gives is reported."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from oximal.circuits.dae.instants import AT_START, has
from oximal.circuits.dae.system import Bound
from oximal.errors import Conflict, InfeasibleError
from oximal.problems.continuous import ContinuousProblem, Draft, can_give, can_give_at_all
from oximal.profiles.clock import Clock
from oximal.records.plan import stretches
from oximal.solving.audit.auditor import BINDING
from oximal.solving.mesh_solver import MeshSolution
from oximal.units import show

# What giving way costs, for each unit of a limit's scale: a rating goes first, a bus's balance last.
_RATING, _FINAL, _BALANCE = 1.0, 10.0, 100.0
# A condition at an instant is priced on one element, and a final one as on all.
_INSTANT = 100 * _FINAL
# Beside an objective, giving way weighs so much more; penalties that the problem had already, so much less.
_OVER_OBJECTIVE, _INHERITED = 100.0, 1e-3
# A limit that is passed by more than this share of its range has given way.
_GIVES = 1e-6
# Conflicts spelled out in the message; the error's `conflicts` has them all.
_SHOWN = 6


def _elastic(
    problem: ContinuousProblem, chosen: Callable[[Bound], bool], buses: bool, weight: float
) -> ContinuousProblem:
    draft = Draft(problem)
    for limit, slack in draft.soften(chosen):
        draft.penalties[slack.name] = weight * (
            _RATING if limit.when == "always" else _INSTANT if limit.gate else _FINAL
        )
    if buses:
        draft.open_buses(("short", "spare"), weight * _BALANCE)
    return draft.finish()


def _final(limit: Bound) -> bool:
    return can_give(limit) and (limit.when == "end" or limit.gate is not None)


def elastic_problems(problem: ContinuousProblem) -> Iterator[ContinuousProblem]:
    """Problems to try in turn: only the final conditions give; then every rating; then each bus's balance;
    then even physical limits, which a state that starts at one may be unable to keep.
    """
    dae = replace(problem.dae, preferences={})
    bare = ContinuousProblem(
        dae, ca.SX(0), ca.SX(0), 0.0, dict.fromkeys(problem.penalties, _INHERITED), problem.reluctance
    )
    if any(map(_final, dae.limits)):
        yield _elastic(bare, _final, False, 1.0)
    if any(can_give(b) and not _final(b) for b in dae.limits):
        yield _elastic(bare, can_give, False, 1.0)
    yield _elastic(bare, can_give, True, 1.0)
    yield _elastic(bare, can_give_at_all, True, 1.0)


def penalized(problem: ContinuousProblem) -> ContinuousProblem:
    """The problem with its limits as steep penalties: the same optimum, but always room to move."""
    return _elastic(problem, can_give, True, _OVER_OBJECTIVE)


def conflicts(attempt: MeshSolution, original: ContinuousProblem, clock: Clock) -> list[tuple[Conflict, str]]:
    """What had to give in a solved elastic problem, then what bound against it; each with its sentence."""
    dae, scaled = attempt.instance.scaled.dae, attempt.instance.scaled
    found: list[tuple[Conflict, str]] = []
    for solution, inspection in zip(attempt.solutions, attempt.inspections, strict=True):
        nodes, trouble, kept = solution.nodes, np.zeros(len(solution.widths), dtype=bool), []

        def report(
            name: str,
            amounts: np.ndarray,
            flags: np.ndarray,
            unit: str,
            values: np.ndarray,
            end: bool = False,
            nodes: np.ndarray = nodes,
        ) -> list[Conflict]:
            result = []
            for first, last in stretches(np.arange(len(nodes)), flags):
                worst = first + int(amounts[first:last].argmax())
                times = clock.time(nodes[last if end else first]), clock.time(nodes[last])
                result.append(Conflict(name, *times, float(amounts[worst]), unit, float(values[worst])))
            return result

        for k, limit in enumerate(dae.limits):
            gaps, values, at_end = inspection.gaps[:, k], inspection.bounds[:, k], limit.when == "end"
            values = values + limit.sign * np.where(np.isfinite(gaps), gaps, 0.0)
            ours = limit.slack is not None and limit.slack not in original.dae.position
            amounts = gaps + (solution.table[:, 0, dae.position[limit.slack or ""]] if ours else 0.0)
            gives = ours & (amounts > _GIVES * inspection.ranges[k])
            trouble |= np.logical_or.accumulate(gives[::-1])[::-1] if at_end or limit.gate else gives
            if limit.gate:
                flags = solution.table[:, 0, dae.column(limit.gate)]
                for e in np.flatnonzero(gives).tolist():
                    time = clock.time(nodes[e + (limit.when != "at" or not has(flags[e], AT_START))])
                    c = Conflict(limit.name, time, time, float(amounts[e]), limit.unit, float(values[e]))
                    found.append((c, _sentence(c, limit)))
            else:
                found += [
                    (c, _sentence(c, limit)) for c in report(limit.name, amounts, gives, limit.unit, values, at_end)
                ]
            if limit.named and limit.when == "always" and (ours or limit.slack is None):
                kept.append((limit, values, ~gives & (amounts > -BINDING * inspection.ranges[k])))
        for j, variable in enumerate(dae.variables):
            name, _, side = variable.name.rpartition(" ")
            if variable.name in scaled.full.penalties and variable.kind == "control":
                amounts = solution.table[:, :, j].max(axis=1)
                trouble |= (gives := amounts > _GIVES * scaled.power)
                for c in report(name, amounts, gives, "W", amounts * (-1 if side == "short" else 1)):
                    lack = "is short of up to" if side == "short" else "has nowhere to put up to"
                    found.append((c, f"the bus {name.rpartition('.')[0]!r} {lack} {show(c.amount, 'W')} {_span(c)}"))
        if found:
            for limit, values, binds in kept:
                found += [(c, "") for c in report(limit.name, 0 * values, binds & trouble, limit.unit, values)]
            break
    return found


def _when(time: object) -> str:
    return f"{time:.10g} s" if isinstance(time, float) else str(time)


def _span(conflict: Conflict) -> str:
    return f"from {_when(conflict.start)} to {_when(conflict.end)}"


def _sentence(c: Conflict, bound: Bound) -> str:
    limit, reach, amount = (show(v, c.unit) for v in (c.reachable - bound.sign * c.amount, c.reachable, c.amount))
    if bound.when == "always":
        return f"{c.limit} ({limit}) would have to give by up to {amount}, to {reach}, {_span(c)}"
    if c.limit.startswith("Total("):
        return f"{c.limit} asks for {limit}, but the nearest reachable is {reach}"
    kind = "the final condition " * (bound.when == "end")
    return f"{kind}{c.limit} asks for {limit} at {_when(c.end)}, but the nearest reachable is {reach}"


def infeasible(found: list[tuple[Conflict, str]], certain: bool) -> InfeasibleError:
    sentences = [sentence for _, sentence in found if sentence]
    lines = ["No plan keeps every limit:", *(f"- {sentence}" for sentence in sentences[:_SHOWN])]
    if len(sentences) > _SHOWN:
        lines.append(f"- and {len(sentences) - _SHOWN} more, listed in this error's `conflicts`")
    giving = {c.limit for c, sentence in found if sentence}
    if binding := dict.fromkeys(c.limit for c, _ in found if c.limit not in giving):
        lines.append(f"At their limits meanwhile: {', '.join(binding)}.")
    if not certain:
        lines.append("Directions, taper stages and on/off choices change only at nodes, so a shorter step may help.")
    lines.append("Relax one of these, make it soft with ox.Soft, add supply or storage, or give a load a shed_cost.")
    return InfeasibleError("\n".join(lines), (c for c, _ in found))
