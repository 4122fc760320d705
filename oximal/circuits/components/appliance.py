"""An appliance that runs a fixed programme once within a window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.arguments import flag, number
from oximal.circuits.components.windows import Window, open_stretches, renewed_by
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.errors import ModelError
from oximal.profiles.calendar import falls
from oximal.profiles.clock import Duration, Time, duration
from oximal.profiles.profile import Profile
from oximal.units import show

# A stage within so many seconds of its duration is over. Sums of elements are not exact.
_OVER = 0.02
_HIDDEN: dict[str, Any] = {"physical": True, "named": False}


@dataclass(frozen=True, eq=False)
class Appliance(Component):
    """A dishwasher or a dryer. Its `stages` are (duration, watts) pairs, run once and in order from `start` to `end`.

    Once started it goes on, unless it is `interruptible`. `repeat` renews window and programme, as for a FlexibleLoad.

    Gives `power` (W consumed), `on`, and `elapsed` (seconds of the programme that have run).
    """

    bus: str
    stages: Sequence[tuple[Duration, float]]
    start: Time
    end: Time
    _: KW_ONLY
    interruptible: bool = False
    repeat: Duration = None
    role = "load"
    progress = ()

    def declare(self, m: Model) -> None:
        lengths, watts = self._programme()
        window, total = Window.of(self.name, self.start, self.end, self.repeat), sum(lengths)
        if total > window.length:
            needs, has = show(total, "s"), show(window.length, "s")
            raise ModelError(f"{self.name} runs for {needs}, but its window is only {has} long. Widen it.")
        pauses = flag(f"{self.name}.interruptible", self.interruptible)
        allowed, renewals = m.timetable("window", window.open(1.0)), m.instants("renewals", falling=window.renewals)
        on, running, done = m.switch("on", afresh=True), list[Expr](), list[Expr]()
        for k, length in enumerate(lengths, 1):
            # It counts as on before the horizon, so that its least time binds only a fresh start.
            running.append(m.switch(f"stage{k}", initial=True, min_on=(length - _OVER) * (not pauses), afresh=True))
            done.append(m.state(f"stage{k}_elapsed", unit="s", initial=0.0, scale=length, resets=renewals))
            m.equation(done[-1], m.slope(done[-1]), running[-1])
            m.limit(f"stage{k} is over", done[-1], max=length + _OVER, **_HIDDEN)
            m.limit(f"stage{k} in the window", running[-1], max=allowed, **_HIDDEN)
            if k > 1:
                m.limit(f"stage{k} in order", running[-1] * (lengths[k - 2] - _OVER), max=done[-2], **_HIDDEN)
        m.limit("one stage", sum(running), min=on, max=on, **_HIDDEN)
        m.limit("in the window", on, max=allowed, **_HIDDEN)
        elapsed = m.output("elapsed", sum(done), "s")
        if not pauses:
            self._goes_on(m, on, allowed, elapsed, total)

        need, closings = total - _OVER, m.instants("closings", falling=window.closings)
        m.limit("programme", elapsed, min=need, unit="s", when="before", gate=closings)
        m.limit("programme", elapsed, min=m.timetable("due", window.due(need, 1.0), "s", "end"), unit="s", when="end")
        self._in_a_plant(m, on, running, [d - time for d, time in zip(lengths, done, strict=True)], allowed, elapsed)
        m.nodes(self._stage_ends)
        m.typical(max(watts))
        demand = sum(power * stage for power, stage in zip(watts, running, strict=True))
        m.inject(self.bus, -m.output("power", demand - m.unserved(demand), "W"))

    def _programme(self) -> tuple[list[float], list[float]]:
        stages = self.stages if isinstance(self.stages, Sequence) else ()
        if not (stages and all(isinstance(stage, tuple | list) and len(stage) == 2 for stage in stages)):
            raise ModelError(f"{self.name}.stages must be a list of (duration, watts), such as [('1h', 2000)].")
        lengths = [duration(length, f"A duration in {self.name}.stages") for length, _ in stages]
        number(f"The shortest of {self.name}.stages, in seconds,", min(lengths), least=1)
        return lengths, [number(f"A power in {self.name}.stages", watts, least=0) for _, watts in stages]

    @staticmethod
    def _goes_on(m: Model, on: Expr, allowed: Expr, elapsed: Expr, total: float) -> None:
        """While it is off within its window, it has either not begun or is `finished`."""
        finished, slack = m.switch("finished", afresh=True), 10 * _OVER
        m.limit("all done", (total - slack) * finished, max=elapsed, **_HIDDEN)
        m.limit("finished in the window", finished, max=allowed, **_HIDDEN)
        m.limit("goes on", elapsed, max=(total + slack) * (on + finished + 1 - allowed) + _OVER, **_HIDDEN)
        m.obeys(finished, allowed * (elapsed > total - slack))

    def _in_a_plant(
        self, m: Model, on: Expr, running: list[Expr], left: list[Expr], allowed: Expr, elapsed: Expr
    ) -> None:
        """The machine steps through its stages by itself. `on` starts it, and stops it only if it may pause."""
        reached, at = ca.SX(allowed), []
        for seconds in left:
            at.append(reached * (seconds > _OVER))
            reached = reached * (seconds <= _OVER)
        going = on if self.interruptible else ca.fmax(on, elapsed > _OVER)
        for stage, here in zip(running, at, strict=True):
            m.obeys(stage, going * here)
        m.obeys(on, going * sum(at))
        m.setpoint("on", rest=1.0)
        m.lasts(sum(here * seconds for here, seconds in zip(at, left, strict=True)))

    def _stage_ends(self, nodes: np.ndarray, inputs: Mapping[str, Profile], initial: Mapping[str, float]) -> np.ndarray:
        """Where the stages would end, for a start at any node of a window, or as late as can be."""
        lengths, found = np.array(self._programme()[0]), [np.empty(0)]
        closings, renewals = (falls(inputs[f"{self.name}.{gate}"]) for gate in ("closings", "renewals"))
        so_far = np.array([initial.get(f"{self.name}.stage{k + 1}_elapsed", 0.0) for k in range(len(lengths))])
        for own in open_stretches(nodes, inputs[f"{self.name}.window"], closings):
            done = so_far * (not renewed_by(own, nodes[0], renewals))
            ends = np.r_[0.0, np.cumsum(np.where(lengths - done > _OVER, lengths - done, 0.0))]
            latest = closings[closings > own[0] + 1e-6][0] - ends[-1]
            starts = own[:1] if done.sum() > _OVER and not self.interruptible else np.r_[own[own < latest], latest]
            found.append((starts[:, None] + ends).ravel())
        return np.concatenate(found)
