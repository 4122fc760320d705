"""What `check`, `plan`, `simulate`, `savings` and `report` do."""

from __future__ import annotations

import os
import shlex
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oximal.cli.outputs import Outputs, check_outputs
from oximal.cli.terminal import Exit, harmless, say, warn, working
from oximal.errors import DataError
from oximal.live.site import Site
from oximal.profiles.clock import Time
from oximal.profiles.feeds.feed import default_cache
from oximal.records.record import details
from oximal.records.schedule.actions import in_words
from oximal.records.wording import aligned
from oximal.results.loading import read_result
from oximal.results.result import Plan, Result
from oximal.scenario.check import describe
from oximal.scenario.document import Entry
from oximal.scenario.scenario import Scenario, parts_of, read_scenario
from oximal.scenario.setpoints import read_time
from oximal.scenario.variants import read_purchase, read_varied

_MOST_ACTIONS = 30


def load(path: Path, now: Time = None) -> Scenario:
    if not os.path.lexists(os.path.expanduser(path)):
        raise DataError(f"There is no file {path}. Give a scenario's path, or write one with `oximal init`.")
    return read_scenario(path, now=now)


def check(path: Path) -> None:
    scenario = load(path)
    if parts_of(scenario)[3].live.value:
        Site.read(path, default_cache(), time.time()).planner()
    for line in describe(scenario):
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
    if isinstance(result, Plan):
        say_schedule(result)
    say(harmless(f"Wrote {', '.join(map(str, written))}."))
    if not outputs.page:
        say(harmless(f"For a page with the plots, run: oximal report {shlex.quote(str(outputs.saved))}"))


def say_schedule(plan: Plan) -> None:
    rows, more = in_words(plan, _MOST_ACTIONS)
    if rows:
        say("\nSchedule, with mean powers and prices for a kWh")
        say("\n".join(aligned([[harmless(cell) for cell in row] for row in rows], left=(0, 1, 2, 4))))
        say(f"and {more:,} more rows\n" if more else "")


def savings(path: Path, texts: Sequence[str], purchase: str | None, settings: dict[str, Any], outputs: Outputs) -> None:
    scenario = load(path)
    outputs.check(scenario.files)
    vary = read_varied(scenario, texts)
    settings |= {
        edge: read_time(scenario, Entry(settings[edge], f"--{edge}")) for edge in ("start", "end") if edge in settings
    }
    if purchase is not None:
        settings["purchase"] = read_purchase(scenario, vary, purchase)
    with working():
        table = scenario.savings(vary, **settings)
    if outputs.table:
        table.write_csv(outputs.table, units=outputs.units)
    if outputs.page:
        table.report(outputs.page)
    say(table.text(), [*vary, *(component.name for component in scenario.grid)])
    if written := [str(each) for each in (outputs.table, outputs.page) if each]:
        say(harmless(f"Wrote {', '.join(written)}."))


def report(path: Path, page: Path | None, table: Path | None, table_step: str | None, units: str) -> None:
    exists = os.path.lexists(os.path.expanduser(path))
    if path.suffix.lower() == ".toml" or not exists:
        cause = "is a scenario" if exists else "does not exist"
        raise DataError(f"{path} {cause}. Run `oximal plan` or `oximal simulate`, and give the file that it writes.")
    result = read_result(path)
    page = page or path.with_suffix(".html")
    check_outputs({"--out": page, "--csv": table}, [path])
    if page.suffix.lower() not in (".html", ".htm"):  # a slip here could cost a scenario or its data
        raise DataError(f"--out {page} would hold a web page. Give a name that ends in .html; for a table, use --csv.")
    outputs = Outputs(None, page, table, table_step, units)
    outputs.check([path])
    with working("Drawing"):
        written = outputs.write(result)
    say(harmless(f"Wrote {', '.join(map(str, written))}."))
