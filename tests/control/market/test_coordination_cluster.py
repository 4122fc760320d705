"""Bidders on a real Dask cluster."""

import os
import signal

import numpy as np
import pytest
from local_cluster import local_cluster, wait_until  # noqa: F401

import oximal as ox
from tests.control.market.test_coordination import boat, imbalance

SETTINGS = {"step": 30, "horizon": 120}


class Meddler:
    """A controller that does something to the cluster at given times."""

    def __init__(self, inner, events):
        self.grid, self.reset, self._inner, self._events = inner.grid, inner.reset, inner, events

    def control(self, observation):
        self._events.get(observation.elapsed, lambda: None)()
        return self._inner.control(observation)


def test_a_cluster_gives_the_same_run_and_survives_a_stalled_and_a_lost_bidder(local_cluster):  # noqa: F811
    here = ox.simulate(ox.PriceCoordinator(boat(), **SETTINGS), every=10)
    coordinator = ox.PriceCoordinator(boat(), **SETTINGS, client=local_cluster.address, timeout=60)
    there = ox.simulate(coordinator, every=10)
    for column in ("iterations", "price", "mismatch"):
        assert there.replans[column].to_numpy() == pytest.approx(here.replans[column].to_numpy(), rel=1e-6)
    assert there.cost == pytest.approx(here.cost, rel=1e-9)
    hosted = local_cluster.client.run(lambda dask_worker: len(dask_worker.state.actors))
    assert sorted(hosted.values()) == [1, 2]
    coordinator.close()
    wait_until(lambda: not any(local_cluster.client.run(lambda dask_worker: len(dask_worker.state.actors)).values()))
    with pytest.raises(ox.ModelError, match="closed"):
        ox.simulate(coordinator)

    # The second unit, "old", is alone on the second worker.
    pids = local_cluster.client.run(os.getpid)
    worker = next(w for w in local_cluster.workers if w.pid == pids[sorted(pids)[1]])
    coordinator = ox.PriceCoordinator(boat(), **SETTINGS, client=local_cluster.client, timeout=3)

    def resume():
        worker.send_signal(signal.SIGCONT)
        wait_until(lambda: all(call.done() for call in coordinator._exchange._late.values()))

    events = {40: lambda: worker.send_signal(signal.SIGSTOP), 80: resume, 120: lambda: (worker.kill(), worker.wait())}
    run = ox.simulate(Meddler(coordinator, events), every=10)
    coordinator.close()
    log = run.replans
    assert list(log.silent) == ["old" if 40 <= t < 80 or t >= 120 else "" for t in log.time]
    assert (log.status == "ok").all() and imbalance(run) == 0
    assert np.ptp(run["old.power"](np.arange(120, 240))) < 1 < np.ptp(run["new.power"](np.arange(120, 240)))
