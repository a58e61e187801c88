"""A phone and its SIM."""

import ipaddress
import itertools
import random
from dataclasses import dataclass, field

PLMN = bytes.fromhex("00f110")
_serials = itertools.count(1)


def serial():
    """A number that no other call gives."""
    return next(_serials)


def octets(size):
    """Octets that differ from those of every other call."""
    return random.Random(serial()).randbytes(size)


def bcd(digits):
    """Digits in pairs, low nibble first, padded with F."""
    digits += "f" * (len(digits) % 2)
    return bytes.fromhex("".join(digits[at + 1] + digits[at] for at in range(0, len(digits), 2)))


def mobile_identity(digits, kind=1):
    """An IMSI, or with kind 3 an IMEISV, as TS 24.008 10.5.1.4 codes it."""
    return bcd(f"{len(digits) % 2 << 3 | kind:x}{digits}")


def gprs_capability(size=6):
    """An MS Radio Access Capability that differs from the others: GSM E, then padding."""
    power_class, multislot_class = 4, 12
    content = f"{power_class:03b}0" + "1100" + f"10 1{multislot_class:05b}0 000".replace(" ", "")
    bits = f"0001{len(content):07b}{content}0".ljust(32, "0")
    return (int(bits, 2).to_bytes(4) + octets(max(size - 4, 0)))[:size]


@dataclass(frozen=True)
class Tunnel:
    """The core's end of a GTP-U tunnel. TEID 0 is none. A gateway may have two addresses."""

    teid: int = field(default_factory=serial)
    gateway: str = "10.0.0.100"

    @property
    def address(self):
        """As a Transport Layer Address (TS 36.414 5.3)."""
        packed = b"".join(ipaddress.ip_address(one).packed for one in self.gateway.split())
        return int.from_bytes(packed), 8 * len(packed)

    def fields(self):
        return {"transportLayerAddress": self.address, "gTP-TEID": self.teid.to_bytes(4)}


@dataclass
class Phone:
    imsi: str = field(default_factory=lambda: f"00101{serial():010}")
    imeisv: str = field(default_factory=lambda: f"35{serial():06}12345601")
    capability: bytes = field(default_factory=lambda: octets(200))
    gprs: bytes = field(default_factory=gprs_capability)
    paging: bytes | None = None
    # The algorithms that it supports, as the first octet of the UE security capability.
    algorithms: int = 0xE0
    # The M-TMSI, 5G-TMSI or P-TMSI that it was last given.
    tmsi: int | None = None
    ciphered: bool = False
    # The uplink tunnel of each bearer or PDU session.
    tunnels: list = field(default_factory=list)
    # The key set identifier, and the uplink NAS COUNT of the next protected message.
    key_set: int | None = None
    count: int = 0

    def new_security_context(self):
        self.key_set, self.count = 0 if self.key_set is None else (self.key_set + 1) % 7, 0

    @property
    def masked_imeisv(self):
        return int(f"{self.imeisv[:10]}ffff{self.imeisv[14:]}", 16), 64


def new_tmsi():
    return 0xC000_0000 | serial()
