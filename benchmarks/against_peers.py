"""Oximal against do-mpc, rockit, PyPSA and EMHASS, against its first release, and against itself at ten times the size.

Both sides of a ratio run in turn on one thread, and must reach the same answer. Oximal's time includes making the grid,
building the problem and the audit, on default settings. Run it on an idle machine. It fails if a target is missed.
"""

from __future__ import annotations

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import gc
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import peers
from cases import ON_OFF_LOADS, Cases, emhass_home, two_houses
from receding_horizon import planner, yesterday

import oximal as ox

HERE = Path(__file__).resolve().parent
FIRST_RELEASE = "00ba9e9"
WINDOW = ["pv_w", "load_w", "buy_per_kwh", "sell_per_kwh"]


class Row(NamedTuple):
    """The seconds above and below the line, the targets for their ratio, and the bytes used and allowed."""

    measure: str
    above: Sequence[float]
    below: Sequence[float]
    least: float = 0.0
    most: float = math.inf
    memory: tuple[float, float] = (0.0, math.inf)

    @property
    def ratios(self) -> list[float]:
        return [a / b for a, b in zip(self.above, self.below, strict=True)]

    @property
    def met(self) -> bool:
        return self.least <= statistics.median(self.ratios) <= self.most and self.memory[0] <= self.memory[1]

    def __str__(self) -> str:
        ratios, seconds = self.ratios, " / ".join(f"{statistics.median(each):.3g}" for each in (self.above, self.below))
        seconds += f", with {self.memory[0] / 1e9:.2f} GB" * bool(self.memory[0])
        target = f"at least {self.least:g}" * bool(self.least) + f"at most {self.most:g}" * (self.most < math.inf)
        target += f", in {self.memory[1] / 1e9:g} GB" * (self.memory[1] < math.inf) + ": MISSED" * (not self.met)
        spread = f"{min(ratios):.3g} to {max(ratios):.3g}"
        return f"| {self.measure} | {statistics.median(ratios):.3g} | {spread} | {seconds} | {target} |"


class Apart(NamedTuple):
    """What a case took and gave in a process of its own."""

    seconds: float
    memory: float
    objective: float
    prices: list


def timed(function: Callable[[], float]) -> tuple[float, float]:
    gc.collect()
    began = time.perf_counter()
    answer = function()
    return time.perf_counter() - began, answer


def agree(ours: float, theirs: float, within: float) -> None:
    if not abs(ours - theirs) <= within:
        raise SystemExit(f"The answers differ: {ours} against {theirs}. The times would mean nothing.")


def in_turn(
    above: Callable[[], float], below: Callable[[], float], repeats: int, within: float | None = None
) -> tuple[list[float], list[float]]:
    """The times of two functions. With `within`, their answers must agree to that share."""
    rounds = [(timed(above), timed(below)) for _ in range(repeats)]
    for (_, theirs), (_, ours) in rounds if within else ():
        agree(ours, theirs, within * abs(theirs))
    return [a[0] for a, _ in rounds], [b[0] for _, b in rounds]


class Measures:
    def __init__(self, folder: Path | None, repeats: int, emhass: Path) -> None:
        self.cases, self.folder, self.repeats, self._emhass = Cases(folder), folder, repeats, emhass

    def _apart(self, name: str, *sizes: float, package: str | None = None) -> Apart:
        """`package` is a folder with another Oximal."""
        command = [sys.executable, HERE / "cases.py", self.folder or "", name, *map(str, sizes)]
        return Apart(*json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": package or ""})))

    def two_houses(self) -> Iterator[Row]:
        houses = self.cases.houses
        means = pd.DataFrame({name: ox.Profile.smooth(houses[name]).to_series(15) for name in houses})
        for name, peer, repeats in (
            ("do-mpc", peers.two_houses_do_mpc, self.repeats),
            ("rockit", peers.two_houses_rockit, 1),
        ):
            times = in_turn(partial(peer, means, 15.0), lambda: self.cases.two_houses(15).objective, repeats, 1e-3)
            yield Row(f"Two houses, 2,160 elements, cold: {name} / Oximal", *times)

    def first_release(self) -> Iterator[Row]:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "oximal"], cwd=HERE.parent)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            for label, case, least in (
                ("Two houses, 2,160 elements", ("two_houses", 15), 1.35),
                ("Day ahead, 96 steps", ("day_ahead",), 1),
                ("A street of 10 homes at negative prices", ("negative_street", 10), 1),
                ("A street of 100 homes on an ordinary day", ("ordinary_street", 100), 1),
            ):
                rounds = [(self._apart(*case, package=folder), self._apart(*case)) for _ in range(self.repeats)]
                for then, now in rounds:
                    agree(now.objective, then.objective, 1e-5 * abs(then.objective))
                    agree(np.abs(np.subtract(now.prices, then.prices)).max(initial=0.0), 0.0, 1e-4)
                seconds = ([each.seconds for each in side] for side in zip(*rounds, strict=True))
                yield Row(f"{label}: the first release / Oximal", *seconds, least=least)

    def _against_pypsa(self, data: pd.DataFrame, repeats: int) -> tuple[list[float], list[float]]:
        return in_turn(partial(peers.home_pypsa, data), lambda: self.cases.day_ahead(data).cost, repeats, 1e-4)

    def day_ahead(self) -> Iterator[Row]:
        times = self._against_pypsa(self.cases.day, 3 * self.repeats)
        yield Row("Day ahead, 96 steps, cold: PyPSA / Oximal", *times, least=30)

    def year(self) -> Iterator[Row]:
        times = self._against_pypsa(ox.synthetic_home(length="365D", clouds=0.7), self.repeats)
        yield Row("A synthetic year at 15 min as one plan: PyPSA / Oximal", *times, least=1.5)

    def replan(self) -> Iterator[Row]:
        """Both get the same windows: yesterday's data as the forecast, and the charge of a closed loop."""
        forecast, week = yesterday(self.cases.week), self.cases.week
        actual = {"house.power": week.load_w, "roof.available": week.pv_w}
        stamps = forecast.index[:673]
        loops = []
        for _ in range(self.repeats):
            began = time.perf_counter()
            run = ox.simulate(
                planner(forecast), actual=actual, start=stamps[0], end=stamps[-1], every="15min", progress=False
            )
            whole = time.perf_counter() - began
            ours, theirs, times = planner(forecast), peers.HomeDoMpc(), []
            for k, (now, soc) in enumerate(zip(stamps[:-1], run["battery.soc"](stamps[:-1]).clip(0.1, 1), strict=True)):
                window = forecast[WINDOW].to_numpy()[k : k + 96].copy()
                window[0, :2] = week.loc[now, WINDOW[:2]]
                measured = {"battery.soc": soc, "roof.available": window[0, 0], "house.power": window[0, 1]}
                began = time.perf_counter()
                cost = theirs.replan(soc, window)
                between = time.perf_counter()
                plan = ours.replan(now, measured)
                times.append((between - began, time.perf_counter() - between))
                agree(plan.cost, cost, 1e-4)
            loops.append((*np.median(times, axis=0), np.sum(times, axis=0)[0], whole))
        columns = np.transpose(loops).tolist()
        yield Row("Warm 24 h replan, median: do-mpc / Oximal", *columns[:2], least=3.5)
        yield Row("A week: do-mpc's 672 replans / Oximal's whole closed loop", *columns[2:], least=2.5)

    def on_off_loads(self) -> Iterator[Row]:
        """Each half-hour of a day, while a load has still to run, both replan from the state of Oximal's last plan."""
        week, days = self.cases.week.resample("30min").mean(), []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([self._emhass, HERE / "emhass_peer.py"], **pipes) as emhass:
            for first in range(0, len(week) - 95, 48):
                data, times = week.iloc[first : first + 96], []
                ours, measured = emhass_home(data), {"battery.soc": 0.6} | {f"{n}.delivered": 0.0 for n in ON_OFF_LOADS}
                for k, now in enumerate(data.index[:48]):
                    hours = [h - measured[f"{n}.delivered"] / watts / 3600 for n, (watts, h) in ON_OFF_LOADS.items()]
                    if max(hours) < 1e-3:
                        break
                    asked = data.iloc[k : k + 48].to_dict("list") | {"now": str(now.tz_localize(None))}
                    asked |= {
                        "soc": measured["battery.soc"],
                        "hours": np.round(hours, 3).tolist(),
                        "steps_left": 48 - k,
                    }
                    print(json.dumps(asked), file=emhass.stdin, flush=True)
                    seconds, cost = json.loads(emhass.stdout.readline())
                    began = time.perf_counter()
                    plan = ours.replan(now, measured)
                    times.append((seconds, time.perf_counter() - began))
                    agree(max(plan.cost, cost), cost, 1e-4)
                    measured = {name: float(plan[name](data.index[k + 1])) for name in measured}
                days.append(np.median(times, axis=0))
        yield Row("A home with two on/off loads, median replan: EMHASS / Oximal", *np.transpose(days), least=5)

    def _tenfold(self, label: str, name: str, sizes: tuple[float, float], most: float, memory: float) -> Row:
        rounds = np.array([[self._apart(name, size)[:2] for size in sizes] for _ in range(self.repeats)])
        return Row(label, *rounds[..., 0].T, most=most, memory=(rounds[..., 1].max(), memory))

    def elements(self) -> Iterator[Row]:
        yield self._tenfold("Two houses: 21,600 elements / 2,160", "two_houses", (1.5, 15), 12, 1e9)

    def street(self) -> Iterator[Row]:
        yield self._tenfold("A street at negative prices: 100 homes / 10", "negative_street", (100, 10), 20, math.inf)
        yield self._tenfold("A street on an ordinary day: 1,000 homes / 100", "ordinary_street", (1000, 100), 15, 4e9)

    def imports(self) -> Iterator[Row]:
        def importing(code: str) -> Callable[[], float]:
            return lambda: subprocess.run([sys.executable, "-c", code], check=True).returncode

        base = importing("import casadi, scipy.sparse, pandas")
        for label, code in (
            ("import oximal", "import oximal"),
            ("The same with plan and Planner used", "from oximal import plan, Planner, Storage"),
        ):
            yield Row(
                f"{label} / importing casadi, scipy.sparse and pandas",
                *in_turn(importing(code), base, 5 * self.repeats),
            )


MEASURES = [name for name in vars(Measures) if not name.startswith("_")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=MEASURES)
    parser.add_argument("--data", type=Path, help="a folder with two_houses.csv, day_ahead.csv and week.csv")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--emhass", type=Path, default=".venv-emhass/bin/python", help="a Python that has EMHASS")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)

    measures, met = Measures(arguments.data, arguments.repeats, arguments.emhass), True
    # Neither side pays for loading its libraries.
    peers.home_pypsa(measures.cases.day)
    measures.cases.day_ahead()
    ox.plan(two_houses(measures.cases.houses.head(30)), ox.HoldCharge(0.9))
    print(f"On {'given' if arguments.data else 'synthetic'} data\n")
    print("| Measure | Median ratio | Spread | Median seconds | Target |\n|---|---|---|---|---|")
    for measure in arguments.only:
        for row in getattr(measures, measure)():
            print(row, flush=True)
            met &= row.met
    sys.exit(0 if met else "A target was missed.")


if __name__ == "__main__":
    main()
