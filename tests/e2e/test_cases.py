"""The captures in $CAPCACHE_CASES, each of a kind of fault, give their right results."""

import csv
import gzip

import pytest
from kit.frames import SCTP_PROTOCOL, datagrams
from kit.recording import read_pcap, replay
from kit.tools import tshark

pytestmark = pytest.mark.parametrize("workers", [1, 4])
SETUP, PAGING = "INITIAL CONTEXT SETUP REQUEST", "PAGING"


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def flow(datagram):
    """What a datagram shares with whatever leaves in its place."""
    if datagram.protocol != SCTP_PROTOCOL:
        return None
    chunks = datagram.chunks(verify=False)
    return datagram.payload[4:8], [chunk[4:8] for chunk in chunks if chunk[0] == 0]


def in_place_of(number, before, after):
    """The datagram that left for a frame. On Gb one frame leaves for each that came."""
    if not (key := flow(*datagrams([before[number - 1]]))):
        assert len(before) == len(after)
        return next(datagrams([after[number - 1]]))
    earlier = sum(flow(datagram) == key for datagram in datagrams(before[: number - 1]))
    return [datagram for datagram in datagrams(after) if flow(datagram) == key][earlier]


def test_each_frame_of_the_table(cases, tmp_path, workers):
    rows, faults = table(cases / "frames.tsv"), []
    assert rows
    for row in rows:
        capture, config = (cases / f"{row['name']}.{suffix}" for suffix in ("pcap", "toml"))
        options = ["--config", config] if config.exists() else []
        replay(capture, "--workers", workers, "--write", tmp_path / "out.pcap", *options)
        before, after = read_pcap(capture), read_pcap(tmp_path / "out.pcap")
        for number in map(int, row["frame"].split(",")):
            left = in_place_of(number, before, after)
            if row["result"] == "unchanged":
                right = left.frames == [before[number - 1]]
            else:
                right = (bytes.fromhex(row["octets"]) in left.payload) == (row["result"] == "has")
            if not right:
                faults.append(f"{row['name']}, frame {number}: {row['story']}")
    assert faults == []


class Open5gs:
    """A capture whose capabilities end in `ca`, the phone's number and a version."""

    def __init__(self, cases, name, folder, workers):
        self.path = folder / f"{name}.pcap"
        self.path.write_bytes(gzip.decompress((cases / f"open5gs/{name}.pcap.gz").read_bytes()))
        self.events = replay(self.path, "--workers", workers)

    def of(self, event, message=None, kinds=None):
        return [
            e
            for e in self.events
            if e["event"] == event
            and message in (None, e["message"])
            and (kinds is None or e["kind"] in kinds)
        ]

    def supplies_only_the_last_report_of_each_phone(self):
        last = {}
        for event in self.events:
            if event["event"] in ("learned", "enriched") and event["capability"][-8:-6] == "ca":
                key = event["kind"], phone(event)
                if event["event"] == "enriched" and last[key] != event["capability"]:
                    return False
                last[key] = event["capability"]
        return True


def phone(event):
    return int(event["capability"][-6:-2], 16)


def test_twelve_phones_of_one_model_on_open5gs(cases, tmp_path, workers):
    capture = Open5gs(cases, "n2-one-model", tmp_path, workers)
    rows = table(cases / "open5gs/n2-one-model.tsv")
    owners = {int(row["frame"]): int(row["phone"]) for row in rows}
    filled = capture.of("enriched", SETUP, ["5gs"])
    assert [e["frame"] for e in filled if phone(e) != owners[e["frame"]]] == []
    assert capture.supplies_only_the_last_report_of_each_phone()
    assert len(filled) >= 190


def test_a_ciphered_s1_network_on_open5gs(cases, tmp_path, workers):
    capture = Open5gs(cases, "s1-ciphered", tmp_path, workers)
    # The core supplies nothing there, so the eNB's report on a connection shows whose it is.
    fields = "frame.number", "ip.src", "ip.dst", "s1ap.ENB_UE_S1AP_ID", "s1ap.m_TMSI"
    tmsis, named, owners = {}, {}, {}
    for number, source, target, ran_id, tmsi in tshark(capture.path, "s1ap", *fields):
        connection = frozenset([source, target]), ran_id.split(",")[0]
        if ran_id and tmsi:
            tmsis[connection] = tmsi
        named[int(number)] = tmsi or tmsis.get(connection)
    for event in capture.of("learned", kinds=["eps"]):
        owners[named[event["frame"]]] = phone(event)
    setups, pages = capture.of("enriched", SETUP), capture.of("enriched", PAGING)
    judged = [e for e in setups + pages if named[e["frame"]] and named[e["frame"]] in owners]
    assert len(judged) > 40
    assert [e["frame"] for e in judged if phone(e) != owners[named[e["frame"]]]] == []
    assert capture.supplies_only_the_last_report_of_each_phone()
    assert len(setups) > 52 / 2
    assert len(pages) > 12 / 2


def test_a_capability_that_outgrows_open5gs(cases, tmp_path, workers):
    capture = Open5gs(cases, "capability-outgrows-the-core", tmp_path, workers)
    large = [e for e in capture.events if len(e.get("capability", "")) >= 2 * 7000]
    since = large[0]["frame"]
    misses = [e for e in capture.of("skipped", SETUP) if e["frame"] > since]
    assert len([e for e in misses if e["reason"] != "has_capability"]) <= 1
    assert [e for e in large if e["event"] == "enriched"]
    assert capture.supplies_only_the_last_report_of_each_phone()
