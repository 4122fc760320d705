import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import oximal as ox
from oximal.collocation.projection import project
from oximal.profiles import nodal
from oximal.profiles.sampling import value_at
from oximal.profiles.spans import overlay

KINDS = st.sampled_from([ox.Profile.steps, ox.Profile.linear, ox.Profile.smooth])


def random_series(random, count=30):
    return pd.Series(random.uniform(0, 5, count).round(), np.r_[0, np.cumsum(random.uniform(0.5, 3, count - 1))])


def test_steps_hold_until_the_next_stamp_and_the_last_for_one_more_interval():
    profile = ox.Profile.steps(pd.Series([1.0, 3.0], pd.date_range("2025-01-01", periods=2, freq="h", tz="Asia/Tokyo")))
    assert list(profile([0, 3599, 3600, 7200])) == [1, 1, 3, 3]
    assert profile("2025-01-01 01:00") == profile(pd.Timestamp("2024-12-31 16:00Z")) == 3
    assert profile.integral() == 4 * 3600
    assert profile.integral("2025-01-01 00:30", "2025-01-01 01:30") == 2 * 3600
    assert list(profile.to_series()) == [1, 3]
    with pytest.raises(ox.DataError, match="no value at 2025-01-01 02:00:01"):
        profile(7201)


def test_on_a_clock_of_seconds_a_number_is_that_clocks_second():
    assert ox.Profile.linear(pd.Series([0.0, 10.0], [100, 110]))(103) == pytest.approx(3)


@given(st.integers(0, 1000))
def test_smooth_is_the_monotone_cubic(seed):
    series = random_series(np.random.default_rng(seed))
    profile, spline = ox.Profile.smooth(series), PchipInterpolator(series.index, series)
    times = np.linspace(0, series.index[-1], 200)
    assert profile(times) == pytest.approx(spline(times), abs=1e-11)
    assert profile.integral() == pytest.approx(spline.integrate(0, series.index[-1]))
    assert value_at(profile, times[77]) == pytest.approx(profile(times[77]))


@given(st.integers(0, 1000), KINDS, KINDS)
def test_arithmetic_is_pointwise(seed, first, second):
    random = np.random.default_rng(seed)
    a, b = first(random_series(random)), second(random_series(random))
    times = random.uniform(0, 14, 50)
    assert (2 - a * b + a**2 / 4 - np.float64(3) * b)(times) == pytest.approx(
        2 - a(times) * b(times) + a(times) ** 2 / 4 - 3 * b(times), abs=1e-10
    )


@given(st.integers(0, 1000), KINDS)
def test_projection_keeps_each_elements_energy_and_the_datas_range(seed, kind):
    random = np.random.default_rng(seed)
    profile = kind(random_series(random))
    nodes = np.r_[0, np.sort(random.uniform(0, 14, 4)), 14]
    values, _ = project(profile, nodes)
    energies = values @ nodal.mean_weights(values.shape[1] - 1) * np.diff(nodes)
    assert energies == pytest.approx(
        [profile.integral(a, b) for a, b in zip(nodes, nodes[1:], strict=False)], abs=1e-10
    )
    assert ox.Profile(nodes, values, profile.clock).min() >= -1e-12


def test_an_overlay_replaces_only_the_span_it_covers():
    top = ox.Profile.steps(pd.Series([7.0], [2]), end=3)
    assert list(overlay(ox.Profile.constant(1), top)([-50, 1.9, 2, 3, 99])) == [1, 1, 7, 1, 1]
    assert list(overlay(ox.Profile.linear(pd.Series([0.0, 8.0], [0, 8])), top)([1, 2.5, 4])) == pytest.approx([1, 7, 4])


@pytest.mark.parametrize(
    ("series", "words"),
    [
        (pd.Series([1, np.nan], pd.date_range("2025-01-01", periods=2, freq="h"), name="pv"), "'pv' is nan at .*01:00"),
        (pd.Series([1, np.inf], [0, 5]), "inf at 5 s"),
        (pd.Series([1, 2], [5, 5]), "repeats a time"),
        (pd.Series(["a", "b"], [0, 1]), "other than numbers"),
        (pd.Series([1, 2], ["monday", "tuesday"]), "Index it by time stamps"),
        (pd.Series([1.0], [0]), "one row"),
        ([1, 2], "Give a pandas Series"),
    ],
)
def test_bad_series_are_refused_with_the_cause(series, words):
    with pytest.raises(ox.DataError, match=words):
        ox.Profile.steps(series)


def test_offsets_that_change_in_a_csv_are_understood():
    stamps = ["2025-10-26 02:00:00+02:00", "2025-10-26 02:00:00+01:00", "2025-10-26 03:00:00+01:00"]
    assert ox.Profile.steps(pd.Series(1.0, stamps)).integral() == 3 * 3600


def test_a_profile_does_not_change_with_its_series_and_survives_pickling():
    series = pd.Series([1.0, 2.0], [0.0, 1.0])
    profile = ox.Profile.steps(series)
    series.iloc[0] = 9
    assert pickle.loads(pickle.dumps(profile))(0) == profile(0) == 1


def test_the_hosts_zone_does_not_matter():
    code = "import oximal as ox; p = ox.Profile.steps(ox.synthetic_home('2025-03-30').load_w)"
    code += "; print(p, p('2025-03-30 02:30'))"
    outputs = {
        subprocess.run(
            [sys.executable, "-c", f"import os, time; os.environ['TZ'] = '{zone}'; time.tzset(); {code}"],
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for zone in ("Europe/Berlin", "Pacific/Auckland")
    }
    assert len(outputs) == 1
