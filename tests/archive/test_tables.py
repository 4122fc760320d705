import csv
import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oximal as ox
from oximal.records.record import details


def rows(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_the_table_has_units_exact_values_and_unambiguous_stamps(plan, tmp_path):
    plan.to_csv(tmp_path / "plan.csv")
    table, frame = pd.read_csv(tmp_path / "plan.csv", index_col="time", dtype=str), plan.to_frame()
    assert {"house.power [W]", "battery.soc [fraction]", "utility.buy [/J]"} <= set(table)
    assert np.array_equal(table.map(float), frame)
    assert table.index[2:4].tolist() == ["2025-10-26 02:00:00+02:00", "2025-10-26 02:00:00+01:00"]


def test_a_longer_step_keeps_the_energy(run, tmp_path):
    run.to_csv(tmp_path / "run.csv", "2h")
    power = pd.read_csv(tmp_path / "run.csv")["utility.power [W]"]
    assert len(power) == 3 and power.sum() * 7200 == pytest.approx(run["utility.power"].integral())


def test_seconds_are_labelled(home, tmp_path):
    ox.plan(home(3600.0 * np.arange(6)), ox.Cost()).to_csv(tmp_path / "plan.csv")
    assert [row[0] for row in rows(tmp_path / "plan.csv")[:3]] == ["time [s]", "0.0", "3600.0"]


def test_a_bad_step_overwrites_nothing(plan, tmp_path):
    (path := tmp_path / "plan.csv").write_text("old")
    with pytest.raises(ox.DataError, match="not a duration"):
        plan.to_csv(path, "soon")
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "written"),
    [("=1+1", "'=1+1"), ("@x", "'@x"), (" -2", "' -2"), ("a;=1", "a;'=1")]
    + [(name, name) for name in ("<script>", "[red]", "$x^$", "_x", 'Küche, "2"', "a-b")],
)
def test_a_name_stays_text(home, tmp_path, name, written):
    ox.plan(home(battery=name), ox.Cost()).to_csv(tmp_path / "plan.csv")
    assert f"{written}.soc [fraction]" in rows(tmp_path / "plan.csv")[0]


@given(name=st.text('=+-@;,"\t\r\n a1', min_size=1))
def test_no_cell_of_the_header_starts_a_formula_whatever_the_separator(plan, tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "odd.csv"
    dataclasses.replace(
        plan, units={name: "W"}, _details=dataclasses.replace(details(plan), trajectories={name: plan["house.power"]})
    ).to_csv(path)
    assert rows(path)[0][1].replace("'", "") == f"{name} [W]"
    for delimiter in ",;\t":
        assert not [cell for row in rows(path, delimiter) for cell in row if re.match(r"\s*[=+\-@]", cell)]
