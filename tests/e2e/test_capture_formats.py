"""Each file format and link type gives what the plain capture gives, in tshark's frames."""

import gzip
import struct

import pytest
from kit import N2, S1, Path, Phone, Recording
from kit.frames import datagrams
from kit.recording import replay, write_pcap
from kit.tools import capcache, need, run, tshark
from scapy.layers import inet
from scapy.layers.l2 import Ether

IP, SCTP = 14, 34
MAC = bytes.fromhex("020000000001")


def tag(number, value):
    value += bytes(-len(value) % 4)
    return struct.pack("!HH", number, len(value)) + value


def exported(name, *tags):
    return tag(12, name) + b"".join(tags) + tag(0, b"")


def nflog(packet):
    payload = struct.pack("<HH", 4 + len(packet), 9) + packet + bytes(-len(packet) % 4)
    return b"\x02\0\0\0" + struct.pack("<HH", 8, 1) + b"\x08\0\0\0" + payload


def outer(protocol, payload):
    return bytes(
        Ether(MAC * 2 + b"\x08\0")
        / inet.IP(src="10.9.0.1", dst="10.9.0.2", proto=protocol)
        / payload
    )


# A link type, and how it carries an Ethernet frame's content.
LINKS = {
    "null": (0, lambda f: b"\x02\0\0\0" + f[IP:]),
    "ethernet with FCS": (1 | 0x2400_0000, lambda f: f + bytes(4)),
    "ppp": (9, lambda f: b"\xff\x03\x00\x21" + f[IP:]),
    "ip in ip": (1, lambda f: outer(4, f[IP:])),
    "gre": (1, lambda f: outer(47, b"\x20\0\x08\0key." + f[IP:])),
    "erspan 2": (1, lambda f: outer(47, b"\x10\0\x88\xbe" + bytes(4) + b"\x10" + bytes(7) + f)),
    "erspan 3": (1, lambda f: outer(47, b"\x10\0\x22\xeb" + bytes(4) + b"\x20" + bytes(11) + f)),
    "vxlan": (1, lambda f: outer(17, inet.UDP(sport=50000, dport=4789) / (b"\x08" + bytes(7) + f))),
    "geneve": (
        1,
        lambda f: outer(17, inet.UDP(sport=50000, dport=6081) / (b"\0\0\x65\x58" + bytes(4) + f)),
    ),
    "mpls": (1, lambda f: f[:12] + b"\x88\x47\0\x01\0\x40\0\x02\x01\x40" + f[IP:]),
    "raw": (101, lambda f: f[IP:]),
    "old raw": (12, lambda f: f[IP:]),
    "cisco hdlc": (104, lambda f: b"\x0f\0" + f[12:]),
    "loop": (108, lambda f: b"\0\0\0\x02" + f[IP:]),
    "enc": (109, lambda f: b"\x02" + bytes(11) + f[IP:]),
    "sll": (113, lambda f: b"\0\0\0\x01\0\x06" + MAC + bytes(2) + f[12:]),
    "sll with VLAN": (113, lambda f: b"\0\0\0\x01\0\x06" + MAC + b"\0\0\x81\0\0\x05" + f[12:]),
    "juniper": (178, lambda f: b"MGC\x80\0\x03\x03\x01\x0e" + f),
    "ppi": (192, lambda f: b"\0\0\x08\0\x01\0\0\0" + f),
    "ipnet": (226, lambda f: struct.pack("!BB2xI16x", 1, 2, len(f) - IP) + f[IP:]),
    "ipv4": (228, lambda f: f[IP:]),
    "nflog": (239, lambda f: nflog(f[IP:])),
    "netanalyzer": (240, lambda f: b"\0\x04" + (len(f) + 4).to_bytes(2, "little") + f + bytes(4)),
    "sctp": (248, lambda f: f[SCTP:]),
    "exported ip": (252, lambda f: exported(b"ip") + f[IP:]),
    "pktap": (258, lambda f: struct.pack("<III", 108, 1, 1).ljust(108, b"\0") + f),
    "sll2": (276, lambda f: f[12:14] + b"\0\0\0\0\0\x01\0\x01\0\x06" + MAC + bytes(2) + f[IP:]),
}


def record(folder, system, path=None):
    wire, phone = Recording(folder), Phone()
    link = system(wire, path)
    link.register(phone)
    link.service(phone)
    return wire


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return record(tmp_path_factory.mktemp("plain"), S1)


def essence(events):
    """The events, which must include the capability's being learned and supplied."""
    assert {"learned", "enriched"} <= {event["event"] for event in events}
    return [{key: event[key] for key in event if key != "file"} for event in events]


def learned_frames(events):
    return [event["frame"] for event in events if event["event"] == "learned"]


def tshark_frames(capture):
    return [int(row[0]) for row in tshark(capture, "s1ap.UERadioCapability", "frame.number")]


def test_link_types(plain, tmp_path):
    files = []
    for name, (link, convert) in LINKS.items():
        packets = [(time, convert(frame)) for time, frame in plain.packets]
        files.append(write_pcap(tmp_path / name, packets, link))
        assert essence(replay(files[-1])) == essence(plain.events()), name

    # tshark reads the same samples, which shows that they are what they claim to be.
    need("mergecap")
    run("mergecap", "-a", "-w", tmp_path / "all", *files)
    indications = tshark(tmp_path / "all", "sctp.data_payload_proto_id == 18", "frame.number")
    assert len(indications) == len(LINKS) * (len(plain.packets) - 4)


@pytest.mark.parametrize("link", [101, 229])
def test_raw_ipv6(tmp_path, link):
    wire = record(tmp_path, N2, Path("2001:db8::1", "2001:db8::2"))
    file = write_pcap(tmp_path / "raw", [(time, f[IP:]) for time, f in wire.packets], link)
    assert essence(replay(file)) == essence(wire.events())


@pytest.mark.parametrize("form", ["user link type", "exported", "exported with addresses"])
def test_bare_pdus(system, tmp_path, form):
    wire, name = record(tmp_path, system), system.PROTOCOL.lower().encode()
    packets = []
    for time, frame in wire.packets[4:]:
        header = b""
        if form == "exported":
            header = exported(name)
        elif form == "exported with addresses":
            ports = tag(25, b"\0\0" + frame[34:36]), tag(26, b"\0\0" + frame[36:38])
            header = exported(name, tag(20, frame[26:30]), tag(21, frame[30:34]), *ports)
        packets.append((time, header + next(datagrams([frame])).chunks()[0][16:]))
    link = 252 if form != "user link type" else {S1: 150, N2: 152}[system]
    file, out = write_pcap(tmp_path / "bare", packets, link), tmp_path / "written"

    expected = [event | {"frame": event["frame"] - 4} for event in essence(wire.events())]
    assert essence(replay(file, "--write", out)) == expected
    statuses = tshark(out, name.decode(), "ip.checksum.status", "sctp.checksum.status")
    assert statuses == [["1", "1"]] * len(packets)
    # The second file's PDUs are new messages, not retransmissions.
    assert len(learned_frames(replay(file, file))) == 2


@pytest.mark.parametrize("format_", ["pcapng", "nsecpcap", "modpcap"])
def test_formats_are_told_by_content(plain, tmp_path, format_):
    need("editcap")
    run("editcap", "-F", format_, plain.save(), file := tmp_path / "capture.pcap")
    assert essence(replay(file)) == essence(plain.events())


def test_big_endian_with_captured_length_above_wire_length(plain, tmp_path):
    header = struct.pack(">IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 96, 1)
    records = [struct.pack(">4I", 1, 0, len(f), len(f) - 10) + f for _, f in plain.packets]
    (file := tmp_path / "big").write_bytes(header + b"".join(records))
    assert essence(replay(file)) == essence(plain.events())


def test_gzip_in_two_members_on_standard_input(plain):
    whole = plain.save().read_bytes()
    for data in whole, gzip.compress(whole[:500]) + gzip.compress(whole[500:]):
        assert essence(replay("-", input=data, text=False)) == essence(plain.events())


def test_sections_and_interfaces_keep_tsharks_frame_numbers(plain, tmp_path):
    need("mergecap")
    cooked = [(time, LINKS["sll2"][1](frame)) for time, frame in plain.packets[1::2]]
    unknown = [(time, b"radio") for time, _ in plain.packets[:3]]
    parts = (plain.packets[::2], 1), (cooked, 276), (unknown, 127)
    files = [write_pcap(tmp_path / str(link), packets, link) for packets, link in parts]
    run("mergecap", "-w", tmp_path / "first", files[2])
    run("mergecap", "-w", tmp_path / "second", *files)
    custom_block = struct.pack("<4I", 0xBAD, 16, 32473, 16)
    sections = [(tmp_path / name).read_bytes() for name in ("first", "second")]
    (file := tmp_path / "both").write_bytes(custom_block.join(sections))

    assert learned_frames(essence(replay(file))) == tshark_frames(file)
    assert "6 frames of link type 127" in capcache("replay", file).stderr
