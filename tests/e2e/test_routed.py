"""`mode = "routed"`, between Linux routers."""

import contextlib
import os
import random
import select
import signal

import pytest
from kit import CORE, N2, RAN, S1, Gb, Phone, octets, wait_for
from kit.api import SOCKET, Api
from kit.appliance import packet_socket
from kit.frames import MACS, OTHER
from kit.routed import BEYOND, SIDES, V4, V6, Routers, VlanSwitch, own, tagged
from kit.tools import ROOT, capcache
from scapy.layers.inet import ICMP, IP, UDP, IPerror, IPOption_LSRR, defragment
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
)
from scapy.layers.l2 import ARP, Ether

STRANGER = "02:00:00:00:66:66"


class Network(Routers):
    """The routers, with an appliance on two workers between them."""

    def __init__(self, appliance, routers, nodes):
        super().__init__(routers, nodes)
        self.appliance = appliance.start(wait=False)
        self.api = Api(appliance)
        self.wait_until_tracked()
        interface = appliance.interfaces[RAN]
        self.mac = appliance.box.ip(f"-brief link show {interface}").stdout.split()[2]

    def send(self, side, frame):
        number = super().send(side, frame)
        # Sleeping workers would lose the race with this core. A scrape empties their rings.
        for _ in range(2 if self.appliance.process.poll() is None else 0):
            self.appliance.http("GET", "/metrics")
        return number

    def count(self, event):
        return self.api.metrics()[f'capcache_router_events_total{{event="{event}"}}']

    def alarms(self):
        return self.api.get("/healthz")["alarms"]

    def exchange(self, packet):
        """What first reaches a node after the radio node has sent this."""
        number = self.send(RAN, bytes(Ether(src=MACS[RAN], dst=MACS[CORE]) / packet))
        return Ether(self.out()[number - 1])

    def inject(self, *packets):
        """Sends frames from another host on the RAN side's link."""
        for packet in packets:
            frame = packet if isinstance(packet, bytes) else self.frame(packet)
            self.appliance.ports[RAN].send(frame)

    def frame(self, packet):
        return bytes(Ether(src=STRANGER, dst=self.mac) / packet)

    def replies(self):
        """What the stranger has been sent, once all that it sent has been dealt with."""
        self.wait_until_tracked()
        port, frames = self.appliance.ports[RAN], []
        while select.select([port], [], [], 0)[0]:
            frames.append(port.recv(65600))
        return [frame for frame in frames if frame[:6].hex(":") == STRANGER]


@pytest.fixture
def new_network(new_appliance, new_host):
    with contextlib.ExitStack() as stack:

        def make(routed=SIDES, settings=None, **dpdk):
            dpdk["cores"] = [max(os.sched_getaffinity(0))] * 2
            appliance = new_appliance(
                mode="routed", routed=routed, api=SOCKET, dpdk=dpdk, **settings or {}
            )
            routers = appliance.hosts
            if "vlan" in routed[RAN]:
                routers, access = {side: new_host() for side in OTHER}, {}
                for side, router in routers.items():
                    appliance.hosts[RAN].cable(side, router, "eth0")
                    access[routed[side]["vlan"]] = packet_socket(appliance.hosts[RAN], side)
                stack.callback(VlanSwitch(appliance.ports[RAN], access).close)
                appliance.configure(dpdk={CORE: appliance.interfaces[RAN]})
            network = Network(appliance, routers, {side: new_host() for side in OTHER})
            stack.callback(network.close)
            return network

        yield make


@pytest.mark.parametrize("routed", [SIDES, tagged(101, 102)], ids=["two-ports", "two-vlans"])
def test_it_forwards_answers_and_enriches_as_one_hop(new_network, routed):
    network = new_network(routed)
    for path, layer, system in (V4, IP, S1), (V6, IPv6, N2):
        packet = layer(src=path.ran, dst=path.core) / UDP(sport=2152, dport=2152) / b"unchanged"
        arrived = network.exchange(packet)
        setattr(packet, "ttl" if layer is IP else "hlim", 64 - 3)
        assert bytes(arrived.payload) == bytes(packet)

        gb, link, phone = Gb(network, path), system(network, path), Phone(capability=octets(3000))
        gb.attach(phone)
        assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)
        link.register(phone)
        assert link.service(phone).supplied() == phone.capability

    # A host on the link is reached without the gateway.
    for family, host in ("ipv4", "10.2.0.77"), ("ipv6", "fd02::77"):
        network.routers[CORE].ip(f"address add {host} dev eth0")
        network.routers[RAN].ip(f"route add {host} via {own(RAN, family)}")
        assert network.pings(RAN, host, seconds=30)
    wait_for(lambda: network.api.metrics()["capcache_router_neighbours"] == 2, "both hosts")
    assert network.alarms() == {}
    assert network.appliance.stop() == 0
    assert '"mbufs_in_use":0' in network.appliance.log.read_text()


def test_it_sends_the_errors_that_a_router_must(new_network):
    network = new_network(SIDES | {CORE: SIDES[CORE] | {"mtu": 1300}}, mtu=1300, receive_mtu=1500)
    udp, long = UDP(sport=9, dport=9) / b"x", UDP(sport=9, dport=9) / bytes(1400)
    for family, host in ("ipv4", "10.2.0.9"), ("ipv6", "fd02::9"):
        network.routers[RAN].ip(f"route add {host} via {own(RAN, family)}")

    def v4(transport, **fields):
        reply = network.exchange(IP(**{"src": V4.ran, "dst": V4.core} | fields) / transport)
        assert (reply[IP].src, reply[IPerror].src) == (own(RAN), V4.ran)
        assert len(reply[IP]) <= 576
        return reply[ICMP].type, reply[ICMP].code, reply[ICMP].nexthopmtu or 0

    def v6(transport, **fields):
        reply = network.exchange(IPv6(**{"src": V6.ran, "dst": V6.core} | fields) / transport)
        assert reply[IPv6].src == own(RAN, "ipv6") and len(reply[IPv6]) <= 1280
        return reply

    assert v4(udp, ttl=2) == (11, 0, 0)
    assert v4(long, flags="DF") == (3, 4, 1300)
    assert v4(udp, dst=own(RAN)) == (3, 3, 0)
    assert v4(udp, dst="10.2.0.9") == (3, 1, 0)
    assert v6(udp, hlim=2)[ICMPv6TimeExceeded].code == 0
    assert v6(long)[ICMPv6PacketTooBig].mtu == 1300
    assert v6(udp, dst=own(RAN, "ipv6"))[ICMPv6DestUnreach].code == 4
    assert v6(udp, dst="fd02::9")[ICMPv6DestUnreach].code == 3
    # Linux takes an error only if its checksums and its quotation are right.
    ping = "ping", "-n", "-c1", "-w30", "-t1"
    for family in BEYOND:
        done = network.routers[RAN].run(*ping, SIDES[CORE][f"{family}_gateway"], check=False)
        assert f"From {own(RAN, family)} " in done.stdout

    first = len(network.out())
    network.exchange(IP(src=V4.ran, dst=V4.core) / long)
    wait_for(lambda: len(network.out()) == first + 2, "the second fragment")
    pieces = [Ether(frame)[IP] for frame in network.out()[first:]]
    assert max(map(len, pieces)) <= 1300
    assert bytes(defragment(pieces)[0][UDP].payload) == bytes(1400)


def test_bad_and_flooding_arp_nd_and_icmp_change_nothing(new_network):
    network, gateway, gateway6 = new_network(), "10.1.0.1", "fd01::1"
    to_us, to_us6 = (
        {"src": "10.1.0.66", "dst": own(RAN)},
        {"src": "fd01::66", "dst": own(RAN, "ipv6")},
    )
    arp = ARP(hwsrc=STRANGER, psrc="10.1.0.66", pdst=own(RAN))
    solicit = ICMPv6ND_NS(tgt=own(RAN, "ipv6")) / ICMPv6NDOptSrcLLAddr(lladdr=STRANGER)
    hijack = {"tgt": gateway6, "S": 1, "O": 1}
    option = ICMPv6NDOptDstLLAddr(lladdr=STRANGER)
    good = [
        arp,
        IPv6(**to_us6, hlim=255) / solicit,
        IP(**to_us) / ICMP(),
        IPv6(**to_us6) / ICMPv6EchoRequest(),
    ]
    good = [network.frame(packet) for packet in good]
    network.inject(*good)
    wait_for(lambda: network.count("neighbour") and network.count("echo") >= 6, "the frames")
    assert len(network.replies()) == len(good)

    expired = IP(src="10.1.0.66", dst=V4.core, ttl=1)
    network.inject(
        *(frame[:length] for frame in good for length in range(14, len(frame))),
        ARP(hwsrc=STRANGER, psrc="10.1.0.66", pdst="10.1.0.99"),
        ARP(hwsrc=STRANGER, psrc=gateway, pdst=own(RAN), op=9),
        ARP(hwsrc="01:00:5e:00:00:01", psrc=gateway, pdst=own(RAN), op=2),
        ARP(hwsrc=STRANGER, psrc=gateway, pdst=own(RAN), op=2, hwlen=5),
        IPv6(**to_us6, hlim=254) / solicit,
        IPv6(**to_us6, hlim=255) / ICMPv6ND_NS(tgt=own(RAN, "ipv6")) / ICMPv6NDOptSrcLLAddr(len=0),
        IPv6(**to_us6, hlim=64) / ICMPv6ND_NA(**hijack) / option,
        IPv6(**to_us6, hlim=255) / ICMPv6ND_NA(**hijack, cksum=1) / option,
        IPv6(**to_us6, hlim=255) / ICMPv6ND_NA(**hijack | {"O": 0}) / option,
        IP(**to_us) / ICMP(chksum=1),
        IP(**to_us, chksum=1) / ICMP(),
        IP(**to_us) / ICMP(type=5, gw="10.1.0.66") / IP(dst=V4.ran) / UDP(),
        IP(src="224.0.0.1", dst=own(RAN)) / ICMP(),
        IP(src="10.1.0.255", dst=own(RAN)) / ICMP(),
        IP(src="127.0.0.1", dst=V4.core) / UDP(),
        IP(src="10.1.0.66", dst="10.2.0.255") / ICMP(),
        expired / ICMP(type=3) / IP() / UDP(),
        IP(src="10.1.0.66", dst=V4.core, ttl=1, frag=10) / bytes(16),
        IPv6(src="fd01::66", dst=V6.core, hlim=1) / ICMPv6DestUnreach() / IPv6(),
        IPv6(src="::", dst=V6.core) / UDP(),
    )
    assert network.replies() == [] and network.out() == []
    network.inject(
        IP(src="10.1.0.66", dst=V4.core, options=IPOption_LSRR(routers=[V4.core])) / UDP()
    )
    (refusal,) = wait_for(network.replies, "the refusal of a source route")
    assert (Ether(refusal)[ICMP].type, Ether(refusal)[ICMP].code) == (3, 5)

    # Each round is less than a queue, so that the router, and not the port, has to cope.
    rng, gb, phone, rounds = random.Random(1), Gb(network), Phone(), 6
    gb.attach(phone)
    error, scan = (
        network.frame(expired / UDP()),
        network.frame(IPv6(src="fd01::66", dst="fd02::") / UDP()),
    )
    for _ in range(rounds):
        for _ in range(200):
            anybody = good[0][:31] + bytes([rng.randrange(3, 255)]) + good[0][32:]
            network.inject(anybody, *good[1:], error, scan[:46] + rng.randbytes(8) + scan[54:])
        assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)
        network.wait_until_tracked()
    errors = [
        frame for frame in network.replies() if frame[12:14] == b"\x08\x00" and frame[34] == 11
    ]
    assert network.count("rate_limited") > 0 and len(errors) < 200 * rounds
    assert network.api.metrics()["capcache_router_neighbours"] <= 256
    assert network.alarms() == {}

    network.inject(ARP(hwsrc=STRANGER, psrc=own(RAN), pdst=own(RAN)))
    wait_for(lambda: "address_conflict" in network.alarms(), "the alarm")


def test_a_tracked_route_is_the_bypass(new_network):
    network = new_network()
    routers, appliance = network.routers, network.appliance
    network.track(appliance.folder / "tracker.log")

    def crosses_in(hops, interface):
        network.wait_for_routes_by(interface)
        return network.exchange(IP(src=V4.ran, dst=V4.core) / UDP())[IP].ttl == 64 - hops

    assert crosses_in(3, "eth0")
    # The core's router still has a link, but has gone deaf.
    routers[CORE].run("sysctl", "net.ipv4.conf.eth0.arp_ignore=8")
    assert crosses_in(2, "bypass")
    wait_for(lambda: "10.2.0.1 does not answer" in network.alarms().get("gateway", ""), "the alarm")
    routers[CORE].run("sysctl", "net.ipv4.conf.eth0.arp_ignore=0")
    assert crosses_in(3, "eth0")

    routers[CORE].ip(f"route add 10.0.9.9 via {own(CORE)}")
    assert (
        network.exchange(IP(src=V4.ran, dst="10.0.9.9", ttl=63) / UDP() / b"round")[ICMP].type == 11
    )
    wait_for(lambda: "loop" in network.alarms(), "the alarm")

    appliance.stop(signal.SIGKILL)
    assert crosses_in(2, "bypass")


def test_a_long_bypass_leaves_the_cache_unconfirmed(new_network):
    network = new_network(settings={"state": "state", "journal": {"max_gap_s": 3}})
    appliance, gb, phone = network.appliance, Gb(network), Phone()
    gb.attach(phone)
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)

    network.routers[CORE].run("sysctl", "net.ipv4.conf.eth0.arp_ignore=8")
    wait_for(lambda: "gone round" in appliance.log.read_text(), "the warning")
    assert gb.ask(phone.tmsi).supplied() is None
    # A restart does not forget it.
    assert appliance.stop() == 0
    network.routers[CORE].run("sysctl", "net.ipv4.conf.eth0.arp_ignore=0")
    appliance.configure(journal={"max_gap_s": 600})
    appliance.start(wait=False)
    network.wait_until_tracked()
    wait_for(lambda: appliance.http("GET", "/readyz")[0] == 200, "the state to load")
    stored = appliance.http("GET", f"/v1/subscribers/imsi-{phone.imsi}/capabilities/gprs")
    assert stored[1] == phone.gprs
    assert gb.ask(phone.tmsi).supplied() is None
    gb.attach(phone)
    assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"10.1.0.2/24"', '"10.1.0.2"', "write an address and its prefix length"),
        ('"10.1.0.2/24"', '"10.1.0.0/24"', "routed.ran.ipv4: 10.1.0.0/24 is no ipv4 address"),
        ('"10.1.0.1"', '"10.7.0.1"', "routed.ran.ipv4_gateway: 10.7.0.1 is no other host in"),
        ('"10.2.0.2/24"', '"10.2.0.2/8"', "routed.core.ipv4: it overlaps 10.1.0.2/24"),
        ('ipv6_gateway = "fd02::1"', "", "routed.core.ipv6_gateway: it is missing"),
        ('ipv6 = "fd01::2/64"\nipv6_gateway = "fd01::1"', "", "routed.ran.ipv6: only the other"),
        ("#vlan = 101", "vlan = 4095", "routed.ran.vlan: 4095 is out of range"),
        ("#vlan = 102", "mtu = 9000", "routed.core.mtu: 9000 is not within 1500 to 1500"),
        ('core = "0000:3b:0a.0"', "", "both sides are on one port and one VLAN"),
        ('mode = "routed"', "", "routed: the mode is inline"),
    ],
)
def test_check_names_the_fault(tmp_path, old, new, message):
    config = tmp_path / "capcache.toml"
    config.write_text((ROOT / "configs/routed.toml").read_text().replace(old, new))
    done = capcache("check", "--config", config, check=False)
    assert done.returncode == 2 and message in done.stderr
