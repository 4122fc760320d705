"""How often a mixed synthetic site gets a good plan in time. Run it on an idle machine.

A plan is good within 0.5% of the best of all runs, one of which has a long time limit. A gap is false if it rules out
that best cost by as much. Shares are of the best cost, or of the load's energy at 0.15 a kWh if that is more.
"""

from __future__ import annotations

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import time

import numpy as np
from mixed_sites import Site, make_site

import oximal as ox

GOOD = 5e-3


def measure(site: Site, limit: float | None) -> tuple[float, float, float]:
    """The seconds, the cost and the gap; without a plan, the cost is infinite."""
    began = time.perf_counter()
    try:
        plan = site.plan(time_limit=limit)
    except ox.OximalError as error:
        print(f"No plan for {', '.join(site.features)} with time_limit={limit}: {error}", flush=True)
        return time.perf_counter() - began, np.inf, np.inf
    return time.perf_counter() - began, plan.cost, plan.gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--limits", type=float, nargs="+", default=[1, 5, 0], help="seconds; 0 for none")
    parser.add_argument("--long", type=float, default=15, help="the time limit of the run that the others must match")
    arguments = parser.parse_args()
    limits = [limit or None for limit in arguments.limits]
    sites = [make_site(seed) for seed in range(arguments.first, arguments.first + arguments.sites)]
    make_site(0, steps=(3600,)).plan()  # nobody pays for loading libraries

    seconds, costs, gaps = np.array([[measure(s, limit) for limit in (*limits, arguments.long)] for s in sites]).T
    best = costs.min(axis=0)
    scale = np.maximum(np.abs(best), [0.15 / ox.kWh * site.demand for site in sites])
    print(
        f"| `time_limit` | On time, of {len(sites)} | Good | False gaps | Median gap | Median, 90% and most seconds |"
    )
    print("|---|---|---|---|---|---|")
    for limit, taken, cost, gap in zip(limits, seconds, costs, gaps, strict=False):
        on_time = np.isfinite(cost) & (taken <= (limit or np.inf))
        good = on_time & (cost <= best + GOOD * scale)
        false = (cost[on_time] - gap[on_time] > (best + GOOD * scale)[on_time]).sum()
        times = ", ".join(f"{each:.1f}" for each in np.percentile(taken, (50, 90, 100)))
        label = f"{limit:g} s" if limit else "none"
        print(f"| {label} | {on_time.sum()} | {good.sum()} | {false} | {np.median(gap / scale):.2%} | {times} |")


if __name__ == "__main__":
    main()
