import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import oximal as ox

NOW = ("plan", "--checkpoint", "state.ox", "--now")


def test_init_check_plan_and_report_in_an_empty_folder(oximal):
    runs = [oximal(command) for command in ("init", "check", "plan", "report")]
    assert [(run.code, run.err) for run in runs] == [(0, "")] * 4
    assert sorted(os.listdir()) == ["plan.html", "plan.ox", "scenario.toml"]
    plan = ox.read_result("plan.ox")
    assert plan.audit.passed and plan["battery.soc"](plan.end) == pytest.approx(0.5)
    assert f"{plan.cost:.4f}" in runs[2].out and "battery" in Path("plan.html").read_text("utf-8")
    assert oximal("simulate").code == 0
    assert set(ox.read_result("run.ox").replans["status"]) == {"ok"}
    assert json.loads(oximal("plan", "--now", "now").out)["status"] == "ok"


def test_init_never_overwrites(oximal):
    Path("scenario.toml").write_text("mine")
    assert oximal("init").code == 2
    assert Path("scenario.toml").read_text() == "mine"


def test_demo(oximal):
    run = oximal("demo")
    assert (run.code, run.err, run.out.count("Audit passed")) == (0, "", 2)
    for name in ("two-houses", "day-ahead"):
        assert Path(f"output/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert "battery" in Path(f"output/{name}.html").read_text("utf-8")
    charge = ox.read_result("output/two-houses.ox")["battery1.soc"]
    assert charge.min() < 0.8 and charge("2025-05-01 13:00") == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize(("flag", "expected"), [("--help", "simulate"), ("--version", ox.__version__)])
def test_help_and_version_load_nothing_heavy(flag, expected):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "oximal", flag], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and expected in run.stdout and "typer" in loaded
    assert not loaded & {"numpy", "pandas", "casadi", "matplotlib"}


@pytest.mark.parametrize(
    ("code", "swap", "message"),
    [
        (2, {'"4 kWh"': "4"}, "without a unit"),
        (3, {'"3 kW"': '"0.2 kW"'}, "No plan keeps every limit"),
        (4, {'"Cost"': '"Cost"\n[plan]\noptions.max_iter = 1'}, "Maximum_Iterations_Exceeded"),
    ],
)
def test_exit_codes_and_the_old_plan_stays(oximal, write, code, swap, message):
    write(swap=swap)
    Path("plan.ox").write_text("old")
    run = oximal("plan")
    assert (run.code, run.out) == (code, "") and run.err.startswith("Error: ") and message in run.err
    assert Path("plan.ox").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan other.toml", "oximal init"),
        ("plan --out ./scenario.toml", "is an input"),
        ("plan --csv m.csv", "is an input"),
        ("simulate --report link.html", "is an input"),
        ("plan --now now --checkpoint m.csv", "is an input"),
        ("plan --now now --checkpoint a.ox --out a.ox", "given to --checkpoint"),
        ("plan --out page.html", "Use --report"),
        ("plan --report nowhere/page.html", "does not exist"),
        ("plan --csv t.csv --csv-step 15", "without a unit"),
        ("plan --csv-step 1h", "Add --csv"),
        ("plan -m battery.soc=0.4", "--now"),
        ("plan --now 10:00", "Give a time"),
        ("plan --now 5s", "has time stamps"),
        ("plan --now 2025-06-02T10:00 -m battery.soc", "NAME=VALUE"),
        ("plan --now 2025-06-02T10:00 -m battery.sco=1", "'battery.soc'"),
        ("plan --now 2025-06-02T10:00 -m house.power=900", "without a unit"),
        ("plan --now 2025-06-02T10:00 -m battery.soc=43 --checkpoint a.ox", "impossible"),
        ("plan --now 2025-07-02T10:00 --checkpoint a.ox", "No profile ends after now"),
        ("report", "oximal plan"),
        ("report scenario.toml", "is a scenario"),
        ("report m.csv", "m.csv"),
        ("demo --out m.csv", "Cannot make the folder"),
        ("plan --no-such-flag", "No such option"),
    ],
)
def test_a_mistake_changes_nothing(oximal, write, arguments, message):
    write(power='{ file = "m.csv" }')
    Path("m.csv").write_text("time,kW\n2025-06-02 10:00,1\n2025-06-02 11:00,2\n")
    os.link("m.csv", "link.html")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = oximal(*arguments.split())
    assert (run.code, run.out) == (2, "") and message in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_tables_and_the_reports_own_input(oximal, write):
    write()
    assert oximal("plan", "--csv", "a.csv", "--csv-step", "30min").code == 0
    assert list(pd.read_csv("a.csv")["house.power [W]"]) == [1000, 1000, 2000, 2000] * 2
    assert "is an input" in oximal("report", "--csv", "plan.ox").err
    assert "ends in .html" in oximal("report", "--out", "scenario.toml").err


def test_check_shows_the_data_and_finds_what_is_not_covered(oximal, write):
    write('[plan]\nend = "2025-06-03"')
    run = oximal("check")
    assert "house.power: 1 kW to 2 kW, from 2025-06-02 10:00:00 to 2025-06-02 14:00:00, 6 kWh in all" in run.out
    assert run.code == 2 and "no data from 2025-06-02 14:00:00" in run.err


def test_a_warning_is_one_plain_line(oximal, write):
    write(swap={'"4 kWh"': '"4.000 kWh"'})
    run = oximal("plan")
    assert run.code == 0
    assert run.err.startswith("Warning: components.battery.capacity is") and run.err.count("\n") == 1


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        *((name, name) for name in ("<script>", "=1+1", "a[red]b[/red]", "$x^$", ":smile:")),
        ("[red]", "[red]"),
        ("a\x1b[2J\r\nb\x9b\u202e", r"a\x1b[2J\r\nb\x9b\u202e"),
    ],
)
def test_names_stay_plain_text(oximal, write, name, shown):
    renamed = {"components.battery": f"components.{json.dumps(name)}"}
    write(swap=renamed)
    check, plan = oximal("check"), oximal("plan")
    assert f"\n{shown}: Storage\n" in check.out and f"\n  {shown}, in " in plan.out and f"  {shown}  " in plan.out
    job = oximal("plan", "--now", "2025-06-02T10:00", "--measured", f"{name}.soc=100%")
    assert f"{name}.power" in json.loads(job.out)["setpoints"]
    write(swap=renamed | {'"4 kWh"': '"-4 kWh"'})
    error = oximal("check").err
    assert shown.replace(r"\n", "\n") in error
    assert (check.out + plan.out + job.out + error).replace("\n", "").isprintable()


def test_a_scheduled_job_prints_only_json_and_carries_its_state(oximal, write):
    planner = ox.read_scenario(write('[planner]\nstep = "1h"')).planner()
    write('[planner]\nstep = "1h"\noptions.print_level = 5')
    first = oximal(*NOW, "2025-06-02T10:00", "-m", "battery.soc=0%", "-m", "house.power=0,5 kW")
    second = oximal(*NOW, "2025-06-02T11:00")
    expected = [
        planner.replan("2025-06-02 10:00", {"battery.soc": 0, "house.power": 500}),
        planner.replan("2025-06-02 11:00"),
    ]
    for run, plan in zip((first, second), expected, strict=True):
        answer = json.loads(run.out)
        assert run.code == 0 and "Number of Iterations" in run.err
        assert answer.pop("setpoints") == pytest.approx(plan.setpoints, abs=0.01)
        assert answer == {
            "format": 1,
            "time": plan.start.isoformat(),
            "status": "ok",
            "source": "new_plan",
            "units": {"battery.power": "W", "utility.power": "W"},
            "message": "",
        }
    # From the file's 50% instead of the carried charge, the next plan would be cheaper.
    oximal(*NOW, "2025-06-02T12:00", "--out", "last.ox")
    assert ox.read_result("last.ox")["battery.soc"](0) == pytest.approx(0, abs=1e-5)
    assert sorted(os.listdir()) == ["last.ox", "scenario.toml", "state.ox"]
    assert "after --now" in oximal(*NOW, "2025-06-02T10:00").err


@pytest.mark.parametrize(
    ("code", "status", "more", "swap"),
    [
        (4, "failed", "options.max_iter = 1", {}),
        (3, "infeasible", '[[constraints]]\ntype = "Limit"\nquantity = "house.power"\nmax = "1.5 kW"', {}),
        (2, "bad_input", "", {'"ct/kWh", start = "2025-06-02': '"ct/kWh", start = "2025-06-01'}),
    ],
)
def test_a_failed_replan_falls_back_on_the_last_plan(oximal, write, code, status, more, swap):
    write('[planner]\nstep = "1h"')
    assert oximal(*NOW, "2025-06-02T10:00", "-m", "battery.soc=0").code == 0
    write(f'[planner]\nstep = "1h"\n{more}', swap=swap)
    run = oximal(*NOW, "2025-06-02T11:00", "--out", "new.ox")
    answer, source = json.loads(run.out), "nearest_plan" if status == "infeasible" else "last_plan"
    assert (run.code, answer["status"], answer["source"]) == (code, status, source)
    assert answer["message"].split("\nSet-points")[0] in run.err and not Path("new.ox").exists()
    assert sum(answer["setpoints"].values()) == pytest.approx(2000, abs=0.01)
    if status == "failed":  # what was charged in the cheap hour is spent in the dear one
        assert answer["setpoints"]["battery.power"] == pytest.approx(1000, abs=1)


def test_without_a_last_plan_the_rule_stands_in(oximal, write):
    write("[planner]\noptions.max_iter = 1")
    run = oximal("plan", "--now", "2025-06-02T11:00")
    answer = json.loads(run.out)
    assert (run.code, answer["source"]) == (4, "rule")
    assert answer["setpoints"] == pytest.approx({"battery.power": 1000, "utility.power": 1000}, abs=0.1)


def test_a_nearest_plan_is_not_called_the_last_plan(oximal, write):
    write('[planner]\nstep = "1h"\n[[constraints]]\ntype = "Final"\nquantity = "battery.soc"\nvalue = "100%"')
    run = oximal("plan", "--now", "2025-06-02T13:30", "-m", "battery.soc=0")
    answer = json.loads(run.out)
    assert (run.code, answer["status"], answer["source"]) == (3, "infeasible", "nearest_plan")
    assert "nearest plan" in answer["message"] and answer["setpoints"]["battery.power"] < 0


def test_a_scenario_may_extend_its_data(oximal, write):
    write('[planner]\nstep = "1h"\nhorizon = "4h"')
    assert "looks 30 min ahead and not 4 h" in json.loads(oximal("plan", "--now", "2025-06-02T13:30").out)["message"]
    write('[planner]\nstep = "1h"\nhorizon = "4h"\nextend = "4h"')
    assert "repeats" in json.loads(oximal("plan", "--now", "2025-06-02T13:30").out)["message"]


def test_check_refuses_a_plan_that_would_not_fit_in_memory(write, oximal, monkeypatch):
    monkeypatch.setattr("oximal.collocation.memory.free_memory", lambda: 1e8)
    write('[plan]\nstep = "0.1 s"')
    done = oximal("check")
    assert done.code == 2 and "144,000 elements and needs about" in done.err
