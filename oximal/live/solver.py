"""The solving process, as its parent sees it: started on demand, and killed at a deadline."""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import oximal
from oximal import credentials
from oximal.control.planner.planner import Planner
from oximal.errors import SolverError

# Seconds for loading the libraries, on a small computer.
_START = 120.0


class Solver:
    """Calls the methods of `worker.Tasks`, from one thread at a time."""

    def __init__(self, planner: Planner, deadline: float) -> None:
        self._planner, self._deadline = pickle.dumps(("start", (planner,))), deadline
        self.process: subprocess.Popen[bytes] | None = None
        self._closed = False

    def __call__(self, task: str, *arguments: Any) -> Any:
        if self._closed:
            raise SolverError("The service is stopping.")
        if self.process is None or self.process.poll() is not None:
            self._start()
        return self._exchange(pickle.dumps((task, arguments)), self._deadline)

    def _start(self) -> None:
        self._end()
        environment = {name: value for name, value in os.environ.items() if not name.startswith(credentials.NAMES)}
        # The same Oximal, and nothing from the working folder.
        code = "import sys; sys.path.append(sys.argv[2]); from oximal.live.worker import main; main()"
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", code, str(os.getpid()), str(Path(oximal.__file__).parents[1])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | environment,
        )
        self._exchange(self._planner, _START)

    def _exchange(self, request: bytes, seconds: float) -> Any:
        process: Any = self.process
        late = threading.Event()

        def give_up() -> None:
            late.set()
            process.kill()

        timer = threading.Timer(seconds, give_up)
        timer.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._end()
            if late.is_set():
                raise SolverError(
                    f"The solver gave no answer in {seconds:g} s, and was stopped.", "Out_Of_Time"
                ) from None
            raise SolverError("The solver's process ended. It is started again for the next replan.") from None
        finally:
            timer.cancel()

    def _end(self) -> None:
        if (process := self.process) is not None:
            process.kill()
            with contextlib.suppress(OSError, ValueError), process:  # which closes its pipes and waits for it
                pass

    def close(self) -> None:
        self._closed = True
        if self.process is not None:
            self.process.kill()
            self.process.wait()
