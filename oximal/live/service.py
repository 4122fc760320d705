"""The service's decisions: what devices should do now, when to replan, and when to let go.

Nothing here sleeps or keeps a thread of its own; `running.py` calls it at the right times.
"""

from __future__ import annotations

import collections
import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from oximal.control.planner.checkpoints import checkpoint, read_checkpoint
from oximal.control.planner.planner import dae_of_planner, deviation, renewable_setpoints, restore, state_of
from oximal.errors import DataError, OximalError, SolverError, status_of
from oximal.live.following import Following
from oximal.live.forecasts import Forecasts
from oximal.live.readings import Readings
from oximal.live.settings import MODES
from oximal.live.site import Site, SiteClock
from oximal.live.solver import Solver
from oximal.live.store import SLOT, Store, StoreError
from oximal.live.worker import Replanned
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import value_at
from oximal.results.result import Plan
from oximal.scenario.setpoints import answer

log = logging.getLogger(__name__)
# Seconds at least between replans on a trigger, and before a failed one is tried again.
_TRIGGER_PAUSE, _RETRY = 30.0, 60.0
# The saving is worked out every so many seconds.
_SAVING_EVERY = 3600.0


@dataclass(frozen=True)
class Decision:
    """Set-points from `time` until `valid_until`. Only those that are `planned` are written to devices."""

    time: float
    valid_until: float
    status: str
    source: str
    setpoints: Mapping[str, float]
    message: str
    measured: Mapping[str, float]

    @property
    def planned(self) -> bool:
        return self.source.endswith("_plan")


class Link(Protocol):
    """A way to devices or to another program."""

    name: str

    def fault(self) -> str:
        """What is wrong with it; "" if nothing is."""

    def act(self, decision: Decision, control: bool) -> None:
        """Pass a decision on, without waiting. Devices get it only under `control`, and are otherwise released."""

    def close(self) -> None:
        """Release the devices and disconnect."""


class Service:
    """Any thread may call any method.

    Attributes:
        wake: set when a replan is wanted.
        counts: how often each thing has happened since the start.
        faults: what is wrong besides readings, feeds and links, by what it concerns.
    """

    def __init__(self, site: Site, store: Store, clock: SiteClock) -> None:
        self.site, self.store, self.clock, self._planner = site, store, clock, site.planner()
        self.solver, self._dae = Solver(self._planner, site.live.deadline), dae_of_planner(self._planner)
        self.readings, self.forecasts = Readings(site, store.latest()), Forecasts(site, store)
        self.links: list[Link] = []
        self.counts: collections.Counter[str] = collections.Counter()
        self.faults: dict[str, str] = {}
        self.wake, self.lock, self._solving = threading.Event(), threading.RLock(), threading.Lock()
        self.decision: Decision | None = None
        self.last_replan, self.last_success, self.replan_seconds = -math.inf, 0.0, 0.0
        self._outcome, self._source = Replanned("ok", ""), "last_plan"
        self._wanted, self._saved, self._closed = "start", clock.now() // _SAVING_EVERY, False
        self._following, self._began = Following(site), -math.inf
        # A switch that was made while running holds until the scenario's own mode is changed.
        self.mode = store.kept("mode") if store.kept("mode in the scenario") == site.live.mode else site.live.mode
        store.keep({"mode": self.mode, "mode in the scenario": site.live.mode})
        if saved := store.kept("checkpoint"):
            try:
                restore(self._planner, read_checkpoint(self._dae, "The saved state", saved))
            except DataError as error:
                log.warning("Starting without the last plan. %s", str(error).partition(". Re")[0])
        self.forecasts.refresh(clock.now(), fetching=False)

    @property
    def plan(self) -> Plan | None:
        return self._planner.plan

    def valid(self) -> Decision | None:
        """The present decision, unless it has expired."""
        decision, now = self.decision, self.clock.now()
        return decision if decision and decision.time - 1 <= now < decision.valid_until else None

    def described(self, decision: Decision) -> dict[str, Any]:
        """A decision as the JSON of `oximal plan --now`, with its expiry and the mode."""
        own = answer(
            self._dae,
            self.site.stamp(decision.time),
            decision.status,
            decision.source,
            decision.setpoints,
            decision.message,
        )
        return own | {"valid_until": self.site.stamp(decision.valid_until).isoformat(), "mode": self.mode}

    def measure(self, values: Mapping[str, Any], *, taken: float | None = None, synced: bool = False) -> None:
        """Take all of these readings or none. They are stored before this returns."""
        checked = {name: self.readings.checked(name, value) for name, value in values.items()}
        with self.lock:
            now = self.clock.now() if taken is None else taken
            self.store.add_readings(now, checked, synced=synced)
            self.readings.take(now, checked)
            self.counts["readings"] += len(checked)

    def refuse(self, name: str, cause: str) -> None:
        with self.lock:
            self.readings.refuse(name, cause)
            self.counts["refused readings"] += 1

    def post_forecasts(self, profiles: Mapping[str, Profile]) -> None:
        with self.lock:
            self.forecasts.post(profiles, self.clock.now())
        self.want("new forecast")

    def refresh(self) -> None:
        if self.forecasts.refresh(self.clock.now()):
            self.want("new forecast")

    def switch(self, mode: str) -> None:
        if mode not in MODES:
            raise DataError(f"The mode is {str(mode)[:40]!r}. Give 'advise' or 'control'.")
        with self.lock:
            # Control can always be switched off, even if that cannot be written down.
            with self._despite_the_disk() if mode == "advise" else contextlib.nullcontext():
                self.store.keep({"mode": mode}, synced=True)
            self.mode = mode
            log.info("The mode is now %s.", mode)
            self.correct()

    def want(self, reason: str) -> None:
        self._wanted = self._wanted or reason
        self.wake.set()

    def correct(self) -> None:
        """Work out the set-points for now, and pass them on."""
        with self.lock:
            if self._closed:
                return
            now, before = math.floor(self.clock.now() * 1000) / 1000, self.decision
            if before and before.time < now:
                self._account(before, min(now, before.valid_until))
            self.decision = decision = self._decide(now)
            control = self.mode == "control" and decision.planned
            for link in self.links:
                link.act(decision, control)
            self.faults = {
                k: v for k, v in self.faults.items() if k not in self._dae.setpoints
            } | self._following.faults(now, decision.setpoints if control else {}, decision.measured)
            if not before or (before.status, before.planned) != (decision.status, decision.planned):
                log.info(
                    "Set-points: %s, from %s. %s", decision.status, decision.source.replace("_", " "), decision.message
                )
            if before and before.status == "no_reading" != decision.status:
                self.want("readings are back")
            elif now - self.last_replan >= _TRIGGER_PAUSE and (reason := deviation(self._planner, decision.measured)):
                self.want(reason)
            elif self._due(now):
                self.wake.set()
            if changed := {
                n: v
                for n, v in decision.setpoints.items()
                if not before or abs(v - before.setpoints.get(n, math.inf)) > 1e-3
            }:
                with self._despite_the_disk():
                    self.store.add_commands(now, changed)

    def _decide(self, now: float) -> Decision:
        live, measured = self.site.live, self.readings.usable(now)
        faults, status = [fault for name in live.needs if (fault := self.readings.fault(name, now))], "no_reading"
        if not faults:
            try:
                setpoints = renewable_setpoints(self._planner, self.site.stamp(now), measured, live.valid_for)
            except OximalError as error:
                faults, status = [str(error)], status_of(error)
            else:
                state = state_of(self._planner)
                source = self._source if state.covers(state.time or 0.0) else "rule"
                return Decision(
                    now, now + live.valid_for, self._outcome.status, source, setpoints, self._outcome.message, measured
                )
        stored = (name for name in self._dae.setpoints if self._dae.roles[name.rpartition(".")[0]] == "storage")
        message = " ".join([*faults, "Until that is mended, devices are left to their own rules, or storage rests."])
        return Decision(now, now + live.valid_for, status, "fallback", dict.fromkeys(stored, 0.0), message, measured)

    def _account(self, decision: Decision, until: float) -> None:
        """Count what held under a decision towards the history and the stores' charges."""
        obeyed = decision.setpoints if self.mode == "control" and decision.planned else {}
        self.readings.flow(decision.time, until, obeyed)
        rows = [("measured", *item) for item in decision.measured.items()]
        rows += [("commanded", *item) for item in decision.setpoints.items()]
        state = state_of(self._planner)
        if state.clock and state.covers(then := state.clock.second(self.site.stamp(decision.time))):
            rows += [("planned", name, state.planned(name, then)) for name in self.site.shown if state.plans(name)]
            given = state.assumed.keys() & self.site.origins.inputs.keys()
            rows += [("assumed", name, value_at(state.assumed[name], then)) for name in given]
        with self._despite_the_disk():
            self.store.accrue(decision.time, until, rows)

    @contextlib.contextmanager
    def _despite_the_disk(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            if "state" not in self.faults:
                log.error("%s", error)
            self.faults = self.faults | {"state": str(error)}
        else:
            self.faults = {what: fault for what, fault in self.faults.items() if what != "state"}

    def _due(self, now: float) -> str:
        every = self.site.live.every
        if self._wanted or now // every != self.last_replan // every:
            return self._wanted or "period"
        return "retry" * (self._outcome.status != "ok" and now - self.last_replan >= _RETRY)

    def replan(self, reason: str | None = None) -> None:
        """Replan for this reason, or else if one is due. Set-points go on being corrected meanwhile."""
        asked = time.monotonic()
        with self._solving:
            with self.lock:
                now = math.floor(self.clock.now() * 1000) / 1000
                # A replan that began after this one was asked for has done its job.
                if self._closed or not (reason := reason or self._due(now)) or self._began > asked:
                    return
                self._wanted, self.last_replan, self._began = "", now, time.monotonic()
                state, measured = state_of(self._planner), self.readings.usable(now)
            try:
                request = checkpoint(state, self._dae), self.site.stamp(now), measured, self.forecasts.at(now)
                outcome = self.solver("replan", *request)
            except OximalError as error:
                outcome = Replanned(status_of(error), str(error))
            self._adopt(outcome, now, reason)
        self.correct()

    def _adopt(self, outcome: Replanned, now: float, reason: str) -> None:
        solved = read_checkpoint(self._dae, "The new plan", outcome.checkpoint) if outcome.checkpoint else None
        with self.lock:
            if self._closed:
                return
            if solved is not None:
                own = state_of(self._planner)
                if own.clock == solved.clock and (own.time or 0.0) > (solved.time or 0.0):  # it has moved on meanwhile
                    solved = replace(
                        solved, time=own.time, values=own.values, changed=own.changed, readings=own.readings
                    )
                restore(self._planner, solved)
            good, self.replan_seconds = outcome.status == "ok", time.monotonic() - self._began
            self._outcome = replace(outcome, checkpoint=None)
            self._source = "last_plan" if solved is None else "new_plan" if good else "nearest_plan"
            self.last_success = now if good else self.last_success
            self.counts[f"replans {outcome.status}"] += 1
            log.log(
                logging.INFO if good else logging.WARNING,
                "Replan (%s): %s in %.2f s. %s",
                reason,
                outcome.status,
                self.replan_seconds,
                outcome.message,
            )
            with self._despite_the_disk():
                self.store.add_replan(now, reason, outcome.status, self.replan_seconds, outcome.message)
                if outcome.checkpoint:
                    self.store.keep({"checkpoint": outcome.checkpoint})

    def keep_house(self) -> None:
        """Drop old history, and once an hour work out the day's saving."""
        now = self.clock.now()
        with self._despite_the_disk():
            self.store.prune(now)
            if now // _SAVING_EVERY != self._saved:
                self._saved, until = now // _SAVING_EVERY, now // _SAVING_EVERY * _SAVING_EVERY
                means = self.store.means(self.site.midnight(until - SLOT))
                with self._solving, contextlib.suppress(SolverError):
                    if found := self.solver("saving", self.site.clock, means, until):
                        self.store.set_saving(*found)

    def close(self) -> None:
        """Release the devices, and stop."""
        with self.lock:
            self._closed, self.decision = True, None
        for link in self.links:
            link.close()
        self.solver.close()
