"""How much memory a program will need, so that one that cannot fit is refused before it is built."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

from oximal.collocation.nodes import check_size
from oximal.errors import ModelError

# Bytes for each unknown, fitted to measured peaks and rounded down: with constant controls, and with splines.
_CONSTANT, _CURVED = 1400, 3200
# A program that needs less than this is not worth a look at the system.
_SMALL = 1e8


def check_memory(elements: int, unknowns_each: float, curved: bool) -> None:
    check_size(elements, unknowns_each)
    needed = elements * unknowns_each * (_CURVED if curved else _CONSTANT)
    if needed > _SMALL and needed > (free := free_memory()):
        raise ModelError(
            f"This problem has {elements:,} elements and needs about {needed / 1e9:.1f} GB of memory, but only "
            f"{free / 1e9:.1f} GB is free. Use a longer step or a shorter horizon, or replan in windows with Planner."
        )


def free_memory() -> float:
    """The bytes that this process may still take: of the machine's, of its container's, and under its own limit."""
    import psutil

    process = psutil.Process()
    free = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if sys.platform == "linux":
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                free.append(most - taken)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
                free.append(int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
    return max(min(free), 0)
