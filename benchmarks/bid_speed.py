"""The time that one bid takes on the fuel-cell ship, by unit and horizon, over part of a synthetic voyage."""

import sys
import time
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import numpy as np

import oximal as ox
from oximal.control.market.bidding import Bidder

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))
import ship_fuel_cells as example  # noqa: E402


def main() -> None:
    grid, bid, seconds = example.ship(example.synthetic_voyage()), Bidder.bid, defaultdict(list)

    def timed(bidder, price, damping=None):
        began = time.thread_time()
        answer = bid(bidder, price, damping)
        kind = "a bid" if damping is None else "a bid that recentres"
        seconds[len(price), bidder.unit.name[:-1], kind].append(time.thread_time() - began)
        return answer

    with patch.object(Bidder, "bid", timed):
        for horizon in (example.STEP, example.HORIZON, 3600):
            ox.simulate(example.distributed_mpc(grid, horizon), every=example.EVERY, end=600, progress=False)
    for (count, unit, kind), each in sorted(seconds.items()):
        print(f"{count:3} intervals, {unit:8} {kind:21} {1e6 * np.median(each):6.0f} µs of CPU (median of {len(each)})")


if __name__ == "__main__":
    main()
