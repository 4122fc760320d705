"""What the command prints, and how it ends."""

from __future__ import annotations

import contextlib
import enum
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from oximal.errors import InfeasibleError, OximalError, OximalWarning, status_of
from oximal.scenario.wording import reword

# Control characters, line separators, the marks that reorder text, and halves of characters.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Exit(enum.IntEnum):
    """The exit codes. Python itself gives 1, with a traceback, for a fault in the program."""

    BAD_INPUT = 2
    INFEASIBLE = 3
    SOLVER_FAILED = 4
    INTERRUPTED = 130


def exit_code(error: OximalError) -> Exit:
    if isinstance(error, InfeasibleError):
        return Exit.INFEASIBLE
    return Exit.BAD_INPUT if status_of(error) == "bad_input" else Exit.SOLVER_FAILED


def harmless(text: str) -> str:
    """One line of text, in which whatever a terminal would obey is spelled out."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(text: object, names: Iterable[str] = (), *, error: bool = False) -> None:
    """Print lines as they are, without markup. A line break within one of the `names` does not start a line."""
    text, stream = str(text), sys.stderr if error else sys.stdout
    for name in names:
        text = text.replace(name, harmless(name))
    encoding = stream.encoding or "utf-8"
    lines = "\n".join(map(harmless, text.split("\n")))
    print(lines.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(message: object) -> None:
    say(f"Warning: {harmless(str(message))}", error=True)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Turn warnings into lines, each once, and a user's mistake into a message and an exit code."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            warn(reword(str(message)))

    with warnings.catch_warnings():
        warnings.simplefilter("always", OximalWarning)
        warnings.showwarning = show
        try:
            yield
        except OximalError as error:
            say(f"Error: {reword(str(error))}", error=True)
            raise SystemExit(exit_code(error)) from None
        except KeyboardInterrupt:
            say("Interrupted.", error=True)
            raise SystemExit(Exit.INTERRUPTED) from None


@contextlib.contextmanager
def working(label: str | None = None) -> Iterator[None]:
    """Keep the solver's own printing off standard output, and on a terminal show a spinner with the label."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        if label and sys.stderr.isatty():
            from rich.console import Console
            from rich.live import Live
            from rich.spinner import Spinner

            # Not redirected through rich, which would look for markup in warnings.
            passing: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
            stack.enter_context(Live(Spinner("line", label), console=Console(stderr=True), transient=True, **passing))
        yield
