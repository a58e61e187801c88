"""A radio node and a core node, each behind a Linux router that has capcache as its next hop.

node ── router ── capcache ── router ── node
"""

import contextlib
import select
import socket
import struct
import threading
import tomllib

from .appliance import SOL_PACKET, packet_socket, wait_for
from .frames import CORE, MACS, OTHER, RAN, Path, datagrams
from .tools import ROOT, need

SIDES = tomllib.loads((ROOT / "configs/routed.toml").read_text())["routed"]
V4, V6 = Path(), Path("fd00::1", "fd00::100")
# What lies beyond capcache, for either router. Each has a longer prefix for its own node.
BEYOND = {"ipv4": "10.0.0.0/16", "ipv6": "fd00::/64"}
PACKET_AUXDATA = 8


def own(side, family="ipv4"):
    """capcache's address."""
    return SIDES[side][family].split("/")[0]


class Routers:
    """A wire, like `Appliance`. Each router reaches capcache by its `eth0`."""

    def __init__(self, routers, nodes):
        need("ping", "sysctl")
        self.routers, self.hosts, self._out = routers, nodes, []
        for side, router in routers.items():
            router.cable("node", nodes[side], "eth0")
            router.ip(f"link set node address {MACS[OTHER[side]]}")
            router.ip("address add 10.9.0.1/32 dev node")
            router.run(
                *("sysctl", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1"),
                *(f"net.ipv6.conf.{name}.accept_dad=0" for name in ("all", "node", "eth0")),
                *(f"net.ipv6.conf.{name}.disable_ipv6=0" for name in ("node", "eth0")),
                *(f"net.ipv4.conf.{name}.rp_filter=0" for name in ("all", "node", "eth0")),
            )
            for address in getattr(V4, side), getattr(V6, side):
                router.ip(f"route add {address} dev node")
                router.ip(f"neighbour add {address} dev node lladdr {MACS[side]}")
            for family, beyond in BEYOND.items():
                gateway, length = SIDES[side][f"{family}_gateway"], SIDES[side][family][-3:]
                router.ip(f"address add {gateway}{length} dev eth0")
                router.ip(f"route add {beyond} via {own(side, family)} metric 10")
                router.ip(
                    f"route add {SIDES[OTHER[side]][f'{family}_gateway']} via {own(side, family)}"
                )
        self.ports = {side: packet_socket(nodes[side], "eth0") for side in OTHER}

    def pings(self, side, address, *options, seconds=1):
        ping = "ping", "-n", "-c1", "-i0.2", f"-w{seconds}", *options, address
        return self.routers[side].run(*ping, check=False).returncode == 0

    def wait_until_tracked(self):
        for side in OTHER:
            for family in BEYOND:
                wait_for(lambda: self.pings(side, own(side, family)), "a ping's reply")  # noqa: B023
        return self

    def track(self, log):
        """Joins the routers by a bypass, and has each track its IPv4 route as the manual says."""
        self.routers[RAN].cable("bypass", self.routers[CORE], "bypass")
        for side, here, there in (RAN, 1, 2), (CORE, 2, 1):
            router = self.routers[side]
            router.ip(f"address add 10.3.0.{here}/24 dev bypass")
            router.ip(f"route add {BEYOND['ipv4']} via 10.3.0.{there} metric 20")
            router.start(ROOT / "configs/track-route", BEYOND["ipv4"], own(side), log=log)

    def wait_for_routes_by(self, interface):
        def routes():
            for side, router in self.routers.items():
                yield router.ip(f"route get {getattr(V4, OTHER[side])}").stdout

        wait_for(lambda: all(f"dev {interface}" in route for route in routes()), interface)

    def send(self, side, frame):
        """Sends a frame from a node, and waits until one reaches a node."""
        count = len(self.out())
        self.ports[side].send(frame)
        wait_for(lambda: len(self.out(0.05)) > count, "a frame to arrive", pause=0)
        return count + 1

    def out(self, timeout=0):
        """The frames that have reached the nodes, without the routers' own multicasts."""
        select.select(self.ports.values(), [], [], timeout)
        for port in self.ports.values():
            with contextlib.suppress(BlockingIOError):
                while frame := port.recv(65600, socket.MSG_DONTWAIT):
                    if not frame[0] & 1:
                        self._out.append(frame)
        return self._out

    def find(self, search):
        return wait_for(lambda: search(datagrams(self.out())), "a message to arrive")

    def close(self):
        for port in self.ports.values():
            port.close()


class VlanSwitch(threading.Thread):
    """Joins a trunk to an access port for each VLAN, for kernels that have no 802.1Q."""

    def __init__(self, trunk, access):
        super().__init__(daemon=True)
        trunk.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.trunk, self.access, self.running = trunk, access, True
        self.start()

    def run(self):
        vlans = {port: vlan for vlan, port in self.access.items()}
        while self.running:
            for port in select.select([self.trunk, *vlans], [], [], 0.1)[0]:
                with contextlib.suppress(OSError):
                    frame, notes, _, _ = port.recvmsg(65600, 64)
                    if port in vlans:
                        tag = struct.pack("!HH", 0x8100, vlans[port])
                        self.trunk.send(frame[:12] + tag + frame[12:])
                    # Linux takes the tag off, and gives it beside the frame.
                    elif to := self.access.get(struct.unpack_from("H", notes[0][2], 16)[0] & 0xFFF):
                        to.send(frame)

    def close(self):
        self.running = False
        self.join()
        for port in self.trunk, *self.access.values():
            port.close()


def tagged(ran, core):
    """The example's `[routed]`, with VLANs."""
    return {RAN: SIDES[RAN] | {"vlan": ran}, CORE: SIDES[CORE] | {"vlan": core}}
