"""Sending a case to another process, running it there, and sending its outcome back.

Everything travels as bytes, so that a value that cannot make the journey is reported here and breaks no pool.
"""

from __future__ import annotations

import functools
import io
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

from oximal.errors import ModelError
from oximal.studies.sweeps.table import Outcome, as_columns

_local = threading.local()  # a Dask worker may run cases in several threads


def call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Outcome:
    try:
        return Outcome(as_columns(function(**arguments)))
    except (Exception, SystemExit) as error:
        return Outcome({}, _describe(error))


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle sends a script's functions whole, but not those under functools.cache.
        if isinstance(value, functools._lru_cache_wrapper) and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**settings)(function)


def pack(value: Any, what: str) -> bytes:
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(value)
    except Exception as error:
        raise ModelError(
            f"{what} cannot be sent to a worker ({_describe(error)}). Make open files, locks, solvers and the like "
            "inside the function, or use workers=1."
        ) from error
    return buffer.getvalue()


def run_packed(token: str, function: bytes, arguments: Mapping[str, bytes]) -> bytes:
    """Run one case in a worker. The function is loaded once for each sweep, which `token` names."""
    _local.loading = True
    try:
        if getattr(_local, "token", None) != token:
            _local.function, _local.token = pickle.loads(function), token
        loaded = {name: pickle.loads(value) for name, value in arguments.items()}
    except (Exception, SystemExit) as error:
        raise ModelError(
            f"A worker cannot load the function or its parameters ({_describe(error)}). Every module that they "
            "come from must be importable on the workers. Install it there, or use workers=1."
        ) from None
    finally:
        _local.loading = False
    outcome = call(_local.function, loaded)
    try:
        return cloudpickle.dumps(outcome)
    except Exception as error:
        return pickle.dumps(_undeliverable(error))


def unpack(outcome: bytes) -> Outcome:
    try:
        return pickle.loads(outcome)
    except Exception as error:
        return _undeliverable(error)


def _undeliverable(error: Exception) -> Outcome:
    return Outcome({}, f"The result cannot be sent back from the worker ({_describe(error)}). Return plain values.")


def refuse_while_loading() -> None:
    """Stop a module that starts a sweep on import from starting it again in every worker."""
    if getattr(_local, "loading", False):
        raise ModelError("Importing the function's module starts a sweep. Put it under `if __name__ == '__main__':`")


def start_local_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process's parent never changes
        threading.Thread(target=watch, daemon=True).start()
