"""What the end-to-end tests share. Nothing here uses the product's own codecs.

A call flow is written once, against a wire: a `Recording` for `capcache replay`, or a running
`Appliance`.

    link = S1(wire)
    phone = Phone()
    link.register(phone)
    assert link.service(phone).supplied() == phone.capability
"""

from .appliance import Appliance, wait_for
from .frames import CORE, RAN, Path
from .gb import Gb
from .n2 import N2
from .phone import Phone, Tunnel, octets
from .recording import Recording
from .s1 import S1

__all__ = [
    "CORE",
    "N2",
    "RAN",
    "S1",
    "Appliance",
    "Gb",
    "Path",
    "Phone",
    "Recording",
    "Tunnel",
    "octets",
    "wait_for",
]
