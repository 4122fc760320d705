"""What the plant and the executor add to the replans of a closed loop, on feeders of growing size.

Each loop is three evening hours at 15 min, with a horizon of 24 h. Loads, PV and prices are synthetic.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import json
import statistics
import time
from pathlib import Path

import numpy as np

import oximal as ox

VOLTS, WATTS = 12e3, 3e6


def synthetic_lines(nodes: int) -> list[list[float]]:
    """Rows of from, to, ohms and the watts drawn at the end: a trunk with short branches."""
    random = np.random.default_rng(nodes)
    return [
        [max(b - int(random.integers(1, 4)), 1), b, random.uniform(2, 12) / nodes, random.uniform(0, 2) * WATTS / nodes]
        for b in range(2, nodes + 1)
    ]


def feeder(volts: float, lines: list[list[float]]) -> ox.Microgrid:
    data = ox.synthetic_home("2025-05-01", "2D", "15min")
    load, sun, total = data.load_w / data.load_w.max(), data.pv_w / data.pv_w.max(), sum(line[3] for line in lines)
    parts = [ox.Parallel("n1", volts), ox.GridTie("tie", "n1", data.buy_per_kwh / ox.kWh, data.sell_per_kwh / ox.kWh)]
    for a, b, ohms, watts in lines:
        parts += [
            ox.Parallel(f"n{b}", volts, voltage_min=0.9 * volts, voltage_max=1.05 * volts),
            ox.Series(f"line{b}", f"n{a}", f"n{b}", resistance=ohms, converter=None),
            ox.Load(f"load{b}", f"n{b}", watts * load),
        ]
    for b in (len(lines) // 3, 2 * len(lines) // 3, len(lines)):
        store = {"capacity": 0.4 * total * ox.hour, "power_max": 0.1 * total, "efficiency": 0.95}
        parts += [ox.PV(f"pv{b}", f"n{b}", 0.35 * total * sun), ox.Storage(f"battery{b}", f"n{b}", **store)]
    return ox.Microgrid(parts)


def seconds(grid: ox.Microgrid) -> tuple[float, float]:
    """Of the whole loop, and of its replans."""
    planner, began = ox.Planner(grid, ox.Cost(), horizon="24h", step="15min"), time.perf_counter()
    run = ox.simulate(planner, start="2025-05-01 18:00", end="2025-05-01 21:00", progress=False)
    if not (run.audit.passed and set(run.replans.status) == {"ok"}):
        raise SystemExit(f"The loop failed: {run!r}")
    return time.perf_counter() - began, run.replans.seconds.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--feeders", type=Path, help='JSON such as {"name": {"volts": 1e3, "lines": [[1, 2, 0.1, 5e3]]}}'
    )
    given = parser.parse_args().feeders
    cases = {n: {"volts": VOLTS, "lines": synthetic_lines(n)} for n in (35, 69, 138)}
    print("| Nodes | Loop / its replans | Seconds |\n|---|---|---|")
    for case in (json.loads(given.read_text()) if given else cases).values():
        if isinstance(case, dict) and "lines" in case:
            grid = feeder(case["volts"], case["lines"])
            loop, replans = map(statistics.median, zip(*(seconds(grid) for _ in range(3)), strict=True))
            print(f"| {len(case['lines']) + 1} | {loop / replans:.2f} | {loop:.1f} / {replans:.1f} |", flush=True)


if __name__ == "__main__":
    main()
