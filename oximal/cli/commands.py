"""What `check`, `plan`, `simulate` and `report` do."""

from __future__ import annotations

import os
import shlex
from pathlib import Path

from oximal.archive.results import read_result
from oximal.cli.outputs import Outputs, check_outputs
from oximal.cli.terminal import Exit, harmless, say, warn, working
from oximal.errors import DataError
from oximal.profiles.clock import Time
from oximal.profiles.profile import Profile
from oximal.results.result import Result
from oximal.scenario.scenario import Scenario, read_scenario
from oximal.units import show


def load(path: Path, now: Time = None) -> Scenario:
    if not os.path.lexists(os.path.expanduser(path)):
        raise DataError(f"There is no file {path}. Give a scenario's path, or write one with `oximal init`.")
    return read_scenario(path, now=now)


def check(path: Path) -> None:
    """Show what was read, so that a wrong unit or zone stands out, and check the spans."""
    scenario = load(path)
    inputs = {given.name: given for given in scenario._dae.inputs}
    for component in scenario.grid:
        say(harmless(f"{component.name}: {type(component).__name__}"))
        for name, given in inputs.items():
            if name.rpartition(".")[0] == component.name and not given.profile.endless:
                say(harmless(f"  {name}: {_describe(scenario, given.profile, given.unit)}"))
    settings = scenario._settings
    # A scenario that is only replanned or simulated needs no span of its own.
    for section in [s for s in ("plan", "simulation") if s in settings or (s == "plan" and not settings)]:
        first, last = scenario._span(section, settings.get(section, {}))
        say(f"The {section} runs from {first} to {last}.")
    if "simulation" in settings:
        scenario._controller(settings["simulation"].get("controller", "Planner"))
    say(f"{harmless(str(path))} is valid. Only planning shows whether its limits can all be kept.")


def _describe(scenario: Scenario, profile: Profile, unit: str) -> str:
    values = f"{show(profile.min(), unit)} to {show(profile.max(), unit)}"
    if profile.end in scenario._repeating:
        return f"{values}, daily"
    first, last = (profile._clock.show(profile.knots[k]) for k in (0, -1))
    return f"{values}, from {first} to {last}" + (f", {show(profile.integral(), 'J')} in all" if unit == "W" else "")


def plan(path: Path, outputs: Outputs) -> None:
    scenario = load(path)
    outputs.check(scenario.files)
    with working("Planning"):
        result = scenario.plan()
    _finish(result, outputs)


def simulate(path: Path, outputs: Outputs) -> None:
    scenario = load(path)
    outputs.check(scenario.files)
    with working():
        run = scenario.simulate()
    _finish(run, outputs)
    if failed := int((run.replans["status"] != "ok").sum()):
        warn(f"{failed} of {len(run.replans)} replans failed. The report's log says when and why.")
    if not run.complete:
        raise SystemExit(Exit.INTERRUPTED)


def _finish(result: Result, outputs: Outputs) -> None:
    # Files come first: a reader that closes the pipe early must not cost the result.
    written = outputs.write(result)
    say(result, result._outline.roles)
    say(harmless(f"Wrote {', '.join(map(str, written))}."))
    if not outputs.page:
        say(harmless(f"For a page with the plots, run: oximal report {shlex.quote(str(outputs.saved))}"))


def report(path: Path, page: Path | None, table: Path | None, table_step: str | None) -> None:
    if path.suffix.lower() == ".toml" or not os.path.lexists(path):
        cause = "is a scenario" if os.path.lexists(path) else "does not exist"
        raise DataError(f"{path} {cause}. Run `oximal plan` or `oximal simulate`, and give the file that it writes.")
    result = read_result(path)
    page = page or path.with_suffix(".html")
    check_outputs({"--out": page, "--csv": table}, [path])
    if page.suffix.lower() not in (".html", ".htm"):  # a slip here could cost a scenario or its data
        raise DataError(f"--out {page} would hold a web page. Give a name that ends in .html; for a table, use --csv.")
    outputs = Outputs(None, page, table, table_step)
    outputs.check([path])
    with working("Drawing"):
        written = outputs.write(result)
    say(harmless(f"Wrote {', '.join(map(str, written))}."))
