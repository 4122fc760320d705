"""What `check`, `plan`, `simulate` and `report` do."""

from __future__ import annotations

import os
import shlex
from pathlib import Path

from oximal.cli.outputs import Outputs, check_outputs
from oximal.cli.terminal import Exit, harmless, say, warn, working
from oximal.errors import DataError
from oximal.profiles.clock import Time
from oximal.records.record import details
from oximal.results.loading import read_result
from oximal.results.result import Result
from oximal.scenario.check import describe
from oximal.scenario.scenario import Scenario, read_scenario


def load(path: Path, now: Time = None) -> Scenario:
    if not os.path.lexists(os.path.expanduser(path)):
        raise DataError(f"There is no file {path}. Give a scenario's path, or write one with `oximal init`.")
    return read_scenario(path, now=now)


def check(path: Path) -> None:
    for line in describe(load(path)):
        say(harmless(line))
    say(f"{harmless(str(path))} is valid. Only planning shows whether its limits can all be kept.")


def plan(path: Path, outputs: Outputs) -> None:
    scenario = load(path)
    outputs.check(scenario.files)
    with working():
        result = scenario.plan()
        _ = result.objective_error  # it may take a solve, which should show as work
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
    say(result, details(result).outline.roles)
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
