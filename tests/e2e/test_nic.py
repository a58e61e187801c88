"""scripts/nic, on a fake sysfs."""

import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest
from fake_kernel import Kernel, get, put

SCRIPT = Path(__file__).parents[2] / "scripts/nic"
RAN, CORE = "0000:3b:00.0", "0000:3b:00.1"
RAN_VF, CORE_VF = "0000:3b:02.0", "0000:3b:02.1"


@pytest.fixture
def kernel(tmp_path):
    kernel = Kernel(tmp_path)
    kernel.boot()
    kernel.add_port("mgmt", "0000:01:00.0")
    kernel.add_port("ran", RAN, node=1)
    kernel.add_port("core", CORE, node=1)
    put(tmp_path / "routes-4", "default via 192.0.2.1 dev mgmt proto dhcp metric 100")
    return kernel


def nic(kernel, *arguments, status=0, **environment):
    environment |= {
        "CAPCACHE_NIC_ROOT": str(kernel.root),
        "PATH": f"{kernel.root}/bin:{os.environ['PATH']}",
    }
    result = subprocess.run([SCRIPT, *arguments], env=environment, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stderr if status else result.stdout


def refusal(kernel, *arguments, status=1, **environment):
    before = kernel.snapshot()
    message = nic(kernel, *arguments, status=status, **environment)
    assert kernel.snapshot() == before
    return message


def test_prepare_makes_trusted_vfs_and_undo_restores_everything(kernel):
    before = kernel.snapshot()
    output = nic(kernel, "prepare", "--owner", "nobody", "ran", "core")

    for name, address in (("ran", RAN_VF), ("core", CORE_VF)):
        vf = kernel.pci / "devices" / address
        assert kernel.driver(address) == "vfio-pci"
        assert (get(vf / "trust"), get(vf / "spoofchk")) == ("on", "off")
        assert get(kernel.vfio_node(vf)) == "nobody"
        assert get(kernel.net / name / "flags") == "0x1003"
        assert get(kernel.net / name / "private/vf-true-promisc-support") == "on"
        assert f'{name}: configure the port "{address}"' in output
    assert kernel.driver(RAN) == "i40e"
    assert [get(kernel.pages(node) / "nr_hugepages") for node in (0, 1)] == ["0", "512"]
    assert "undo" in refusal(kernel, "prepare", "ran")

    prepared = kernel.snapshot()
    plan = nic(kernel, "undo", "--dry-run")
    assert kernel.snapshot() == prepared
    assert nic(kernel, "undo") == plan
    assert kernel.snapshot() == before
    assert "nothing to undo" in nic(kernel, "undo")


def test_routed_vfs_stay_untrusted_and_linux_keeps_off_the_link(kernel):
    settings = {"ipv6/conf/ran/accept_ra": "1", "ipv6/conf/ran/disable_ipv6": "0"}
    settings |= {"ipv4/conf/ran/arp_ignore": "0", "ipv4/conf/ran/rp_filter": "0"}
    files = [kernel.root / "proc/sys/net" / name for name in settings]
    for file, value in zip(files, settings.values(), strict=True):
        put(file, value)
    before = kernel.snapshot()
    steps = nic(kernel, "prepare", "--routed", "ran")
    assert "trust on" not in steps and "spoofchk" not in steps
    assert get(kernel.pci / "devices" / RAN_VF / "mac") == "3a:fd:fe:00:00:01"
    assert [get(file) for file in files] == ["0", "1", "8", "1"]
    assert steps.index("disable_ipv6") < steps.index("dev ran up")
    nic(kernel, "undo")
    assert kernel.snapshot() == before


def test_an_x550_port_is_made_promiscuous_and_an_x520_is_refused(kernel):
    kernel.add_port("ten", "0000:5e:00.0", driver="ixgbe")
    put(kernel.net / "ten/device/vendor", "0x8086")
    put(kernel.net / "ten/device/sriov_vf_device", "10ed")
    message = refusal(kernel, "prepare", "ten")
    assert "cannot be promiscuous" in message and "--whole" in message and "routed" in message
    nic(kernel, "prepare", "--dry-run", "--routed", "ten")
    put(kernel.net / "ten/device/sriov_vf_device", "1565")
    nic(kernel, "prepare", "ten")
    assert get(kernel.net / "ten/flags") == "0x1103"


def test_a_virtio_port_is_taken_whole(kernel):
    virtio = kernel.add_function("0000:00:05.0", "virtio-pci") / "virtio1"
    virtio.mkdir()
    put(virtio.parent / "numa_node", 0)
    (virtio / "subsystem").symlink_to(kernel.root / "sys/bus/virtio")
    kernel.add_interface("ens5")
    (kernel.net / "ens5/device").symlink_to(virtio)
    nic(kernel, "prepare", "--whole", "ens5")
    assert kernel.driver("0000:00:05.0") == "vfio-pci"


def test_an_interface_may_appear_late(kernel):
    (kernel.net / "core").rename(kernel.net / "eth1")
    udev = threading.Timer(0.5, (kernel.net / "eth1").rename, [kernel.net / "core"])
    udev.start()
    nic(kernel, "prepare", "--wait", "60", "ran", "core")
    assert kernel.driver(CORE_VF) == "vfio-pci"


@pytest.mark.parametrize("command", ["undo", "prepare ran core"])
def test_a_replaced_nic_jams_nothing(kernel, command):
    nic(kernel, "prepare", "ran", "core")
    for folder in kernel.pci / "devices" / CORE_VF, kernel.pci / "devices" / CORE:
        shutil.rmtree(folder)
    shutil.rmtree(kernel.net / "core")
    if command != "undo":
        kernel.add_port("core", "0000:5e:00.0", driver="ixgbe", node=1)
    assert "no longer needed" in nic(kernel, *command.split())
    if command == "undo":
        assert get(kernel.net / "ran/device/sriov_numvfs") == "0"
        assert "nothing to undo" in nic(kernel, "undo")
    else:
        assert kernel.driver(RAN_VF) == kernel.driver("0000:5e:02.0") == "vfio-pci"


def test_whole_ports_go_back_to_their_driver(kernel):
    before = kernel.snapshot()
    nic(kernel, "prepare", "--whole", "ran")
    assert kernel.driver(RAN) == "vfio-pci"
    nic(kernel, "undo")
    assert kernel.snapshot() == before


def test_dry_run_prints_the_real_steps_and_changes_nothing(kernel):
    before = kernel.snapshot()
    plan = nic(kernel, "prepare", "--dry-run", "--whole", "ran")
    assert "vf 0 spoofchk off" in nic(kernel, "prepare", "-n", "ran")
    assert kernel.snapshot() == before
    assert not (kernel.root / "modules").exists()
    assert nic(kernel, "prepare", "--whole", "ran") == plan


def test_nvidia_vfs_keep_their_kernel_driver(kernel):
    kernel.add_port("cx", "0000:5e:00.0", driver="mlx5_core", iommu=False)
    nic(kernel, "prepare", "cx")
    assert kernel.driver("0000:5e:02.0") == "mlx5_core"
    assert get(kernel.net / "cx/device/virtfn0/trust") == "on"


def test_pages_that_others_use_are_not_counted(kernel):
    put(kernel.pages(1) / "nr_hugepages", 100)
    put(kernel.pages(1) / "free_hugepages", 40)
    nic(kernel, "prepare", "--hugepages", "200", "ran")
    assert get(kernel.pages(1) / "nr_hugepages") == "160"
    nic(kernel, "undo")
    assert get(kernel.pages(1) / "nr_hugepages") == "100"


@pytest.mark.parametrize(
    ("family", "route"),
    [
        ("-4", "default via 192.0.2.1 dev core"),
        ("-6", "default via fe80::1 dev core proto ra metric 1024"),
        ("-4", "default\n\tnexthop via 192.0.2.1 dev mgmt\n\tnexthop via 192.0.2.9 dev core"),
        ("-4", "default via 192.0.2.1 dev bond0.7 table 10"),
    ],
)
def test_the_default_route_is_refused(kernel, family, route):
    kernel.add_interface("bond0", over="core")
    kernel.add_interface("bond0.7", over="bond0")
    put(kernel.root / f"routes{family}", route)
    assert "core carries the default route" in refusal(kernel, "prepare", "ran", "core")


def test_a_failed_step_reverses_the_earlier_ones(kernel):
    assert "reversing" in refusal(kernel, "prepare", "ran", "core", FAKE_BIND_FAILS=CORE_VF)
    assert "only 2048 of 4096" in refusal(kernel, "prepare", "--hugepages", "8192", "ran")


def test_undo_refuses_ports_in_use(kernel):
    nic(kernel, "prepare", "ran")
    descriptors = kernel.root / "proc/4242/fd"
    descriptors.mkdir(parents=True)
    (descriptors / "9").symlink_to("/dev/vfio/3b020")
    assert f"process 4242 is using {RAN_VF}" in refusal(kernel, "undo")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("prepare eth9", 1, "no interface eth9"),
        ("prepare veth0", 1, "not a PCI device"),
        ("prepare bare", 1, "intel_iommu=on"),
        ("prepare plain", 1, "--whole"),
        ("prepare core", 1, "already has VFs"),
        ("prepare ran", 1, "has an IP address"),
        ("prepare --wait soon ran", 2, "number of seconds"),
        ("prepare --owner no-such-user ran", 1, "no user"),
        ("prepare --hugepages 2G ran", 2, "number of MiB"),
        ("prepare ran ran", 2, "named twice"),
        ("prepare", 2, "name the interfaces"),
        ("bind ran", 2, "prepare or undo"),
    ],
)
def test_a_refusal_names_its_cause(kernel, arguments, status, cause):
    kernel.add_interface("veth0")
    kernel.add_port("bare", "0000:60:00.0", iommu=False)
    kernel.add_port("plain", "0000:61:00.0", vfs=0)
    put(kernel.net / "core/device/sriov_numvfs", 4)
    put(kernel.net / "ran/addresses-4", "3: ran inet 10.1.0.7/24 scope global ran")
    assert cause in refusal(kernel, *arguments.split(), status=status)
