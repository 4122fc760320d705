"""Files whose intervals are placed in time by something other than their own stamps, and the newer formats."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oximal import DataError, MWh, OximalWarning, kWh, read_profile

pytestmark = pytest.mark.filterwarnings("error")
BERLIN = "Europe/Berlin"


@pytest.fixture
def read(tmp_path):
    def read(text, *args, encoding="utf-8", **options):
        (tmp_path / "data").write_text(text if isinstance(text, str) else "\n".join(text), encoding=encoding)
        return read_profile(tmp_path / "data", *args, **options)

    return read


def lines(header, *columns):
    return [header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]


@given(seed=st.integers(0, 999), start=st.integers(0, 95), count=st.integers(30, 200), ends=st.booleans())
def test_a_meter_beside_the_usage_shows_which_end_the_stamps_are(tmp_path_factory, seed, start, count, ends):
    usage = np.random.default_rng(seed).uniform(0, 0.6, count).round(3)
    edges = pd.date_range("2026-03-02", periods=start + count + 1, freq="15min")[start:]
    readings = (8000 + np.r_[0, usage.cumsum()]).round(3)
    cells = (edges, readings, ["", *usage]) if ends else (edges[:-1], readings[:-1], usage)
    path = tmp_path_factory.mktemp("meter") / "data.csv"
    path.write_text("\n".join(lines("time,meter,used (kWh)", *cells)))
    profile = read_profile(path, "used", gaps="zero")
    np.testing.assert_allclose(profile(edges[:-1]), usage * 4000)


def test_a_running_total_is_no_clue_and_a_conflict_is_told(read):
    usage, times = (
        np.random.default_rng(0).uniform(0, 2, 24).round(3),
        pd.date_range("2026-03-02", periods=24, freq="h"),
    )
    assert read(lines("time,total,kWh", times, usage.cumsum().round(3), usage), "kWh").start == times[0]
    with pytest.warns(OximalWarning, match="starts whole days, but.*stamps='end'"):
        read(lines("time,meter,kWh", times, (900 + usage.cumsum()).round(3), usage), "kWh")


def test_energy_that_is_the_integral_of_samples_ends_at_its_stamp(read):
    hours = np.array([6.5, *range(7, 19), 18.25])
    times = [(pd.Timestamp("2026-04-26T00:00+02:00") + pd.Timedelta(hours=h)).isoformat() for h in hours]
    watts = np.round(2000 * np.sin(np.pi * (hours - 6.5) / 11.75))
    energy = np.r_[0, np.round((watts[1:] + watts[:-1]) / 2 * np.diff(hours))]
    series = {"watts": watts, "watt_hours_period": energy}
    text = json.dumps({"result": {name: dict(zip(times, values, strict=True)) for name, values in series.items()}})
    for options in ({"column": "watt_hours_period"}, {"sheet": "result.watt_hours_period"}, {"column": "watts"}):
        profile = read(text, **options)
        assert profile("2026-04-26T08:30+02:00") == pytest.approx((watts[2] + watts[3]) / 2, abs=0.5)
        assert (profile.start, profile.end) == (pd.Timestamp(times[0]), pd.Timestamp(times[-1]))
    whole = read(text, "watt_hours_period", gaps="zero")
    assert (whole.start.hour, whole.end - whole.start) == (0, pd.Timedelta(days=1))


@pytest.mark.parametrize("note", [[], ["# Units: time in UTC, local_time in Europe/Berlin, pv in kW"]])
@pytest.mark.parametrize("tz", [BERLIN, "UTC", None])
def test_a_utc_column_of_whole_days_beside_a_local_one(read, note, tz):
    utc = pd.date_range("2019-01-01", periods=48, freq="h")
    text = note + lines("time,local_time,pv", utc, utc + pd.Timedelta(hours=1), range(48))
    profile = read(text, "pv", tz=tz, unit=None if note else "kW")
    assert profile.start == pd.Timestamp("2019-01-01T00:00Z" if tz else "2019-01-01 01:00")
    assert profile.max() == 47_000


def test_the_two_end_stamps_of_a_spring_change_both_count(read):
    stamps = pd.date_range("2023-03-26 01:30", "2023-03-26 03:30", freq="15min")
    rows = lines("time,kWh", stamps, [1, 1, 2, "", "", "", 3, 1, 1])
    with pytest.warns(OximalWarning, match="one instant"):
        profile = read(rows, tz=BERLIN, stamps="end")
    assert list(profile.to_series() / 4000) == [1, 1, 5, 1, 1]
    hourly = lines("time,kWh", pd.date_range("2023-03-26", periods=6, freq="h"), [1] * 6)
    with pytest.raises(DataError, match=r"tz='\+01:00'.*'sum'"):
        read(hourly, tz=BERLIN, stamps="end")
    assert read(hourly, tz=BERLIN, stamps="end", duplicates="sum").integral() == pytest.approx(6 * kWh)


@pytest.mark.parametrize(
    ("tz", "day", "offset"), [(BERLIN, "2023-10-28", "+01:00"), ("America/Denver", "2023-11-04", "-07:00")]
)
def test_a_file_on_standard_time_is_told_its_offset(read, tz, day, offset):
    rows = lines("time,W", pd.date_range(day, periods=72, freq="h"), range(72))
    with pytest.raises(DataError) as refused:
        read(rows, tz=tz)
    assert f"tz='{offset}'" in str(refused.value)
    with pytest.warns(OximalWarning, match="standard time"):
        read(rows, tz=tz, gaps="zero")


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_leap_day_is_dropped_or_repeated(read, stamps):
    def moved(first, days, year):
        edges = pd.date_range(first, periods=24 * days + 1, freq="h")
        rows = lines("time,W", edges[:-1] if stamps == "start" else edges[1:], edges[:-1].day)
        return read(rows, stamps=stamps, year=year, tz=BERLIN).to_series("24h")

    assert moved("2024-02-28", 3, 2025).rename(lambda t: f"{t:%F}").to_dict() == {"2025-02-28": 28, "2025-03-01": 1}
    assert list(moved("2023-02-28", 2, 2024)) == [28, 28, 1]


def test_a_month_with_a_clock_change_moves_to_another_year(read):
    times = pd.date_range("2023-03-01", "2023-04-01", freq="h", tz=BERLIN, inclusive="left")
    profile = read(lines("time,W", times.tz_localize(None), times.hour), tz=BERLIN, year=2025)
    assert list(profile.to_series()) == list(times.hour) and profile("2025-03-10 18:00") == profile("2025-03-31 18:00")


def test_an_unlabelled_total_is_no_data(tmp_path, read):
    book, times = openpyxl.Workbook(), pd.date_range("2024-01-15", periods=4, freq="h")
    for row in [("time", "kWh"), *((str(t), 2) for t in times), (None, None), (None, 8)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert (
        read_profile(tmp_path / "data.xlsx").integral()
        == read(lines("time,kWh", [*times, ""], [2] * 4 + [8])).integral()
    )
    with pytest.raises(DataError, match="is not a time"):
        read(lines("time,kWh", [*times, ""], [2] * 5))


def test_nem12(read):
    def day(date, value, quality="A"):
        return f"300,{date},{','.join([str(value)] * 48)},{quality},,,20231101000001,"

    rows = ["100,NEM12,202311010000,A,B", "200,123,E1B1,E1,E1,,9,KWH,30,", day(20231019, 0.5), day(20231020, 0, "V")]
    rows += ["400,1,47,A,,", "400,48,48,N,,", "200,123,E1B1,B1,B1,,9,WH,30,", day(20231019, 100), "900"]
    assert read(rows, "B1", tz="Australia/Sydney").start == pd.Timestamp("2023-10-19T00:00+10:00")
    assert (read(rows, "B1").max(), read(rows, "E1", gaps="zero").integral()) == (200, 24 * kWh)
    for column, cause in ("E1", "line 4.*missing value"), ("E2", "no column 'E2'.*'E1'"), (None, "'E1', 'B1'"):
        with pytest.raises(DataError, match=cause):
            read(rows, column)


@pytest.mark.parametrize(
    ("issued", "date", "count"), [("04/10", "05/10", 24), ("24/10", "25/10", 25), ("04/10", "05/10", 96)]
)
def test_a_row_for_each_series(read, issued, date, count):
    slots = range(1, count + 1) if count < 96 else [f"H{h}Q{q}" for h in range(1, 25) for q in range(1, 5)]
    rows = [f"Mercado;Emisión :{issued}/2020 - 13:23;;{date}/2020;Precio;;", "", f";{';'.join(map(str, slots))};"]
    rows += [f"Precio {name} (EUR/MWh);{''.join(f'  {k},5;' for k in range(count))}" for name in ("español", "luso")]
    profile = read([*rows, ";;;;"], "Precio español", tz="Europe/Madrid", encoding="cp1252")
    assert profile.start == pd.Timestamp(f"2020-10-{date[:2]}", tz="Europe/Madrid")
    assert profile.end == pd.Timestamp(f"2020-10-{int(date[:2]) + 1}", tz="Europe/Madrid")
    np.testing.assert_allclose(profile.to_series() * MWh, np.arange(count) + 0.5)


RECORDS = '[{"time": "2025-05-13 00:00", "value": 2}, {"time": "2025-05-13 01:00", "value": 2}]'


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f'{{"energy": {{"timeUnit": "HOUR", "unit": "kWh", "values": {RECORDS}}}}}', "utf-8"),
        (f'{{"units": {{"value": "kW"}}, "data": {RECORDS}}}', "utf-8"),
        (f'// exported today\n{{"unit": "kW",\n  /* two\n rows */\n"data": {RECORDS}}}', "utf-8"),
        (f'```json\n{{"unit": "kW", "data": {RECORDS}}}\n```\n', "utf-8"),
        (f'{{"name": "予定表", "unit": "kW", "data": {RECORDS}}}', "cp932"),
        ("ts,unit,value\n1747094400,kW,2\n1747098000,kW,2\n", "utf-8"),
        ("time,value,other,unit\n2025-05-13 00:00,2,1,kW\n2025-05-13 01:00,2,5,kW\n", "utf-8"),
    ],
)
def test_units_beside_the_table_and_json_with_trimmings(read, text, encoding):
    assert read(text, "value", encoding=encoding).integral() == 4 * kWh


def test_a_price_beside_the_unit_that_it_is_for(read):
    assert read("time,price,unit\n2025-05-13 00:00,80,MWh\n2025-05-13 01:00,90,MWh").max() == pytest.approx(90 / MWh)


def test_open_meteo_keeps_one_offset_and_ends_its_radiation(read):
    times = [f"{t:%FT%R}" for t in pd.date_range("2026-03-29", periods=6, freq="h")]
    hourly = {"time": times, "shortwave_radiation": list(range(6))}
    site = {"utc_offset_seconds": 3600, "timezone": BERLIN, "hourly_units": {"shortwave_radiation": "W/m²"}}
    profile = read(json.dumps(site | {"hourly": hourly}))
    assert (profile.start, profile.unit, str(profile.start.tz)) == (pd.Timestamp("2026-03-28T22:00Z"), "W/m2", BERLIN)


def test_entsoe_fills_omitted_points_and_takes_the_first_auction(read):
    def series(auction, points):
        cells = "".join(f"<Point><position>{k}</position><price.amount>{v}</price.amount></Point>" for k, v in points)
        place = "classificationSequence_AttributeInstanceComponent.position"
        return (
            f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><{place}>{auction}</{place}>"
            "<curveType>A03</curveType><Period><timeInterval><start>2026-02-01T23:00Z</start>"
            f"<end>2026-02-02T00:00Z</end></timeInterval><resolution>PT15M</resolution>{cells}</Period></TimeSeries>"
        )

    body = series(2, [(1, 9)]) + series(1, [(1, 80.125), (3, -4)])
    text = f'<Publication_MarketDocument xmlns="urn:x">{body}</Publication_MarketDocument>'
    np.testing.assert_allclose(read(text).to_series() * MWh, [80.125, 80.125, -4, -4])
    assert read(text, sheet="sequence 2").max() == pytest.approx(9 / MWh)
    for bad, cause in (
        (text[:-40], "damaged"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + text, "DOCTYPE"),
        (
            "<Acknowledgement_MarketDocument><text>No matching data</text></Acknowledgement_MarketDocument>",
            "No matching",
        ),
    ):
        with pytest.raises(DataError, match=cause):
            read(bad)


def test_green_button_follows_its_links(read):
    def entry(content, **links):
        tags = "".join(f'<link rel="{rel.rstrip("2")}" href="{href}"/>' for rel, href in links.items())
        return f"<entry>{tags}<content>{content}</content></entry>"

    def kind(flow, power):
        return f"<e:ReadingType><e:flowDirection>{flow}</e:flowDirection><e:uom>72</e:uom>" + (
            f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType>"
        )

    block = "".join(
        f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>{1747094400 + 900 * k}</e:start>"
        "</e:timePeriod><e:value>250</e:value></e:IntervalReading>"
        for k in range(4)
    )
    entries = [entry(kind(1, 0), self="type/1"), entry(kind(19, -1), self="type/2")]
    entries += [entry("", related=f"meter/{k}/blocks", related2=f"type/{k}") for k in (1, 2)]
    entries += [entry(block, up=f"meter/{k}/blocks") for k in (1, 2)]
    text = f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{"".join(entries)}</feed>'
    assert (read(text, "import").max(), read(text, "export").max()) == (1000, 100)
    assert read(text, "import").start == pd.Timestamp("2025-05-13T00:00Z")


def test_several_files_are_one_series(tmp_path):
    times = pd.date_range("2025-05-13", periods=9, freq="h")
    for name, rows in (("b", slice(0, 4)), ("a", slice(3, 6)), ("c", slice(6, 9))):
        (tmp_path / f"m-{name}.csv").write_text("\n".join(lines("time,kWh", times[rows], range(100, 109)[rows])))
    whole = read_profile(tmp_path / "m-*.csv", cumulative=True)
    assert (list(whole.to_series()), whole.sources) == ([1000] * 8, ("m-a.csv", "m-b.csv", "m-c.csv"))
    (tmp_path / "other.csv").write_text("\n".join(lines("time,kWh", times[:2], [1, 2])))
    (tmp_path / "volts.csv").write_text("\n".join(lines("time,U (V)", times[:2], [1, 2])))
    for names, cause in (
        (["m-b.csv", "m-c.csv"], r"m-c\.csv, line 2.*gap"),
        (["m-b.csv", "other.csv"], "duplicate"),
        (["m-b.csv", "volts.csv"], "another kind of unit"),
        (["none-*.csv"], "No file matches"),
    ):
        with pytest.raises(DataError, match=cause):
            read_profile([tmp_path / name for name in names], cumulative=False)


def test_advice_helps_or_is_absent(read):
    with pytest.raises(DataError, match="both seasons, as 'Europe/Berlin'"):
        read(RECORDS, tz="CEST")
    with pytest.raises(DataError, match="Did you mean 'America/New_York'"):
        read(RECORDS, tz="new york")
    with pytest.raises(DataError, match="200,000 columns"):
        read([",".join(["a"] * 200_000), ",".join(["1"] * 200_000)])
