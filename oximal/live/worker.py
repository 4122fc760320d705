"""The process that solves. It reads pickled requests from its parent, and ends with it."""

from __future__ import annotations

import os
import pickle
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from oximal.control.planner.checkpoints import checkpoint, read_checkpoint
from oximal.control.planner.planner import Planner, dae_of_planner, restore, state_of
from oximal.errors import OximalError, status_of
from oximal.live.saving import Means, saving_against_the_rule
from oximal.profiles.clock import Clock, Time
from oximal.profiles.profile import Profile
from oximal.scenario.setpoints import message_of
from oximal.studies.sweeps.worker import start_local_worker


@dataclass(frozen=True)
class Replanned:
    """How a replan went, and the checkpoint after it if it made a new plan."""

    status: str
    message: str
    checkpoint: bytes | None = None


class Tasks:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._dae = planner, dae_of_planner(planner)

    def replan(
        self, state: bytes, now: Time, measured: Mapping[str, float], forecast: Mapping[str, Profile]
    ) -> Replanned:
        planner, failure = self._planner, None
        restore(planner, read_checkpoint(self._dae, "the service's state", state))
        before = planner.plan
        try:
            planner.replan(now, measured, forecast)
        except OximalError as error:
            failure = error
        new = planner.plan if planner.plan is not before else None
        message = message_of(failure, new)
        return Replanned(status_of(failure), message, checkpoint(state_of(planner), self._dae) if new else None)

    def saving(self, clock: Clock, means: Means, until: float) -> tuple[float, float, float] | None:
        try:
            return saving_against_the_rule(self._planner.grid, clock, means, until)
        except OximalError:
            return None  # a site that cannot be simulated can be controlled all the same


def main() -> None:
    start_local_worker(int(sys.argv[1]))
    if hasattr(os, "nice"):
        os.nice(5)  # set-points come first
    warnings.simplefilter("ignore")  # what matters of them is in the plan's notes
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver may print
    tasks: Any = None
    while requests.peek(1):
        name, arguments = pickle.load(requests)
        if tasks is None:
            tasks, reply = Tasks(*arguments), None
        else:
            reply = getattr(tasks, name)(*arguments)
        pickle.dump(reply, replies)
        replies.flush()
