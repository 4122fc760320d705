"""simulate: a controller and a plant in closed loop."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from oximal.circuits.arguments import by_name, number
from oximal.circuits.dae.instants import followed
from oximal.circuits.dae.system import made_inputs, suggest_quantity
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.collocation.nodes import check_size, merge, subdivide
from oximal.control.plant.build_run import build_run
from oximal.control.plant.plant import Plant, part_of
from oximal.control.protocol import Command, Controller, Observation
from oximal.errors import DataError, ModelError, SolverError
from oximal.profiles.clock import Clock, Duration, Time, duration, is_number
from oximal.profiles.profile import Profile, ProfileLike, regular_edges
from oximal.profiles.sampling import magnitude, sample_pieces, values_at
from oximal.profiles.spans import before, check_covers, common_span, rounding, stamps
from oximal.progress import progress_bar
from oximal.records.outline import outline
from oximal.results.result import Run

# Without a step, a plant that moves within a period takes at least this many steps in each.
_STEPS_A_PERIOD = 10
# And enough that curved data stays within this share of its size from a straight line.
_CHORD = 1e-3
# A state that leaks is recorded as a straight line, on steps in which it loses at most this share.
_MOST_LEAK = 0.05
# A controller is not asked again sooner than this share of the step, so that a run always gets on.
_SHORTEST_HOLD = 1e-4


def simulate(
    controller: Controller,
    *,
    actual: Mapping[str, ProfileLike] | None = None,
    start: Time = None,
    end: Time = None,
    every: Duration = None,
    plant: Microgrid | None = None,
    step: Duration = None,
    noise: Mapping[str, float] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Run:
    """Run a controller against a plant. Ctrl-C ends it early and keeps what has been simulated.

    Args:
        actual: what the plant gets in place of its grid's own profiles, by input, such as "house.power".
        start, end: by default the span that all the plant's profiles cover.
        every: the controller's period; by default a planner's step, or else the spacing of the data.
        plant: the grid as it really is, if that differs from the controller's.
        step: the plant's longest step. It also steps at every stamp of its data.
        noise: the standard deviation, in SI, of the error in each named measurement. `seed` fixes it.
        progress: whether to show a bar on a terminal.

    Raises:
        SolverError: if the plant's equations diverge, or the run does not obey them. Its `attempt` is the run so far.
    """
    grid = _plant_grid(controller, plant)
    profiles = _actual_profiles(grid, actual)
    clock, profiles, first, last = common_span(profiles, start, end)
    profiles |= made_inputs(dae_of(grid), dae_of(controller.grid).profiles(), clock, first, last)
    profiles |= {i.name: followed(i, profiles, first, last) for i in dae_of(grid).inputs if i.follows}
    for name, profile in profiles.items():
        check_covers(name, profile, first, last)

    nodes = merge(first, last, [stamps(p, first, last) for p in profiles.values()])
    period = _period(controller, every, nodes)
    periods = regular_edges(first, last, period)
    nodes = merge(first, last, [nodes, periods])
    longest = None if step is None else duration(step, "step")
    machine = Plant(grid, profiles, first, last, longest or float(np.median(np.diff(nodes))))
    nodes = _plant_steps(nodes, longest, period if machine.degree > 1 else None)
    if machine.inner.leak:
        nodes = subdivide(nodes, _MOST_LEAK / machine.inner.leak)
    if step is None:
        nodes = _straightened(nodes, [(profiles[i.name], magnitude(i.profile)) for i in dae_of(grid).inputs])

    loop = _Loop(controller, machine, profiles, clock, first, _noise(noise, grid, seed), seed)
    if hasattr(controller, "reset"):
        controller.reset()
    due = np.zeros(len(nodes), dtype=bool)
    due[np.searchsorted(nodes, periods[:-1] - rounding(first, last))] = True
    data, complete, shown = loop.inputs(nodes), True, outline(grid, profiles)
    try:
        with progress_bar("Simulating", len(data), progress) as advance:
            for k, ends in enumerate(data):
                loop.run_to(nodes[k + 1], ends, bool(due[k]))
                advance()
    except KeyboardInterrupt:
        if len(loop.times) < 2:
            raise
        complete = False
    except SolverError as error:
        so_far = (
            build_run(machine, shown, clock, loop.times, loop.expected, loop.log, False)
            if len(loop.times) > 1
            else None
        )
        raise SolverError(f"At {clock.show(loop.times[-1])}: {error}", error.status, so_far) from None
    return _vouched_for(build_run(machine, shown, clock, loop.times, loop.expected, loop.log, complete))


def _vouched_for(run: Run) -> Run:
    """A passed limit is a true finding about the grid, and the run says so. A broken equation is no result at all."""
    if run.audit is not None and not run.audit.lawful:
        raise SolverError(
            f"The simulated run does not obey the plant's equations.\n{run.audit}\nGive simulate a shorter step.",
            "Audit_Failed",
            run,
        )
    return run


def _plant_grid(controller: Controller, plant: Microgrid | None) -> Microgrid:
    if not isinstance(controller, Controller) or not isinstance(controller.grid, Microgrid):
        raise ModelError(
            f"A {type(controller).__name__} is not a controller. Give an ox.Planner, ox.SelfConsumption(grid), "
            "or an object with a `grid` and a `control(observation)` method."
        )
    if not isinstance(plant, Microgrid | None):
        raise ModelError(f"plant is a {type(plant).__name__}. Give a Microgrid, such as grid.replace('battery', ...).")
    return controller.grid if plant is None else plant


def _actual_profiles(grid: Microgrid, actual: Mapping[str, ProfileLike] | None) -> dict[str, Profile]:
    if not isinstance(actual, Mapping | None):
        raise DataError(f"actual is a {type(actual).__name__}. Give a dict such as {{'house.power': series}}.")
    return dae_of(grid).profiles(actual)


def _period(controller: Controller, every: Duration, stamps: np.ndarray) -> float:
    """The seconds between the controller's decisions: as given, else its own, else the data's usual spacing."""
    every = getattr(controller, "every", None) if every is None else every
    period = float(np.median(np.diff(stamps))) if every is None else duration(every, "every")
    check_size((stamps[-1] - stamps[0]) / period)
    return period


def _plant_steps(nodes: np.ndarray, longest: float | None, moving_period: float | None) -> np.ndarray:
    """The nodes cut to the `longest` step; without one, to a share of the period if the plant moves within it."""
    span = nodes[-1] - nodes[0]
    if longest is None and moving_period is not None:
        longest = min(moving_period, span) / _STEPS_A_PERIOD
    if longest is None:
        return nodes
    check_size(span / longest)
    return subdivide(nodes, longest)


def _straightened(nodes: np.ndarray, profiles: Iterable[tuple[Profile, float]]) -> np.ndarray:
    """The nodes, with each step cut until every curved profile is close to its chord, given its usual size."""
    parts = np.ones(len(nodes) - 1)
    for profile, size in profiles:
        if profile.degree > 1:
            values = sample_pieces(profile, nodes, np.linspace(0, 1, 5))
            allowed = _CHORD * np.maximum(np.abs(values).max(axis=1), max(size, 1e-300))
            # A chord's error is an eighth of the second difference over it, and falls with the square of its length.
            parts = np.maximum(parts, np.ceil(np.sqrt(2 * np.abs(np.diff(values, 2)).max(axis=1) / allowed)))
    return subdivide(nodes, np.diff(nodes) / parts)


def _noise(noise: Mapping[str, float] | None, grid: Microgrid, seed: int) -> dict[str, float]:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ModelError(f"seed is {seed!r}. Give a whole number from zero up.")
    sizes = {name: number(f"The noise of {name}", size, least=0) for name, size in by_name("noise", noise).items()}
    for name in sizes:
        dae_of(grid).quantity(name)
    return sizes


class _Loop:
    def __init__(
        self,
        controller: Controller,
        plant: Plant,
        profiles: Mapping[str, Profile],
        clock: Clock,
        first: float,
        noise: Mapping[str, float],
        seed: int,
    ) -> None:
        self._controller, self._plant, self._clock, self._noise = controller, plant, clock, noise
        self._profiles = [profiles[i.name] for i in plant.dae.inputs]
        self._history = {name: past for name, p in profiles.items() if (past := before(p, first)) is not None}
        self._at_start = [k for k, i in enumerate(plant.dae.inputs) if i.kind == "start"]
        self._random = np.random.default_rng(seed)
        self._known = {*plant.dae.setpoints, *dae_of(controller.grid).setpoints}
        self._ranges = {i.name: (i.least, i.most) for i in plant.dae.inputs}
        self._command = Command({})
        self.times = [first]
        self.expected: list[Mapping[str, Any]] = []
        self.log: list[Mapping[str, Any]] = []

    def inputs(self, nodes: np.ndarray) -> np.ndarray:
        """Each input at the start and end of each step: (steps, 2, inputs)."""
        table = np.empty((len(nodes) - 1, 2, len(self._profiles)))
        for k, profile in enumerate(self._profiles):
            table[:, :, k] = (
                values_at(profile, np.array(self.times[:1]))
                if k in self._at_start
                else sample_pieces(profile, nodes, np.array([0.0, 1.0]))
            )
        return table

    def run_to(self, stop: float, data: np.ndarray, due: bool) -> None:
        """Advance to `stop`, in one step unless the controller asks to be called sooner."""
        idle = set[float]()
        while (now := self.times[-1]) < stop:
            self._plant.pass_instants(data[0])
            measured = self._plant.measure(data[0])
            for name, size in self._noise.items():
                error = size * self._random.standard_normal()
                if name in measured:
                    measured[name] = float(np.clip(measured[name] + error, *self._ranges.get(name, (None, math.inf))))
            observation = Observation(
                self._clock.time(now), now - self.times[0], stop - now, due, measured, self._history
            )
            command = self._accept(self._controller.control(observation), now)
            until, middle = stop, data[1]
            hold = max(math.inf if command.hold is None else command.hold, _SHORTEST_HOLD * (stop - now))
            # A device whose spell is as long as before has not gone on, so the step need not end for it again.
            if (spell := self._plant.spell(data[0], command.setpoints)) not in idle and spell < hold * (1 - 1e-6):
                hold, idle = spell, idle | {spell}
            if hold < (stop - now) * (1 - 1e-6):
                until = now + hold
                middle = data[0] + (data[1] - data[0]) * (until - now) / (stop - now)
            shares = self._plant.advance(until - now, np.array([data[0], middle]), command.setpoints)
            self.expected += [part_of(command.expected, *piece) for piece in itertools.pairwise([0.0, *shares])]
            self.times += [*(now + share * (until - now) for share in shares[:-1]), until]
            data, due = np.array([middle, data[1]]), False

    def _accept(self, answer: Any, now: float) -> Command:
        if answer is None:
            last = {name: v[1] if isinstance(v, tuple) else v for name, v in self._command.setpoints.items()}
            return Command(last, None, self._command.expected)
        command = Command(answer) if isinstance(answer, Mapping) else answer
        if not isinstance(command, Command):
            raise ModelError(f"control() returned {answer!r}. Return set-points such as {{'battery.power': 500}}.")
        for name, value in command.setpoints.items():
            if name not in self._known:
                raise ModelError(f"{name!r} is not a set-point. {suggest_quantity(name, self._plant.dae.setpoints)}")
            parts = value if isinstance(value, tuple) and len(value) == 2 else (value,)
            if not all((is_number(v) or isinstance(v, bool | np.bool_)) and math.isfinite(v) for v in parts):
                raise DataError(f"The set-point {name} is {value!r} at {self._clock.show(now)}. Give a finite number.")
        if command.hold is not None:
            number("A command's hold", command.hold, above=0)
        if command.log is not None:
            self.log.append({"reason": "period", "status": "ok", "seconds": 0.0, **command.log, "time": now})
        self._command = command
        return command
