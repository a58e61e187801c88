"""A sysfs in a folder, and the `tee`, `ip`, `ethtool`, `modprobe` and `chown` that act on it.

Run as one of those commands, this file does what Linux would, and refuses what Linux would.
"""

import json
import os
import re
import shutil
import sys
from pathlib import Path

COMMANDS = ["tee", "ip", "ethtool", "modprobe", "chown"]
VF_DRIVERS = {"i40e": "iavf", "ixgbe": "ixgbevf", "mlx5_core": "mlx5_core"}
PAGES_PER_NODE = 2048


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{text}\n")


def get(path):
    return path.read_text().strip() if path.exists() else ""


def require(condition, error):
    if not condition:
        sys.exit(error)


class Kernel:
    def __init__(self, root):
        self.root = Path(root)
        self.pci = self.root / "sys/bus/pci"
        self.net = self.root / "sys/class/net"

    def pages(self, node):
        return self.root / f"sys/devices/system/node/node{node}/hugepages/hugepages-2048kB"

    def boot(self):
        (self.root / "run").mkdir()
        for node in (0, 1):
            put(self.pages(node) / "nr_hugepages", 0)
            put(self.pages(node) / "free_hugepages", 0)
        for command in COMMANDS:
            put(
                self.root / "bin" / command,
                f'#!/bin/sh\nexec "{sys.executable}" -S "{__file__}" {command} "$@"',
            )
            (self.root / "bin" / command).chmod(0o755)

    def add_function(self, address, driver, iommu=True):
        device = self.pci / "devices" / address
        put(device / "driver_override", "")
        put(device / "native_driver", driver)
        (device / "subsystem").symlink_to(self.pci)
        (device / "driver").symlink_to(self.pci / "drivers" / driver)
        if iommu:
            group = self.root / "sys/kernel/iommu_groups" / re.sub("[:.]", "", address[5:])
            group.mkdir(parents=True, exist_ok=True)
            (device / "iommu_group").symlink_to(group)
        return device

    def add_port(self, name, address, driver="i40e", node=0, vfs=64, iommu=True):
        device = self.add_function(address, driver, iommu)
        put(device / "numa_node", node)
        put(device / "sriov_totalvfs", vfs)
        put(device / "sriov_numvfs", 0)
        self.add_interface(name)
        (device / "net").mkdir()
        (device / "net" / name).symlink_to(self.net / name)
        (self.net / name / "device").symlink_to(device)
        if driver == "i40e":
            put(self.net / name / "private/vf-true-promisc-support", "off")

    def add_interface(self, name, over=None):
        put(self.net / name / "flags", "0x1002")
        put(self.net / name / "address", "3c:fd:fe:00:00:01")
        if over:
            (self.net / name / f"lower_{over}").symlink_to(self.net / over)

    def driver(self, address):
        link = self.pci / "devices" / address / "driver"
        return link.readlink().name if link.is_symlink() else None

    def snapshot(self):
        """Every setting, for comparing before and after."""
        return {
            path: path.readlink() if path.is_symlink() else get(path)
            for folder in ("sys", "proc", "dev", "run")
            for path in (self.root / folder).rglob("*")
            if path.is_symlink() or path.is_file()
        }

    def tee(self, name):
        path, value = Path(name), sys.stdin.read().strip()
        require(path.is_relative_to(self.root), f"{path} is outside the fake root")
        if path.name in ("bind", "unbind"):
            getattr(self, path.name)(path.parent.name, self.pci / "devices" / value)
            return
        require(path.exists(), "No such file or directory")
        if path.name == "sriov_numvfs":
            self.set_vfs(path.parent.resolve(), int(value))
        if path.name == "nr_hugepages":
            value = min(int(value), PAGES_PER_NODE)
            free = path.with_name("free_hugepages")
            put(free, int(get(free)) + value - int(get(path)))
        put(path, value)

    def set_vfs(self, device, count):
        link = device / "virtfn0"
        if count:
            require(not link.exists(), "Device or resource busy")
            address = device.name.replace(":00.", ":02.")
            link.symlink_to(self.add_function(address, VF_DRIVERS[self.driver(device.name)]))
            (link / "physfn").symlink_to(device)
        else:
            shutil.rmtree(link.resolve())
            link.unlink()

    def vfio_node(self, device):
        return self.root / "dev/vfio" / (device / "iommu_group").readlink().name

    def bind(self, driver, device):
        require(self.driver(device.name) is None, "Device or resource busy")
        wanted = get(device / "driver_override") or get(device / "native_driver")
        require(driver == wanted, "No such device")
        if driver == "vfio-pci":
            require((self.root / "modules/vfio-pci").exists(), "No such file or directory")
            require(device.name != os.environ.get("FAKE_BIND_FAILS"), "Invalid argument")
            put(self.vfio_node(device), "root")
        (device / "driver").symlink_to(self.pci / "drivers" / driver)

    def unbind(self, driver, device):
        require(self.driver(device.name) == driver, "No such device")
        (device / "driver").unlink()
        if driver == "vfio-pci":
            self.vfio_node(device).unlink()

    def ip(self, *words):
        match words:
            case [family, "route", "show", "table", "all", "default"]:
                print(get(self.root / f"routes{family}"))
            case ["link", "set", "dev", name, "up" | "down" as state]:
                put(self.net / name / "flags", "0x1003" if state == "up" else "0x1002")
            case ["link", "set", "dev", name, "promisc", state]:
                flags = int(get(self.net / name / "flags"), 16) & ~0x100
                put(self.net / name / "flags", hex(flags | 0x100 * (state == "on")))
            case [family, "-oneline", "address", "show", "dev", name, *_]:
                print(get(self.net / name / f"addresses{family}"))
            case ["-json", "link", "show", "dev", name]:
                vf = self.net / name / "device/virtfn0"
                trust, spoofchk = get(vf / "trust") == "on", get(vf / "spoofchk") != "off"
                print(json.dumps([{"vfinfo_list": [{"trust": trust, "spoofchk": spoofchk}]}]))
            case ["link", "set", "dev", name, "vf", "0", setting, value]:
                vf = self.net / name / "device/virtfn0"
                require(vf.exists(), "Invalid argument")
                put(vf / setting, value)
            case _:
                sys.exit(f"unexpected: ip {words}")

    def ethtool(self, action, name, flag=None, value=None):
        flags = self.net / name / "private"
        require(flags.exists(), "Operation not supported")
        if action == "--show-priv-flags":
            print(*(f"{path.name:24}: {get(path)}" for path in flags.iterdir()), sep="\n")
        else:
            require(not (self.net / name / "device/virtfn0").exists(), "Device or resource busy")
            put(flags / flag, value)

    def modprobe(self, module):
        put(self.root / "modules" / module, "loaded")

    def chown(self, owner, name):
        require(Path(name).is_relative_to(self.root) and Path(name).exists(), "No such file")
        put(Path(name), owner)


if __name__ == "__main__":
    getattr(Kernel(os.environ["CAPCACHE_NIC_ROOT"]), sys.argv[1])(*sys.argv[2:])
