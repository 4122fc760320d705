"""Local worker processes: from tests, from scripts, and when they die or are interrupted."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from local_cluster import wait_until

from oximal import ModelError, Profile
from oximal.circuits.components.loads import Load
from oximal.circuits.components.parallel import Parallel
from oximal.circuits.components.storage import Storage
from oximal.circuits.microgrid import Microgrid
from oximal.profiles.profile import as_profile
from oximal.studies.sweeps.sweep import sweep

SCRIPT = """
import functools, os, time
from pathlib import Path
from oximal.studies.sweeps.sweep import sweep

@functools.cache
def gain():
    return 10

def case(x, seed):
    if x in {"c", "d"} and Path("hold").exists():
        Path(f"held-{x}-{os.getpid()}").touch()
        time.sleep(300)
    Path(f"ran-{x}-{time.time_ns()}").touch()
    return ord(x) * gain()

print(sweep(case, {"x": list("abcde")}, workers=2, cache="kept").value.tolist())
"""


def test_processes_give_the_serial_table():
    def case(load, x, seed):
        return {"draw": np.random.default_rng(seed).random() * load(0) / x}

    parameters = {"load": [Profile.constant(1), Profile.constant(2)], "x": [1, 2, "bad"]}
    table = sweep(case, parameters, workers=2, seed=3)
    pd.testing.assert_frame_equal(table, sweep(case, parameters, workers=1, seed=3), check_exact=True)
    assert table.error.notna().tolist() == [False, False, True] * 2


def test_a_dying_worker_loses_no_other_case(tmp_path):
    def case(x):
        if x == "always" or (x == "once" and not (tmp_path / x).exists()):
            (tmp_path / x).touch()
            os._exit(1)
        if x == "lock":
            return threading.Lock()
        return {"pid": os.getpid(), "threads": os.environ["OMP_NUM_THREADS"] + os.environ["OPENBLAS_NUM_THREADS"]}

    table = sweep(case, {"x": ["a", "always", "once", "lock", "b"]}, workers=2).set_index("x")
    assert "worker died" in table.error["always"]
    assert "cannot be sent back" in table.error["lock"]
    assert table.threads.dropna().to_dict() == {"a": "11", "once": "11", "b": "11"}
    assert os.getpid() not in table.pid.tolist()


def test_a_function_that_cannot_be_sent_is_refused():
    guard = threading.Lock()
    with pytest.raises(ModelError, match="function cannot be sent.*workers=1"):
        sweep(lambda x: guard.locked(), {"x": [1]})


def test_a_module_that_sweeps_on_import_is_told_to_guard_it(tmp_path, monkeypatch):
    (tmp_path / "unguarded.py").write_text(
        "from oximal.studies.sweeps.sweep import sweep\ndef f(x): return x\nsweep(f, {'x': [1]})"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModelError, match="__name__ == '__main__'"):
        __import__("unguarded")


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_a_stopped_script_leaves_no_worker_and_resumes(tmp_path, how):
    psutil = pytest.importorskip("psutil")

    def ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    # The script has no __main__ guard. It restores Ctrl-C, which a job started in the background ignores.
    (tmp_path / "study.py").write_text("import signal; signal.signal(2, signal.default_int_handler)" + SCRIPT)
    (tmp_path / "hold").touch()
    command = [sys.executable, "study.py"]
    script = subprocess.Popen(command, cwd=tmp_path, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: len(list(tmp_path.glob("held-*"))) == 2 or script.poll() is not None)
        if how == "ctrl-c":
            os.killpg(script.pid, signal.SIGINT)
            assert script.wait(120) == -signal.SIGINT
    finally:
        script.kill()
        script.wait()
    wait_until(lambda: all(ended(int(path.name.split("-")[2])) for path in tmp_path.glob("held-*")))

    (tmp_path / "hold").unlink()
    resumed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (resumed.stdout, resumed.stderr) == ("[970, 980, 990, 1000, 1010]\n", "")
    assert sorted(path.name.split("-")[1] for path in tmp_path.glob("ran-*")) == list("abcde")


def test_a_fleet_of_grids_is_sent_and_recognised_again(tmp_path):
    def home(power):
        demand = pd.Series(power, pd.date_range("2025-01-01", periods=2, freq="h", tz="Europe/Berlin"))
        return Microgrid(
            Parallel("home", voltage=380),
            Load("house", bus="home", power=demand),
            Storage("battery", bus="home", capacity=3.6e7, soc=0.5),
        )

    def case(grid, seed):
        return {"energy": as_profile(grid["house"].power).integral(), "pid": os.getpid()}

    first = sweep(case, {"grid": [home(1000.0), home(2000.0)]}, workers=2, cache=tmp_path)
    again = sweep(case, {"grid": [home(2000.0), home(3000.0)]}, workers=1, cache=tmp_path)
    assert first.energy.tolist() == pytest.approx([7.2e6, 14.4e6])
    assert again.energy.tolist() == pytest.approx([14.4e6, 21.6e6])
    assert again.pid.tolist() == [first.pid[1], os.getpid()]
    assert again.seed[0] == first.seed[1]
    assert isinstance(again.grid[0], Microgrid)
