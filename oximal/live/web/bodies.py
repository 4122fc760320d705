"""What the API takes and gives. The classes are also its OpenAPI schema."""

from __future__ import annotations

import datetime
import json
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, RootModel

from oximal.errors import DataError
from oximal.live.service import Service
from oximal.profiles.profile import Profile
from oximal.records.record import details
from oximal.results.result import Plan

_MOST_POINTS = 20_000


class Measurements(RootModel[dict[str, float]]):
    """Present values by name, in SI, such as {"battery.soc": 0.43}."""


class Steps(BaseModel):
    times: list[datetime.datetime] = Field(description="The start of each value, and if you like the end of the last.")
    values: list[float] = Field(description="In SI: watts, or money a joule.")


class Mode(BaseModel):
    mode: Literal["advise", "control"]


class Setpoints(BaseModel):
    format: int
    time: datetime.datetime
    valid_until: datetime.datetime = Field(description="After this, the set-points must not be used.")
    mode: Literal["advise", "control"]
    status: Literal["ok", "no_reading", "bad_input", "infeasible", "failed", "late"]
    source: Literal["new_plan", "nearest_plan", "last_plan", "rule", "fallback"]
    setpoints: dict[str, float]
    units: dict[str, str]
    message: str


def json_object(body: bytes, example: str) -> dict[str, Any]:
    try:
        found = json.loads(body)
    except (ValueError, RecursionError):
        raise DataError(f"The body is not valid JSON. Send an object such as {example}.") from None
    if not isinstance(found, dict) or not found:
        raise DataError(f"The body is not an object with something in it. Send one such as {example}.")
    return found


def forecast(service: Service, name: str, steps: Any) -> Profile:
    given = service.site.dae.input(name[:200])
    if (
        not isinstance(steps, dict)
        or steps.keys() != {"times", "values"}
        or not all(isinstance(part, list) for part in steps.values())
    ):
        raise DataError(f"{name} needs a list of times and a list of values, and nothing else.")
    times, values = steps["times"], steps["values"]
    if not (0 < len(values) <= _MOST_POINTS and len(times) - len(values) in (0, 1) and len(times) > 1):
        raise DataError(
            f"{name} has {len(times)} times and {len(values)} values. Give the start of each of up to "
            f"{_MOST_POINTS:,} values, and for a single one its end too."
        )
    knots = [_seconds(name, time) for time in times]
    knots += [2 * knots[-1] - knots[-2]] * (len(times) == len(values))
    if (np.diff(knots) <= 0).any():
        raise DataError(f"The times of {name} repeat or go back. Sort them.")
    checked = np.array([[service.readings.checked(name, value)] for value in values])
    return given.accept(Profile(np.array(knots), checked, service.site.clock))


def _seconds(name: str, text: Any) -> float:
    try:
        time = datetime.datetime.fromisoformat(text)
    except (ValueError, TypeError):
        time = datetime.datetime.min
    if time.tzinfo is None or not 1970 < time.year < 2200:
        raise DataError(
            f"{name} has the time {repr(text)[:40]}. Give ISO 8601 with an offset, such as 2026-06-01T12:00+02:00."
        )
    return time.timestamp()


def plan_json(plan: Plan) -> dict[str, Any]:
    """Levels are those at each of the `times`, and the rest are means until the next."""
    frame, schedule = plan.to_frame(), plan.schedule()
    for edge in ("start", "end"):
        schedule[edge] = [time.isoformat() for time in schedule[edge]]
    return {
        "start": plan.start.isoformat(),
        "end": plan.end.isoformat(),
        "cost": plan.cost,
        "currency": details(plan).outline.currency,
        "notes": plan.notes,
        "schedule": schedule.to_dict("records"),
        "times": [time.isoformat() for time in frame.index],
        "values": {name: [value if np.isfinite(value) else None for value in frame[name].tolist()] for name in frame},
        "units": dict(plan.units),
    }


def history_json(service: Service, hours: float, most: int) -> dict[str, Any]:
    since, store = service.clock.now() - 3600 * hours, service.store

    def iso(seconds: float) -> str:
        return datetime.datetime.fromtimestamp(seconds, service.site.zone).isoformat()

    found: dict[str, Any] = {"measured": [], "commanded": [], "means": {}}
    for time, kind, name, value in store.samples(since, most):
        found[kind].append({"time": iso(time), "name": name, "value": value})
    for (kind, name), means in store.means(since).items():
        found["means"].setdefault(kind, {})[name] = {"times": list(map(iso, means)), "values": list(means.values())}
    replans = (row for row in store.replans(most) if row[0] >= since)
    columns = "reason", "status", "seconds", "message"
    return found | {
        "replans": [{"time": iso(time), **dict(zip(columns, rest, strict=True))} for time, *rest in replans]
    }
