"""Fixtures for the tests of saved files: a small plan and run, and an exact comparison."""

import dataclasses
import datetime
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest

import oximal as ox

HOURS = pd.date_range("2025-10-26", periods=6, freq="h", tz="Europe/Berlin")  # 02:00 comes twice


def make_home(index=HOURS, battery="battery"):
    return ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.Load("house", bus="home", power=pd.Series([500.0, 900, 1500, 700, 2000, 1200], index)),
        ox.Storage(battery, bus="home", capacity=4 * ox.kWh, soc=0.5, power_max=1000, efficiency=0.95),
        ox.GridTie("utility", bus="home", buy=pd.Series([0.1, 0.12, 0.3, 0.2, 0.4, 0.35], index) / ox.kWh),
    )


def assert_identical(a, b, where="result"):
    """Compares by reflection, so that a field added to a class but not to the file format fails here."""
    if isinstance(a, ox.Profile):
        a, b = ({name: getattr(p, name) for name in ox.Profile.__slots__} for p in (a, b))
    elif dataclasses.is_dataclass(a):
        assert type(a) is type(b), where
        a, b = ({f.name: getattr(x, f.name) for f in dataclasses.fields(x)} for x in (a, b))
    if isinstance(a, Mapping):
        assert list(a) == list(b), where
        for key in a:
            assert_identical(a[key], b[key], f"{where}.{key}")
    elif isinstance(a, list | tuple):
        assert (type(a), len(a)) == (type(b), len(b)), where
        for x, y in zip(a, b, strict=True):
            assert_identical(x, y, where)
    elif isinstance(a, np.ndarray):
        assert (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes()), where
    elif isinstance(a, datetime.tzinfo):  # pytz, which pandas 2 uses, has an object for each season
        assert str(a) == str(b), where
    elif isinstance(a, float):
        assert isinstance(b, float) and repr(float(a)) == repr(float(b)), where
    else:
        assert repr(a) == repr(b) if not isinstance(a, frozenset | set) else a == b, where


@pytest.fixture(scope="session")
def home():
    return make_home


@pytest.fixture(scope="session")
def identical():
    return assert_identical


@pytest.fixture(scope="session")
def plan():
    return ox.plan(make_home(), ox.Cost(), constraints=[ox.Final("battery.soc", 0.5)])


@pytest.fixture(scope="session")
def run():
    return ox.simulate(ox.Planner(make_home(), ox.Cost(), horizon="3h", step="1h"), actual={"house.power": 1000})
