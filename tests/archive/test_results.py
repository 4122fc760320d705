import dataclasses
import datetime
import json
import math
import zipfile
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oximal as ox
from oximal.archive import container, fields
from oximal.records.record import details
from oximal.results.loading import read_result

SAMPLES = Path(__file__).parent.parent / "samples"


def again(result, folder):
    result.save(folder / "result.ox")
    return read_result(folder / "result.ox")


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        document, numbers = json.loads(archive.read("oximal.json")), archive.read("numbers.f64")
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("numbers.f64", numbers)
        archive.writestr("oximal.json", json.dumps(document))


def test_saving_loses_no_data_of_a_plan_with_a_constant_series_and_a_time_zone(home, identical, tmp_path):
    hours = pd.date_range("2025-03-30", periods=6, freq="h", tz="Europe/Berlin")
    grid = home(hours).replace("house", power=pd.Series(800.0, hours)).replace("battery", soc=0.37)
    plan = ox.plan(grid, ox.Cost())
    read = again(plan, tmp_path)
    identical(plan, read)
    assert read["battery.soc"](read.start) == plan["battery.soc"](plan.start) == pytest.approx(0.37)
    assert read["house.power"].to_series().tolist() == [800.0] * 6
    assert (str(read.start), str(read.end)) == ("2025-03-30 00:00:00+01:00", "2025-03-30 07:00:00+02:00")
    assert len(read.binding) and read.binding.equals(plan.binding)
    assert read.to_frame().equals(plan.to_frame()) and str(read) == str(plan) and read.setpoints == plan.setpoints


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-01-01", periods=6, freq="h", tz="UTC"),
        pd.date_range("2025-01-01 00:00-03:30", periods=6, freq="h"),
        pd.date_range("2025-01-01 00:00:00.000000123", periods=6, freq="h"),
        pd.Index(100.25 + 3600 * np.arange(6)),
    ],
    ids=["utc", "offset", "naive", "seconds"],
)
def test_every_kind_of_clock_comes_back(home, identical, tmp_path, index):
    plan = ox.plan(home(index), ox.Cost())
    identical(plan, again(plan, tmp_path))


def test_zones_of_other_libraries_keep_their_rules():
    berlin = fields.get_zone(fields.put_zone(dateutil.tz.gettz("Europe/Berlin")))
    assert str(berlin) == "Europe/Berlin"
    assert [pd.Timestamp(day, tz=berlin).utcoffset().seconds for day in ("2025-01-01", "2025-07-01")] == [3600, 7200]
    assert fields.get_zone(fields.put_zone(dateutil.tz.tzoffset("IST", 19800))).tzname(None) == "IST"
    with pytest.raises(ox.DataError, match="no name.*tz_convert"):
        fields.put_zone(dateutil.tz.tzstr("EST5EDT"))


def test_a_run_comes_back_with_gaps_in_its_plan_and_any_log(home, identical, tmp_path):
    extra = {
        "rounds": np.int32(7),
        "residual": math.inf,
        "bids": np.array([[1.0, math.nan]]),
        "detail": {"type": "list", 3: (None, [True, "x"])},
        "next": pd.Timestamp("2025-10-26 01:30", tz="UTC").tz_convert("Europe/Berlin"),
        "wait": pd.Timedelta("90s"),
        "day": datetime.date(2025, 10, 26),
        "missing": [pd.NaT, pd.NA, {1, 2}],
    }

    class Own:
        grid = home()

        def control(self, seen):
            if seen.elapsed == 0:
                return ox.Command({}, log={"reason": "start", "status": "late"})
            return ox.Command({"battery.power": 100.0}, expected={"battery.power": 100.0}, log=extra)

    run = ox.simulate(Own())
    read = again(run, tmp_path)
    identical(run, read)
    assert math.isnan(read.planned["battery.power"](0)) and read.planned["battery.power"](3600) == 100
    assert list(read.replans) == ["time", "reason", "status", "seconds", *extra]
    assert read.replans.dtypes.equals(run.replans.dtypes)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.dates(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner),
    max_leaves=8,
)


@given(value=VALUES)
def test_any_logged_value_survives_strict_json(identical, value):
    identical(value, fields.get_value(json.loads(json.dumps(fields.put_value(value, "x"), allow_nan=False))))


@given(values=st.lists(st.floats(), min_size=6, max_size=6), name=st.text())
def test_any_number_and_name_survive(run, identical, tmp_path_factory, values, name):
    odd = dataclasses.replace(
        run,
        planned={name: ox.Profile(np.arange(4.0), np.reshape(values, (3, 2)), details(run).clock)},
        costs={name: values[0]},
    )
    identical(odd, again(odd, tmp_path_factory.getbasetemp()))


def test_a_log_that_cannot_be_saved_leaves_the_old_file(run, tmp_path):
    run.save(path := tmp_path / "run.ox")
    before = path.read_bytes()
    with pytest.raises(ox.DataError, match="column 'solver' holds a object"):
        dataclasses.replace(
            run, _details=dataclasses.replace(details(run), log=({**details(run).log[0], "solver": object()},))
        ).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_saving_what_was_read_gives_the_same_bytes(run, tmp_path):
    again(run, tmp_path).save(tmp_path / "second.ox")
    assert (tmp_path / "second.ox").read_bytes() == (tmp_path / "result.ox").read_bytes()


def test_missing_and_foreign_files_are_named_as_such(home, tmp_path):
    (tmp_path / "table.csv").write_text("time,power\n")
    (tmp_path / "empty").touch()
    np.savez(tmp_path / "arrays.npz", x=[1])
    ox.Planner(home(), ox.Cost()).save(tmp_path / "checkpoint")
    causes = {
        "absent": "There is no file",
        ".": "is a folder",
        "table.csv": "not a file that Oximal saved",
        "arrays.npz": "not a file that Oximal saved",
        "empty": "damaged: it is empty",
        "checkpoint": "holds a checkpoint.*Planner.resume",
    }
    for name, cause in causes.items():
        with pytest.raises(ox.DataError, match=cause):
            read_result(tmp_path / name)


def test_a_cut_file_is_refused_and_a_flipped_bit_never_changes_the_result(plan, identical, tmp_path):
    plan.save(path := tmp_path / "plan.ox")
    whole, refused = path.read_bytes(), 0
    for length in range(41, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ox.DataError, match="damaged"):
            read_result(path)
    places = [*range(50), *range(50, len(whole), 23), *range(len(whole) - 140, len(whole))]
    for k in places:
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 1 << k % 8]) + whole[k + 1 :])
        try:
            identical(plan, read_result(path))  # some bytes of a ZIP, such as its dates, mean nothing
        except ox.DataError:
            refused += 1
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(version=container.VERSION + 1), "format version.*Upgrade Oximal"),
        (lambda d: d.update(version="1"), "damaged"),
        (lambda d: d.update(version=0), "damaged"),
        (lambda d: d.update(format="other"), "not a file that Oximal saved"),
        (lambda d: d["plan"].pop("audit"), "damaged: 'audit' is missing"),
        (lambda d: d["plan"]["nodes"].update(offset=10**9), "damaged"),
        (lambda d: d["plan"]["trajectories"]["battery.soc"]["values"].update(shape=[2, 1]), "battery.soc do not fit"),
        (lambda d: d["plan"]["clock"].update(zone={"name": "Moon/Crater"}), "Moon/Crater.*tzdata"),
    ],
)
def test_a_newer_or_malformed_document_is_refused(plan, tmp_path, change, cause):
    plan.save(tmp_path / "plan.ox")
    rewrite(tmp_path / "plan.ox", change)
    with pytest.raises(ox.DataError, match=cause):
        read_result(tmp_path / "plan.ox")


def test_an_older_file_passes_through_each_migration_in_turn(plan, tmp_path, monkeypatch):
    plan.save(tmp_path / "plan.ox")

    def noting(text):
        return lambda document: document | {"plan": document["plan"] | {"notes": [*document["plan"]["notes"], text]}}

    now = container.VERSION
    monkeypatch.setattr(container, "MIGRATIONS", {now: noting("first"), now + 1: noting("second")})
    monkeypatch.setattr(container, "VERSION", now + 2)
    assert read_result(tmp_path / "plan.ox").notes == (*plan.notes, "first", "second")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_sample_plans_still_read(version):
    plan = read_result(SAMPLES / f"plan-v{version}.ox")
    assert isinstance(plan, ox.Plan) and plan.audit.passed
    assert (str(plan.start), str(plan.end)) == ("2025-10-26 00:00:00+02:00", "2025-10-26 05:00:00+01:00")
    assert plan["house.power"].to_series().tolist() == [500, 900, 1500, 700, 2000, 1200]
    assert plan["battery.soc"]([0, 6 * 3600]) == pytest.approx([0.5, 0.5])
    assert plan.cost == pytest.approx((plan["utility.buy"] * plan["utility.imported"]).integral())
    assert set(plan.binding.limit) == {"battery.power_max", "battery.soc_max", "Final(battery.soc)"}
    assert set(plan.schedule().action) == {"charges", "discharges"}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_sample_runs_still_read(version, tmp_path):
    run = read_result(SAMPLES / f"run-v{version}.ox")
    assert run.audit is None if version == 1 else run.audit.passed
    run.report(tmp_path / "run.html")
    assert isinstance(run, ox.Run) and run.complete
    assert run.replans.reason.tolist() == ["start", *["period"] * 5] and (run.replans.iterations > 0).all()
    assert run.summary().consumed == pytest.approx(6 * ox.kWh)
    assert run.planned["battery.soc"](run.start) == pytest.approx(0.5)
