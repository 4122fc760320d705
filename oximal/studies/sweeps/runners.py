"""Three places to run cases: this process, local processes, a Dask cluster. Each yields outcomes as they finish."""

from __future__ import annotations

import contextlib
import copy
import os
import uuid
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from typing import Any

from oximal.cluster import connect
from oximal.errors import ModelError, OximalError
from oximal.studies.sweeps.table import Outcome
from oximal.studies.sweeps.worker import call, pack, run_packed, start_local_worker, unpack

Cases = Mapping[int, Mapping[str, Any]]
Finished = Generator[tuple[int, Outcome], None, None]

# The workers already fill the cores, so threads within them would only compete.
_ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "BLIS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMEXPR_NUM_THREADS": "1",
}
_DIED = Outcome({}, "The worker died each time it ran this case. It may have crashed or run out of memory.")
_LARGE = 10_000  # bytes; a larger value goes to a cluster once, not with every case


def run_serially(function: Callable[..., Any], cases: Cases) -> Finished:
    for index, case in cases.items():
        arguments = dict(case)
        for name, value in case.items():
            # A worker gets a copy, so here too a case must not change what the next one is given.
            with contextlib.suppress(Exception):
                arguments[name] = copy.deepcopy(value)
        yield index, call(function, arguments)


def run_in_processes(function: Callable[..., Any], cases: Cases, workers: int | None) -> Finished:
    import loky

    token, code, packed = uuid.uuid4().hex, pack(function, "The function"), _pack_cases(cases)
    waiting = deque(cases)
    retried: set[int] = set()
    running: dict[Any, tuple[int, int]] = {}
    # A death breaks the whole pool, so each worker has its own. That also tells which case it was running.
    pools: dict[int, Any] = {}
    idle = list(range(min(workers or loky.cpu_count(), len(cases))))

    def submit(slot: int, index: int) -> Any:
        if slot in pools:
            try:
                return pools[slot].submit(run_packed, token, code, packed[index])
            except BrokenExecutor:
                pools.pop(slot).shutdown(kill_workers=True)
        pools[slot] = loky.ProcessPoolExecutor(
            1, env=_ONE_THREAD, initializer=start_local_worker, initargs=(os.getpid(),)
        )
        return pools[slot].submit(run_packed, token, code, packed[index])

    try:
        while waiting or running:
            while waiting and idle:
                slot, index = idle.pop(), waiting.popleft()
                running[submit(slot, index)] = slot, index
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                slot, index = running.pop(future)
                idle.append(slot)
                if not isinstance(future.exception(), BrokenExecutor):
                    yield index, unpack(future.result())
                elif index in retried:
                    yield index, _DIED
                else:
                    retried.add(index)
                    waiting.append(index)
    finally:
        for slot, pool in pools.items():
            pool.shutdown(kill_workers=slot not in idle)


def run_on_cluster(function: Callable[..., Any], cases: Cases, client: Any) -> Finished:
    token, code, packed = uuid.uuid4().hex, pack(function, "The function"), _pack_cases(cases)
    with connect(client) as client:
        from distributed import KilledWorker, as_completed

        shared: dict[int, Any] = {}
        running: dict[Any, int] = {}

        def share(data: bytes) -> Any:
            # As a task, not scattered: the scheduler can then make it again when its worker dies.
            if len(data) > _LARGE and id(data) not in shared:
                shared[id(data)] = client.submit(bytes, data, pure=False)
            return shared.get(id(data), data)

        try:
            for index, case in packed.items():
                arguments = {name: share(value) for name, value in case.items()}
                running[client.submit(run_packed, token, share(code), arguments, key=f"sweep-{token}-{index}")] = index
            for future in as_completed(list(running), loop=client.loop):
                try:
                    outcome = unpack(future.result())
                except KilledWorker:
                    outcome = _DIED
                yield running.pop(future), outcome
                future.release()
        except OximalError:
            raise
        except (CancelledError, OSError) as error:
            raise OximalError(
                f"The cluster went away or cancelled the sweep ({error}). Call sweep again once it is back; with a "
                "cache, only the unfinished cases run."
            ) from error
        except Exception as error:
            raise ModelError(
                f"The cluster cannot run the sweep ({type(error).__name__}: {error}). Check that its scheduler and "
                "workers are up, with the same versions of Python, Dask and Oximal as here."
            ) from error
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel([*running, *shared.values()])


def _pack_cases(cases: Cases) -> dict[int, dict[str, bytes]]:
    packed: dict[int, bytes] = {}  # one grid may be in thousands of cases
    for case in cases.values():
        for name, value in case.items():
            if id(value) not in packed:
                packed[id(value)] = pack(value, f"The parameter {name!r}")
    return {index: {name: packed[id(value)] for name, value in case.items()} for index, case in cases.items()}
