"""Optimal-control problems from the literature, each stated as a user would, against its published optimum.

Time can be stretched and the states' unit changed, which must change nothing but the objective's unit.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

import oximal as ox

q = ox.quantity


@dataclass(frozen=True, eq=False)
class System(ox.Component):
    """States with these initial values and the slopes that `slopes(m, *states)` gives, in stretched time and units."""

    initial: dict[str, float]
    slopes: Callable[..., list[Any]]
    seconds: float = 1.0
    metres: float = 1.0

    def declare(self, m: ox.Model) -> None:
        states = [m.state(name, initial=value * self.metres) for name, value in self.initial.items()]

        def control(name: str, **limits: float) -> Any:
            return m.control(name, **{side: value * self.metres for side, value in limits.items()}) / self.metres

        for state, slope in zip(states, self.slopes(m, control, *(x / self.metres for x in states)), strict=True):
            m.equation(state, m.slope(state), slope * self.metres / self.seconds)


@dataclass(frozen=True)
class Published:
    """`digits` is how well the optimum is known. Limits are (least, most) by state, and `running` is the integrand."""

    optimum: float
    digits: float
    initial: dict[str, float]
    slopes: Callable[..., list[Any]]
    end: float | tuple[float, float]
    running: Callable[..., Any] | None
    final: dict[str, float] = field(default_factory=dict)
    limits: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    curved: Callable[..., tuple[Any, Any]] | None = None

    def plan(self, seconds: float = 1.0, metres: float = 1.0, **settings: Any) -> ox.Plan:
        """Its objective is the published one times `seconds`."""

        def slopes(m: ox.Model, control: Any, *states: Any) -> list[Any]:
            if self.curved:
                value, most = self.curved(m.time / seconds, *states)
                m.limit("curve", value, max=most)
            return self.slopes(m, control, *states)

        grid = ox.Microgrid(System("p", self.initial, slopes, seconds, metres))
        constraints = [ox.Final(f"p.{name}", value * metres) for name, value in self.final.items()]
        for name, sides in self.limits.items():
            least, most = (None if side is None else side * metres for side in sides)
            constraints.append(ox.Limit(f"p.{name}", min=least, max=most))
        objective = ox.Integral(self.running(lambda name: q(f"p.{name}") / metres)) if self.running else ox.Elapsed()
        end = ox.Free(*(seconds * t for t in self.end)) if isinstance(self.end, tuple) else seconds * self.end
        return ox.plan(grid, objective, constraints=constraints, start=0, end=end, **settings)


def _sliding(m: ox.Model, control: Any, x: Any, y: Any, v: Any) -> list[Any]:
    angle = m.control("angle", min=0, max=ca.pi)
    return [v * ca.sin(angle), -v * ca.cos(angle), 9.80665 * ca.cos(angle)]


def _fishing(effort: Callable[[ox.Model], Any]) -> Callable[..., list[Any]]:
    def slopes(m: ox.Model, control: Any, x: Any, y: Any) -> list[Any]:
        w = effort(m)
        return [x - x * y - 0.4 * x * w, x * y - y - 0.2 * y * w]

    return slopes


def _off_balance(value: Any) -> Any:
    return (value("x") - 1) ** 2 + (value("y") - 1) ** 2


PROBLEMS = {
    "Bryson–Denham": Published(
        4.0, 0, {"x": 0, "v": 1}, lambda m, c, x, v: [v, c("u")], 1, lambda z: z("u") ** 2 / 2, {"x": 0, "v": -1},
        {"x": (None, 1 / 9)},
    ),
    "Hypersensitive": Published(
        1.330807, 1e-6, {"x": 1.5}, lambda m, c, x: [c("u") - x**3], 1e4, lambda z: (z("x") ** 2 + z("u") ** 2) / 2,
        {"x": 1},
    ),
    "Fuller": Published(
        0.268394, 1e-6, {"x": 0, "v": 1}, lambda m, c, x, v: [v, c("u", min=-1, max=1)], 3.5, lambda z: z("x") ** 2,
        {"x": 0, "v": 0},
    ),
    "Least time": Published(
        2.0, 0, {"x": 0, "v": 0}, lambda m, c, x, v: [v, c("u", min=-1, max=1)], (0.1, 10), None, {"x": 1, "v": 0}
    ),
    "Brachistochrone": Published(1.8016, 1e-4, {"x": 0, "y": 10, "v": 0}, _sliding, (0.5, 10), None, {"x": 10, "y": 5}),
    "Jacobson–Lele": Published(
        0.169821, 1e-6, {"x": 0, "v": -1}, lambda m, c, x, v: [v, c("u") - v], 1,
        lambda z: z("x") ** 2 + z("v") ** 2 + 0.005 * z("u") ** 2,
        curved=lambda t, x, v: (v, 8 * (t - 0.5) ** 2 - 0.5),
    ),
    "Robbins": Published(
        19.4318, 1e-4, {"x": 1, "v": -2, "a": 0}, lambda m, c, x, v, a: [v, a, c("u")], 10,
        lambda z: 3 * z("x") + z("u") ** 2 / 2, {"x": 0, "v": 0, "a": 0}, {"x": (0, None)},
    ),
    "Fishing": Published(
        1.34408, 1e-5, {"x": 0.5, "y": 0.7}, _fishing(lambda m: m.control("w", min=0, max=1)), 12, _off_balance
    ),
    "Fishing, on or off": Published(
        1.34416, 1e-5, {"x": 0.5, "y": 0.7}, _fishing(lambda m: m.switch("w")), 12, _off_balance
    ),
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="stretch time by this factor")
    parser.add_argument("--metres", type=float, default=1.0, help="multiply states and controls by this factor")
    given = parser.parse_args()
    print("| Problem | Published | Default: objective, estimated error, elements | With `tolerance=1e-6` | Seconds |")
    print("|---|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        cells, seconds = [], []
        for tolerance in (None, 1e-6):
            began, plan = time.perf_counter(), problem.plan(given.seconds, given.metres, tolerance=tolerance)
            seconds.append(f"{time.perf_counter() - began:.1f}")
            objective, error = plan.objective / given.seconds, plan.objective_error / given.seconds
            cells.append(f"{objective:.7g}, {error:.0e}, {len(plan.times) - 1}")
        print(f"| {name} | {problem.optimum:.7g} | {' | '.join(cells)} | {', '.join(seconds)} |", flush=True)


if __name__ == "__main__":
    main()
