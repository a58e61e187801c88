"""The state folder through stops, crashes, power losses, damage and bad disks."""

import contextlib
import os
import shutil
import signal
from pathlib import Path

import pytest
from kit import N2, S1, Gb, Phone, octets, wait_for
from kit.state import SETTINGS, alarm, get, metric, put, ready, restart
from kit.tools import capcache, missing, need, run

IMSI, OTHER_IMSI = "001019000000001", "001019000000002"
CORE = max(os.sched_getaffinity(0))


@pytest.fixture
def stopped(new_appliance):
    return new_appliance(**SETTINGS)


@pytest.fixture
def appliance(stopped):
    return ready(stopped.start())


@pytest.fixture
def state(stopped):
    return stopped.folder / "state"


@pytest.fixture
def mount(box):
    """Mounts file systems, until the test and its processes end."""
    mounted = []

    def mount(folder, *arguments):
        folder.mkdir(exist_ok=True)
        if run("mount", *arguments, folder, check=False).returncode:
            missing(f"leave to mount {arguments[:2]}")
        mounted.append(folder)

    yield mount
    box.end_processes()
    for folder in mounted:
        run("umount", folder)


@pytest.fixture
def disk(state, mount):
    """The image of an ext4 under the state folder. What is only in the page cache is not in it."""
    need("mkfs.ext4", "fsfreeze")
    image = state.with_name("disk")
    run("mkfs.ext4", "-q", image, "64M")
    # No timer may write what the appliance forgot to sync.
    mount(state, "-o", "loop,commit=600", image)
    return image


class Subscribers:
    """A phone on each link."""

    def __init__(self, appliance):
        self.appliance, self.phones = appliance, {S1: Phone(), N2: Phone(), Gb: Phone()}
        self.teach()

    def teach(self):
        for link in S1, N2:
            link(self.appliance).register(self.phones[link])
        Gb(self.appliance).attach(self.phones[Gb])

    def supplied(self):
        """On how many links. It is never a wrong capability."""
        self.appliance.forget()
        phone = self.phones[Gb]
        outcomes = [(Gb(self.appliance).ask(phone.tmsi).supplied(), (phone.imsi, phone.gprs))]
        for link in S1, N2:
            phone = self.phones[link]
            outcomes.append((link(self.appliance).service(phone).supplied(), phone.capability))
        assert all(got in (None, right) for got, right in outcomes)
        return sum(got == right for got, right in outcomes)

    def assert_readable(self):
        assert get(self.appliance, self.phones[Gb].imsi, "gprs") == self.phones[Gb].gprs
        for link in S1, N2:
            phone = self.phones[link]
            assert get(self.appliance, phone.imsi, link.KIND) == phone.capability

    def assert_unconfirmed(self):
        self.assert_readable()
        assert self.supplied() == 0


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def rings(folder):
    stat = folder.stat()
    return list(Path("/dev/shm").glob(f"capcache-journal-{stat.st_dev:x}-{stat.st_ino:x}-*"))


def take_snapshot(appliance):
    """Needs journal.snapshot_after_mb = 1."""
    before = metric(appliance, "state_snapshots_total")
    for _ in range(17):
        assert put(appliance, OTHER_IMSI, "eps", octets(65_536))
    assert put(appliance, OTHER_IMSI, "eps", None)
    wait_for(lambda: metric(appliance, "state_snapshots_total") > before, "a snapshot")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "crash"])
def test_the_cache_comes_back_warm_on_any_number_of_workers(stopped, state, how):
    stopped.configure(journal={"snapshot_after_mb": 1})
    appliance = ready(stopped.start())
    subscribers = Subscribers(appliance)
    for workers in 3, 2, 1:
        appliance.configure(dpdk={"cores": [CORE] * workers})
        restart(appliance, how)
        assert subscribers.supplied() == 3
        take_snapshot(appliance)
    assert len(rings(state)) == 1
    assert appliance.stop() == 0
    assert rings(state) == []
    assert {file.stat().st_mode & 0o777 for file in state.iterdir()} == {0o600}
    assert state.stat().st_mode & 0o777 == 0o700


def test_a_second_process_is_refused(appliance):
    subscribers = Subscribers(appliance)
    with appliance.box.entered():
        second = capcache("run", "--config", appliance.config, check=False)
    assert second.returncode == 2
    assert "state: another capcache process has locked it" in second.stderr
    restart(appliance)
    assert subscribers.supplied() == 3


def test_after_a_long_gap_records_wait_for_the_core_through_later_restarts(appliance):
    subscribers = Subscribers(appliance)
    appliance.configure(journal={"max_gap_s": 0})
    restart(appliance, signal.SIGTERM)
    subscribers.assert_unconfirmed()
    assert "journal.max_gap_s" in appliance.log.read_text()
    appliance.configure(journal={"max_gap_s": 600})
    restart(appliance)
    subscribers.assert_unconfirmed()
    subscribers.teach()
    restart(appliance)
    assert subscribers.supplied() == 3


def test_a_power_loss_keeps_what_was_acknowledged_or_synced(disk, appliance, mount):
    def cut_power():
        """The disk as it is now, in a machine whose memory is gone."""
        copy = appliance.folder / f"after-{appliance.process.pid}"
        appliance.process.send_signal(signal.SIGSTOP)
        shutil.copy(disk, copy.with_suffix(".img"))
        mount(copy, "-o", "loop,commit=600", copy.with_suffix(".img"))
        appliance.configure(state=copy.name)
        restart(appliance)
        return copy.with_suffix(".img")

    subscribers = Subscribers(appliance)
    # Nothing calls for a sync here but the passing of time.
    wait_for(lambda: subscribers.phones[Gb].gprs in disk.read_bytes(), "the disk", pause=0.2)
    assert put(appliance, OTHER_IMSI, "eps", b"deleted")
    assert put(appliance, IMSI, "eps", b"acknowledged")
    disk = cut_power()
    assert get(appliance, IMSI, "eps") == b"acknowledged"
    subscribers.assert_unconfirmed()
    assert put(appliance, OTHER_IMSI, "eps", None)
    cut_power()
    assert get(appliance, OTHER_IMSI, "eps") is None
    subscribers.teach()
    assert subscribers.supplied() == 3


def test_a_torn_tail_is_dropped_and_reported_once(appliance, state):
    subscribers = Subscribers(appliance)
    assert put(appliance, IMSI, "5gs", b"acknowledged")
    appliance.stop(signal.SIGKILL)
    (journal,) = state.glob("journal-*")
    journal.write_bytes(journal.read_bytes() + octets(50))
    ready(appliance.start())
    assert metric(appliance, "state_torn_tails_total") == 1
    restart(appliance)
    assert appliance.log.read_text().count(f"torn tail of {journal}") == 1
    assert get(appliance, IMSI, "5gs") == b"acknowledged"
    assert subscribers.supplied() == 3


@pytest.mark.parametrize(
    ("pattern", "at", "words"),
    [
        ("snapshot-*", 200, "checksum"),
        ("journal-*", -1, "checksum"),
        ("status", 50, "checksum"),
        ("status", 8, "format version 3"),
    ],
)
def test_damage_is_named_and_left_untouched_while_frames_flow(stopped, state, pattern, at, words):
    stopped.configure(journal={"snapshot_after_mb": 1, "max_gap_s": 600})
    appliance = ready(stopped.start())
    old = Subscribers(appliance)
    take_snapshot(appliance)
    assert put(appliance, IMSI, "eps", b"acknowledged")
    assert appliance.stop() == 0
    (file,) = state.glob(pattern)
    whole = file.read_bytes()
    damaged = bytearray(whole)
    damaged[at] ^= 1
    file.write_bytes(damaged)
    before = contents(state)

    ready(appliance.start())
    assert alarm(appliance, "state_damaged")
    (line,) = [line for line in appliance.log.read_text().splitlines() if str(file) in line]
    assert words in line
    assert old.supplied() == 0
    assert Subscribers(appliance).supplied() == 3
    assert not put(appliance, OTHER_IMSI, "eps", b"refused")
    assert appliance.stop() == 0
    after = contents(state)
    if pattern != "status":
        del before["status"], after["status"]
    assert after == before

    file.write_bytes(whole)
    ready(appliance.start())
    old.assert_readable()
    assert get(appliance, IMSI, "eps") == b"acknowledged"
    assert not alarm(appliance, "state_damaged")


def fill(folder):
    with contextlib.suppress(OSError), open(folder / "filler", "wb", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


@pytest.mark.parametrize("since", ["before the start", "later"])
def test_a_full_disk_raises_an_alarm_and_stops_nothing(stopped, state, mount, since):
    mount(state, "-t", "tmpfs", "-o", "size=1m,mode=700", "tmpfs")
    if since == "later":
        ready(stopped.start())
    fill(state)
    appliance = stopped if since == "later" else ready(stopped.start())
    subscribers = Subscribers(appliance)
    assert not put(appliance, OTHER_IMSI, "eps", octets(10_000))
    assert alarm(appliance, "state_disk")
    assert "No space left" in appliance.log.read_text()
    assert subscribers.supplied() == 3

    (state / "filler").unlink()
    wait_for(lambda: not alarm(appliance, "state_disk"), "the alarm to end")
    assert put(appliance, IMSI, "eps", b"acknowledged")
    restart(appliance)
    assert get(appliance, IMSI, "eps") == b"acknowledged"
    assert subscribers.supplied() == 3


def test_a_deletion_on_a_full_disk_does_not_come_back(stopped, state, mount):
    mount(state, "-t", "tmpfs", "-o", "size=1m,mode=700", "tmpfs")
    appliance = ready(stopped.start())
    phone = Subscribers(appliance).phones[Gb]
    restart(appliance, signal.SIGTERM)
    fill(state)
    Gb(appliance).detach(phone)
    for how in signal.SIGTERM, signal.SIGKILL, signal.SIGKILL:
        restart(appliance, how)
        assert Gb(appliance).ask(phone.tmsi).supplied() is None


@pytest.mark.parametrize("then", ["crash", "snapshot"])
def test_workers_go_on_while_the_disk_stalls_and_an_overrun_is_known(disk, stopped, state, then):
    stopped.configure(journal={"ring_mb": 2})
    appliance = ready(stopped.start())
    subscribers, link = Subscribers(appliance), S1(appliance)
    assert put(appliance, IMSI, "eps", b"acknowledged")
    run("fsfreeze", "--freeze", state)
    try:
        phone = Phone()
        ue = link.register(phone, release=False)
        for _ in range(40):
            phone.capability = octets(60_000)
            ue.report()
            appliance.forget()
        assert subscribers.supplied() == 3
        if then == "crash":
            appliance.process.kill()
        else:
            wait_for(lambda: alarm(appliance, "state_disk"), "the alarm", pause=0.2)
    finally:
        run("fsfreeze", "--unfreeze", state)
    if then == "snapshot":
        wait_for(lambda: metric(appliance, "state_snapshots_total"), "a snapshot")
        assert metric(appliance, "state_lost_changes_total") > 0
        assert "alarm state_overrun" in appliance.log.read_text()
        assert not alarm(appliance, "state_overrun")
    restart(appliance)
    subscribers.assert_readable()
    assert subscribers.supplied() == (3 if then == "snapshot" else 0)
