"""`capcache replay` as a command: its summary, its files and its errors."""

import json
import subprocess

import pytest
from kit import N2, S1, Gb, Phone, Recording, octets
from kit.recording import read_pcap, replay, write_pcap
from kit.tools import CAPCACHE, capcache, tshark

PHONES = {"gb": Phone(), "s1": Phone(capability=octets(321)), "n2": Phone(capability=octets(654))}


@pytest.fixture(scope="module")
def wire(tmp_path_factory):
    """A phone on each link is supplied once. The one on N2 then deregisters."""
    wire = Recording(tmp_path_factory.mktemp("three links"))
    gb = Gb(wire)
    gb.attach(PHONES["gb"])
    gb.ask(PHONES["gb"].tmsi)
    for link in S1(wire), N2(wire):
        link.register(phone := PHONES[link.INTERFACE])
        link.service(phone)
    ue = link.connect(phone, link.nas.deregister(phone), named=True)
    ue.downlink(link.nas.protect(phone, link.nas.deregister_accept()))
    return wire


def test_the_summary_has_a_line_for_each_subscriber(wire):
    lines = capcache("replay", wire.save()).stdout.splitlines()
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in lines[1:4]}
    gb, s1, n2 = PHONES.values()
    assert rows[f"imsi-{gb.imsi}"].startswith(f"gb tlli-{gb.tmsi:x} 3 1 0 gprs 6 B")
    assert rows[f"imsi-{s1.imsi}"] == f"s1 s-tmsi-01{s1.tmsi:x} 1 1 0 eps 321 B"
    assert rows[f"imsi-{n2.imsi}"] == f"n2 5g-s-tmsi-0040{n2.tmsi:x} 1 1 1 5gs 654 B (not held)"
    assert lines[5].startswith(f"{len(wire.packets)} frames")


def test_every_event_has_the_promised_fields(wire):
    outcomes = {"learned", "deleted", "answered", "enriched", "skipped"}
    assert {event["event"] for event in wire.events()} == outcomes
    for event in wire.events():
        assert event.keys() >= {"frame", "interface", "event", "message", "imsi"}
        assert event["message"]
        assert ("reason" in event) == (event["event"] in ("deleted", "skipped"))


def test_quiet_prints_the_summarys_totals_and_nothing_else(wire, tmp_path):
    calls = tmp_path / "calls"
    capcache("load", "--traffic", "calls", "--subscribers", 200, "--count", 400, "--write", calls)
    for file in wire.save(), calls:
        totals = capcache("replay", file).stdout.split("\n\n")[1]
        assert " 0 enriched" not in totals
        for more in [], ["--workers", 2], ["--write", tmp_path / "out"]:
            assert capcache("replay", "--quiet", file, *more).stdout == totals


def test_a_trace_explains_every_frame(wire):
    frames = {event["frame"] for event in replay(wire.save(), "--trace")}
    assert frames == set(range(1, len(wire.packets) + 1))


def test_several_files_are_one_run_and_each_keeps_its_numbers(wire, tmp_path):
    # The second file's clock is behind the first's.
    second = [(time - 10**6, frame) for time, frame in wire.packets[20:]]
    files = write_pcap(tmp_path / "a", wire.packets[:20]), write_pcap(tmp_path / "b", second)
    events = replay(*files, "--concatenate")
    for event in events:
        event["frame"] += 20 * files.index(tmp_path / event.pop("file"))
    assert events == wire.events()


def test_write_keeps_times_and_can_go_to_standard_output(wire):
    assert len(wire.out()) == len(wire.packets)
    times = tshark(wire.output, "frame", "frame.time_epoch")
    assert [float(time) for (time,) in times] == pytest.approx(
        [time for time, _ in wire.packets], rel=0, abs=2e-6
    )
    piped = capcache("replay", wire.save(), "--write", "-", text=False)
    assert piped.stdout == wire.output.read_bytes()


def test_write_never_overwrites_an_input(wire, tmp_path):
    (link := tmp_path / "link").symlink_to(wire.save())
    done = capcache("replay", wire.save(), "--write", link, check=False)
    assert (done.returncode, "is also an input" in done.stderr) == (2, True)
    assert len(read_pcap(link)) == len(wire.packets)


def test_a_missing_input_leaves_the_output_alone(wire, tmp_path):
    (out := tmp_path / "out").write_text("precious")
    done = capcache("replay", wire.save(), tmp_path / "absent", "--write", out, check=False)
    assert (done.returncode, "absent: No such file" in done.stderr) == (2, True)
    assert out.read_text() == "precious"


def test_a_full_disk_is_an_error(wire):
    done = capcache("replay", wire.save(), "--write", "/dev/full", check=False)
    assert (done.returncode, "No space left" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "it is empty"), (b"\x28\xb5\x2f\xfd....", "zstd"), (b"frame 1: ...", "editcap")],
)
def test_a_file_that_is_no_capture(tmp_path, content, cause):
    (file := tmp_path / "x.pcap").write_bytes(content)
    done = capcache("replay", file, check=False)
    assert done.returncode == 2
    assert f"{file}: not a pcap or pcapng capture" in done.stderr
    assert cause in done.stderr


def test_a_damaged_file_gives_what_was_readable_and_the_next_file_is_read(wire, tmp_path):
    damaged = write_pcap(tmp_path / "damaged", wire.packets[:20])
    place = damaged.stat().st_size
    damaged.write_bytes(damaged.read_bytes() + b"\xff" * 40)
    rest = write_pcap(tmp_path / "rest", wire.packets[20:])
    for strict in False, True:
        done = capcache("replay", "--json", *["--strict"] * strict, damaged, rest, check=False)
        assert done.returncode == strict
        assert f"{damaged}: damaged at octet {place}, after frame 20" in done.stderr
        assert len(done.stdout.splitlines()) == len(wire.events())


def test_a_short_snap_length_is_named(wire, tmp_path):
    whole = write_pcap(tmp_path / "cut", [(0, wire.packets[0][1][:60])]).read_bytes()
    (tmp_path / "cut").write_bytes(whole[:36] + (200).to_bytes(4, "little") + whole[40:])
    assert "snap length" in capcache("replay", tmp_path / "cut").stderr


def test_a_live_pipe_shows_events_at_once_and_a_closed_one_ends_quietly(wire):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(["timeout", "60", CAPCACHE, "replay", "--json", "-"], **pipes) as process:
        capture = wire.save().read_bytes()
        process.stdin.write(capture)
        process.stdin.flush()
        assert json.loads(process.stdout.readline()) == wire.events()[0]
        process.stdout.close()
        assert process.communicate(capture[24:])[1] == b""
    assert process.returncode == 0
