"""The quickest start-up of a boost converter within its current limit, on made-up ratings.

The output capacitor starts at the source's voltage, as the diode leaves it. The converter must end in steady state.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import oximal as ox

SOURCE, TARGET, RESISTANCE, INDUCTANCE, CAPACITANCE, LOAD = 48.0, 120.0, 0.05, 1e-3, 2e-3, 48.0


def steady_current() -> float:
    """From source · i − R i² = target² / load."""
    return (SOURCE - math.sqrt(SOURCE**2 - 4 * RESISTANCE * TARGET**2 / LOAD)) / (2 * RESISTANCE)


def start_up(current_max: float) -> ox.Plan:
    grid = ox.Microgrid(
        ox.Series("boost", SOURCE, "out", RESISTANCE, INDUCTANCE, "boost", 0.0, current_min=0, current_max=current_max),
        ox.Parallel("out", SOURCE, resistance=LOAD, capacitance=CAPACITANCE, voltage_max=TARGET),
    )
    settled = [ox.Final("out.voltage", TARGET), ox.Final("boost.current", steady_current())]
    return ox.plan(grid, ox.Elapsed(), constraints=settled, start=0, end=ox.Free(1e-3, 0.1))


def main(argv: Sequence[str] | None = None) -> ox.Plan:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--current-max", type=float, default=25, help="in amperes")
    parser.add_argument("--out", type=Path, default=Path("output"))
    arguments = parser.parse_args(argv)
    plan = start_up(arguments.current_max)
    print(f"From {SOURCE:g} V to {TARGET:g} V within {arguments.current_max:g} A takes {1e3 * plan.end:.3f} ms.")
    print(plan.binding.to_string(index=False))
    arguments.out.mkdir(parents=True, exist_ok=True)
    plan.plot("boost.current", "out.voltage", "boost.duty").savefig(arguments.out / "boost_start_up.png", dpi=90)
    print(f"The figure is in {arguments.out}/")
    return plan


if __name__ == "__main__":
    main()
