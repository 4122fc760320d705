"""Sweeps on a real Dask scheduler with two worker processes."""

import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from local_cluster import local_cluster, start_cluster, wait_until  # noqa: F401

from oximal import ModelError, OximalError, Profile
from oximal.studies.sweeps.sweep import sweep


def test_the_cluster_gives_the_serial_table_and_survives_losing_a_worker(local_cluster, tmp_path):  # noqa: F811
    hold = tmp_path / "hold"

    def case(load, x, seed):
        if x >= 4 and hold.exists():
            (tmp_path / f"held-{os.getpid()}").touch()
            while hold.exists():
                time.sleep(0.01)
        return {"energy": load.integral() * np.random.default_rng(seed).random(), "inverse": 1 / x}

    # Large enough to be sent once and shared, so that it too must survive the loss.
    parameters = {"load": [Profile.steps(pd.Series(np.arange(5000.0)))], "x": range(16)}
    serial = sweep(case, parameters, workers=1)
    assert serial.error.notna().tolist() == [True] + [False] * 15
    pd.testing.assert_frame_equal(sweep(case, parameters, client=local_cluster.address), serial, check_exact=True)

    hold.touch()
    with ThreadPoolExecutor(1) as background:
        table = background.submit(sweep, case, parameters, client=local_cluster.client)
        try:
            victim = wait_until(lambda: [w for w in local_cluster.workers if (tmp_path / f"held-{w.pid}").exists()])[0]
            victim.kill()  # in the middle of a case
            victim.wait()
        finally:
            hold.unlink()
        pd.testing.assert_frame_equal(table.result(120), serial, check_exact=True)
    assert len(local_cluster.client.nthreads()) == 1  # and the caller's client is still open


def test_a_fatal_case_is_a_row_and_a_lost_scheduler_an_error(tmp_path):
    def wait(x):
        (tmp_path / "started").touch()
        time.sleep(300)

    with ThreadPoolExecutor(1) as background, start_cluster(tmp_path, allowed_failures=0) as cluster:
        assert sweep(lambda x: x, {"x": [1]}, client=cluster.client, cache=tmp_path / "kept").value[0] == 1
        with pytest.warns(match="Every case"):
            assert "worker died" in sweep(lambda x: os._exit(1), {"x": [1]}, client=cluster.client).error[0]

        cluster.client._timeout = 1  # how long it tries to reconnect
        table = background.submit(sweep, wait, {"x": [1, 2]}, client=cluster.client)
        wait_until((tmp_path / "started").exists)
        cluster.scheduler.kill()
        with pytest.raises(OximalError, match="cluster went away"):
            table.result(120)
    with pytest.raises(ModelError, match="client is closed"):
        sweep(wait, {"x": [1]}, client=cluster.client)


def test_an_address_without_a_scheduler_is_an_error():
    dask = pytest.importorskip("dask")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ModelError, match="Cannot reach a Dask scheduler"):
            sweep(lambda x: x, {"x": [1]}, client=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize("client", ["", 8786, True])
def test_a_client_must_be_one_or_an_address(client):
    pytest.importorskip("distributed")
    with pytest.raises(ModelError, match="Give a dask.distributed.Client"):
        sweep(lambda x: x, {"x": [1]}, client=client)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModelError, match=r"oximal\[cluster\]"):
        sweep(lambda x: x, {"x": [1]}, client=object())
