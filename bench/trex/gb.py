"""A TRex stateless profile for Gb. TRex port 0 faces the appliance's RAN port, and 1 its core port.

On port 1 it teaches each subscriber once. On port 0 it asks for them at random. In the console:

    start -f gb.py -p 1 -m 500kpps -t --subscribers 10000000
    start -f gb.py -p 0 -m 5mpps -t --subscribers 10000000

Subscriber n has the local TLLI 0xC0000000 + n, and the IMSI 00101 followed by n in ten octal
digits, which the field engine can write as BCD by shifting and masking.
"""

import argparse
import ipaddress
from typing import Any

from trex.stl import api as stl

RAN, CORE = 0, 1
MAX_SUBSCRIBERS = 1 << 29
FIRST_TLLI = 0xC000_0000
BSS, SGSN = "198.19.0.1", "198.18.0.2"
NS_PORT, BVCI, TAG_VALUE = 23000, 2, 0x2A
# Ethernet, IPv4 and UDP; then NS-UNITDATA (TS 48.016 9.2.10).
NS_AT = 42
NS_UNITDATA = bytes(2) + BVCI.to_bytes(2, "big")
BSSGP_AT = NS_AT + len(NS_UNITDATA)

# TS 48.018 11.3.
DL_UNITDATA, UPDATE, UPDATE_ACK = b"\x00", b"\x08", b"\x09"
IMSI, LLC_PDU, RA_CAPABILITY, LIFETIME, CAUSE, TAG, TLLI = 0x0D, 0x0E, 0x13, 0x16, 0x1A, 0x1E, 0x1F
# TS 24.008 10.5.5.12a: GSM 900, power class 4, GPRS and EGPRS multislot class 12.
CAPABILITY = bytes.fromhex("1513422b058180")
# TS 44.064: a ciphered UI frame of user data.
USER_DATA = bytes.fromhex("43c003 00000000")


def tlv(iei: int, value: bytes) -> bytes:
    return bytes([iei, 0x80 | len(value)]) + value


def tlli(subscriber: int) -> bytes:
    return (FIRST_TLLI + subscriber).to_bytes(4, "big")


def imsi(subscriber: int) -> bytes:
    """TS 24.008 10.5.1.4: the type 'IMSI, odd length', then the digits, low nibble first."""
    nibbles = f"900101{subscriber:010o}"
    return bytes.fromhex(nibbles[::-1])[::-1]


def is_right_answer(frame: bytes) -> bool:
    """Whether this is the ACK, with the IMSI and capability, for the TLLI that it names."""
    subscriber = int.from_bytes(frame[BSSGP_AT + 3 : BSSGP_AT + 7], "big") - FIRST_TLLI
    if not 0 <= subscriber < MAX_SUBSCRIBERS:
        return False
    request = tlv(TLLI, tlli(subscriber)) + tlv(TAG, bytes([TAG_VALUE]))
    result = tlv(IMSI, imsi(subscriber)) + tlv(CAUSE, b"\x00") + tlv(RA_CAPABILITY, CAPABILITY)
    return frame[NS_AT:] == NS_UNITDATA + UPDATE_ACK + request + result


def stream(source: str, target: str, pdu: bytes, engine: list[Any], mode: Any) -> Any:
    # No UDP checksum (RFC 768), since the field engine cannot mend one on every port.
    udp = stl.UDP(sport=NS_PORT, dport=NS_PORT, chksum=0)
    frame = stl.Ether() / stl.IP(src=source, dst=target) / udp / (NS_UNITDATA + pdu)
    return stl.STLStream(packet=stl.STLPktBuilder(pkt=frame, vm=engine), mode=mode)


def teaching(subscribers: int, pps: float = 1) -> Any:
    """One DL-UNITDATA with the IMSI and the capability for each subscriber."""
    head = DL_UNITDATA + tlli(0) + bytes(3) + tlv(LIFETIME, b"\x03\xe8")
    head += tlv(RA_CAPABILITY, CAPABILITY) + tlv(IMSI, imsi(0))
    engine = [
        stl.STLVmFlowVar("n", min_value=0, max_value=subscribers - 1, size=4, op="inc"),
        stl.STLVmWrMaskFlowVar("n", BSSGP_AT + 1, pkt_cast_size=4, mask=MAX_SUBSCRIBERS - 1),
    ]
    for digit in range(10):
        octet, bit = BSSGP_AT + len(head) - 1 - digit // 2, 0 if digit % 2 else 4
        engine.append(stl.STLVmWrMaskFlowVar("n", octet, mask=7 << bit, shift=bit - 3 * digit))
    mode = stl.STLTXSingleBurst(total_pkts=subscribers, pps=pps)
    return stream(SGSN, BSS, head + tlv(LLC_PDU, USER_DATA), engine, mode)


def requests(subscribers: int, pps: float = 1, count: int | None = None, cells: int = 256) -> Any:
    """RA-CAPABILITY-UPDATEs for random subscribers, from many addresses for RSS to spread."""
    last_tlli, first_bss = FIRST_TLLI + subscribers - 1, int(ipaddress.ip_address(BSS))
    engine = [
        stl.STLVmFlowVar("tlli", min_value=FIRST_TLLI, max_value=last_tlli, size=4, op="random"),
        stl.STLVmWrFlowVar("tlli", BSSGP_AT + 3),
        stl.STLVmFlowVar("bss", min_value=first_bss, max_value=first_bss + cells - 1, op="inc"),
        stl.STLVmWrFlowVar("bss", "IP.src"),
        stl.STLVmFixIpv4("IP"),
    ]
    pdu = UPDATE + tlv(TLLI, tlli(0)) + tlv(TAG, bytes([TAG_VALUE]))
    mode = stl.STLTXSingleBurst(total_pkts=count, pps=pps) if count else stl.STLTXCont(pps=pps)
    return stream(BSS, SGSN, pdu, engine, mode)


class Profile:
    def get_streams(self, direction: int, tunables: list[str], **_: Any) -> list[Any]:
        parser = argparse.ArgumentParser(description="Gb teaching and requests")
        parser.add_argument("--subscribers", type=int, default=1_000_000)
        subscribers = parser.parse_args(tunables).subscribers
        if not 1 <= subscribers <= MAX_SUBSCRIBERS:
            parser.error(f"--subscribers must be 1 to {MAX_SUBSCRIBERS}")
        return [teaching(subscribers) if direction == CORE else requests(subscribers)]


def register() -> Profile:
    return Profile()
