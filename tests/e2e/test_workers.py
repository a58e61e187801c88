"""The load generator against the running appliance, over memif with one queue for each worker."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from kit.tools import CAPCACHE, capcache, toml

SUBSCRIBERS, REQUESTS, CALLS = 1000, 4000, 300


class Lab:
    def __init__(self, folder, workers):
        self.folder, self.workers = folder, workers
        allowed = sorted(os.sched_getaffinity(0))
        cores = [allowed[worker % len(allowed)] for worker in range(workers)]
        dpdk = {"cores": cores, "idle_sleep_us": 100, **self.ports("server")}
        (folder / "capcache.toml").write_text(toml({"capacity": 100_000, "dpdk": dpdk}))
        command = [CAPCACHE, "run", "--config", folder / "capcache.toml"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def ports(self, role):
        return {
            side: f"net_memif_{side},role={role},socket={self.folder}/{side},socket-abstract=no"
            for side in ("ran", "core")
        }

    def load(self, *options, subscribers=SUBSCRIBERS):
        """The last phase. The generator fails if it loses a frame, or if an octet is wrong."""
        ports = [f"--{side}={port}" for side, port in self.ports("client").items()]
        lab = f"--queues={self.workers}", "--idle-sleep-us=100", "--timeout=60", "--window=64"
        every = f"--subscribers={subscribers}", "--all-checksums", "--json"
        return json.loads(capcache("load", *ports, *lab, *every, *options).stdout.splitlines()[-1])

    def stop(self):
        self.process.terminate()
        last = self.process.communicate(timeout=60)[0].splitlines()[-1]
        assert self.process.returncode == 0
        return json.loads(last)


@pytest.fixture(params=[1, 2, 4])
def lab(request):
    with tempfile.TemporaryDirectory(prefix="capcache-") as folder:
        lab = Lab(Path(folder), request.param)
        yield lab
        lab.process.kill()
        lab.process.wait()


def test_any_number_of_workers_gives_the_same_answers_and_returns_every_mbuf(lab):
    assert lab.load("--count=0")["taught"] == SUBSCRIBERS
    # A request's queue follows from its BSS, and its key's owner from a seeded hash.
    asked = lab.load("--no-teach", f"--count={REQUESTS}")
    assert (asked["answered"], asked["unanswered"]) == (REQUESTS, 0)
    strangers = lab.load("--no-teach", "--first=1M", "--count=1000")
    assert (strangers["answered"], strangers["unanswered"]) == (0, 1000)
    changed = lab.load("--updates=10", f"--count={REQUESTS}")
    assert changed["taught"] == REQUESTS * 0.1
    # A subscriber misses only if its capability changes twice while a ring holds the first.
    assert changed["unanswered"] <= (0 if lab.workers == 1 else REQUESTS * 0.01)
    mixed = lab.load("--traffic=gb-mixed", "--first=2M", "--count=1000")
    # Workers that share a core miss one or two of these in some runs.
    assert mixed["answered"] > 400 and mixed["unanswered"] <= (0 if lab.workers == 1 else 5)
    assert lab.load("--traffic=other", "--count=1000")["completed"] == 1000
    last = lab.stop()
    assert last["mbufs_in_use"] == 0
    assert (last["ring_batches"] > 0) == (lab.workers > 1)


@pytest.mark.parametrize("size", [2048, 20_000])
def test_calls_are_enriched_on_any_number_of_workers(lab, size):
    options = "--traffic=calls", "--associations=20", f"--capability-size={size}"
    calls = lab.load(*options, "--updates=20", f"--count={CALLS}", subscribers=60)
    assert calls["answered"] + calls["unanswered"] == CALLS * 0.8
    # A context setup never waits for another worker, so one that shares a core can be late.
    # Only the subscribers that the association's own worker holds are sure of their capability.
    sure = CALLS * 0.8 / lab.workers
    assert calls["answered"] >= (sure if lab.workers == 1 else sure / 2)
    assert lab.stop()["mbufs_in_use"] == 0


def test_the_busy_hour_runs_on_any_number_of_workers(lab):
    options = "--traffic=busy-hour", "--associations=20", "--count=600"
    batches = ["--batch=2000", "--warm-up"] if lab.workers == 4 else []
    hour = lab.load(*options, *batches, subscribers=100)
    assert (hour["completed"], hour["wrong"], hour["lost"]) == (600, 0, 0)
    assert hour["taught"] == hour["unanswered"]
    assert min(hour[link]["setups"]["filled"] for link in ("s1", "n2")) > 0
    assert lab.stop()["mbufs_in_use"] == 0
