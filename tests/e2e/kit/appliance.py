"""`capcache run` on af_packet, cabled to a RAN host and a core host."""

import contextlib
import http.client
import os
import select
import signal
import socket
import time

from .frames import CORE, OTHER, RAN, datagrams
from .phone import serial
from .tools import CAPCACHE, toml

# Tests wait for conditions. This only bounds the wait when one never comes.
PATIENCE = 60
ETH_P_ALL, SO_RCVBUFFORCE, SOL_PACKET, PACKET_IGNORE_OUTGOING = 3, 33, 263, 23
# A broadcast with the EtherType for local experiments.
PROBE = bytes.fromhex("ffffffffffff 020000000001 88b5")


def wait_for(condition, what="a condition", pause=0.02):
    """Gives the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return value


def packet_socket(host, interface):
    """A socket for the frames that arrive on an interface, and for sending on it."""
    with host.entered():
        port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
    port.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    port.bind((interface, ETH_P_ALL))
    return port


class Appliance:
    """A wire, like `Recording`. `hosts[RAN]` and `hosts[CORE]` each reach it by their `eth0`."""

    def __init__(self, box, hosts, folder, **settings):
        self.box, self.hosts, self.folder = box, hosts, folder
        self.config, self.log = folder / "capcache.toml", folder / "capcache.log"
        self.interfaces = {side: f"{side}{serial()}" for side in OTHER}
        for side, interface in self.interfaces.items():
            box.cable(interface, hosts[side], "eth0")
        self.ports = {side: packet_socket(hosts[side], "eth0") for side in OTHER}
        # The frames that left toward each side, and all of them in the order of reading.
        self.received, self._out, self._probes = {RAN: [], CORE: []}, [], set()
        self.process, self._sent = None, 0
        dpdk = {"cores": [max(os.sched_getaffinity(0))], "idle_sleep_us": 200, **self.interfaces}
        self.settings = {"capacity": 10_000, "dpdk": dpdk}
        self.configure(**settings)

    def configure(self, **settings):
        """Rewrites the configuration file. Tables are merged with what it had."""
        for key, value in settings.items():
            merge = isinstance(value, dict)
            self.settings[key] = self.settings.get(key, {}) | value if merge else value
        self.config.write_text(toml(self.settings))

    def start(self, *wrapper, wait=True):
        """Starts the process in `folder`, and waits until an inline appliance forwards."""
        command = (*wrapper, CAPCACHE, "run", "--config", self.config)
        self.process = self.box.start(*command, log=self.log, cwd=self.folder)
        if wait and self.settings.get("mode") != "tap":
            self.flush(RAN)
            self.flush(CORE)
        return self

    def stop(self, how=signal.SIGTERM):
        """Gives the exit status."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def flush(self, side):
        """Waits until a probe sent after everything else from this side has passed."""
        probe = PROBE + serial().to_bytes(46)

        def passed():
            # A socket reports once that its interface was down, and sends fail until it is up.
            with contextlib.suppress(OSError):
                self.ports[side].send(probe)
                self._receive(0.05)
            return probe in self._probes

        wait_for(passed, "the appliance to forward", pause=0)

    def send(self, side, frame):
        """Sends a frame and, inline, waits until one leaves, which keeps the two sides in order."""
        count = len(self.out())
        self.ports[side].send(frame)
        if self.settings.get("mode") != "tap":
            self.expect(count + 1)
        if len(self.settings["dpdk"]["cores"]) > 1 and "api" in self.settings:
            # Sleeping workers would lose the race with this core. A scrape empties their rings.
            for _ in range(2):
                self.http("GET", "/metrics")
        self._sent += 1
        return self._sent

    def expect(self, count):
        """Waits until so many frames have left."""
        wait_for(lambda: self._receive(0.05) >= count, "frames to leave", pause=0)

    def _receive(self, timeout):
        assert self.process.poll() is None, f"the appliance ended:\n{self.log.read_text()}"
        select.select(self.ports.values(), [], [], timeout)
        for side, port in self.ports.items():
            with contextlib.suppress(BlockingIOError):
                while frame := port.recv(65600, socket.MSG_DONTWAIT):
                    if frame.startswith(PROBE):
                        self._probes.add(frame)
                    else:
                        self.received[side].append(frame)
                        self._out.append(frame)
        return len(self._out)

    def out(self):
        """The frames that have left, on either side."""
        self._receive(0)
        return self._out

    def forget(self):
        """Drops the frames that have left so far."""
        for frames in self.out(), *self.received.values():
            frames.clear()

    def find(self, search):
        """Waits until `search` finds something among the datagrams that left."""
        return wait_for(lambda: search(datagrams(self.out())), "a message to leave")

    def http(self, method, path, body=None, headers=None):
        """Calls the API on the configured socket. Gives the status and the body."""
        connection = http.client.HTTPConnection("localhost")
        with contextlib.closing(connection):
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(PATIENCE)
            address = str(self.folder / self.settings["api"]["socket"])
            wait_for(lambda: connection.sock.connect_ex(address) == 0, "the API")
            if body is not None:
                headers = {"Content-Type": "application/octet-stream", **(headers or {})}
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

    def close(self):
        for port in self.ports.values():
            port.close()
