"""A check of the dynamics that were dropped as fast: do they really settle, and within the limits?

They are put back, with every control held at what the solution has.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from oximal.circuits.dae.symbolic import Formula, depends, stack
from oximal.circuits.dae.system import Dae
from oximal.collocation.solution import PiecewiseSolution
from oximal.problems.continuous import ContinuousProblem
from oximal.problems.reduction.settling import held_voltages, settle
from oximal.profiles.clock import Clock
from oximal.solving.audit.dynamics import ExplicitDynamics
from oximal.solving.audit.replay import fastest_growth
from oximal.units import show

# Stability is checked at so many instants at most, and so many jumps are followed.
_INSTANTS, _JUMPS = 48, 6
# A mode grows if its rate is this share of the fastest mode's size. A change under the second share is no jump.
_GROWING, _LEAST_JUMP = 1e-8, 1e-4
# A transient is followed in windows of doubling length with so many samples, for this many radians of its slowest mode.
_SAMPLES, _RADIANS, _WINDOWS = 101, 4 * np.pi, 24
# A limit that a transient passes by less than this share of the quantity's scale gets no note.
_SLIGHT = 1e-4


def dropped_states(dae: Dae, fast: Collection[str]) -> set[str]:
    """Those of the `fast` variables of an unsettled system that can be put back, since no device dictates them.

    A line's current cannot where its bus has no capacitance: a constant-power load would make any such line unstable.
    """
    states = {name for name in fast if dae.variable(name).kind == "state"}
    if not states or not (states := states - _held(dae)):
        return set()
    bare = [
        v.symbol for v in dae.variables if v.kind == "algebraic" and dae.roles.get(v.name.rpartition(".")[0]) == "bus"
    ]
    own = [e for e in dae.equations if e.owner in states]
    tied = depends(stack([e.residual for e in own]), stack(bare))
    return states - {e.owner for e, flag in zip(own, tied, strict=True) if flag}


def _held(dae: Dae) -> set[str]:
    """A load that may be shed or shifted does not steady its bus."""
    return held_voltages(replace(dae, variables=tuple(v for v in dae.variables if v.holds >= 0 or v.kind != "control")))


class SettledCheck:
    """For the solutions of a system whose `fast` variables were settled. `dropped` are to be put back."""

    def __init__(
        self, dae: Dae, fast: Collection[str], dropped: Collection[str], scale: np.ndarray, point: np.ndarray
    ) -> None:
        self._dae = dae = settle(ContinuousProblem(dae, 0.0, 0.0), set(fast) - set(dropped)).dae
        self._dynamics = dynamics = ExplicitDynamics(dae, scale, point, held=_held(dae))
        self._scale, self._own = scale, [k for k, j in enumerate(dynamics.states) if dae.variables[j].name in dropped]
        self._fast, self._moving = [dynamics.states[k] for k in self._own], dynamics.states + dynamics.algebraic
        limits = [b for b in dae.limits if b.when == "always" and b.named and b.sign]
        moved = depends(stack([b.expression for b in limits]), dae.point[self._fast + dynamics.algebraic])
        self._limits = [b for b, flag in zip(limits, moved, strict=True) if flag]
        self._sides = Formula(dae.point, stack([side for b in self._limits for side in (b.expression, b.bound)]))

    def notes(self, solution: PiecewiseSolution, clock: Clock) -> Iterator[str]:
        if not self._fast:
            return
        ends = solution.points(np.array([0.0, 1.0]))
        instants = ends.reshape(-1, ends.shape[2])
        levels = instants[:, self._fast] / self._scale[self._fast]
        spread = np.linspace(0, len(instants) - 1, _INSTANTS // 2).astype(int)
        chosen = np.unique(np.r_[spread, np.r_[levels.argmin(axis=0), levels.argmax(axis=0)][: _INSTANTS // 2]])
        matrices = self._matrices(instants[chosen])
        if (growing := _growing(matrices)).any():
            first = int(growing.argmax())
            stable, unstable = chosen[first - 1] if first else -1, chosen[first]
            while unstable - stable > 1:
                middle = (stable + unstable) // 2
                stable, unstable = (
                    (stable, middle) if _growing(self._matrices(instants[[middle]])) else (middle, unstable)
                )
            growth = fastest_growth(matrices)
            yield self._unstable(matrices[growth.element], growth.rate, clock.show(solution.nodes[(unstable + 1) // 2]))
        elif self._limits and len(ends) > 1:
            yield from self._overshoots(ends, solution, clock)

    def _matrices(self, instants: np.ndarray) -> np.ndarray:
        return self._dynamics.linearized(instants)[:, self._own][:, :, self._own]

    def _unstable(self, matrix: np.ndarray, rate: float, when: str) -> str:
        rates, modes = np.linalg.eig(matrix)
        mode, names = np.abs(modes[:, rates.real.argmax()]), [self._dae.variables[j].name for j in self._fast]
        on_bus = [self._dae.roles[name.rpartition(".")[0]] == "bus" for name in names]
        name = names[int((mode * on_bus if (mode * on_bus).any() else mode).argmax())]
        hertz = abs(rates[rates.real.argmax()].imag) / (2 * np.pi)
        return (
            f"The circuit is unstable from {when}: a disturbance of {name} grows at {rate:.3g}/s"
            + f", swinging at {hertz:.3g} Hz" * bool(hertz)
            + ". Dynamics this fast were taken as settled. Add damping or capacitance, or a device to hold the bus."
        )

    def _overshoots(self, ends: np.ndarray, solution: PiecewiseSolution, clock: Clock) -> Iterator[str]:
        """For each limit, the furthest that it is passed after any of the jumps that are likeliest to do so."""
        jumps = (ends[1:, 0] - ends[:-1, 1])[:, self._fast] / self._scale[self._fast]
        sizes, margins = np.abs(jumps).max(axis=1), self._gaps(ends[1:, 0])[0]
        if not (real := sizes > _LEAST_JUMP).any():
            return
        # The largest jumps each way, and those that are largest against the room that is left after them.
        pressing = sizes[:, None] / np.maximum(-margins, _SLIGHT)
        extremes = np.r_[jumps.argmin(axis=0), jumps.argmax(axis=0)]
        first = pressing.argmax(axis=0)[np.argsort(-pressing.max(axis=0))][: _JUMPS // 2]
        picked = [k for k in dict.fromkeys(np.r_[first, extremes[np.argsort(-sizes[extremes])]].tolist()) if real[k]]
        worst: dict[int, tuple[float, str]] = {}
        for k in picked[:_JUMPS]:
            gaps, sides = self._gaps(self._transient(ends[k, 1], ends[k + 1, 0], solution.widths[k + 1]))
            for column, limit in enumerate(self._limits):
                at, when = int(gaps[:, column].argmax()), clock.show(solution.nodes[k + 1])
                if gaps[at, column] > worst.get(column, (_SLIGHT,))[0]:
                    value, bound = sides[at, column]
                    reach = f"to {value:.5g} {limit.unit}, {show(abs(value - bound), limit.unit)} beyond"
                    text = f"The jump at {when} sets off a transient {reach} {limit.name} ({show(bound, limit.unit)})."
                    worst[column] = gaps[at, column], text
        for _, text in sorted(worst.values(), reverse=True)[:_JUMPS]:
            yield f"{text} Dynamics this fast were taken as settled. Give that limit a margin, or add capacitance."

    def _gaps(self, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much each limit is passed, as a share of its size; and its two sides."""
        sides = self._sides(instants).reshape(len(instants), len(self._limits), 2)
        gaps = (sides[..., 0] - sides[..., 1]) * [b.sign for b in self._limits]
        return gaps / np.maximum(np.abs(sides).max(axis=(0, 2)), 1e-300), sides

    def _transient(self, before: np.ndarray, after: np.ndarray, longest: float) -> np.ndarray:
        """Instants from just after a jump, with the states as they were before it, until they settle or diverge."""
        speeds = np.abs(np.linalg.eigvals(self._matrices(after[None])[0])).clip(1 / longest)
        now, width, elapsed, parts = after.copy(), np.pi / speeds.max(), 0.0, [after[None]]
        now[self._fast] = before[self._fast]
        for _ in range(_WINDOWS):
            path = self._dynamics.integrate(now[self._dynamics.states], np.array([now, now]), width, _SAMPLES)
            parts.append(instants := np.tile(now, (_SAMPLES, 1)))
            instants[:, self._moving] = path
            if not np.isfinite(path).all():  # the bus collapses, so the last part is followed in shorter windows
                parts.pop()
                width /= 4
                continue
            now, elapsed, width = instants[-1].copy(), elapsed + width, max(width, min(2 * width, elapsed))
            if elapsed > min(_RADIANS / speeds.min(), longest):
                break
        return np.concatenate(parts)


def _growing(matrices: np.ndarray) -> np.ndarray:
    rates = np.linalg.eigvals(matrices)
    return rates.real.max(axis=1) > _GROWING * np.abs(rates).max(axis=1)


def settled_check(dae: Dae, fast: Collection[str], scale: np.ndarray, point: np.ndarray) -> SettledCheck | None:
    """The check for an unsettled system, if any of its `fast` variables can be put back."""
    return SettledCheck(dae, fast, dropped, scale, point) if (dropped := dropped_states(dae, fast)) else None
