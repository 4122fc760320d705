"""Progress, shown on a terminal only."""

from __future__ import annotations

import contextlib
import multiprocessing
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# Seconds before a status line appears, and between its updates.
_DELAY, _REFRESH = 1.5, 0.2
# Whether something already shows progress, which whatever it calls must not draw over.
_taken = ContextVar("taken", default=False)


def _on_terminal() -> bool:
    # rich's own test heeds FORCE_COLOR, which would fill a log with redrawn bars.
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def _taking() -> Iterator[None]:
    token = _taken.set(True)
    try:
        yield
    finally:
        _taken.reset(token)


@contextlib.contextmanager
def status_line(label: str) -> Iterator[Callable[[str], None] | None]:
    """Yields a function to call often with what is going on, or None if nobody would see it.

    The line appears only once the work has taken a while, and is gone when it ends. Worker processes show none.
    """
    if not _on_terminal() or _taken.get() or multiprocessing.parent_process() is not None:
        yield None
        return
    began, width = time.monotonic(), 0
    due = began + _DELAY

    def show(remark: str) -> None:
        nonlocal due, width
        if (now := time.monotonic()) >= due:
            line = f"{label}, {now - began:.0f} s: {remark}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
            due, width = now + _REFRESH, len(line)

    try:
        yield show
    finally:
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(label: str, total: int, wanted: bool = True, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields a function to call, with a remark or none, after each of `total` items, of which `done` are finished."""
    if not (wanted and _on_terminal()):
        with _taking():
            yield lambda remark="": None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with (
        _taking(),
        progress.Progress(
            label, *columns, "{task.description}", console=Console(stderr=True), redirect_stdout=False
        ) as bar,
    ):
        task = bar.add_task("", total=total, completed=done)
        yield lambda remark="": bar.update(task, advance=1, description=remark)
