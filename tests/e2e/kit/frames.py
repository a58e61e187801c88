"""Ethernet frames and SCTP packets: made and read with scapy."""

import logging
import struct
from dataclasses import dataclass, field

from crc32c import crc32c

logging.getLogger("scapy.runtime").setLevel(logging.ERROR)

from scapy.layers.inet import IP, fragment  # noqa: E402
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6  # noqa: E402
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether  # noqa: E402

from .phone import serial  # noqa: E402

# The side that a frame comes from.
RAN, CORE = "ran", "core"
OTHER = {RAN: CORE, CORE: RAN}
MACS = {RAN: "02:00:00:00:0a:01", CORE: "02:00:00:00:0c:01"}
SCTP_PROTOCOL = 132


@dataclass(frozen=True)
class Path:
    """The addresses, VLANs and IP headers between a RAN node and a core node."""

    ran: str = "10.0.0.1"
    core: str = "10.0.0.100"
    vlans: tuple = ()
    # IPv4 options, or IPv6 extension headers, as scapy layers.
    extras: tuple = ()

    def frames(self, side, transport, fragment_size=None):
        """The frame that carries a scapy UDP or SCTP packet, or its IP fragments."""
        link = Ether(src=MACS[side], dst=MACS[OTHER[side]])
        for depth, vlan in enumerate(self.vlans, 1):
            link /= (Dot1Q if depth == len(self.vlans) else Dot1AD)(vlan=vlan)
        ends = {"src": getattr(self, side), "dst": getattr(self, OTHER[side])}
        if ":" in self.ran:
            packet = IPv6(**ends)
            for header in self.extras:
                packet /= header
            if fragment_size:
                packet /= IPv6ExtHdrFragment(id=serial())
            packet /= transport
            pieces = fragment6(packet, fragment_size + 48) if fragment_size else [packet]
        else:
            packet = IP(**ends, id=serial() & 0xFFFF, options=list(self.extras)) / transport
            if not fragment_size:
                packet.flags = "DF"
            pieces = fragment(packet, fragment_size) if fragment_size else [packet]
        return [bytes(link / piece) for piece in pieces]


def with_checksum(packet):
    """An SCTP packet with the right CRC32c."""
    checksum = crc32c(packet[:8] + bytes(4) + packet[12:])
    return packet[:8] + checksum.to_bytes(4, "little") + packet[12:]


@dataclass
class Datagram:
    """An IP datagram that left, and the frames that carried it."""

    source: str
    protocol: int
    payload: bytes
    frames: list = field(default_factory=list)

    def chunks(self, verify=True):
        """The SCTP chunks, once the checksum is verified."""
        packet = self.payload
        assert not verify or packet == with_checksum(packet)
        at, chunks = 12, []
        while at < len(packet):
            length = int.from_bytes(packet[at + 2 : at + 4])
            assert 4 <= length <= len(packet) - at
            chunks.append(packet[at : at + length])
            at += length + -length % 4
        return chunks


def datagrams(frames):
    """Reassembles frames into IP datagrams. Other frames and incomplete datagrams are left out."""
    pending = {}
    for frame in frames:
        at = 12
        while frame[at : at + 2] in (b"\x81\x00", b"\x88\xa8"):
            at += 4
        parse = {b"\x08\x00": _ipv4, b"\x86\xdd": _ipv6}.get(frame[at : at + 2])
        if not parse:
            continue
        source, protocol, identification, offset, more, payload = parse(frame[at + 2 :])
        if not offset and not more:
            yield Datagram(source, protocol, payload, [frame])
            continue
        pieces = pending.setdefault((source, identification), {})
        pieces[offset] = payload, more, frame
        whole = Datagram(source, protocol, b"")
        while piece := pieces.get(len(whole.payload)):
            whole.payload += piece[0]
            whole.frames.append(piece[2])
            if not piece[1]:
                del pending[source, identification]
                yield whole
                break


def _ipv4(packet):
    length, identification, place, _, protocol = struct.unpack_from("!HHHBB", packet, 2)
    payload = packet[(packet[0] & 15) * 4 : length]
    return packet[12:16], protocol, identification, (place & 0x1FFF) * 8, place & 0x2000, payload


def _ipv6(packet):
    protocol, payload = packet[6], packet[40 : 40 + int.from_bytes(packet[4:6])]
    while protocol in (0, 43, 60):
        protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
    if protocol != 44:
        return packet[8:24], protocol, 0, 0, 0, payload
    protocol, _, place, identification = struct.unpack_from("!BBHI", payload)
    return packet[8:24], protocol, identification, place & ~7, place & 1, payload[8:]
