"""One small series, written in the many ways that portals and spreadsheets write it."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading import read_profile
from oximal.units import MWh, kWh

pytestmark = pytest.mark.filterwarnings("error")

STAMPS = pd.date_range("2025-05-13 22:00", periods=4, freq="h")
WATTS = [250.0, 1500.5, -20.0, 0.0]


def read(folder, text, *args, encoding="utf-8", **options):
    path = folder / "data.csv"
    path.write_bytes(text.encode(encoding))
    return read_profile(path, *args, **options)


def lines(pattern, values=WATTS):
    """A line for each hour, from a pattern with the fields t (start), e (end), s (epoch seconds) and v."""
    hour = pd.Timedelta(hours=1)
    rows = zip(STAMPS, values, strict=True)
    return "".join(pattern.format(t=t, e=t + hour, s=int(t.timestamp()), v=v) + "\n" for t, v in rows)


def check(profile, tz=None):
    assert (profile.unit, profile.start) == ("W", STAMPS[0].tz_localize(tz))
    np.testing.assert_array_equal(profile.knots, 3600 * np.arange(5))
    np.testing.assert_allclose(profile.to_series(), WATTS, rtol=1e-14)


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M:%S.000000000", "%Y/%m/%d %H:%M", "%Y. %m. %d. %H:%M",
        "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M", "%d.%m.%Y, %H:%M Uhr", "%d.%m.%Y %H.%M", "%d-%m-%Y %H:%M", "%y-%m-%d %H:%M",
        "%m/%d/%Y %I:%M %p", "%m/%d/%y %I:%M:%S%p", "%m/%d/%Y %I %p", "%d %b %Y %H:%M", "%d-%b-%y %H:%M",
        "%d. Mai %Y %H:%M", "%B %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S", "%A %d/%m/%Y %H:%M", "%Y%m%d:%H%M",
        "%Y%m%dT%H%M%S", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y-%m-%dT%H", "%Y年%m月%d日 %H:%M",
        "%H:%M %d/%m/%Y",
    ],
)  # fmt: skip
def test_spellings_of_a_stamp(tmp_path, stamp):
    check(read(tmp_path, "time;load (W)\n" + lines("{t:" + stamp + "};{v}")))


LAYOUTS = {
    "date and time apart": ("Date,Time,Load (W)", "{t:%d/%m/%Y},{t:%H:%M},{v}"),
    "time before date": ("Load (W),Time,Date", "{v},{t:%H:%M},{t:%d/%m/%Y}"),
    "date with a midnight": ("Date,Time,Load (W)", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M},{v}"),
    "date of eight digits": ("Date,Time,Load (W)", "{t:%Y%m%d},{t:%H:%M},{v}"),
    "time without a colon": ("Date,Time,Load (W)", "{t:%F},{t:%H%M},{v}"),
    "time with a dot": ("Pvm,Klo,Load (W)", "{t:%d.%m.%Y},{t:%H.%M},{v}"),
    "time with an h": ("Date,Heure,Load (W)", "{t:%d/%m/%Y},{t:%Hh%M},{v}"),
    "local time beside another": ("time,local_time,Load (W)", "{e},{t},{v}"),
    "fields": ("Year,Month,Day,Hour,Minute,Load (W)", "{t:%Y,%m,%d,%H,%M},{v}"),
    "month by name": ("Year,Month,Day,Hour,Load (W)", "{t:%Y,%b,%d,%H},{v}"),
    "range": ("Period,Load (W)", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v}"),
    "range with a slash": ("Period,Load (W)", "{t:%Y-%m-%dT%H:%M}/{e:%Y-%m-%dT%H:%M},{v}"),
    "range that looks like an offset": ("Period,Load (W)", "{t:%Y-%m-%d %H:%M}-{e:%H:%M},{v}"),
    "range of hours": (",Hours,Load (W)", "{t:%d-%m-%Y},{t:%H}\xa0–\xa0{e:%H},{v}"),
    "inclusive ends": ("Date,Start,End,Load (Wh)", "{t:%Y-%m-%d},{t:%H:%M},{t:%H}:59,{v}"),
    "inclusive seconds": ("DATE_FROM,DATE_TO,Load (Wh)", "{t},{t:%Y-%m-%d %H}:59:59,{v}"),
    "end first": ("validTo,validFrom,Load (W)", "{e},{t},{v}"),
    "end first, in any language": ("b,a,Load (W)", "{e},{t},{v}"),
    "end alone": ("Read Date and End Time,Load (W)", "{e},{v}"),
    "other dates aside": ("Exported,Time,Load (W)", "2025-06-01 09:13,{t},{v}"),
    "units below": ("Time,Load\n,[W]", "{t},{v}"),
    "groups above": ("Site,House\nTime,Load (W)", "{t},{v}"),
    "unit column": ("Meter,Time,Load,Unit", "100200300400,{t},{v},Wh"),
    "unit in the cells": ("Time,Load", "{t},{v} W"),
    "row counter": (",Time,Load (W)", "{t.hour},{t},{v}"),
    "details above": ("Report\nFrom:,2025-05-13\nPanels,12\n\nTime,Load (W)", "{t},{v}"),
    "comments above": ("# logger 2.1\n# 4 rows\ntime,load_w", "{t},{v}"),
    "declared separator": ("sep=|\nTime|Load (W)", "{t}|{v}"),
    "quotes": ('"Time","Note","Load (W)"', '"{t}","a, b ""c""\nd","{v}"'),
    "spreadsheet text": ("Time;Load (W)", '="{t}";="{v}"'),
    "stray quote": ("Time,Pipe,Load (W)", '{t},5" wide,{v}'),
    "spaces": ("Date Time Load(W)", "{t} {v}"),
    "aligned": ("Time                  Load (W)", "{t}   {v:8}"),
    "repeated header": ("", "Time,Load (W)\n{t},{v}\n"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    header, row = LAYOUTS[name]
    check(read(tmp_path, f"{header}\n{lines(row)}", "load" if "load_w" not in header else "LOAD W"))


@pytest.mark.parametrize("row", ["{s},{v}", "{s}000,{v}", "{s}.0,{v}", "{s}000000000,{v}", "{t}Z,{v}", "{t} UTC,{v}"])
def test_instants(tmp_path, row):
    check(read(tmp_path, "timestamp,power_w\n" + lines(row)), "UTC")


def test_a_stated_zone_wins_over_a_local_column_and_over_tz(tmp_path):
    profile = read(tmp_path, "HourLocal,HourUTC,Load (W)\n" + lines("{e},{t},{v}"), tz="Europe/London")
    check(profile, "UTC")
    assert str(profile.start.tz) == "Europe/London"


def test_no_header(tmp_path):
    check(read(tmp_path, lines("{s},{v}"), unit="W"), "UTC")
    check(read(tmp_path, lines("{t},7.5,{v}"), 2, unit="W"))


def test_serial_dates(tmp_path):
    rows = "".join(f"{45790 + (22 + i) / 24:.5f},{v}\n" for i, v in enumerate(WATTS))
    check(read(tmp_path, "Date,Load (W)\n" + rows))


def test_a_date_may_head_its_day(tmp_path):
    text = "Date,Time,W\n2025-05-13,22:00,250\n,23:00,1500.5\n2025-05-14,00:00,-20\n,01:00,0\n"
    check(read(tmp_path, text))


def test_newest_first_and_footers(tmp_path):
    rows = lines("{t},{v}").splitlines(keepends=True)[::-1]
    check(read(tmp_path, "time,load_w\n" + "".join(rows) + ",\nTotal,1730.5\nAll rights reserved 2025"))


def test_tables_side_by_side(tmp_path):
    text = "Time,Daily,Time,Load (W)\n" + lines("{t:%Y-%m}-{t.hour:02} 00:00,1,{t},{v}").replace("-00 ", "-24 ")
    check(read(tmp_path, text, "Load"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1250"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = ("Čas\tOdběr [W]\n" + lines("{t}\t{v}")).replace("\n", line_end)
    check(read(tmp_path, text, "odběr[w]", encoding=encoding))


@pytest.mark.parametrize(
    "cells",
    [
        "250|1.500,5|-20|0", "250,0|1 500,5|−20,0|0", "250.00|1,500.50|(20.00)|0", "+250|1'500.5|20-|.0",
        "2.5e2|1.5005E+03|-2e1|0e0", "250 W|1.5005 kW|-20W|0", "250.00000000000000000000|1500.5|-20|0",
    ],
)  # fmt: skip
def test_spellings_of_a_number(tmp_path, cells):
    check(read(tmp_path, "time;load (W)\n" + lines("{t};{v}", cells.split("|"))))


def test_thousands_or_decimals(tmp_path):
    cells = ["1.250", "2.500", "3.125", "1.000"]
    text = "time;load (W)\n" + lines("{t};{v}", cells)
    with pytest.raises(DataError, match=r"line 2: '1\.250'.*decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",")(0) == 1250
    assert read(tmp_path, text, decimal=".")(0) == 1.25
    assert read(tmp_path, "time;load (W);other\n" + lines("{t};{v};0,5", cells), "load")(0) == 1250


@pytest.mark.parametrize(
    ("name", "unit", "value"),
    [
        ("load_kW", "W", 1e3), ("pv_w", "W", 1), ("P [MW]", "W", 1e6), ("load_mw", "W", 1e6), ("P (mW)", "W", 1e-3),
        ("Import T1 kWh", "W", 1e3), ("Active energy Wh (A)", "W", 1), ("Energy / kWh", "W", 1e3), ("KWH", "W", 1e3),
        ("Usage in kilowatt-hours", "W", 1e3), ("5 kW array (Wh)", "W", 1), ("energyKwh", "W", 1e3),
        ("Phase C kW", "W", 1e3), ("Night rate kWh", "W", 1e3), ("buy_per_kwh", "/J", 1 / kWh),
        ("Price (EUR/MWh)", "/J", 1 / MWh), ("price_eur_mwh", "/J", 1 / MWh), ("Spot ct/kWh", "/J", 0.01 / kWh),
        ("Unit rate (p/kWh)", "/J", 0.01 / kWh), ("price_ct_per_kwh", "/J", 0.01 / kWh), ("öre/kWh", "/J", 0.01 / kWh),
        ("Price in cents (kWh)", "/J", 0.01 / kWh), ("LMP ($/MWHr)", "/J", 1 / MWh), ("Zone C [€/MWh]", "/J", 1 / MWh),
        ("Price zone C EUR/MWh", "/J", 1 / MWh), ("Price GR EUR/MWh", "/J", 1 / MWh), ("pricePerKwh", "/J", 1 / kWh),
        ("Bus [kV]", "V", 1e3), ("Current (A)", "A", 1), ("GHI (W/m²)", "W/m2", 1), ("GHI [Wh/m^2]", "W/m2", 1),
    ],
)  # fmt: skip
def test_units_in_names(tmp_path, name, unit, value):
    profile = read(tmp_path, f"time,{name}\n" + lines("{t},1"))
    assert (profile.unit, profile(0)) == (unit, pytest.approx(value, rel=1e-12, abs=0))


@pytest.mark.parametrize(
    "name", ["Load", "Yield (kWh/kWp)", "Q (kvar)", "Power (A)", "Roof 5 kW", "Energy (0.1 kWh)", "kW or kWh", "W roof"]
)
def test_names_that_state_no_one_unit(tmp_path, name):
    with pytest.raises(DataError, match="line 2.*unit="):
        read(tmp_path, f"time,{name}\n" + lines("{t},1"))


def test_a_unit_column_belongs_to_the_numbers_before_it(tmp_path):
    with pytest.raises(DataError, match="unit="):
        read(tmp_path, "time,load,unit,voltage\n" + lines("{t},{v},kWh,230"), "voltage")


def test_a_row_of_units_against_the_name(tmp_path):
    assert read(tmp_path, "time,buy_per_kwh\n,kWh\n" + lines("{t},1"))(0) == pytest.approx(1 / kWh, abs=0)
    with pytest.raises(DataError, match="unit="):
        read(tmp_path, "time,load_w\n,kW\n" + lines("{t},1"))


def test_unit_overrules_the_header_with_a_warning(tmp_path):
    text = "time,load (kW)\n" + lines("{t},{v}")
    with pytest.warns(OximalWarning, match="another unit"):
        check(read(tmp_path, text, unit="W"))
    plain = read(tmp_path, text, unit="1")
    assert (plain.unit, plain(0)) == ("", 250)


@pytest.mark.parametrize(
    "slots", [[f"{h:02}:00-{(h + 1) % 24:02}:00" for h in range(24)], [f"{h}:00" for h in range(1, 25)], range(1, 25)]
)
def test_a_row_for_each_day(tmp_path, slots):
    values = np.arange(48).reshape(2, 24) % 7
    text = f"Date,{','.join(map(str, slots))},Total\n"
    text += "".join(f"2025-05-{13 + i},{','.join(map(str, row))},{row.sum()}\n" for i, row in enumerate(values))
    profile = read(tmp_path, text, unit="Wh")
    assert profile.start == pd.Timestamp("2025-05-13")
    np.testing.assert_allclose(profile.to_series(), values.ravel())


ISO = [stamp.isoformat() for stamp in STAMPS]
RECORDS = [{"time": t, "load_w": v} for t, v in zip(ISO, WATTS, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps({"count": 4, "links": [{"rel": "self"}], "data": {"results": RECORDS}}, indent=2),
        json.dumps([{"time": r["time"], "meter": {"load_w": str(r["load_w"])}} for r in RECORDS]),
        json.dumps({"hourly": {"time": ISO, "load_w": WATTS}}),
        json.dumps({"load_w": dict(zip(ISO, WATTS, strict=True))}),
        "\n".join(map(json.dumps, RECORDS)) + "\n",
    ],
)
def test_json(tmp_path, text):
    check(read(tmp_path, text, "load_w"))


def test_json_with_several_lists(tmp_path):
    text = json.dumps({"today": RECORDS, "tomorrow": RECORDS[:2]})
    with pytest.raises(DataError, match="sheet=: 'today', 'tomorrow'"):
        read(tmp_path, text)
    check(read(tmp_path, text, sheet="today"))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    whole = [["Export"], [], ["Time", "Load (kW)"], *([t, v / 1000] for t, v in zip(STAMPS, WATTS, strict=True))]
    apart = [["Date", "Time", "Load (W)"], *([t.date(), t.time(), v] for t, v in zip(STAMPS, WATTS, strict=True))]
    check(read_profile(workbook(tmp_path / "one.xlsx", whole=whole)))
    check(read_profile(tmp_path / "one.xlsx", decimal=","))
    both = workbook(tmp_path / "two.xlsx", whole=whole, apart=apart)
    with pytest.raises(DataError, match="several tables.*sheet="):
        read_profile(both)
    with pytest.raises(DataError, match="Did you mean 'apart'"):
        read_profile(both, sheet="aprt")
    check(read_profile(both, sheet="Apart"))
    check(read_profile(both, "Load (W)"))


def test_a_workbook_closes_its_day_with_a_duration(tmp_path):
    rows = [[datetime.date(2025, 5, 13), datetime.timedelta(hours=h), h] for h in (22, 23, 24)]
    profile = read_profile(workbook(tmp_path / "day.xlsx", day=[["Date", "Time", "W"], *rows]))
    assert (profile.end, profile("2025-05-13 23:30")) == (pd.Timestamp("2025-05-14"), 24)


@given(
    values=st.lists(st.floats(-900, 1e7), min_size=3, max_size=40),
    start=st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2060, 1, 1)),
    step=st.sampled_from(["1s", "1min", "15min", "1h", "24h"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,", ",,"]),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p"]),
    quoting=st.sampled_from([0, 1]),
)
def test_what_pandas_writes_comes_back(tmp_path, values, start, step, marks, spelling, quoting):
    series = pd.Series(values, pd.date_range(start.replace(microsecond=0), periods=len(values), freq=step), name="p_w")
    text = series.to_csv(sep=marks[0], decimal=marks[1], date_format=spelling, quoting=quoting)
    found = read(tmp_path, text, stamps="start", decimal=marks[1]).to_series()
    assert list(found.index) == list(series.index)
    np.testing.assert_allclose(found, values, rtol=5e-16)


def test_a_long_file_is_read_alike_in_every_part(tmp_path):
    stamps = pd.date_range("2025-01-01", periods=70_000, freq="min")
    series = pd.Series(np.random.default_rng(1).normal(0, 500, len(stamps)).round(2), stamps, name="p_w")
    profile = read(tmp_path, series.to_csv(quoting=1))
    np.testing.assert_array_equal(profile.values[:, 0], series)
    np.testing.assert_array_equal(profile.knots, 60 * np.arange(70_001))
