"""The losses of DC feeders at full load, by a plan and by Newton's power flow."""

import argparse
import json
from pathlib import Path

import numpy as np

import oximal as ox

Lines = list[list[float]]


def newton(volts: float, lines: Lines, drawn: np.ndarray) -> np.ndarray:
    """The voltages of nodes 1 to n, when node 1 is held and the others draw these watts."""
    conductance, v = np.zeros((len(lines) + 1,) * 2), np.full(len(lines) + 1, float(volts))
    for a, b, ohms, _ in lines:
        conductance[np.ix_([a - 1, b - 1], [a - 1, b - 1])] += np.array([[1, -1], [-1, 1]]) / ohms
    for _ in range(20):
        jacobian = np.diag(conductance @ v) + v[:, None] * conductance
        v[1:] -= np.linalg.solve(jacobian[1:, 1:], (v * (conductance @ v))[1:] + drawn)
    return v


def losses(volts: float, lines: Lines) -> tuple[float, float]:
    """In watts, by Oximal and by Newton's method."""
    parts = [ox.Parallel("n1", volts), ox.GridTie("tie", "n1")]
    for a, b, ohms, watts in lines:
        parts += [
            ox.Parallel(f"n{b}", volts, voltage_min=0.8 * volts),
            ox.Series(f"line{b}", f"n{a}", f"n{b}", resistance=ohms, converter=None),
            ox.Load(f"load{b}", f"n{b}", watts),
        ]
    v = newton(volts, lines, np.array([line[3] for line in sorted(lines, key=lambda line: line[1])]))
    by_newton = sum((v[a - 1] - v[b - 1]) ** 2 / ohms for a, b, ohms, _ in lines)
    return ox.plan(ox.Microgrid(parts), ox.Losses(), start=0, end=1).objective, by_newton


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help='JSON such as {"name": {"volts": 1e3, "lines": [[1, 2, 0.1, 5e3]]}}')
    print("| Feeder | Oximal (kW) | Newton (kW) |\n|---|---|---|")
    for name, feeder in json.loads(parser.parse_args().file.read_text()).items():
        print("| {} | {:.4f} | {:.4f} |".format(name, *np.array(losses(feeder["volts"], feeder["lines"])) / ox.kW))


if __name__ == "__main__":
    main()
