"""Clock changes, stamps at ends, date order, gaps, duplicates and meters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading import read_profile
from oximal.units import kWh

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = "Europe/Berlin"
SPRING, AUTUMN = "2025-03-30", "2025-10-26"


@pytest.fixture
def read(tmp_path):
    def read(header, rows, *args, **options):
        path = tmp_path / "data.csv"
        path.write_text("\n".join([header, *rows]), encoding="utf-8")
        return read_profile(path, *args, **options)

    return read


def day(date, step="15min", tz=BERLIN):
    """The edges of a local day's intervals."""
    return pd.date_range(date, pd.Timestamp(date) + pd.Timedelta(days=1), freq=step, tz=tz)


def timed(*cells):
    """Rows on one day from cells such as "00:15,3"."""
    return [f"2025-05-13 {cell}" for cell in cells]


def check(profile, edges):
    """The rows were numbered from 1 in the order of time."""
    series = profile.to_series()
    assert (list(series.index), profile.end) == (list(edges[:-1]), edges[-1])
    np.testing.assert_array_equal(series, np.arange(1, len(edges)))


CONVENTIONS = {
    "starts": ("time", lambda a, b: f"{a:%F %R}"),
    "ends": ("end", lambda a, b: f"{b:%F %R}"),
    "ends on the clock of the start": ("end", lambda a, b: f"{a.tz_localize(None) + (b - a):%F %R}"),
    "both": ("from,to", lambda a, b: f"{a:%F %R},{b:%F %R}"),
    "both on the clock of the start": ("from,to", lambda a, b: f"{a:%F %R},{a.tz_localize(None) + (b - a):%F %R}"),
    "times of day": ("date,from,to", lambda a, b: f"{a:%F,%R},{b:%R}"),
    "offsets": ("time", lambda a, b: a.isoformat()),
    "abbreviations": ("time", lambda a, b: f"{a:%F %R %Z}"),
}


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(("date", "tz"), [(SPRING, BERLIN), (AUTUMN, BERLIN), ("2025-11-02", "America/New_York")])
def test_clock_changes(read, convention, step, date, tz):
    edges, (header, write) = day(date, step, tz), CONVENTIONS[convention]
    rows = [f"{write(a, b)},{i + 1}" for i, (a, b) in enumerate(zip(edges, edges[1:], strict=False))]
    check(read(f"{header},W", rows, tz=tz), edges)
    check(read(f"{header},W", rows[::-1], tz=tz), edges)


@pytest.mark.parametrize("date", [SPRING, AUTUMN, "2025-05-13"])
@pytest.mark.parametrize(
    ("name", "step"), [("Hour", "1h"), ("Time", "1h"), ("Settlement Period", "30min"), ("Period", "15min")]
)
def test_markets_count_periods_from_midnight(read, date, name, step):
    edges = day(date, step)
    check(read(f"Date,{name},W", [f"{date},{n},{n}" for n in range(1, len(edges))], tz=BERLIN), edges)


def test_hours_ending_that_skip_a_number(read):
    rows = [f"{SPRING},{hour},{i + 1}" for i, hour in enumerate([1, 2, *range(4, 25)])]
    check(read("Date,Hour Ending,W", rows, tz=BERLIN), day(SPRING, "1h"))


def test_a_repeated_hour_sorted_by_stamp(read):
    edges = day(AUTUMN)
    rows = sorted((f"{t:%F %R},{i + 1}" for i, t in enumerate(edges[:-1])), key=lambda row: row[:16])
    check(read("time,W", rows, tz=BERLIN), edges)


def test_the_skipped_hour_may_have_an_empty_row_but_no_value(read):
    rows = [f"{SPRING} 01:00,1", f"{SPRING} 02:00,", f"{SPRING} 03:00,2"]
    check(read("time,W", rows, tz=BERLIN), day(SPRING, "1h")[1:4])
    rows[1] += "9"
    with pytest.raises(DataError, match="line 3.*does not exist in Europe/Berlin.*tz="):
        read("time,W", rows, tz=BERLIN)
    assert read("time,W", rows, tz="+01:00").integral() == 12 * 3600


@pytest.mark.parametrize("date", [SPRING, AUTUMN])
def test_a_clock_change_without_a_zone_asks_for_one(read, date):
    rows = [f"{t:%F %R},{i + 1}" for i, t in enumerate(day(date)[:-1])]
    with pytest.raises(DataError, match=r"data\.csv, line \d+.*tz="):
        read("time,W", rows)
    check(read("time (CET/CEST),W", rows), day(date))


def test_days_and_months_have_their_own_lengths(read):
    days = read("date,kWh", ["2025-10-24,24", "2025-10-25,24", "2025-10-26,25"], tz=BERLIN)
    months = read("date,kWh", ["2025-01,744", "2025-02,672", "2025-03,744"])
    np.testing.assert_allclose([days.to_series(), months.to_series()], 1000)


@pytest.mark.parametrize("midnight", ["2025-05-13 24:00", "2025-05-13 00:00"])
def test_a_day_closed_under_its_own_date_has_end_stamps(read, midnight):
    check(read("time,W", [*timed("22:00,1", "23:00,2"), f"{midnight},3"]), day("2025-05-13", "1h", None)[-4:])


def test_whole_days_of_end_stamps_are_noticed(read):
    edges = day("2025-05-13", tz=None)
    rows = [f"{t},{i + 1}" for i, t in enumerate(edges[1:])]
    with pytest.warns(OximalWarning, match="stamps='end'"):
        check(read("time,W", rows), edges)
    check(read("time,W", rows, stamps="end"), edges)
    assert read("time,W", rows, stamps="start").start == edges[1]


def test_hours_that_may_count_from_zero_or_one(read):
    rows = ["2025-05-13,10,1", "2025-05-13,11,2"]
    with pytest.raises(DataError, match="stamps="):
        read("date,hour,W", rows)
    assert read("date,hour,W", rows, stamps="end").start.hour == 9


def test_date_order(read):
    one_day = ["03/04/2025 10:00,1", "03/04/2025 11:00,2"]
    with pytest.raises(DataError, match="line 2.*dayfirst="):
        read("time,W", one_day)
    with pytest.raises(DataError, match="dayfirst="):  # three days, or three months
        read("time,W", ["01/01/2025,1", "01/02/2025,1", "01/03/2025,1"])
    assert read("time,W", one_day, dayfirst=True).start.month == 4
    assert read("time,W", one_day, dayfirst=False).start.month == 3
    assert read("time (MM/DD/YYYY),W", one_day).start.month == 3
    with pytest.raises(DataError, match="line 3.*month first.*dayfirst="):
        read("time,W", ["12/04/2025,1", "13/04/2025,1"], dayfirst=False)


@given(start=st.dates(pd.Timestamp("2001-01-01").date(), pd.Timestamp("2040-01-01").date()), days=st.integers(1, 4),
       spelling=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%y"]))  # fmt: skip
def test_the_order_is_found_or_asked_for_but_never_mistaken(read, start, days, spelling):
    edges = pd.date_range(start, periods=4 * days + 1, freq="6h")
    rows = [f"{t:{spelling} %R},{i + 1}" for i, t in enumerate(edges[:-1])]
    try:
        check(read("time,W", rows), edges)
    except DataError as error:
        assert days == 1 and "dayfirst=" in str(error)


def test_dates_without_a_year(read):
    rows = ["12,31,23,1", "1,1,0,2", "1,1,1,3"]
    with pytest.raises(DataError, match="line 2.*year="):
        read("Month,Day,Hour,W", rows)
    edges = pd.date_range("2023-12-31 23:00", periods=4, freq="h")
    check(read("Month,Day,Hour,W", rows, year=2023), edges)
    check(read("time,W", [f'"{t:%b %d, %I:%M %p}",{i + 1}' for i, t in enumerate(edges[:-1])], year=2023), edges)


def test_a_typical_year_is_put_in_one_year(read):
    rows = ["2007-04-30 22:00,1", "2007-04-30 23:00,2", "2013-05-01 00:00,3"]
    with pytest.raises(DataError, match="typical year"):
        read("time,W", rows)
    check(read("time,W", rows, year=2025), pd.date_range("2025-04-30 22:00", periods=4, freq="h"))


@pytest.mark.parametrize(("name", "step"), [("time", 1), ("t (s)", 1), ("time_min", 60), ("Time [h]", 3600)])
def test_elapsed_time(read, name, step):
    profile = read(f"{name},W", ["10,1", "10.5,2", "11,3"])
    assert (profile.start, profile.end, profile(10.6 * step)) == (10 * step, 11.5 * step, 2)


@pytest.mark.parametrize(("gaps", "filled"), [("zero", [0, 0]), ("hold", [4, 4]), ("interpolate", [8, 12])])
@pytest.mark.parametrize("hole", [[], ["00:30,", "00:45,n/a"], ["00:30,-9999", "00:45,#N/A"]])
def test_gaps(read, gaps, filled, hole):
    rows = timed("00:00,2", "00:15,1", *hole, "01:00,4", "01:15,3")
    with pytest.raises(DataError, match="line 4.*gaps="):
        read("time,Wh", rows)
    np.testing.assert_allclose(read("time,Wh", rows, gaps=gaps).to_series(), [8, 4, *filled, 16, 12])


def test_stated_ends_show_gaps_and_overlaps(read):
    with pytest.raises(DataError, match="line 3.*gap of 30 min"):
        read("time,end,W", timed("00:00,2025-05-13 00:30,1", "01:00,2025-05-13 01:30,2"))
    with pytest.raises(DataError, match="line 2.*ends after the next row starts"):
        read("time,end,W", timed("00:00,2025-05-13 01:00,1", "00:15,2025-05-13 01:15,2", "00:30,2025-05-13 01:30,2"))


def test_a_change_of_resolution_is_no_gap(read):
    edges = day("2025-09-30", "1h", None)[:-1].append(day("2025-10-01", tz=None))
    check(read("time,W", [f"{t},{i + 1}" for i, t in enumerate(edges[:-1])]), edges)


def test_a_log_written_on_change_holds_its_values(read):
    profile = read("time,W", timed("00:00:03,1", "00:00:10,2", "00:41:55,3", "00:42:30,4", "05:10:01,5"))
    assert (len(profile.values), profile("2025-05-13 05:00")) == (5, 4)


@pytest.mark.parametrize(("rule", "value"), [("first", 2), ("last", 6), ("mean", 4), ("sum", 8)])
def test_duplicates(read, rule, value):
    rows = timed("00:00,1", "01:00,2", "02:00,3", "01:00,6")
    with pytest.raises(DataError, match="line 5.*duplicates="):
        read("time,W", rows)
    assert list(read("time,W", rows, duplicates=rule).to_series()) == [1, value, 3]


def test_long_tables(read):
    rows = timed("00:00,In night,1", "00:00,Out night,5", "01:00,In day,2", "01:00,Out day,5")
    rows += timed("02:00,In day,3", "02:00,Out day,5", "03:00,In night,4", "03:00,Out night,5")
    with pytest.raises(DataError, match="where={'Register': 'In night'}"):
        read("time,Register,W", rows)
    for wanted in "in*", ["In day", "In night"]:
        check(read("time,Register,W", rows, where={"register": wanted}), day("2025-05-13", "1h", None)[:5])
    with pytest.raises(DataError, match="no row where.*Did you mean 'In day'"):
        read("time,Register,W", rows, where={"Register": "Inday1"})


def test_series_that_share_a_file_but_no_stamps(read):
    rows = timed("00:00:01,a,1", "00:20:07,a,2", "00:41:30,a,3", "00:05:11,b,7", "00:33:02,b,8")
    with pytest.raises(DataError, match="several series.*where="):
        read("time,entity_id,W", rows)


def test_several_time_columns(read):
    rows = timed("00:00,2025-05-11 07:12,1", "01:00,2025-05-12 03:40,2", "02:00,2025-05-12 09:01,3")
    with pytest.raises(DataError, match="'a', 'b'.*time="):
        read("a,b,W", rows)
    check(read("a,b,W", rows, time="a"), day("2025-05-13", "1h", None)[:4])


def test_meter_readings(read):
    rows = timed("00:00,900", "00:30,901", "01:00,unavailable", "02:30,905", "03:00,905")
    with pytest.raises(DataError, match="cumulative="):
        read("time,kWh", rows)
    profile = read("time,kWh", rows, cumulative=True)
    np.testing.assert_allclose(profile.to_series(), [2000, 2000, 0])
    assert profile.end.hour == 3
    assert read("time,kWh", rows, cumulative=False, gaps="zero").integral() == pytest.approx(3611 * kWh)


@pytest.mark.parametrize(("readings", "total"), [([900, 901, 0, 2, 3], 4), ([900, 901, 0, 0, 903, 904], 4)])
def test_a_meter_that_resets_or_drops_out(read, readings, total):
    rows = timed(*(f"0{hour}:00,{reading}" for hour, reading in enumerate(readings)))
    with pytest.raises(DataError, match="line 4.*reset.*gaps="):
        read("time,kWh", rows, cumulative=True)
    assert read("time,kWh", rows, cumulative=True, gaps="zero").integral() == pytest.approx(total * kWh)


def test_a_meter_may_run_backwards_or_stray(read):
    net = read("time,kWh", timed("00:00,900", "01:00,898", "02:00,897", "03:00,899"), cumulative=True)
    np.testing.assert_allclose(net.to_series(), [-2000, -1000, 2000])
    with pytest.warns(OximalWarning, match="line 3"):
        stray = read("time,kWh", timed("00:00,900", "01:00,905", "02:00,902", "03:00,906"), cumulative=True)
    assert (stray.min() > 0, stray.integral()) == (True, pytest.approx(6 * kWh))


@given(st.lists(st.tuples(st.integers(1, 20_000), st.integers(0, 5000)), min_size=2, max_size=30))
def test_a_meter_gives_its_last_reading_less_its_first(read, steps):
    seconds, readings = np.cumsum(steps, axis=0).T
    rows = [f"{1_750_000_000 + s},{r}" for s, r in zip(seconds, readings, strict=True)]
    assert read("time,Wh", rows, cumulative=True).integral() == pytest.approx(3600 * (readings[-1] - readings[0]))
