"""Planner: replans on a receding horizon, live or in a simulation."""

from __future__ import annotations

import collections
import math
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oximal.circuits.arguments import by_name, number
from oximal.circuits.dae.system import Dae, initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.estimator import Estimator
from oximal.control.executor.executor import Executor
from oximal.control.forecasting import Forecast, Forecasting, Scenarios
from oximal.control.planner.checkpoints import checkpoint, read_checkpoint
from oximal.control.planner.horizon import Horizon
from oximal.control.planner.replacement import carried_over, changed_grid
from oximal.control.planner.window_solver import Solved, Window, WindowSolver
from oximal.control.protocol import Command, Observation
from oximal.control.state import ControllerState, Weighted
from oximal.errors import DataError, InfeasibleError, ModelError, SolverError, status_of
from oximal.files import write_atomically
from oximal.problems.constraints import Constraint, formulate
from oximal.problems.objectives import Objective
from oximal.problems.request import SolveRequest, read_steps
from oximal.profiles.clock import Clock, Duration, Time, duration
from oximal.profiles.forecasts import Forecaster
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import value_at
from oximal.profiles.spans import clock_of, origin_of
from oximal.records.run import LOG_COLUMNS
from oximal.results.result import Plan
from oximal.solving.effort import Effort
from oximal.solving.free_end import Free
from oximal.solving.settings import read_settings, read_tolerance

_LOGGED = 1000


class Planner:
    """Plans over a `horizon` from the present, again and again, carrying all state from one plan to the next.

    Args:
        horizon: how far each plan looks. It shrinks where the data ends, and towards the deadline `end`.
        extend: in place of shrinking, repeat so much of the data where it ends, such as its last "1D".
        step: the longest element, or one for each lead time, as in {"1h": "5min", "24h": "1h"}.
        forecasters: for named inputs, functions that forecast them from what has been measured.
        scenarios: (weight, forecast) pairs to plan for together. They act alike for `shared`, by default a step.
        triggers: in a simulation, replan at once when a named quantity strays this far (SI) from the plan.
        nowcast: whether an input's present reading replaces its forecast for the first step.
        tolerance, time_limit, options: as for `plan`. `time_limit` and `options` may be changed between replans.
    """

    def __init__(
        self,
        grid: Microgrid,
        objective: Objective,
        *,
        constraints: Constraint | Iterable[Constraint] | None = (),
        horizon: Duration = None,
        step: Duration | Mapping[Duration, Duration] = None,
        end: Time = None,
        extend: Duration = None,
        forecasters: Mapping[str, Forecaster] | None = None,
        scenarios: Scenarios = (),
        shared: Duration = None,
        triggers: Mapping[str, float] | None = None,
        nowcast: bool = True,
        tolerance: float | None = None,
        time_limit: Duration = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.time_limit, self.options = time_limit, options
        if isinstance(end, Free):
            raise ModelError("A Planner takes no free end. Give it a time, or use ox.plan.")
        self._extend = None if extend is None else duration(extend, "extend")
        if extend is not None and horizon is None and end is None:
            raise ModelError("With extend the data never ends, so the planner needs a horizon or an end. Give it one.")
        self._recipe = (
            grid,
            objective,
            list(constraints) if isinstance(constraints, Iterable) else constraints,
            forecasters,
        )
        self._build()
        self._horizon = Horizon(
            math.inf if horizon is None else duration(horizon, "horizon"),
            end,
            read_steps(step),
            None if shared is None else duration(shared, "shared"),
            nowcast,
            read_tolerance(tolerance),
        )
        read_settings(options, time_limit)
        self._triggers = {
            name: number(f"The trigger of {name}", size, above=0)
            for name, size in by_name("triggers", triggers).items()
        }
        for name in self._triggers:
            self._dae.quantity(name)
        self._scenarios: Weighted = self._forecasting.accept_scenarios(scenarios)
        self.reset()

    def _build(self) -> None:
        grid, objective, constraints, forecasters = self._recipe
        self._problem = formulate(grid, objective, constraints)
        self._dae = self._problem.dae
        self._solver, self._estimator = WindowSolver(self._problem, grid), Estimator(self._dae)
        self._forecasting = Forecasting(self._dae, forecasters, self._extend)
        self._executor = Executor(self._problem, {b.name for b in dae_of(grid).limits}, self._solver.levels)

    def __getstate__(self) -> dict[str, Any]:
        built = ("_problem", "_dae", "_solver", "_estimator", "_forecasting", "_executor")
        return {name: value for name, value in vars(self).items() if name not in built}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({"_extend": None} | saved)
        self._build()

    @property
    def grid(self) -> Microgrid:
        return self._recipe[0]

    @property
    def every(self) -> float | None:
        """The seconds between replans that `simulate` takes by default: the first step."""
        return self._horizon.step

    @property
    def plan(self) -> Plan | None:
        """The last accepted plan."""
        return self._state.plan

    @property
    def replans(self) -> pd.DataFrame:
        """The last thousand replans, failed ones too, as in `Run.replans`."""
        return pd.DataFrame(list(map(_stamped, self._log)), columns=[*LOG_COLUMNS, "iterations", "message"])

    def reset(self) -> None:
        """Forget all measurements, forecasts and plans."""
        self._state = ControllerState(values=initial_values(self._dae), scenarios=self._scenarios)
        self._log: collections.deque[dict[str, Any]] = collections.deque(maxlen=_LOGGED)
        self._solver.forget()

    def replan(
        self,
        now: Time,
        measured: Mapping[str, float] | None = None,
        forecast: Forecast | None = None,
        *,
        scenarios: Scenarios | None = None,
    ) -> Plan:
        """The plan from `now`; its `setpoints` are what to do now.

        Args:
            measured: present values by name. A state that is not measured is taken from the last plan.
            forecast: inputs by name. Each replaces the earlier one over the span it covers, and stays until replaced.
            scenarios: weighted forecasts in place of the earlier ones; () for none.

        If this raises InfeasibleError, `plan` and `setpoints` have the plan that comes nearest, with the least unserved
        energy. After a SolverError the last good plan stays. After a DataError nothing has changed.
        """
        began = time.monotonic()
        profiles = self._forecasting.accept(forecast)
        state = self._state
        if scenarios is not None:
            state = replace(state, scenarios=self._forecasting.accept_scenarios(scenarios))
        state, readings, data = self._observe(state, now, measured, profiles)
        return self._replan(state, readings, data, "call", began)

    def setpoints(
        self, now: Time, measured: Mapping[str, float] | None = None, *, hold: Duration = None
    ) -> dict[str, float]:
        """What each device should do from `now` for `hold` (by default until the plan next changes), without a replan.

        The last plan is corrected for what is `measured`, so that every bus balances and every limit is kept
        for all of that time. Once that plan has run out, devices follow the self-consumption rule.
        """
        return self._setpoints(now, measured, None if hold is None else duration(hold, "hold"))

    def _setpoints(self, now: Time, measured: Any, hold: float | None, renewed: bool = False) -> dict[str, float]:
        state, readings, data = self._observe(self._state, now, measured, {})
        self._forecasting.check_present(state, readings)
        self._state = state
        command = self._execute(data, hold or self.every or math.inf, whole=hold is not None, renewed=renewed)
        return {name: float(np.mean(value)) for name, value in command.setpoints.items()}

    def control(self, observation: Observation) -> Command:
        """One step in a simulation: replan if it is time or reality has left the plan, then execute."""
        began = time.monotonic()
        measured = {name: value for name, value in observation.measured.items() if self._estimator.knows(name)}
        state, measured, data = self._observe(self._state, observation.time, measured, {}, observation.history)
        self._state, log = state, None
        if reason := "start" if observation.elapsed == 0 else "period" if observation.due else self._reason(measured):
            try:
                self._replan(state, measured, data, reason, began)
            except (InfeasibleError, SolverError):
                pass  # it is in the log, and the executor falls back
            except DataError as error:
                if observation.elapsed == 0:
                    raise
                self._record(state, reason, "no data", began, message=str(error))
            log = _stamped(self._log[-1])
        elif lagging := self._commanded(observation.measured):
            # A ramp that began afresh from a lagging value at every step would hardly move.
            self._state = self._estimator.update(state, state.time or 0.0, lagging, data)
        return replace(self._execute(data, observation.step), log=log)

    def replace(self, name: str, /, **changes: Any) -> None:
        """Change one component of this planner in place, as in `planner.replace("car", energy=..., end=...)`.

        A new window starts the component's need afresh. All other state is kept, and so are the forecasts of inputs
        that keep their values. After an error nothing has changed.
        """
        (grid, renewed), changed = changed_grid(self.grid, name, changes), object.__new__(Planner)
        changed.__setstate__(Planner.__getstate__(self) | {"_recipe": (grid, *self._recipe[1:])})
        for trigger in self._triggers:
            changed._dae.quantity(trigger)
        changed._state = carried_over(self._state, self._dae, changed._dae, name, renewed)
        changed._scenarios = carried_over(
            ControllerState(scenarios=self._scenarios), self._dae, changed._dae, name, renewed
        ).scenarios
        vars(self).update(vars(changed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically: the carried state, the forecasts and the last plan."""
        write_atomically(path, checkpoint(self._state, self._dae))

    def resume(self, path: str | os.PathLike[str]) -> Planner:
        """Carry on from a checkpoint that a planner of the same grid saved. Returns this planner."""
        self._state = read_checkpoint(self._dae, path)
        self._solver.forget()
        return self

    def _observe(
        self, state: ControllerState, when: Time, measured: Any, forecast: Mapping[str, Profile], history: Any = None
    ) -> tuple[ControllerState, dict[str, float], np.ndarray]:
        """The state at a time, the checked measurements, and each input's present value."""
        if state.clock is None:
            own = self._dae.profiles()
            timed = own | {
                f"the forecast of {n}": p for f in (forecast, *(s for _, s in state.scenarios)) for n, p in f.items()
            }
            state = replace(state, clock=origin_of(clock_of(timed, when), own))
        clock = state.clock or Clock()
        now = clock.second(when)
        readings = self._estimator.check(measured, lambda: clock.show(now))
        state = self._forecasting.replaced(state, clock, forecast, now - self._horizon.length)
        state = self._forecasting.recorded(state, now, readings, history or {})
        expected = self._forecasting.forecast(state, clock, now, now)
        if state.covers(now):
            expected |= {name: profile for name, profile in state.assumed.items() if name not in forecast}
        inputs = self._dae.inputs
        present = [readings[i.name] if i.name in readings else value_at(expected[i.name], now) for i in inputs]
        data = np.array([min(max(value, i.least), i.most) for value, i in zip(present, inputs, strict=True)], float)
        data[np.isnan(data)] = 0.0
        return self._estimator.update(state, now, readings, data), readings, data

    def _replan(
        self, state: ControllerState, measured: Mapping[str, float], data: np.ndarray, reason: str, began: float
    ) -> Plan:
        settings = read_settings(self.options, self.time_limit)
        effort = Effort(settings, began)
        request = self._horizon.request(self._forecasting, state, measured)
        request.check_data()
        self._state = state
        beyond, present = self._estimator.beyond(state.values, data), self._estimator.point(state.values, data)
        window = Window(request, beyond, present, {} if reason == "start" else self._doing(state, measured))
        try:
            found = self._solver.solve(window, effort)
            if (taken := time.monotonic() - began) > (settings.time_limit or math.inf) and state.plan:
                message = f"The replan took {taken:.3g} s, past its time limit. Allow more."
                raise SolverError(message, "Maximum_WallTime_Exceeded")
        except InfeasibleError as error:
            if near := self._solver.nearest(window, effort):
                self._adopt(request, near)
            outcome = " ".join(near.plan.notes) if near else ""
            self._record(state, reason, "infeasible", began, message=f"{error}\n{outcome}".strip())
            raise
        except SolverError as error:
            self._record(state, reason, "late" if status_of(error) == "late" else "failed", began, message=str(error))
            raise
        self._adopt(request, found)
        self._record(state, reason, "ok", began, iterations=found.plan.iterations, message=" ".join(found.plan.notes))
        return found.plan

    def _doing(self, state: ControllerState, measured: Mapping[str, float]) -> dict[str, float]:
        """What the devices are doing: as measured, or else as the last plan had it until now."""
        now, names = state.time or 0.0, self._solver.steady
        running = state.plan is not None and state.nodes()[0] < now <= state.nodes()[-1]
        planned = {n: state.planned(n, now, "left") for n in names if running and n not in measured and state.plans(n)}
        return planned | {name: measured[name] for name in names if name in measured}

    def _adopt(self, request: SolveRequest, found: Solved) -> None:
        own = self._forecasting.own(request.clock)
        assumed = {name: profile for name, profile in request.scenarios[0].items() if profile is not own[name]}
        self._state = replace(self._state, **found._asdict(), assumed=assumed, outdated=())

    def _record(
        self, state: ControllerState, reason: str, status: str, began: float, iterations: int = 0, message: str = ""
    ) -> None:
        when = partial((state.clock or Clock()).time, state.time or 0.0)
        row = {"time": when, "reason": reason, "status": status, "seconds": time.monotonic() - began}
        self._log.append(row | {"iterations": iterations, "message": message})

    def _reason(self, measured: Mapping[str, float]) -> str | None:
        state, now = self._state, self._state.time or 0.0
        if not state.covers(now):
            return "plan ended" if self._log and self._log[-1]["status"] == "ok" else None
        inputs = self._forecasting.assumed(state)
        for name, allowed in self._triggers.items():
            expected = value_at(inputs[name], now) if name in inputs else state.planned(name, now, "left")
            if abs(measured.get(name, expected) - expected) > allowed:
                return f"{name} deviates"
        return None

    def _commanded(self, measured: Mapping[str, float]) -> dict[str, float]:
        """What was last asked of each device that reports it apart from what it does."""
        return {n: measured[f"{n}_setpoint"] for n in self._dae.setpoints if f"{n}_setpoint" in measured}

    def _execute(self, present: np.ndarray, longest: float, **how: bool) -> Command:
        inputs = self._forecasting.assumed(self._state)
        return self._executor.command(self._state, inputs, present, longest, self.every, **how)


def state_of(planner: Planner) -> ControllerState:
    """All that a planner carries from one replan to the next."""
    return planner._state


def restore(planner: Planner, state: ControllerState) -> None:
    """Give a planner the state that another of the same grid has carried."""
    planner._state = state


def deviation(planner: Planner, measured: Mapping[str, float]) -> str | None:
    """Which of its triggers fires at the planner's present time, if any."""
    return planner._reason(measured) if planner._state.covers(planner._state.time or 0.0) else None


def dae_of_planner(planner: Planner) -> Dae:
    return planner._dae


def renewable_setpoints(planner: Planner, now: Time, measured: Mapping[str, float], hold: float) -> dict[str, float]:
    """As `setpoints`, for a caller that will ask again well within `hold`."""
    return planner._setpoints(now, measured, hold, renewed=True)


def _stamped(row: dict[str, Any]) -> dict[str, Any]:
    """A row of the log with its time stamp, which is made only when someone reads it."""
    return row | {"time": row["time"]()} if callable(row["time"]) else row
