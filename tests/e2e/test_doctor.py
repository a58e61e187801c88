"""`capcache doctor`, on a fake sysfs."""

import json
import os
import shutil
from pathlib import Path

import pytest
from fake_kernel import Kernel, put
from kit.routed import SIDES
from kit.tools import capcache, run, toml

RAN, CORE, NEIGHBOUR = "0000:3b:00.0", "0000:3b:00.1", "0000:3b:00.2"
VF, ROUTED = "0000:3b:02.0", {"mode": "routed", "routed": SIDES}


class Server(Kernel):
    """Two nodes of four cores with two threads each, prepared as the manual says."""

    def __init__(self, root):
        super().__init__(root)
        self.boot()
        self.cpu = root / "sys/devices/system/cpu"
        self.transparent = root / "sys/kernel/mm/transparent_hugepage/enabled"
        put(self.cpu / "online", "0-15")
        put(self.cpu / "isolated", "4-5,12-13")
        for core in range(16):
            threads = f"{core % 8},{core % 8 + 8}"
            put(self.cpu / f"cpu{core}/topology/thread_siblings_list", threads)
        for node, cores in enumerate(["0-3,8-11", "4-7,12-15"]):
            put(self.pages(node).parents[1] / "cpulist", cores)
        self.reserve(1, 512, 512)
        put(self.transparent, "always [madvise] never")
        for name, address in ("ran", RAN), ("core", CORE):
            self.add_port(name, address, node=1)
            self.rebind(address, "vfio-pci")
            self.join_group(address, address)

    def reserve(self, node, pages, free):
        put(self.pages(node) / "nr_hugepages", pages)
        put(self.pages(node) / "free_hugepages", free)

    def rebind(self, address, driver):
        link = self.pci / "devices" / address / "driver"
        link.unlink()
        link.symlink_to(self.pci / "drivers" / driver)

    def join_group(self, address, of):
        (self.pci / "devices" / of / "iommu_group/devices" / address).mkdir(parents=True)

    def doctor(self, *options, top=None, **dpdk):
        config = self.root / "capcache.toml"
        dpdk = {"cores": [4, 5], "ran": RAN, "core": CORE} | dpdk
        config.write_text(toml((top or {}) | {"dpdk": dpdk}))
        command = "doctor", "--root", self.root, "--config", config, *options
        return capcache(*command, check=False, env=os.environ | {"CAPCACHE_NIC_ROOT": self.root})

    def add_vf(self, model):
        """A VF of the RAN port, which goes back to Linux."""
        self.rebind(RAN, "i40e")
        self.set_vfs(self.pci / "devices" / RAN, 1)
        put(self.pci / "devices" / RAN / "sriov_numvfs", 1)
        vf = self.pci / "devices" / VF
        for name, value in {"vendor": "0x8086", "device": model, "numa_node": 1}.items():
            put(vf / name, value)
        self.rebind(VF, "vfio-pci")
        self.join_group(VF, VF)
        return vf

    def problems(self, **dpdk):
        done = self.doctor("--json", **dpdk)
        findings = [json.loads(line) for line in done.stdout.splitlines()]
        assert findings, done.stderr
        assert done.returncode == any(finding["status"] == "fail" for finding in findings)
        return [
            "{status} {check}: {message}; {fix}".format(**finding)
            for finding in findings
            if finding["status"] != "ok"
        ]


@pytest.fixture
def server(tmp_path):
    return Server(tmp_path)


def test_a_prepared_server_passes_every_check(server):
    done = server.doctor()
    lines = [line.split() for line in done.stdout.splitlines()]
    assert done.returncode == 0
    assert {line[0] for line in lines} == {"ok"}
    checks = {"driver", "iommu", "numa", "hugepages", "cores", "isolation"}
    assert {line[1] for line in lines} == checks


def test_a_port_with_its_kernel_driver(server):
    server.rebind(RAN, "i40e")
    [problem] = server.problems()
    assert problem.startswith("fail driver")
    assert problem.endswith("capcache-nic prepare --whole ran")


def test_inline_needs_a_vf_that_is_promiscuous_and_routed_takes_any(server):
    vf = server.add_vf("0x154c")
    for setting, value, cause in ("trust", "on", "does not trust"), ("spoofchk", "off", "spoofing"):
        [problem] = server.problems(ran=VF)
        assert problem.startswith("fail port") and cause in problem
        assert server.problems(ran=VF, top=ROUTED) == []
        put(vf / setting, value)
    assert server.problems(ran=VF) == []
    [problem] = server.problems(ran=VF, propagate_link_state=True)
    assert "cannot take its port's link down" in problem
    put(vf / "device", "0x10ca")
    [problem] = server.problems(ran=VF)
    assert "cannot be promiscuous" in problem and "--whole" in problem and "routed" in problem


def test_ipv6_on_the_physical_port(server):
    server.add_vf("0x154c")
    put(server.root / "proc/sys/net/ipv6/conf/ran/disable_ipv6", 0)
    [problem] = server.problems(ran=VF, top=ROUTED)
    assert problem.startswith("warn port: ran has IPv6")


def test_a_missing_driver_package(server):
    server.add_vf("0x10ca")
    libraries = run("pkg-config", "--variable=libdir", "libdpdk").stdout.strip()
    (installed,) = Path(libraries).glob("dpdk/pmds-*")
    folder = server.root / installed.relative_to("/")
    folder.mkdir(parents=True)
    shutil.copy(next(installed.glob("librte_net_ixgbe.so*")), folder)
    [problem] = server.problems(ran=VF, top=ROUTED)
    assert problem.startswith("fail driver") and "8086:10ca" in problem and "apt install" in problem
    shutil.copy(next(installed.glob("librte_net_e1000.so*")), folder)
    assert server.problems(ran=VF, top=ROUTED) == []


def test_a_vfio_group_that_the_service_cannot_open(server):
    node = server.vfio_node(server.pci / "devices" / RAN)
    put(node, "")
    node.chmod(0o600)
    put(server.root / "etc/passwd", "capcache:x:64999:64999::/:")
    [problem] = server.problems()
    assert problem.startswith("fail iommu") and "chown capcache /dev/vfio/" in problem
    put(server.root / "etc/group", f"vfio:x:{node.stat().st_gid}:other,capcache")
    node.chmod(0o660)
    assert server.problems() == []


def test_no_iommu_matters_except_to_nvidia_ports(server):
    (server.pci / "devices" / RAN / "iommu_group").unlink()
    [problem] = server.problems()
    assert problem.startswith("fail iommu") and "intel_iommu=on" in problem
    server.rebind(RAN, "mlx5_core")
    assert server.problems() == []


def test_a_shared_iommu_group_matters_unless_the_other_is_a_bridge(server):
    neighbour = server.add_function(NEIGHBOUR, "nvme")
    server.join_group(NEIGHBOUR, RAN)
    [problem] = server.problems()
    assert problem.startswith("fail iommu") and f"{NEIGHBOUR}, which nvme holds" in problem
    put(neighbour / "class", "0x060400")
    assert server.problems() == []


def test_hugepages_on_the_wrong_node_do_not_count(server):
    server.reserve(0, 512, 512)
    server.reserve(1, 0, 0)
    [problem] = server.problems()
    assert problem.startswith("warn hugepages")
    echo, pages, _, path = problem.split("; ")[1].split()
    assert (echo, server.root / path[1:]) == ("echo", server.pages(1) / "nr_hugepages")
    server.reserve(1, pages, pages)
    assert server.problems() == []
    server.reserve(1, pages, 0)
    assert "a running appliance" in server.problems()[0]


def test_transparent_hugepages_off(server):
    put(server.transparent, "always madvise [never]")
    [problem] = server.problems()
    assert "echo madvise" in problem


def test_isolation_covers_both_threads_and_keeps_what_is_isolated(server):
    put(server.cpu / "isolated", "4,7")
    [problem] = server.problems()
    assert "cores 5,12,13" in problem and "isolcpus=4,5,7,12,13 " in problem
    assert server.problems(idle_sleep_us=100) == []


@pytest.mark.parametrize(
    ("dpdk", "start", "detail"),
    [
        ({"cores": [1, 4]}, "warn numa", "from 4,5,6,7,12,13,14,15"),
        ({"cores": [4, 12]}, "warn cores", "4 and 12 are threads of one"),
        ({"cores": [16]}, "fail cores", "16 is not online"),
        ({"cores": list(range(16))}, "warn cores", "leave no core"),
        ({"ran": "3b:02.0"}, "fail port", "no PCI device 0000:3b:02.0"),
        ({"ran": "eth9"}, "fail port", "no interface eth9"),
        ({"ran": "ran"}, "warn port", "ip link set dev ran up"),
    ],
)
def test_a_configuration_that_does_not_fit(server, dpdk, start, detail):
    assert any(p.startswith(start) and detail in p for p in server.problems(**dpdk))


def test_a_root_without_sysfs_is_an_error(server):
    shutil.rmtree(server.root / "sys")
    done = server.doctor()
    assert done.returncode == 2 and "no sysfs" in done.stderr
