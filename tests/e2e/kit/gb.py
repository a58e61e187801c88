"""Gb: a BSS and an SGSN. pycrate encodes GMM; it has no NS, BSSGP or LLC, which are made here."""

import itertools
from dataclasses import dataclass

from pycrate_mobile import TS24008_GMM as gmm
from scapy.layers.inet import UDP

from .frames import CORE, OTHER, RAN, Path
from .nas import encode
from .phone import PLMN, mobile_identity, new_tmsi, octets, serial

DL_UNITDATA, UL_UNITDATA, RA_CAPABILITY, UPDATE, UPDATE_ACK, STATUS = 0, 1, 2, 8, 9, 0x41
BVCI, CAUSE, CELL, IMSI, LLC, RA_CAP, LIFETIME = 0x04, 0x07, 0x08, 0x0D, 0x0E, 0x13, 0x16
UPDATE_CAUSE, TAG, TLLI = 0x1A, 0x1E, 0x1F
OK, TLLI_UNKNOWN, NO_CAPABILITY = 0, 1, 2
RAI = PLMN + b"\x00\x01\x01"
NETWORK_CAPABILITY = b"\xe5\xe0"
_tags = itertools.cycle(range(256))


def tlv(iei, value):
    """TS 48.016 10.1. An absent value gives nothing."""
    if value is None:
        return b""
    length = bytes([0x80 | len(value)]) if len(value) < 128 else len(value).to_bytes(2)
    return bytes([iei]) + length + value


def parse_tlvs(data):
    ies = {}
    while data:
        start, length = (2, data[1] & 0x7F) if data[1] & 0x80 else (3, int.from_bytes(data[1:3]))
        assert len(data) >= start + length
        ies[data[0]], data = data[start : start + length], data[start + length :]
    return ies


def llc(side, message, sequence=0, ciphered=False):
    """A protected UI frame on the GMM SAPI (TS 44.064)."""
    control = 0xC000 | sequence % 512 << 2 | ciphered << 1 | 1
    frame = bytes([0x41 if side == CORE else 0x01]) + control.to_bytes(2) + message
    crc = 0xFFFFFF
    for octet in frame:
        crc ^= octet
        for _ in range(8):
            crc = crc >> 1 ^ 0xAD85DD * (crc & 1)
    # Ciphering covers the check sequence. The message is left legible, to show that it is unread.
    return frame + (octets(3) if ciphered else (crc ^ 0xFFFFFF).to_bytes(3, "little"))


def unitdata(bvci, pdu):
    return bytes(2) + bvci.to_bytes(2) + pdu


def update(tlli, tag):
    return bytes([UPDATE]) + tlv(TLLI, tlli.to_bytes(4)) + tlv(TAG, bytes([tag]))


def update_ack(tlli, tag, cause=OK, imsi=None, capability=None):
    ies = tlv(IMSI, imsi and mobile_identity(imsi)) + tlv(UPDATE_CAUSE, bytes([cause]))
    return bytes([UPDATE_ACK]) + update(tlli, tag)[1:] + ies + tlv(RA_CAP, capability)


def random_tlli():
    return 0x7800_0000 | serial()


def foreign_tlli(ptmsi):
    return ptmsi & 0xBFFF_FFFF


def p_tmsi(value):
    return b"\xf4" + value.to_bytes(4)


def attach_request(phone, *, by_ptmsi=False, **ies):
    identity = p_tmsi(phone.tmsi) if by_ptmsi else mobile_identity(phone.imsi)
    own = {"MSNetCap": NETWORK_CAPABILITY, "CKSN": 7, "AttachType": 1, "DRXParam": b"\x0a\x00"}
    return encode(
        gmm.GMMAttachRequest, **own | {"OldRAI": RAI} | ies, ID=identity, MSRACap=phone.gprs
    )


def attach_accept(phone):
    return encode(gmm.GMMAttachAccept, AttachResult=1, RAI=RAI, AllocPTMSI=p_tmsi(phone.tmsi))


def detach_request(kind=1):
    """TS 24.008 10.5.5.5, in either direction. pycrate's builder drops the type."""
    return bytes([0x08, 0x05, kind])


def area_update_request(phone, **ies):
    return encode(gmm.GMMRoutingAreaUpdateRequest, MSRACap=phone.gprs, **{"OldRAI": RAI} | ies)


def area_update_accept(phone):
    return encode(gmm.GMMRoutingAreaUpdateAccept, RAI=RAI, AllocPTMSI=p_tmsi(phone.tmsi))


@dataclass
class Asked:
    """An RA-CAPABILITY-UPDATE that was sent."""

    link: "Gb"
    tlli: int
    tag: int
    frame: int

    def outcome(self):
        """The first datagram that left with this TLLI and Tag: the request itself, or its ACK."""
        ies = update(self.tlli, self.tag)[1:]
        udp = self.link.wire.find(
            lambda datagrams: [d for d in datagrams if d.payload[13:].startswith(ies)]
        )
        return udp[0]

    def answer(self):
        """The NS PDU that came back, or None if the request went on to the SGSN."""
        payload = self.outcome().payload
        if payload[12] == UPDATE:
            return None
        assert payload[:4] == b"".join(self.link.ports[side].to_bytes(2) for side in (CORE, RAN))
        return payload[8:]

    def supplied(self):
        """The IMSI and capability of an ACK with the cause OK, or None if there was no ACK."""
        if not (answer := self.answer()):
            return None
        ies = parse_tlvs(answer[5:])
        imsi = "".join(f"{octet:02x}"[::-1] for octet in ies[IMSI])[1:].rstrip("f")
        ack = update_ack(self.tlli, self.tag, OK, imsi, ies[RA_CAP])
        assert answer == unitdata(self.link.bvci, ack)
        return imsi, ies[RA_CAP]


class Gb:
    """One cell's BVC."""

    def __init__(self, wire, path=None, *, bvci=2, port=23000, rai=RAI):
        self.wire, self.path, self.bvci = wire, path or Path(), bvci
        self.ports = {RAN: 23001, CORE: port}
        self.cell = rai + bvci.to_bytes(2)

    def frames(self, side, pdu, fragment_size=None):
        udp = UDP(sport=self.ports[side], dport=self.ports[OTHER[side]])
        return self.path.frames(side, udp / unitdata(self.bvci, pdu), fragment_size)

    def send(self, side, pdu, **options):
        """Sends a BSSGP PDU, and gives the number of its last frame."""
        return [self.wire.send(side, frame) for frame in self.frames(side, pdu, **options)][-1]

    def uplink_pdu(self, tlli, message, **options):
        ies = tlv(CELL, self.cell) + tlv(LLC, llc(RAN, message, **options))
        return bytes([UL_UNITDATA]) + tlli.to_bytes(4) + bytes(3) + ies

    def uplink(self, tlli, message, **options):
        return self.send(RAN, self.uplink_pdu(tlli, message, **options))

    def downlink(self, tlli, message, *, imsi=None, capability=None, old_tlli=None, **options):
        ies = [
            tlv(LIFETIME, b"\x03\xe8"),
            tlv(RA_CAP, capability),
            tlv(IMSI, imsi and mobile_identity(imsi)),
            tlv(TLLI, old_tlli and old_tlli.to_bytes(4)),
            tlv(LLC, llc(CORE, message, **options)),
        ]
        return self.send(CORE, bytes([DL_UNITDATA]) + tlli.to_bytes(4) + bytes(3) + b"".join(ies))

    def attach(self, phone, *, tlli=None, tmsi=None, **request):
        """A whole attach. The phone's local TLLI is then `phone.tmsi`."""
        tlli = tlli or random_tlli()
        frame = self.uplink(tlli, attach_request(phone, **request))
        phone.tmsi = tmsi or new_tmsi()
        self.downlink(tlli, attach_accept(phone))
        self.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
        return frame

    def ra_capability(self, tlli, capability):
        ies = tlv(TLLI, tlli.to_bytes(4)) + tlv(RA_CAP, capability)
        return self.send(CORE, bytes([RA_CAPABILITY]) + ies)

    def detach(self, phone):
        self.uplink(phone.tmsi, detach_request())
        return self.downlink(phone.tmsi, encode(gmm.GMMDetachAcceptMT))

    def ask(self, tlli, **options):
        tag = next(_tags)
        return Asked(self, tlli, tag, self.send(RAN, update(tlli, tag), **options))
