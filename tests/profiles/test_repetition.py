import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oximal as ox


@given(year=st.integers(2019, 2025), month=st.integers(1, 12), target=st.integers(2015, 2032))
def test_a_year_wraps_onto_the_same_dates(year, month, target):
    first = pd.Timestamp(year, month, 1, tz="+01:00")
    times = pd.date_range(first, first + pd.DateOffset(years=1), freq="6h", inclusive="left")

    def code(index):
        return index.month * 10_000 + index.day * 100 + index.hour

    found = ox.repeat(pd.Series(code(times), times), "year", start=f"{target}-11-20", end=f"{target + 1}-03-10")
    asked = pd.date_range(found.start, found.end, freq="6h", inclusive="left")
    lacking = (asked.month == 2) & (asked.day == 29) & (22900 not in code(times))
    np.testing.assert_array_equal(found(asked), code(asked) - 100 * lacking)


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
def test_whole_days_keep_the_wall_clock(day):
    times = pd.date_range("2025-06-02", periods=48, freq="h", tz="Europe/Berlin")
    found = ox.repeat(pd.Series(times.hour, times), "1D", start=day, end=pd.Timestamp(day) + pd.Timedelta(days=3))
    asked = pd.date_range(found.start, found.end, freq="h", inclusive="left")
    np.testing.assert_array_equal(found(asked), asked.hour)


def test_its_own_values_stay_and_its_last_period_repeats():
    ramp = ox.Profile.linear(pd.Series([0.0, 6], [0, 6]))
    assert list(ox.repeat(ramp, 2, start=0, end=10)([1, 5, 7, 8.5])) == pytest.approx([1, 5, 5, 4.5])
    assert ox.repeat(ramp, start=-6, end=12).integral() == pytest.approx(3 * 18)
    for every, cause in ("year", "calendar"), (7, "too little"):
        with pytest.raises(ox.DataError, match=cause):
            ox.repeat(ramp, every, start=0, end=10)
