"""How the coordinator reaches its bidders: in this process, or on the workers of a Dask cluster."""

from __future__ import annotations

import itertools
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from oximal.cluster import connect
from oximal.control.market.bidding import Bidder
from oximal.errors import ModelError, SolverError

Requests = Mapping[str, tuple[Any, ...]]  # the arguments for each unit
# Building a bidder on a fresh worker imports CasADi and differentiates its problem.
_STARTUP = 120.0


class LocalExchange:
    """Bidders in this process."""

    def __init__(self, recipes: Requests) -> None:
        self._bidders = {name: Bidder(*recipe) for name, recipe in recipes.items()}

    def ask(self, method: str, requests: Requests) -> dict[str, Any]:
        """The answers of those units that give one."""
        answers = {}
        for name, arguments in requests.items():
            try:
                answers[name] = getattr(self._bidders[name], method)(*arguments)
            except SolverError:
                continue
        return answers

    def close(self) -> None:
        self._bidders = {}


class ClusterExchange:
    """Bidders as Dask actors, dealt out to the workers in turn, so each has its own if there are enough."""

    def __init__(self, recipes: Requests, client: Any, timeout: float) -> None:
        self._timeout, self._late = timeout, dict[str, Any]()
        with ExitStack() as opened:
            client = opened.enter_context(connect(client))
            from distributed import Actor

            workers = sorted(client.nthreads())
            if not workers:
                raise ModelError("The cluster has no workers for the bidders. Start some, or leave out client.")
            hosts = dict(zip(recipes, itertools.cycle(workers), strict=False))
            placed = {n: client.submit(Bidder, *recipes[n], actor=True, pure=False, workers=[hosts[n]]) for n in hosts}
            try:
                for future in placed.values():
                    if error := future.exception(_STARTUP):
                        raise error
            except (OSError, ImportError) as error:
                raise ModelError(
                    f"The bidders did not start on the cluster ({error!r}). Its workers must be free, and able to "
                    "import oximal and the components' classes."
                ) from error
            with client.as_current():  # Dask's own handles would bind to the default client, which may be another
                self._actors = {name: Actor(Bidder, hosts[name], future.key) for name, future in placed.items()}
            self._opened = opened.pop_all()

    def ask(self, method: str, requests: Requests) -> dict[str, Any]:
        """The answers that come in time. A unit is not waited for again while it still owes one."""
        self._late = {name: call for name, call in self._late.items() if not call.done()}
        calls, answers = {}, {}
        for name, arguments in requests.items():
            try:
                if name not in self._late:
                    calls[name] = getattr(self._actors[name], method)(*arguments)
            except (RuntimeError, ValueError):  # Dask knows that the worker is gone; older versions raise the second
                continue
        deadline = time.monotonic() + self._timeout
        for name, call in calls.items():
            try:
                answers[name] = call.result(max(deadline - time.monotonic(), 0.05))
            except (OSError, SolverError):  # a timeout is an OSError too
                self._late[name] = call
        return answers

    def close(self) -> None:
        self._actors, self._late = {}, {}
        self._opened.close()
