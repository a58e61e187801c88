"""What a live port takes off a frame, and the alarms that it raises."""

import struct

from kit import CORE, RAN, Gb, Phone, octets, wait_for
from kit.frames import OTHER, Path, datagrams
from kit.gb import RA_CAP, RA_CAPABILITY, TLLI, tlv
from kit.phone import new_tmsi
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import GRE, Ether

OUTER = Ether(src="02:00:00:00:0b:01", dst="02:00:00:00:0b:02")
LABELS = struct.pack("!HII", 0x8847, 16 << 12 | 64, 17 << 12 | 0x140)
BROKER = IP(src="192.0.2.1", dst="192.0.2.2")


def labelled(frame):
    return frame[:12] + LABELS + frame[14:]


def wrapped(headers, start=0):
    return lambda frame: bytes(OUTER / headers / frame[start:])


TUNNELS = {
    "erspan-1": wrapped(BROKER / GRE(proto=0x88BE)),
    "erspan-2": wrapped(BROKER / GRE(proto=0x88BE, seqnum_present=1) / (b"\x10" + bytes(7))),
    "erspan-3": wrapped(BROKER / GRE(proto=0x22EB, seqnum_present=1) / (b"\x20" + bytes(11))),
    "gre": wrapped(BROKER / GRE(proto=0x0800, key_present=1), start=14),
    "gretap": wrapped(BROKER / GRE(proto=0x6558)),
    "vxlan": wrapped(IPv6(src="fd00::a", dst="fd00::b") / UDP(dport=4789) / (b"\x08" + bytes(7))),
    "geneve": wrapped(BROKER / UDP(dport=6081) / (b"\x01\x00\x65\x58" + bytes(8))),
    "mpls": labelled,
    "mpls-in-vxlan": lambda frame: TUNNELS["vxlan"](labelled(frame)),
}


class Mirror:
    """A wire that delivers both directions in a tunnel, to one port."""

    def __init__(self, tap, wrap):
        self.tap, self.wrap = tap, wrap

    def send(self, side, frame):
        return self.tap.send(RAN, self.wrap(frame))


def test_a_tap_reads_inside_tunnels(new_api, system):
    api = new_api(mode="tap")
    wait_for(lambda: api.call("GET", "/readyz").status == 200, "the tap")
    for name, wrap in TUNNELS.items():
        mirror, phone = Mirror(api.appliance, wrap), Phone(tmsi=new_tmsi())
        Gb(mirror).downlink(phone.tmsi, b"\x08\x21", imsi=phone.imsi, capability=phone.gprs)
        system(mirror).register(phone)
        for kind, value in ("gprs", phone.gprs), (system.KIND, phone.capability):
            path = f"/v1/subscribers/imsi-{phone.imsi}/capabilities/{kind}"
            wait_for(lambda: api.call("GET", path).body == value, f"{kind} in {name}")  # noqa: B023


def test_a_tap_joins_ip_fragments_inside_a_tunnel(new_api):
    api = new_api(mode="tap")
    wait_for(lambda: api.call("GET", "/readyz").status == 200, "the tap")
    for path in Path(), Path("fd00::1", "fd00::100"):
        gb, phone = Gb(Mirror(api.appliance, TUNNELS["vxlan"]), path), Phone(tmsi=new_tmsi())
        ies = tlv(TLLI, phone.tmsi.to_bytes(4)) + tlv(RA_CAP, phone.gprs)
        gb.send(CORE, bytes([RA_CAPABILITY]) + ies, fragment_size=16)
        resource = f"/v1/subscribers/tlli-{phone.tmsi:08x}/capabilities/gprs"
        wait_for(lambda: api.call("GET", resource).body == phone.gprs, path.ran)  # noqa: B023


class LabelSwitchedPath:
    """A wire on which every IPv4 packet has two labels, also those that the appliance makes."""

    def __init__(self, appliance):
        self.appliance = appliance

    def send(self, side, frame):
        return self.appliance.send(side, labelled(frame))

    def out(self):
        frames, end = self.appliance.out(), 12 + len(LABELS)
        assert all(frame[12:end] == LABELS and len(frame) <= 1514 for frame in frames)
        return [frame[:12] + b"\x08\x00" + frame[end:] for frame in frames]

    def find(self, search):
        return wait_for(lambda: search(datagrams(self.out())), "a message to leave")


def test_inline_it_reads_and_enriches_under_mpls_labels(appliance, system):
    wire = LabelSwitchedPath(appliance)
    link = system(wire)
    for size in 200, 4000:
        phone = Phone(capability=octets(size))
        link.register(phone)
        assert link.service(phone).supplied() == phone.capability

    # An LSP runs one way, so no answer may go back under the request's labels.
    gb, phone = Gb(wire), Phone()
    gb.attach(phone)
    assert gb.ask(phone.tmsi).supplied() is None
    assert Gb(appliance).ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)


def test_a_loop_and_a_lost_link_raise_alarms(api):
    appliance = api.appliance

    def alarms():
        return api.get("/healthz")["alarms"]

    assert alarms() == {}
    # The two sides are joined, and a few broadcasts go round for a while.
    broadcast = bytes.fromhex("ffffffffffff 020000000001 88b6") + bytes(46)

    def circle():
        for side in list(OTHER) * 20:
            appliance.ports[side].send(broadcast)
        return "loop" in alarms()

    wait_for(circle, "the alarm")
    appliance.hosts[CORE].ip("link set eth0 down")
    wait_for(lambda: alarms().get("link_down") == "the core port has no link", "the alarm")
    appliance.hosts[CORE].ip("link set eth0 up")
    wait_for(lambda: "link_down" not in alarms(), "the end of the alarm")
