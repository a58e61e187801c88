"""A phone and its SIM."""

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

    @property
    def masked_imeisv(self):
        return int(f"{self.imeisv[:10]}ffff{self.imeisv[14:]}", 16), 64


def new_tmsi():
    return 0xC000_0000 | serial()
