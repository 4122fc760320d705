"""The command's arguments. Each command imports its work when it runs, so that --help comes at once."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import oximal
from oximal.cli.terminal import guarded
from oximal.errors import DataError

app = typer.Typer(
    help="Optimal control of DC microgrids. Try `oximal demo`, or `oximal init`, `oximal plan` and `oximal report`.",
    epilog="Exit codes: 0 done, 2 bad input, 3 no plan keeps the limits, 4 the solver failed, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SCENARIO = Path("scenario.toml")
Scenario = Annotated[Path, typer.Argument(help="The scenario file.")]
Report = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Also write the HTML report.")]
Csv = Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Also write a table.")]
CsvUnits = Annotated[
    str, typer.Option("--csv-units", metavar="UNITS", help="Its units: si, or everyday for kW, kWh and %.")
]
CsvStep = Annotated[
    str | None, typer.Option("--csv-step", metavar="DURATION", help="The time between its rows, such as 15min.")
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"oximal {oximal.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FOLDER", help="Where the files go.")] = Path("output"),
) -> None:
    """Plan two cases on synthetic data, with plots and reports."""
    with guarded():
        from oximal.cli.demo import demo

        demo(out)


@app.command()
def init(scenario: Scenario = _SCENARIO) -> None:
    """Write a commented scenario that runs as it stands."""
    with guarded():
        from oximal.cli.starter import init

        init(scenario)


@app.command()
def check(scenario: Scenario = _SCENARIO) -> None:
    """Read a scenario and show its data, without solving."""
    with guarded():
        from oximal.cli.commands import check

        check(scenario)


@app.command()
def plan(
    scenario: Scenario = _SCENARIO,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="Where to save the plan: by default plan.ox, unless --now."),
    ] = None,
    report: Report = None,
    csv: Csv = None,
    csv_step: CsvStep = None,
    csv_units: CsvUnits = "si",
    now: Annotated[
        str | None,
        typer.Option("--now", metavar="TIME", help="Replan from this time (2025-06-02T14:00, or now) and print JSON."),
    ] = None,
    measured: Annotated[
        list[str] | None,
        typer.Option("--measured", "-m", metavar="NAME=VALUE", help="A reading, such as battery.soc=43%. Repeatable."),
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option("--checkpoint", metavar="FILE", help="Carries the state and the last plan from call to call."),
    ] = None,
) -> None:
    """Plan a scenario, or give a scheduled job its set-points.

    Without --now, the settings are those of [plan]. With it they are those of [planner], and standard output
    has only the set-points, as JSON in SI units. If the replan fails they are the fallback's, and the exit code
    says why.
    """
    with guarded():
        if now is None and (measured or checkpoint):
            raise DataError("--measured and --checkpoint are for a replan. Give its time too, as in --now now.")
        from oximal.cli import commands, scheduled
        from oximal.cli.outputs import Outputs

        if now is None:
            commands.plan(scenario, Outputs(out or Path("plan.ox"), report, csv, csv_step, csv_units))
        else:
            scheduled.replan(scenario, now, measured or (), checkpoint, Outputs(out, report, csv, csv_step, csv_units))


@app.command()
def simulate(
    scenario: Scenario = _SCENARIO,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="Where to save the run.")] = Path("run.ox"),
    report: Report = None,
    csv: Csv = None,
    csv_step: CsvStep = None,
    csv_units: CsvUnits = "si",
) -> None:
    """Run a scenario in closed loop, replanning as it goes."""
    with guarded():
        from oximal.cli import commands
        from oximal.cli.outputs import Outputs

        commands.simulate(scenario, Outputs(out, report, csv, csv_step, csv_units))


@app.command()
def savings(
    vary: Annotated[
        list[str],
        typer.Option("--vary", metavar="NAME=VALUES", help="Such as battery.capacity=0,5kWh,10kWh. Repeatable."),
    ],
    scenario: Scenario = _SCENARIO,
    purchase: Annotated[
        str | None,
        typer.Option("--purchase", metavar="PRICE", help="Such as 400/kWh, or one for each variant: 0,3000,5000."),
    ] = None,
    control: Annotated[
        str,
        typer.Option("--control", metavar="HOW", help="foresight, rule (self-consumption) or replans (on forecasts)."),
    ] = "foresight",
    start: Annotated[str | None, typer.Option("--start", metavar="TIME", help="In place of the scenario's.")] = None,
    end: Annotated[str | None, typer.Option("--end", metavar="TIME", help="In place of the scenario's.")] = None,
    report: Report = None,
    csv: Csv = None,
    csv_units: CsvUnits = "si",
) -> None:
    """Show what other sizes or prices would save against the first.

    A size of 0 removes the device. The span is that of [savings], or else of [plan].
    """
    with guarded():
        from oximal.cli import commands
        from oximal.cli.outputs import Outputs

        given = {"control": control, "start": start, "end": end}
        settings = {name: value for name, value in given.items() if value is not None}
        commands.savings(scenario, vary, purchase, settings, Outputs(None, report, csv, None, csv_units))


@app.command()
def serve(
    scenario: Scenario = _SCENARIO,
    host: Annotated[str, typer.Option("--host", metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option("--port", metavar="N", help="0 takes any free port.")] = 8350,
    state: Annotated[
        Path | None,
        typer.Option("--state", metavar="FOLDER", help="For history and the token: by default SCENARIO with .state."),
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Run a simulated home on a fast clock.")] = False,
) -> None:
    """Run a site: take measurements, replan, and give set-points.

    It only advises until control is switched on. The token is OXIMAL_TOKEN, or else one that it makes in the
    state folder.
    """
    with guarded():
        from oximal.cli.serving import serve

        serve(scenario, host, port, state, demo)


@app.command()
def report(
    result: Annotated[Path, typer.Argument(help="A saved plan or run.")] = Path("plan.ox"),
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="The page: by default RESULT with .html.")
    ] = None,
    csv: Csv = None,
    csv_step: CsvStep = None,
    csv_units: CsvUnits = "si",
) -> None:
    """Make an HTML page of a saved plan or run."""
    with guarded():
        from oximal.cli import commands

        commands.report(result, out, csv, csv_step, csv_units)


def main() -> None:
    app(prog_name="oximal")
