"""A Debian guest in QEMU, with an IOMMU, two Intel 82576 ports and a virtio port."""

import base64
import hashlib
import json
import platform
import re
import shlex
import shutil
import socket
import time

from .phone import serial
from .tools import ROOT, need, run

# Software emulation on a busy machine is slow.
PATIENCE = 600
NICS = {
    "ran": "igb",
    "core": "igb",
    "mirror": "virtio-net-pci,disable-legacy=on,iommu_platform=on",
}
MACS = {name: f"52:54:00:00:00:0{number}" for number, name in enumerate(NICS, 1)}
SYSTEM = ["linux-image-amd64", "systemd-sysv", "udev", "dbus", "curl"]
# Runs each line from the host as a command, and answers with its status and its output.
AGENT = """\
until [ -e /dev/virtio-ports/agent ]; do sleep 1; done
exec 3<>/dev/virtio-ports/agent
echo ready >&3
while read -r command <&3; do
    bash -ec "$(base64 -d <<<"$command")" >/run/output 2>&1 </dev/null 3>&-
    echo "$? $(base64 -w0 /run/output)" >&3
done
"""
NAMING = "[Match]\nPermanentMACAddress={}\n[Link]\nName={}\n"
FILES = {
    "usr/local/bin/agent": AGENT,
    "etc/systemd/system/agent.service": "[Service]\nExecStart=/bin/bash /usr/local/bin/agent\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
    "etc/initramfs-tools/conf.d/small": "MODULES=list\nCOMPRESSLEVEL=1\n",
    "usr/share/initramfs-tools/modules.d/disk": "virtio_pci\nvirtio_blk\next4\ncrc32c\n",
    **{
        f"etc/systemd/network/10-{name}.link": NAMING.format(mac, name)
        for name, mac in MACS.items()
    },
}


def image(package):
    """A folder with this Debian release and what the package depends on. It is made once."""
    need("mmdebstrap", "mke2fs")
    field = {
        name: run("dpkg-deb", "--field", package, name).stdout for name in ("Depends", "Recommends")
    }
    needed = re.findall(r"(?:^|, )([a-z0-9.+-]+)", field["Depends"])
    needed += re.findall(r"librte-net-(?:e1000|virtio)[-0-9]+", field["Recommends"])
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    digest = hashlib.sha256(repr((release, SYSTEM, needed, FILES)).encode()).hexdigest()
    folder = ROOT / "target/vm" / digest[:12]
    if not (folder / "disk").exists():
        shutil.rmtree(folder.parent, ignore_errors=True)
        root, extra = folder / "root", folder / "extra"
        for name, text in FILES.items():
            (extra / name).parent.mkdir(parents=True, exist_ok=True)
            (extra / name).write_text(text)
        options = (
            "--variant=apt",
            "--dpkgopt=force-unsafe-io",
            f"--essential-hook=sync-in {extra} /",
        )
        run(
            "mmdebstrap",
            *options,
            "--include=" + ",".join(SYSTEM + needed),
            release,
            root,
            timeout=3600,
        )
        for name in "vmlinuz", "initrd.img":
            shutil.copy(max(root.glob(f"boot/{name}-*")), folder / name)
        run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "new", "3G", timeout=PATIENCE)
        (folder / "new").rename(folder / "disk")
        shutil.rmtree(root)
    return folder


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE / 3
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(1)
    return value


class Guest:
    """Each NIC is on a switch of its own in the namespace `box`. The package is on /dev/vdb."""

    def __init__(self, box, folder, package):
        need("qemu-system-x86_64")
        self.box, self.folder, disk = box, folder, image(package)
        run("tar", "-cf", folder / "package.tar", "-C", package.parent, package.name)
        kernel = "root=/dev/vda rw console=ttyS0 quiet mitigations=off intel_iommu=on iommu=pt"
        # `eim` gives the guest x2APIC. With the memory-mapped APIC, a core now and then loses the
        # end of an interrupt while VFs are made, and hangs.
        command = f"""qemu-system-x86_64 -nodefaults -display none -serial file:{folder}/console
            -machine q35,kernel-irqchip=split -accel tcg,thread=multi -cpu max -smp 3
            -m 2560M -global q35-pcihost.pci-hole64-size=0
            -device intel-iommu,intremap=on,eim=on,caching-mode=on
            -kernel {disk}/vmlinuz -initrd {disk}/initrd.img
            -append '{kernel} systemd.wants=agent.service'
            -drive file={disk}/disk,format=raw,if=virtio,snapshot=on
            -drive file={folder}/package.tar,format=raw,if=virtio,readonly=on
            -qmp unix:{folder}/monitor,server=on,wait=off
            -chardev socket,id=agent,path={folder}/agent,server=on
            -device virtio-serial-pci -device virtserialport,chardev=agent,name=agent"""
        # A bridge that filters would cut the padding off short frames.
        box.run(
            "sysctl", "--ignore", *(f"net.bridge.bridge-nf-call-{v}tables=0" for v in ("ip", "ip6"))
        )
        for slot, (name, model) in enumerate(NICS.items(), 1):
            box.ip(f"tuntap add {name} mode tap")
            box.ip(f"link add sw-{name} up mtu 9000 type bridge ageing_time 0 mcast_snooping 0")
            box.ip(f"link set {name} up mtu 9000 master sw-{name}")
            command += f"""
                -device pcie-root-port,id=port{slot},chassis={slot},slot={slot}
                -netdev tap,id={name},ifname={name},script=no,downscript=no,vnet_hdr=off
                -device {model},bus=port{slot},netdev={name},mac={MACS[name]},romfile="""
        process = box.start(*shlex.split(command), log=folder / "qemu.log")
        wait_for(lambda: (folder / "agent").exists() or process.poll() is not None, "QEMU")
        assert process.poll() is None, (folder / "qemu.log").read_text()
        self.agent = self._connect("agent")
        assert self.agent.readline() == b"ready\n", (folder / "console").read_text()

    def _connect(self, name):
        with socket.socket(socket.AF_UNIX) as stream:
            stream.settimeout(PATIENCE)
            stream.connect(str(self.folder / name))
            return stream.makefile("rwb")

    def run(self, script, status=0):
        """Gives what a script writes. With `status` None it may end in any way."""
        self.agent.write(base64.b64encode(script.encode()) + b"\n")
        self.agent.flush()
        code, _, output = self.agent.readline().partition(b" ")
        output = base64.b64decode(output).decode(errors="replace")
        assert status in (None, int(code)), f"{script}: {int(code)}\n{output}"
        return output

    def write(self, path, text):
        self.run(f"printf %s {shlex.quote(text)} > {path}")

    def plug(self, nic, host, interface="eth0"):
        """Cables a host to a NIC's switch. Gives the switch's end."""
        end = f"cable{serial()}"
        self.box.cable(end, host, interface)
        self.box.ip(f"link set {end} mtu 9000 master sw-{nic}")
        return end

    def set_link(self, nic, up):
        with self._connect("monitor") as monitor:
            monitor.readline()
            for command, arguments in (
                ("qmp_capabilities", {}),
                ("set_link", {"name": nic, "up": up}),
            ):
                monitor.write(json.dumps({"execute": command, "arguments": arguments}).encode())
                monitor.flush()
                while "event" in (reply := json.loads(monitor.readline())):
                    pass
                assert "return" in reply, reply
