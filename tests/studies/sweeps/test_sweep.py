"""Cases, seeds and the table, run in this process."""

import functools
import io
import itertools
import sys
import threading
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from oximal import ModelError, OximalWarning, Profile
from oximal.studies.sweeps.sweep import sweep

serial = functools.partial(sweep, workers=1)


def draw(x, y=0, seed=None):
    return np.random.default_rng(seed).random()


def test_every_combination_is_a_row_in_order():
    table = serial(lambda a, b: {"text": b * a, "half": np.float32(a / 2)}, {"a": range(1, 3), "b": ["x", "y"]})
    assert list(table) == ["a", "b", "text", "half", "error"]
    assert table.text.tolist() == ["x", "y", "xx", "yy"]
    assert table.half.tolist() == [0.5, 0.5, 1, 1]
    assert table.error.isna().all()


def test_cases_may_be_listed_or_a_table():
    def add(a, b=10):
        return a + b

    assert serial(add, [{"a": 1, "b": 2}, {"a": 3}]).value.tolist() == [3, 13]
    assert serial(add, pd.DataFrame({"a": [1, 2], "b": [0.5, 0.25]})).value.tolist() == [1.5, 2.25]


def test_values_may_be_stamps_objects_or_labelled():
    days = pd.date_range("2025-03-29", periods=2, tz="Europe/Berlin")
    one, two = Profile.constant(1), Profile.constant(2)
    table = serial(
        lambda day, load, shape: load(0) * day.day * shape.sum(),
        {"day": days, "load": {"north": one, "south": two}, "shape": [np.ones(2)]},
    )
    assert table.day.dtype == days.dtype
    assert table.load.tolist() == ["north", "south"] * 2
    assert table["shape"][3].tolist() == [1, 1]
    assert table.value.tolist() == [58, 116, 60, 120]
    assert serial(lambda load: 0, {"load": [one, two]}).load[1] is two


@pytest.mark.parametrize("returned", [{"p": 1, "q": 2}, pd.Series({"p": 1, "q": 2}), namedtuple("R", "p q")(1, 2)])
def test_named_results_become_columns(returned):
    assert serial(lambda x: returned, {"x": [0]}).iloc[0].to_dict() == {"x": 0, "p": 1, "q": 2, "error": None}


def test_a_result_never_displaces_a_parameter_or_the_error():
    table = serial(lambda x: {"x": -x, "error": 0.1}, {"x": [1]})
    assert table.iloc[0].to_dict() == {"x": 1, "x_result": -1, "error_result": 0.1, "error": None}


def test_a_failed_case_is_a_row():
    table = serial(lambda x: sys.exit(3) if x < 0 else 1 / x, {"x": [2, 0, -1, 4]})
    assert table.error.tolist() == [None, "ZeroDivisionError: division by zero", "SystemExit: 3", None]
    np.testing.assert_array_equal(table.value, [0.5, np.nan, np.nan, 0.25])


def test_it_warns_when_nothing_succeeds():
    with pytest.warns(OximalWarning, match="Every case.*ZeroDivisionError"):
        serial(lambda x: x / 0, {"x": [1, 2]})


def test_a_case_cannot_change_the_next_ones_parameters():
    assert serial(lambda x, pile: pile.pop(), {"x": [1, 2], "pile": [[7, 8]]}).value.tolist() == [8, 8]


def test_a_seed_depends_on_the_root_and_its_own_case_alone():
    whole = serial(draw, {"x": [1, 2, 3], "y": ["a", "b"]}, seed=7)
    alone = serial(draw, [{"y": "b", "x": np.float64(2)}], seed=7)
    assert whole.seed.is_unique
    assert (alone.seed[0], alone.value[0]) == (whole.seed[3], whole.value[3])
    assert draw(2, "b", whole.seed[3]) == whole.value[3]
    assert set(serial(draw, {"x": [1, 2, 3], "y": ["a", "b"]}, seed=8).seed).isdisjoint(whole.seed)


def test_seeds_stay_the_same_between_releases():
    table = serial(draw, {"x": [1, 0.5, "a", pd.Timestamp("2025-01-01", tz="Europe/Berlin")]})
    assert table.seed.tolist() == [302460726, 2823239010, 3114852289, 1180742456]


def test_the_users_own_seeds_are_passed_as_they_are():
    assert serial(draw, {"x": [0], "seed": [5]}).value[0] == draw(0, seed=5)
    assert serial(functools.partial(draw, seed=5), {"x": [0]}).value[0] == draw(0, seed=5)


@pytest.mark.parametrize(
    "parameters, settings, message",
    [
        ({}, {}, "empty"),
        ([], {}, "empty"),
        ({"size": []}, {}, "'size' is empty"),
        ({"size": 3}, {}, r"write \[value\]"),
        ({"size": "abc"}, {}, r"write \[value\]"),
        ({"size": {1, 2}}, {}, "type set"),
        ({"size": range(10**12)}, {}, "more than 1,000,000"),
        ({"size": range(2000), "other": range(2000)}, {}, "4,000,000 cases"),
        ([1, 2], {}, "as a dict"),
        (None, {}, "dict of name to values"),
        ({1: [1]}, {}, "Use text"),
        ({"error": [1]}, {}, "Rename"),
        ({"sise": [1]}, {}, "Did you mean 'size'"),
        ([{"size": 1}, {"other": 1}], {}, "missing.*'size'"),
        ({"size": [1]}, {"seed": 1}, "no effect"),
        ({"size": [1]}, {"seed": -1}, "at least 0"),
        ({"size": [1]}, {"workers": 0}, "at least 1"),
        ({"size": [1]}, {"workers": 1.5}, "whole number"),
        ({"size": [1]}, {"client": object()}, "Leave one out"),
        ({"size": [1, threading.Lock()]}, {"workers": 2}, "'size' cannot be sent"),
        ({"size": [1, threading.Lock()]}, {"cache": "kept"}, "'size'.*cannot be identified"),
    ],
)
def test_bad_input_is_refused_before_any_work(parameters, settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ModelError, match=message):
        serial(lambda size, other=0: open("ran", "w").close(), parameters, **settings)
    assert not list(tmp_path.iterdir())


def test_the_function_must_be_one():
    with pytest.raises(ModelError, match="without calling it"):
        serial(3.0, {"x": [1]})


@pytest.mark.parametrize("terminal, wanted", list(itertools.product([True, False], repeat=2)))
def test_progress_shows_on_a_terminal_only(terminal, wanted, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "100")
    serial(lambda x: 1 / x, {"x": [0, 1, 2]}, progress=wanted)
    if terminal and wanted:
        assert "3/3" in screen.getvalue() and "1 failed" in screen.getvalue()
    else:
        assert screen.getvalue() == ""
