"""docs/deploy.md, followed in a guest with SR-IOV NICs, and the faults that a new user meets.

`scripts/test vm` runs this. The tests share one guest, and each prepares its ports anew.
"""

import contextlib
import json
import os
import re
import tempfile
from pathlib import Path

import pytest
from kit import CORE, N2, RAN, S1, Gb, Phone, octets
from kit.appliance import packet_socket
from kit.frames import OTHER
from kit.linux_sctp import ADDRESSES, Guests
from kit.namespace import Namespace
from kit.phone import new_tmsi
from kit.routed import SIDES, V4, V6, Routers, VlanSwitch, own, tagged
from kit.tools import CAPCACHE, ROOT, run, toml
from kit.vm import Guest, wait_for
from scapy.layers.inet6 import ICMPv6ND_RA, ICMPv6NDOptPrefixInfo, IPv6
from scapy.layers.l2 import ARP, Ether
from test_ports import TUNNELS

CONFIG = "/etc/capcache/capcache.toml"
CURL = "curl -sf --unix-socket /run/capcache/api.sock http://localhost"
# The addresses of `capcache load`, which sends from and expects these.
LOAD = {RAN: ("198.19.0.0/16", "02:00:00:00:00:01"), CORE: ("198.18.0.0/16", "02:00:00:00:00:02")}


class Server(Guest):
    def prepare(self, arguments):
        """Gives the PCI address for each interface."""
        self.write("/etc/default/capcache", f'CAPCACHE_NIC="--hugepages 512 {arguments}"\n')
        self.run("systemctl restart capcache-nic")
        return self.prepared()

    def prepared(self):
        return dict(re.findall(r'# (\w+): configure the port "(.*)"', self.log("capcache-nic")))

    def configure(self, mode, dpdk, **more):
        settings = {"mode": mode, "capacity": 100_000, "state": "/var/lib/capcache", **more}
        # Emulated cores that poll would starve each other.
        settings["dpdk"] = {"cores": [1], "idle_sleep_us": 1000, "descriptors": 1024, **dpdk}
        self.write(CONFIG, toml(settings | {"api": {"socket": "/run/capcache/api.sock"}}))

    def start(self):
        self.run(
            f"capcache check --config {CONFIG}; capcache doctor; systemctl enable --now capcache"
        )
        self.wait_until_ready()

    def wait_until_ready(self):
        wait_for(lambda: self.run(f"{CURL}/readyz", None), "readiness")
        wait_for(lambda: self.metric("port_link_up", all), "the links")

    def log(self, unit="capcache"):
        return self.run(f"journalctl --sync; journalctl -o cat -u {unit} --since @$(</run/since)")

    def alarms(self):
        return json.loads(self.run(f"{CURL}/healthz"))["alarms"]

    def metric(self, name, combine=sum):
        lines = self.run(f"{CURL}/metrics | grep -E '^capcache_{name}[ {{]'").splitlines()
        return combine([int(line.split()[-1]) for line in lines])


@pytest.fixture(scope="module")
def guest():
    with (
        tempfile.TemporaryDirectory(prefix="capcache-") as folder,
        contextlib.closing(Namespace()) as box,
    ):
        command = ROOT / "scripts/package", "--binary", CAPCACHE, "--out", folder
        package = run(*command, env=os.environ | {"DPKG_DEB_COMPRESSOR_LEVEL": "0"}, timeout=900)
        guest = Server(box, Path(folder), Path(package.stdout.strip()))
        guest.run("tar -xf /dev/vdb -C /tmp; apt install -y /tmp/capcache_*.deb")
        yield guest


@pytest.fixture
def server(guest):
    guest.run("date +%s.%6N > /run/since")
    yield guest
    print(guest.log("capcache -u capcache-nic"), guest.run("dmesg -c | tail -40"))
    guest.run("systemctl stop capcache capcache-nic; rm -rf /{var/lib,run}/capcache/* /dev/shm/*")
    assert "vfio" not in guest.run("ls -l /sys/bus/pci/devices/*/driver")


@pytest.fixture
def new_routers(server, new_host):
    with contextlib.ExitStack() as stack:

        def make(vlans=None):
            """The routers that have one of `vlans`, by side, hang on the RAN port."""
            routers = {side: new_host() for side in OTHER}
            if vlans:
                server.plug(RAN, switch := new_host())
                for side in vlans:
                    switch.cable(side, routers[side], "eth0")
                access = {vlan: packet_socket(switch, side) for side, vlan in vlans.items()}
                stack.callback(VlanSwitch(packet_socket(switch, "eth0"), access).close)
            for side in routers.keys() - (vlans or {}):
                server.plug(side, routers[side])
            network = Routers(routers, {side: new_host() for side in OTHER})
            return stack.enter_context(contextlib.closing(network))

        yield make


def start_routed(server):
    ports = server.prepare("--routed ran core")
    server.configure("routed", ports, routed=SIDES)
    server.start()
    return ports


def assert_answers_and_enriches(network):
    for path, system in (V4, S1), (V6, N2):
        gb, link, phone = Gb(network, path), system(network, path), Phone(capability=octets(3000))
        gb.attach(phone)
        assert gb.ask(phone.tmsi).supplied() == (phone.imsi, phone.gprs)
        link.register(phone)
        assert link.service(phone).supplied() == phone.capability


def assert_load_comes_through(host):
    """The generator checks every frame, and exits with 1 if one is lost or wrong."""
    ports = "--ran=ran", "--core=core", "--idle-sleep-us=200", "--timeout=30", "--window=64"

    def load(options):
        options = *options.split(), "--subscribers=200", "--all-checksums", "--json"
        done = host.run(CAPCACHE, "load", *ports, *options, check=False, timeout=900)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    # Teaching is a run of its own, since an emulated worker may be far behind the other.
    assert load("--traffic=gb --count=0")["taught"] == 200
    assert load("--traffic=gb --no-teach --count=2000")["answered"] == 2000
    hour = load("--traffic=busy-hour --associations=8 --count=2000")
    assert hour["s1"]["setups"]["filled"] > 0 and hour["n2"]["setups"]["filled"] > 0


def test_inline_is_refused_on_a_vf_that_cannot_be_promiscuous(server):
    refusals = [server.run("capcache-nic prepare ran core", 1)]
    ports = server.prepare("--routed ran core")
    server.configure("inline", ports)
    refusals.append(server.run("capcache doctor", 1))
    refusals += [
        server.run(f"capcache {command} --config {CONFIG}", 2) for command in ("check", "run")
    ]
    for refusal in refusals:
        assert "cannot be promiscuous" in refusal and "--whole" in refusal and "routed" in refusal

    server.configure("routed", ports | {"propagate_link_state": True}, routed=SIDES)
    assert "propagate_link_state" in server.run(f"capcache check --config {CONFIG}", 2)

    server.configure("routed", ports, routed=SIDES)
    drivers = "/usr/lib/x86_64-linux-gnu/dpdk/pmds-*/"
    for fault, repair, cause in (
        (f"mv {drivers}librte_net_e1000* /tmp", f"mv /tmp/librte_net* {drivers}", "no DPDK driver"),
        (
            "chown root /dev/vfio/[0-9]*",
            "chown capcache /dev/vfio/[0-9]*",
            "cannot open /dev/vfio/",
        ),
    ):
        server.run(fault)
        doctor = server.run("capcache doctor", None)
        server.run("systemctl start capcache || systemctl stop capcache")
        server.run(repair)
        assert re.search(f"FAIL.*{cause}", doctor) and cause in server.log()


def test_routed_on_two_untrusted_vfs(server, new_routers, new_host):
    network = new_routers()
    start_routed(server)
    assert server.run("ip link show").count("spoof checking on, link-state auto, trust off") == 2
    network.wait_until_tracked()
    assert_answers_and_enriches(network)

    with packet_socket(network.routers[RAN], "eth0") as link:
        advertisement = ICMPv6ND_RA() / ICMPv6NDOptPrefixInfo(prefix="2001:db8::")
        to_all = Ether(src="02:00:00:00:66:66", dst="33:33:00:00:00:01")
        link.send(bytes(to_all / IPv6(src="fe80::66", dst="ff02::1") / advertisement))
    network.wait_until_tracked()
    assert (
        server.run("ip -o address show ran; ip -o address show core; ip -6 route show default")
        == ""
    )

    # The generator wants its frames back unchanged, so the routers make up for the three hops.
    generator = new_host()
    for side, router in network.routers.items():
        (near, mac), (far, far_mac) = LOAD[side], LOAD[OTHER[side]]
        router.cable("load", generator, side)
        router.ip(f"link set load address {far_mac}")
        router.ip("address add 10.9.0.2/32 dev load")
        router.ip("neighbour add 10.9.0.3 dev load lladdr " + mac)
        router.ip(f"route add {near} via 10.9.0.3 dev load onlink")
        router.ip(f"route add {far} via {own(side)}")
        rule = "chain c { type filter hook postrouting priority 0; oifname load ip ttl set 64; }"
        router.run("nft", f"table ip t {{ {rule}; }}")
    assert_load_comes_through(generator)
    assert server.alarms() == {}

    before = server.metric("port_received_frames_total")
    server.run("systemctl restart capcache")
    server.wait_until_ready()
    assert server.metric("port_received_frames_total") < 1000 < before


def test_routed_gets_over_a_lost_link_and_a_reset(server, new_routers):
    network = new_routers()
    start_routed(server)
    network.wait_until_tracked()

    server.set_link(CORE, False)
    try:
        wait_for(lambda: "link_down" in server.alarms(), "the alarm")
        assert not network.pings(RAN, own(RAN), seconds=3)
    finally:
        server.set_link(CORE, True)
    wait_for(lambda: network.pings(RAN, own(RAN)), "forwarding")

    # The emulated NIC raises no interrupt for this.
    restarts = server.log().count("so as to be restarted")
    server.run("ip link set core down; ip link set core up")
    wait_for(lambda: server.log().count("so as to be restarted") > restarts, "the reset to show")
    wait_for(lambda: network.pings(RAN, own(RAN)), "forwarding")
    network.wait_until_tracked()
    assert_answers_and_enriches(network)


def test_an_association_outlives_kill_9_by_the_tracked_route(server, new_routers, tmp_path_factory):
    network = new_routers()
    network.folder = tmp_path_factory.mktemp("uml")
    start_routed(server)
    for side, router in network.routers.items():
        router.ip(f"route add {ADDRESSES[side][0]} dev node")
        router.run("sysctl", "net.ipv4.conf.node.proxy_arp=1")
    network.wait_until_tracked().track(network.folder / "tracker.log")
    network.wait_for_routes_by("eth0")
    guests, phone = Guests(network, S1), Phone(capability=octets(3000))

    def supplied(meanwhile=lambda: None):
        guests.link.register(phone)
        setup = guests.link.service(phone)
        guests.play(meanwhile)
        return setup.supplied()

    with contextlib.closing(guests.relay):
        assert supplied() == phone.capability
        # The restart is held back, so that the bypass has to carry the association.
        held = "/run/systemd/system/capcache.service.d"
        server.run(f"mkdir {held}")
        server.write(f"{held}/hold.conf", "[Service]\nRestartSec=1h\n")
        server.run("systemctl daemon-reload")
        try:
            server.run("kill -9 $(systemctl show -P MainPID capcache)")
            assert supplied() is None
            network.wait_for_routes_by("bypass")
        finally:
            server.run(f"rm -r {held}; systemctl daemon-reload")
        server.run("systemctl restart capcache")
        network.wait_until_tracked().wait_for_routes_by("eth0")
        assert supplied() == phone.capability
    for counters in guests.counters.values():
        assert counters["SctpActiveEstabs"] + counters["SctpPassiveEstabs"] == 1
        assert (counters["SctpCurrEstab"], counters["SctpAborteds"]) == (1, 0)


def test_routed_on_two_vlans_of_one_vf(server, new_routers):
    network = new_routers({RAN: 101, CORE: 102})
    server.configure("routed", server.prepare("--routed ran"), routed=tagged(101, 102))
    server.start()
    assert_answers_and_enriches(network.wait_until_tracked())


def test_routed_on_vfs_that_were_made_for_it_with_a_vlan(server, new_routers):
    network, count = new_routers({RAN: 101}), "/sys/class/net/{ran,core}/device/sriov_numvfs"
    server.run(f"ip link set ran up; ip link set core up; echo 1 | tee {count}")
    try:
        server.run("ip link set ran vf 0 vlan 101; udevadm settle")
        vfs = [server.run(f"ls /sys/class/net/{side}/device/virtfn0/net").strip() for side in OTHER]
        assert "is a VF that cannot be" in server.run(f"capcache-nic prepare --whole {vfs[0]}", 1)
        ports = server.prepare(f"--routed --whole {' '.join(vfs)}")
        server.configure("routed", {RAN: ports[vfs[0]], CORE: ports[vfs[1]]}, routed=SIDES)
        server.start()
        assert_answers_and_enriches(network.wait_until_tracked())
    finally:
        server.run(f"systemctl stop capcache capcache-nic; echo 0 | tee {count}")
        server.run("ip link set ran down; ip link set core down")


def test_a_late_interface_and_a_replaced_nic(server, new_routers):
    network = new_routers()
    ports = start_routed(server)
    device, driver = (
        server.run("basename $(realpath /sys/class/net/core/device)"),
        "/sys/bus/pci/drivers/igb",
    )
    server.run(f"systemctl stop capcache; echo {device.strip()} > {driver}/unbind")
    assert "core" not in server.run("ls /sys/class/net")

    server.run("systemctl restart --no-block capcache-nic capcache")
    wait_for(lambda: "there is no interface core" in server.log("capcache-nic"), "a failed start")
    assert "no longer needed" in server.log("capcache-nic")
    server.run(f"echo {device.strip()} > {driver}/bind")
    server.wait_until_ready()
    assert server.prepared() == ports
    network.wait_until_tracked()


def test_inline_on_whole_ports_with_two_workers(server, new_host):
    generator = new_host()
    server.configure("inline", server.prepare("--whole ran core") | {"cores": [1, 2]})
    server.start()
    for side in OTHER:
        server.plug(side, generator, side)
    assert_load_comes_through(generator)
    assert server.metric("ran_received_frames_total", all), "RSS left a worker idle"
    assert server.alarms() == {}

    generator.ip("link set ran mtu 9000")
    broadcast = bytes(
        Ether(src=LOAD[RAN][1], dst="ff:ff:ff:ff:ff:ff")
        / ARP(hwsrc=LOAD[RAN][1], psrc="10.0.0.1", pdst="10.0.0.2")
    )
    with packet_socket(generator, RAN) as link:
        for _ in range(3):
            link.send(bytes(Ether(src=LOAD[RAN][1], dst=LOAD[CORE][1], type=0x88B5)) + bytes(4000))
        wait_for(lambda: server.metric("port_oversized_frames_total") == 3, "the long frames")
        wait_for(lambda: link.send(broadcast) and "only_broadcasts" in server.alarms(), "the alarm")

        generator.ip("link add loop up type bridge mcast_snooping 0")
        for side in OTHER:
            generator.ip(f"link set {side} master loop")
        wait_for(lambda: link.send(broadcast) and "loop" in server.alarms(), "the alarm")
    generator.ip("link delete loop")


def test_a_tap_on_a_virtio_port_reads_erspan(server, new_host):
    server.configure("tap", {RAN: server.prepare("--whole mirror")["mirror"]})
    server.start()
    server.plug("mirror", broker := new_host())

    class Mirror:
        def send(self, side, frame):
            return link.send(TUNNELS["erspan-2"](frame))

    phone = Phone(tmsi=new_tmsi(), capability=octets(300))
    with packet_socket(broker, "eth0") as link:
        Gb(Mirror()).downlink(phone.tmsi, b"\x08\x21", imsi=phone.imsi, capability=phone.gprs)
        S1(Mirror()).register(phone)
    for kind, capability in ("gprs", phone.gprs), ("eps", phone.capability):
        get = f"{CURL}/v1/subscribers/imsi-{phone.imsi}/capabilities/{kind} | od -An -v -tx1"
        wait_for(lambda: bytes.fromhex(server.run(get)) == capability, kind)  # noqa: B023
    assert server.metric("port_sent_frames_total") == 0
