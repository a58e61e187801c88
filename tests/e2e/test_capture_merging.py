"""Captures as people have them: in pieces, doubled, with made-up headers, or of the wrong thing."""

import itertools
import resource

import pytest
from kit import N2, RAN, S1, Gb, Path, Phone, Recording
from kit.frames import datagrams, with_checksum
from kit.recording import replay, write_pcap
from kit.tools import capcache
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from test_capture_formats import exported, tag

SCTP = 34
CORE_ADDRESS, POD = bytes([10, 0, 0, 100]), bytes([10, 244, 2, 80])


def outcomes(events):
    """Who was learned and supplied with what, wherever the frames were."""
    found = [e for e in events if e["event"] in ("learned", "enriched", "answered")]
    assert len({event["event"] for event in found}) > 1
    return [(e["event"], e["imsi"], e.get("capability")) for e in found]


def is_uplink(frame):
    return frame[30:34] == CORE_ADDRESS


@pytest.fixture(scope="module")
def three_links(tmp_path_factory):
    wire = Recording(tmp_path_factory.mktemp("three links"))
    gb = Gb(wire)
    gb.attach(phone := Phone())
    gb.ask(phone.tmsi)
    for link in S1(wire), N2(wire, Path(ran="10.0.0.2")):
        link.register(phone := Phone())
        link.service(phone)
    return wire


@pytest.fixture(scope="module", params=[S1, N2], ids=["s1", "n2"])
def two_nodes(request, tmp_path_factory):
    """Two radio nodes use the same ports and UE ids at the same time, for different phones."""
    wire = Recording(tmp_path_factory.mktemp("two nodes"))
    links = [request.param(wire, Path(ran=f"10.0.0.{host}"), start=False) for host in (1, 2)]
    phones = Phone(), Phone()
    for link in links:
        link.sctp.ports[RAN] = link.PORT
        link.setup()
    pairs = list(zip(links, phones, strict=True))
    ues = [link.connect(phone, link.nas.register(phone), ran_id=7) for link, phone in pairs]
    for step in "secure", "accept", "report", "release":
        for ue in ues:
            getattr(ue, step)()
    for ue in [link.request_service(phone, ran_id=8) for link, phone in pairs]:
        ue.context_setup()
    supplied = [bytes.fromhex(event["capability"]) for event in wire.events("enriched")]
    assert supplied == [phone.capability for phone in phones]
    return wire


def test_directions_and_rotated_pieces_merge_in_any_order(three_links, tmp_path):
    packets = three_links.packets
    up = [packet for packet in packets if is_uplink(packet[1])]
    parts = up[:9], up[9:], [packet for packet in packets if not is_uplink(packet[1])]
    files = [write_pcap(tmp_path / f"part{at}", part) for at, part in enumerate(parts)]
    for order in itertools.permutations(files):
        events = replay(*order)
        for event in events:
            packet = parts[files.index(tmp_path / event.pop("file"))][event["frame"] - 1]
            event["frame"] = packets.index(packet) + 1
        assert events == three_links.events()


def test_more_pieces_than_open_files_are_allowed(three_links, tmp_path):
    files = [write_pcap(tmp_path / str(at), [p]) for at, p in enumerate(three_links.packets)]
    few = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (16, 16))}
    assert outcomes(replay(*reversed(files), **few)) == outcomes(three_links.events())


def test_files_that_overlap_count_each_frame_once(three_links, tmp_path):
    late = [(time + 0.0003, frame) for time, frame in three_links.packets[2:]]
    files = three_links.save(), write_pcap(tmp_path / "late", late)
    assert outcomes(replay(*files)) == outcomes(three_links.events())
    done = capcache("replay", "--quiet", *files)
    assert f"{len(late)} frames were captured twice" in done.stderr
    assert "retransmission" not in done.stdout


@pytest.mark.parametrize("start", [0, 8], ids=["with handshake", "without"])
@pytest.mark.parametrize("inside", [CORE_ADDRESS, POD], ids=["bridge", "nat"])
def test_a_capture_on_all_interfaces_counts_each_frame_once(three_links, tmp_path, inside, start):
    packets = []
    for time, frame in three_links.packets[:4] + three_links.packets[max(start, 4) :]:
        translated = frame[:26] + frame[26:34].replace(CORE_ADDRESS, inside) + frame[34:]
        first, second = (frame, translated) if is_uplink(frame) else (translated, frame)
        packets += [(time, first), (time + 0.00002, second)]
    file = write_pcap(tmp_path / "any", packets)
    assert outcomes(replay(file)) == outcomes(three_links.events())
    assert outcomes(replay("-", input=file.read_bytes(), text=False)) == outcomes(replay(file))


def test_a_request_that_the_bss_repeats_is_no_copy(wire):
    Gb(wire).attach(phone := Phone())
    for _ in range(4):
        Gb(wire).ask(phone.tmsi)
        wire.send(RAN, wire.packets[-1][1])
    assert len(wire.events("answered")) == 8


# The tag and the TSN of a flow's nth chunk, which is the capture's kth.
CONVERTERS = {
    "zeros": lambda flow, n, k: (0, 0),
    "tag 0, 16 bits": lambda flow, n, k: (0, (65533 + n) % 65536),
    "one tag, no TSN": lambda flow, n, k: (0xFFFFFFFF, 0),
    "one tag, TSNs by flow": lambda flow, n, k: (1, n),
    "one tag, one count": lambda flow, n, k: (1, 100_000 + k),
    "own tags, 16 bits": lambda flow, n, k: (int.from_bytes(flow[3::4]), (65533 + n) % 65536),
}


@pytest.mark.parametrize("converter", CONVERTERS)
def test_made_up_sctp_headers(two_nodes, tmp_path, converter):
    packets, sent = [], {}
    for k, (time, frame) in enumerate(two_nodes.packets):
        flow, sctp = frame[26:34], frame[SCTP:]
        n = next(sent.setdefault(flow, itertools.count()))
        tag_, tsn = (number.to_bytes(4) for number in CONVERTERS[converter](flow, n, k))
        made = with_checksum(sctp[:4] + tag_ + sctp[8:16] + tsn + sctp[20:])
        packets.append((time, frame[:SCTP] + made))
    assert replay(write_pcap(tmp_path / "trace", packets)) == two_nodes.events()


def test_exported_pdus_keep_their_radio_nodes_apart(two_nodes, tmp_path):
    name = b"s1ap" if two_nodes.events()[0]["interface"] == "s1" else b"ngap"
    addressed, bare = [], {}
    for time, frame in two_nodes.packets:
        pdu = next(datagrams([frame])).chunks()[0][16:]
        addressed.append((time, exported(name, tag(20, frame[26:30]), tag(21, frame[30:34])) + pdu))
        bare.setdefault(min(frame[29], frame[33]), []).append((time, exported(name) + pdu))
    assert replay(write_pcap(tmp_path / "both", addressed, 252)) == two_nodes.events()
    files = [write_pcap(tmp_path / str(node), packets, 252) for node, packets in bare.items()]
    assert outcomes(replay(*files)) == outcomes(two_nodes.events())


def test_gb_on_another_port_is_named_and_can_be_read(wire):
    gb = Gb(wire, port=30001)
    gb.attach(phone := Phone())
    gb.ask(phone.tmsi)
    assert "UDP port 30001 looks like Gb" in (said := capcache("replay", wire.save()).stderr)
    assert "gb.ports" in said
    done = capcache("replay", wire.save(), "--gb-port", 30001)
    assert ("1 answered" in done.stdout, done.stderr) == (True, "")


@pytest.mark.parametrize(
    ("packet", "cause"),
    [
        (None, "no frame"),
        (IP(proto=50) / bytes(64), "IPsec"),
        (IP() / UDP(sport=2152, dport=2152) / b"\x30\xff....", "GTP-U"),
        (IP() / UDP(sport=53, dport=53) / bytes(12), "gb.ports"),
        (
            IP(proto=132) / bytes.fromhex(f"0b590b59{7:08x}{0:08x}00030011{9:08x}{3:016x}00"),
            "ocol 3",
        ),
    ],
)
def test_a_capture_with_nothing_to_read_says_why(tmp_path, packet, cause):
    frames = [(1, bytes(Ether(bytes(12) + b"\x08\0") / packet))] if packet else []
    said = capcache("replay", write_pcap(tmp_path / "other", frames)).stderr
    assert ("nothing to read" in said, cause in said) == (True, True), said


def test_more_subscribers_than_the_capacity_are_named(tmp_path):
    file = tmp_path / "many"
    capcache("load", "--traffic", "gb", "--subscribers", 3000, "--count", 0, "--write", file)
    for command in "replay", "inventory":
        assert "raise capacity (now 100)" in capcache(command, file, "--capacity", 100).stderr
        assert capcache(command, file).stderr == ""


@pytest.mark.parametrize(
    ("names", "learned", "enriched"),
    [
        (["exported-pdus-two-enbs.pcapng"], 2, 2),
        (["tap-core.pcap", "tap-ran.pcap"], 3, 6),
        (["both-sides-of-a-nat.pcap"], 1, 1),
        (["converted-trace.pcap"], 1, 1),
    ],
)
def test_files_from_the_field(cases, names, learned, enriched):
    events = [event["event"] for event in replay(*(cases / "files" / name for name in names))]
    assert (events.count("learned"), events.count("enriched")) == (learned, enriched)
