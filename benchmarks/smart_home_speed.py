"""Seconds to plan the home of examples/smart_home.py for 24 h at 15 min, and to replan it in closed loop."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from smart_home import PARK, closed_loop, smart_home, synthetic_data

import oximal as ox

DAY = 24 * ox.hour


def main() -> None:
    expected, metered, seconds = synthetic_data(8, 0), synthetic_data(8, 1), []
    for day in range(7):
        began = time.perf_counter()
        ox.plan(smart_home(expected), ox.Cost(), constraints=PARK, start=day * DAY, end=(day + 1) * DAY, step="15min")
        seconds.append(time.perf_counter() - began)
    replans = closed_loop(expected, metered, 1).replans.seconds
    print("| Measure | Median (s) | Longest (s) |\n|---|---|---|")
    print(f"| A plan, on each of seven days | {statistics.median(seconds):.2f} | {max(seconds):.2f} |")
    print(f"| A replan, through one day | {replans.median():.2f} | {replans.max():.2f} |")


if __name__ == "__main__":
    main()
