"""`oximal serve`."""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path

from oximal.cli.terminal import harmless
from oximal.errors import DataError, OximalError

_EXTRA = ("fastapi", "paho", "prometheus_client", "uvicorn")


def serve(scenario: Path, host: str, port: int, state: Path | None, demo: bool) -> None:
    if not all(map(importlib.util.find_spec, _EXTRA)):
        raise OximalError('The service needs the live extra. In a clone of Oximal, run: pip install ".[live]"')
    if not demo and not os.path.lexists(scenario := scenario.expanduser()):
        raise DataError(f"There is no file {scenario}. Write one with `oximal init`, or try `oximal serve --demo`.")
    # The service's own arithmetic is small, and idle threads of it would only take memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from oximal.live import running
    from oximal.live.supervision import start_logging

    start_logging(harmless)
    running.serve(None if demo else scenario, host, port, (state or scenario.with_suffix(".state")).expanduser())
