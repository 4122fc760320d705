"""Resuming from disk, never with stale results, and never overwriting what cannot be read."""

import datetime
import functools
import json
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oximal
from oximal import DataError, OximalWarning, Profile
from oximal.studies.sweeps.fingerprint import case_keys
from oximal.studies.sweeps.store import Store
from oximal.studies.sweeps.sweep import sweep

pytestmark = pytest.mark.filterwarnings("error::oximal.OximalWarning")
kept = functools.partial(sweep, workers=1, cache="kept")

SAMPLE = Path(__file__).parents[2] / "samples" / "sweep-v1"
SAMPLE_KEY = "0123456789abcdef" * 2
RESULTS = {
    "cost": 0.1 + 0.2,
    "count": 2**70,
    "ok": True,
    "site": "Zürich",
    "nothing": None,
    "limits": [float("-inf"), float("nan")],
    "peak": pd.Timestamp("2025-10-26 02:30+01:00").tz_convert("Europe/Berlin").as_unit("s"),
    "naive": pd.Timestamp("2025-01-01 00:00:00.000000001"),
    "never": pd.NaT,
    "day": datetime.date(2025, 1, 2),
    "outage": pd.Timedelta("90s").as_unit("ms"),
    "pair": (1, "a"),
    "by_bus": {"stamp": 1.5, 2: [3]},
    "soc": np.array([[0.5, np.nan]], dtype="float32"),
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def square(x, seed):
    if Path(f"stop-{x}").exists():
        raise KeyboardInterrupt
    with open("calls", "a") as calls:
        calls.write(f"{x} ")
    if Path(f"fail-{x}").exists():
        raise OSError("unplugged")
    return {"square": x * x, "draw": np.random.default_rng(seed).random()}


def calls():
    return [int(x) for x in Path("calls").read_text().split()]


def contents():
    return {path: path.read_bytes() for path in Path("kept").iterdir()}


def key(function=square, **case):
    return case_keys(function, [case])[0]


def define(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["f"]


def test_an_interrupted_sweep_resumes():
    Path("stop-2").touch()
    with pytest.raises(KeyboardInterrupt):
        kept(square, {"x": range(4)})
    Path("stop-2").unlink()
    table = kept(square, {"x": range(4)})
    assert calls() == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(table, sweep(square, {"x": range(4)}, workers=1), check_exact=True)


def test_only_new_failed_and_reseeded_cases_run_again():
    Path("fail-2").touch()
    assert kept(square, {"x": [1, 2]}).error.tolist() == [None, "OSError: unplugged"]
    Path("fail-2").unlink()
    assert kept(square, {"x": [3, 2, 1]}).square.tolist() == [9, 4, 1]
    kept(square, {"x": [1]}, seed=1)
    assert calls() == [1, 2, 3, 2, 1]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x * GAIN",
        "def f(x, gain=GAIN): return x * gain",
        "gain = GAIN\ndef f(x): return sum(x * gain for _ in [0])",
        "def g(x): return g(-x) if x < 0 else x * GAIN\ndef f(x): return g(x)",
        "f = (lambda gain: lambda x: x * gain)(GAIN)",
        "import functools\nf = functools.partial(lambda x, gain: x * gain, gain=GAIN)",
        "import functools\n@functools.cache\ndef g(): return GAIN\ndef f(x): return x * g()",
        "import numpy\n@numpy.errstate(all='ignore')\ndef f(x): return x * GAIN",
        "import pandas\ndata = pandas.DataFrame({'a': [GAIN]})\ndef f(x): return x * data.a[0]",
        "class C:\n @property\n def gain(self): return GAIN\n def run(self, x): return x * self.gain\nf = C().run",
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass C:\n g: int = GAIN\nf = lambda x: x * C().g",
        "import enum\nclass E(enum.Enum):\n A = GAIN\nf = lambda x: x * E.A.value",
        "import typing\nclass T(typing.NamedTuple):\n g: int = GAIN\nf = lambda x: x * T().g",
    ],
)
def test_an_edit_is_noticed_and_the_same_code_is_recognised(source):
    for gain in "232":
        assert kept(define(source.replace("GAIN", gain)), {"x": [5]}).value[0] == 5 * int(gain)
    kept(define("# moved down\n\n" + source.replace("GAIN", "3")), {"x": [5]})
    assert len(contents()) == 3  # the header and two cases


@pytest.mark.parametrize("module", ["site_model", "tabnanny"])  # the second shadows one of Python's
@pytest.mark.parametrize("source", ["import {0}\nf = lambda: {0}.gain()", "def f():\n from {0} import gain"])
def test_an_edit_in_the_users_other_module_is_noticed(module, source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    keys = set()
    for gain in (2, 30, 2):
        Path(f"{module}.py").write_text(f"def gain(): return {gain}")
        keys.add(key(define(source.format(module))))
        del sys.modules[module]
    assert len(keys) == 2


def test_an_upgrade_is_noticed(monkeypatch):
    before = key()
    monkeypatch.setattr(oximal, "__version__", "999")
    assert key() != before


def test_values_are_told_apart_by_content():
    def values():
        long = pd.Series(np.zeros(5000), pd.date_range("2025-01-01", periods=5000, freq="h", tz="UTC"))
        dented = long.copy()
        dented.iloc[2500] = 1e-9
        shifted, berlin = long.shift(freq="h"), long.tz_convert("Europe/Berlin")
        series = [long, dented, shifted, berlin]
        stamps = [long.index[0], berlin.index[0], long.index[0].tz_localize(None), pd.NaT, pd.Timedelta("1h")]
        plain = [1, 1.0, True, "1", None, [1], (1,), {1}, {1: 1}, Path("1"), np.ones(1), np.ones((1, 1))]
        return [*plain, *stamps, *series, *map(Profile.steps, series), long.to_frame(), dented.to_frame()]

    keys = [key(x=value) for value in values()]
    assert len(set(keys)) == len(keys)
    assert keys == [key(x=value) for value in values()]


def test_an_object_is_the_same_after_use():
    site = define("import functools\nclass f:\n @functools.cached_property\n def size(self): return 3")()
    before = key(x=site)
    assert site.size == 3
    assert key(x=site) == before


def test_what_cannot_be_compared_is_named():
    guard = threading.Lock()
    with pytest.warns(OximalWarning, match="cannot notice changes in 'guard'"):
        kept(lambda x: guard.locked(), {"x": [1]})


def test_results_come_back_as_they_were():
    Store("kept").write("a", RESULTS)
    assert repr(Store("kept").read("a")) == repr(RESULTS)
    fresh = sweep(lambda x: RESULTS, {"x": [1]}, workers=1)
    for _ in range(2):
        pd.testing.assert_frame_equal(kept(lambda x: RESULTS, {"x": [1]}), fresh)


def test_the_saved_sample_of_version_1_is_read():
    shutil.copytree(SAMPLE, "kept")
    assert repr(Store("kept").read(SAMPLE_KEY)) == repr(RESULTS)


def test_a_result_that_cannot_be_kept_stops_the_sweep_at_once():
    with pytest.raises(DataError, match="'load' cannot be kept.*Profile"):
        kept(lambda x: {"load": Profile.constant(square(x, 0)["square"])}, {"x": [1, 2]})
    assert calls() == [1]


@pytest.mark.parametrize(
    "pattern, damage, message",
    [
        ("sweep.json", lambda text: json.dumps(json.loads(text) | {"version": 2}), "version 2.*Upgrade"),
        ("sweep.json", lambda text: "", "damaged"),
        ("sweep.json", lambda text: "[]", "damaged"),
        ("?" * 32 + ".json", lambda text: text[:20], "damaged.*Delete that file"),
        ("?" * 32 + ".json", lambda text: text.replace('"square": 9', '"square": 8'), "checksum"),
    ],
)
def test_a_damaged_or_newer_cache_is_refused_untouched(pattern, damage, message):
    kept(square, {"x": [3]})
    (path,) = Path("kept").glob(pattern)
    path.write_text(damage(path.read_text()))
    before = contents()
    with pytest.raises(DataError, match=message):
        kept(square, {"x": [2, 3]})
    assert contents() == before
    assert calls() == [3]


@pytest.mark.parametrize("cache, message", [(".", "other files"), ("notes", "Give a folder"), (True, "path of")])
def test_a_place_that_is_no_cache_is_refused(cache, message):
    Path("notes").write_text("mine")
    with pytest.raises(DataError, match=message):
        kept(square, {"x": [1]}, cache=cache)
    assert [(p.name, p.read_text()) for p in Path().iterdir()] == [("notes", "mine")]
