"""Network namespaces, and the processes that a test starts in them."""

import contextlib
import ctypes
import os
import signal
import subprocess

from .phone import serial
from .tools import missing, need, run

CLONE_NEWNET = 0x4000_0000
_libc = ctypes.CDLL(None, use_errno=True)


def _enter(file):
    if _libc.setns(file.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    """A host with only loopback, and without IPv6, whose chatter would add frames."""

    def __init__(self):
        need("ip", "ethtool")
        if os.geteuid():
            missing("root, for network namespaces")
        self.name, self.processes = f"capcache-{os.getpid()}-{serial()}", []
        run("ip", "netns", "add", self.name)
        self.ip("link set lo up")
        with (
            self.entered(),
            contextlib.suppress(FileNotFoundError),
            open("/proc/sys/net/ipv6/conf/default/disable_ipv6", "w") as switch,
        ):
            switch.write("1")

    def ip(self, command):
        return run("ip", "-n", self.name, *command.split())

    def run(self, *command, **options):
        with self.entered():
            return run(*command, **options)

    def start(self, *command, log, **options):
        """Starts a process, which `close` ends, with its output in the file `log`."""
        with self.entered(), open(log, "ab") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **options}
            words = [str(word) for word in command]
            self.processes.append(subprocess.Popen(words, start_new_session=True, **options))
        return self.processes[-1]

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread opens meanwhile belong to the namespace for good."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _enter(there)
            try:
                yield
            finally:
                _enter(home)

    def cable(self, name, peer, peer_name):
        """A veth pair that, like a real cable, carries finished checksums."""
        self.ip(f"link add {name} type veth peer name {peer_name} netns {peer.name}")
        for host, interface in (self, name), (peer, peer_name):
            host.run("ethtool", "-K", interface, "tx", "off")
            host.ip(f"link set {interface} up")

    def end_processes(self):
        for process in self.processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def close(self):
        self.end_processes()
        run("ip", "netns", "delete", self.name)
