"""How quickly the service answers while it replans, and its memory over a simulated month.

It runs the demo's home in a process of its own. For the month, the clock jumps from one correction to the next.
"""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from types import SimpleNamespace

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import psutil

TOKEN = "a-token-for-the-benchmark"


def megabytes(pid: int) -> float:
    """The resident memory of the service and its solver, with the libraries that they share counted twice."""
    process = psutil.Process(pid)
    return sum(each.memory_info().rss for each in [process, *process.children()]) / 1e6


def latency(folder: str, seconds: float = 30) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "oximal", "serve", "--demo", "--port", str(port), "--state", folder]
    served = subprocess.Popen(command, env=os.environ | {"OXIMAL_TOKEN": TOKEN}, stderr=subprocess.DEVNULL)

    def ask(method: str, path: str) -> float:
        began, connection = time.perf_counter(), http.client.HTTPConnection("127.0.0.1", port)
        connection.request(method, path, headers={"Authorization": f"Bearer {TOKEN}"})
        reply = connection.getresponse()
        if not reply.read() or reply.status != 200:
            raise ConnectionError(reply.status)
        return time.perf_counter() - began

    def repeated(method: str, path: str, pause: float, taken: list[float]) -> None:
        while time.monotonic() < end:
            taken.append(ask(method, path))
            time.sleep(pause)

    try:
        for _ in range(600):
            try:
                ask("POST", "/api/v1/replan")
                break
            except ConnectionError:
                time.sleep(0.1)
        end, replans, reads = time.monotonic() + seconds, list[float](), list[float]()
        others = [("POST", "/api/v1/replan", 0.0, replans), ("GET", "/", 1.0, [])]
        threads = [threading.Thread(target=repeated, args=each) for each in others]
        for thread in threads:
            thread.start()
        repeated("GET", "/api/v1/setpoints", 0.005, reads)
        for thread in threads:
            thread.join()
        median, tail, worst = 1000 * np.percentile(reads, [50, 99, 100])
        print(f"{len(reads)} set-points during {len(replans)} replans")
        print(f"Median {median:.1f} ms, 99% within {tail:.1f} ms, worst {worst:.0f} ms")
        print(f"Memory: {megabytes(served.pid):.0f} MB")
    finally:
        served.terminate()
        served.wait()


def month(folder: str, days: int = 30, every: float = 150) -> None:
    from oximal.live import running
    from oximal.live.web import page

    clock = SimpleNamespace(time=time.time(), speed=1.0)
    clock.now = lambda: clock.time
    with running.opened(None, Path(folder), clock) as service:
        for day in range(1, days + 1):
            for k in range(round(86400 / every)):
                service.links[0].poll()
                service.replan()
                service.correct()
                if not k % 24:
                    service.refresh()
                    service.keep_house()
                clock.time += every
            page.overview(service)
            if day in (1, 3) or not day % 10:
                stored = sum(path.stat().st_size for path in Path(folder).glob("*.sqlite*")) / 1e6
                print(f"Day {day}: {megabytes(os.getpid()):.0f} MB in memory, {stored:.1f} MB on disk", flush=True)
        print(dict(service.counts), f"saved {service.store.saving()[1]:.2f}")


if __name__ == "__main__":
    for measure in (latency, month):
        with tempfile.TemporaryDirectory() as temporary:
            measure(temporary)
