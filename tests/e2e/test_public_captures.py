"""Captures that other people's networks made, against what tshark finds in them."""

import collections
import csv
import hashlib

from kit.recording import replay
from kit.tools import capcache, tshark

CAPABILITY = {"S1AP": 74, "NGAP": 117}


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_exactly_the_expected_capabilities(captures):
    expected = collections.defaultdict(list)
    for row in table(captures / "expected.tsv"):
        expected[row["file"]].append((int(row["frame"]), row["interface"], row["sha256"]))
    assert expected
    for name in (row["file"] for row in table(captures / "sources.tsv")):
        for workers in 1, 4:
            learned = [
                (
                    e["frame"],
                    e["interface"],
                    hashlib.sha256(bytes.fromhex(e["capability"])).hexdigest(),
                )
                for e in replay(captures / name, "--workers", workers)
                if e["event"] == "learned" and e["kind"] in ("eps", "5gs")
            ]
            assert learned == expected[name], name


def test_the_gb_capture(captures):
    name = "zeek-gb_pdp_ctx_messages.pcapng"
    (row,) = [row for row in table(captures / "capabilities.tsv") if row["source"] == f"{name}#4"]
    ((imsi,),) = tshark(captures / name, "frame.number == 4", "e212.imsi")
    learned = [e for e in replay(captures / name) if e["event"] == "learned"]
    essence = [(e["frame"], e["interface"], e["kind"], e["imsi"], e["capability"]) for e in learned]
    assert essence == [(4, "gb", "gprs", imsi, row["hex"])]


def test_the_damaged_capture_names_the_place(captures):
    done = capcache("replay", captures / "open5gstest-1219_damaged_file.pcap")
    assert "after frame 6985: a record claims a length of 755409579 octets" in done.stderr
