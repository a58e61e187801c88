"""Kills at random moments under load. $CAPCACHE_KILLS and $CAPCACHE_SEED make a longer run."""

import collections
import dataclasses
import http.client
import os
import random
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from kit import CORE, S1, Gb, Phone, wait_for
from kit import gb as pdu
from kit.phone import mobile_identity
from kit.state import SETTINGS, get, metric, put, ready, route
from test_floods import gb as gb_frame

KILLS = int(os.environ.get("CAPCACHE_KILLS", "6"))
SEED = int(os.environ.get("CAPCACHE_SEED", "1"))
KINDS = ["eps", "eps-paging", "5gs"]
# Subscribers that only make snapshots and loading last long enough to be hit.
CROWD = 20_000
CROWDS_CAPABILITY = bytes.fromhex("129195800000")


class Model:
    """What each subscriber may have: one value, or two while a write is unconfirmed."""

    def __init__(self, appliance, seed):
        self.appliance, self.random = appliance, random.Random(seed)
        self.allowed = collections.defaultdict(lambda: {None})
        self.confirmed = collections.Counter()

    def begin(self, key, value):
        self.allowed[key].add(value)

    def confirm(self, key, value):
        self.allowed[key] = {value}
        self.confirmed["deletions" if value is None else "writes"] += 1

    def check(self, key, imsi, found):
        if found not in self.allowed[key]:
            metrics = self.appliance.http("GET", "/metrics")[1].decode()
            reasons = re.findall(r".*reason=.* [1-9].*", metrics)
            record = self.appliance.http("GET", f"/v1/subscribers/{imsi}")[1][:1000]
            pytest.fail(f"{key} has {found and found[:8]}\n{record}\n{reasons}")
        self.allowed[key] = {found}


class Api(Model):
    """Writes through the API, some large enough to call for snapshots."""

    def run(self):
        connection = http.client.HTTPConnection("localhost")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.connect(str(self.appliance.folder / "api.sock"))
            while True:
                key = f"00102{self.random.randrange(12):010}", self.random.choice(KINDS)
                size = self.random.choice([0, 200, 65_000])
                value = self.random.randbytes(size) or None
                self.begin(key, value)
                headers = {"Content-Type": "application/octet-stream"}
                connection.request("PUT" if value else "DELETE", route(*key), value, headers)
                response = connection.getresponse()
                assert (response.read(), response.status) == (b"", 204)
                self.confirm(key, value)

    def verify(self):
        for key in list(self.allowed):
            self.check(key, key[0], get(self.appliance, *key))


def teaching(tlli, imsi, capability):
    ies = pdu.tlv(pdu.RA_CAP, capability) + pdu.tlv(pdu.IMSI, mobile_identity(imsi))
    ies += pdu.tlv(pdu.LLC, b"\x43\xc0\x03.....")
    return gb_frame(CORE, b"\0" + tlli.to_bytes(4) + bytes(3) + ies)[1]


class Wire(Model):
    """Attaches and detaches. A change is confirmed once its frames have left the appliance."""

    def __init__(self, appliance, seed):
        super().__init__(appliance, seed)
        self.phones = {(link, n): Phone() for link in (S1, Gb) for n in range(6)}
        # Each phone as it was before its last deletion, under the identity that it had then.
        self.deleted = {}
        self.crowd = [
            teaching(0xC800_0000 | n, f"00103{n:010}", CROWDS_CAPABILITY) for n in range(CROWD)
        ]

    def pour(self, frames):
        for frame in frames:
            self.appliance.ports[CORE].send(frame)
        self.appliance.expect(len(frames))
        self.appliance.forget()

    def run(self):
        s1, gb = S1(self.appliance), Gb(self.appliance)
        while True:
            self.appliance.forget()
            start = self.random.randrange(CROWD)
            self.pour(self.crowd[start : start + 100])
            key, phone = self.random.choice(list(self.phones.items()))
            self.begin(key, None)
            former = dataclasses.replace(phone)
            if phone.tmsi and self.random.random() < 0.5:
                # TS 23.401 5.11.2: an attach deletes the capability, here without a new report.
                gb.detach(phone) if key[0] is Gb else s1.register(phone, report=False)
                self.confirm(key, None)
                self.deleted[key] = former
                continue
            phone.capability = phone.gprs = phone.gprs[:4] + self.random.randbytes(8)
            self.begin(key, phone.capability)
            gb.attach(phone) if key[0] is Gb else s1.register(phone)
            self.settle()
            self.confirm(key, phone.capability)

    def settle(self):
        """With several workers, what is learned may still be on its way to the one that owns it."""
        if len(self.appliance.settings["dpdk"]["cores"]) > 1:
            # A write, even of nothing, returns once the workers have caught up with each other.
            assert put(self.appliance, "001049999999999", "eps", None)

    def verify(self):
        s1, gb = S1(self.appliance), Gb(self.appliance)
        for key, phone in self.phones.items():
            self.appliance.forget()
            if phone.tmsi and key[0] is Gb:
                answer = gb.ask(phone.tmsi).supplied()
                assert not answer or answer[0] == phone.imsi
                self.check(key, phone.imsi, answer and answer[1])
            elif phone.tmsi:
                self.check(key, phone.imsi, s1.service(phone).supplied())
        for (link, _), phone in self.deleted.items():
            self.appliance.forget()
            assert (gb.ask(phone.tmsi) if link is Gb else s1.service(phone)).supplied() is None
        for n in self.random.sample(range(CROWD), 10):
            assert get(self.appliance, f"00103{n:010}", "gprs") == CROWDS_CAPABILITY


def until_killed(load, killed):
    """Runs a load, whose only good end is that the appliance is gone."""
    try:
        load.run()
    except (AssertionError, OSError, http.client.HTTPException):
        if not killed.is_set():
            raise


@pytest.mark.parametrize("workers", [1, 2])
def test_kills_lose_no_acknowledged_write_and_bring_back_no_deletion(new_appliance, workers):
    appliance = new_appliance(
        capacity=4 * CROWD,
        state="state",
        api=SETTINGS["api"],
        journal={"snapshot_after_mb": 1, "max_gap_s": 600},
        dpdk={"cores": [max(os.sched_getaffinity(0))] * workers},
    )
    chance, moments = random.Random(SEED), collections.Counter()
    loads = api, wire = Api(appliance, SEED), Wire(appliance, SEED)
    unfinished = appliance.folder / "state/snapshot.tmp"
    ready(appliance.start())
    for start in range(0, CROWD, 200):
        wire.pour(wire.crowd[start : start + 200])

    for kill in range(KILLS):
        killed, in_snapshot = threading.Event(), kill % 3 == 0
        with ThreadPoolExecutor() as pool:
            running = [pool.submit(until_killed, load, killed) for load in loads]
            try:
                time.sleep(chance.uniform(0.2, 1.5))
                if in_snapshot:
                    wait_for(unfinished.exists, "a snapshot", pause=0.001)
            finally:
                killed.set()
                appliance.process.kill()
                appliance.process.wait()
            for load in running:
                load.result()
        moments["during a snapshot" if unfinished.exists() else "under load"] += 1
        if kill % 3 == 1:
            appliance.start(wait=False)
            time.sleep(chance.uniform(0, 0.5))
            appliance.process.kill()
            appliance.process.wait()
            moments["more, while starting or loading"] += 1
        ready(appliance.start())
        for load in loads:
            load.verify()

    print(dict(moments), "API:", dict(api.confirmed), "wire:", dict(wire.confirmed))
    assert moments["during a snapshot"] and api.confirmed["deletions"] and wire.confirmed
    assert metric(appliance, "state_loaded_changes") >= CROWD
    assert "alarm" not in appliance.log.read_text()
    assert appliance.stop() == 0
