"""What a scenario holds, in lines for a person to check."""

from __future__ import annotations

from collections.abc import Iterator

from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile
from oximal.records.wording import brief
from oximal.scenario.scenario import Scenario, parts_of
from oximal.solving.planning import check_plan
from oximal.units import show


def describe(scenario: Scenario) -> Iterator[str]:
    """Each component with its data, so that a wrong unit or zone stands out; then the spans, which are checked."""
    inputs = {given.name: given for given in scenario._dae.inputs}
    for component in scenario.grid:
        yield f"{component.name}: {type(component).__name__}"
        for name, given in inputs.items():
            if name.rpartition(".")[0] == component.name and not given.profile.endless:
                yield f"  {name}: {_describe(scenario, given.profile, given.unit)}{_origin(given.profile)}"
    settings = scenario._settings
    # A scenario that is only replanned, simulated or served needs no span of its own.
    planned_once = not settings and not parts_of(scenario)[3].live.value
    for section in [s for s in ("plan", "savings", "simulation") if s in settings or (s == "plan" and planned_once)]:
        first, last = scenario._span(section, settings.get(section, {}))
        yield f"The {'study of savings' if section == 'savings' else section} runs from {first} to {last}."
        if section == "plan":
            check_plan(scenario.grid, scenario.objective, constraints=scenario.constraints, **settings.get("plan", {}))
    if "simulation" in settings:
        scenario._controller(settings["simulation"].get("controller", "Planner"))


def _describe(scenario: Scenario, profile: Profile, unit: str) -> str:
    values = f"{show(profile.min(), unit)} to {show(profile.max(), unit)}"
    if profile.end in scenario._repeating:
        return f"{values}, {'repeated' if profile.sources else 'daily'}"
    first, last = ((profile.clock or Clock()).show(profile.knots[k]) for k in (0, -1))
    return f"{values}, from {first} to {last}" + (f", {show(profile.integral(), 'J')} in all" if unit == "W" else "")


def _origin(profile: Profile) -> str:
    return f" ({brief(profile.sources)})" if profile.sources else ""
