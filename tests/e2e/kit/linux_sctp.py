"""Two Linux SCTP stacks, in user-mode Linux guests, on either side of an appliance."""

import json
import select
import sys
import threading
from pathlib import Path

from .appliance import packet_socket, wait_for
from .frames import CORE, OTHER, RAN
from .link import Sent
from .tools import need

ADDRESSES = {RAN: ["10.0.1.1", "10.0.2.1"], CORE: ["10.0.1.100", "10.0.2.100"]}
# RFC 9260 16.
RFC_TIMERS = {"rto_initial": 1000, "rto_min": 1000, "rto_max": 60_000, "sack_timeout": 200}


class Relay(threading.Thread):
    """Joins each guest's tap device to its cable, and loses the frames that `lose` picks."""

    def __init__(self, appliance):
        super().__init__(daemon=True)
        self.lose, self.frames, self.lost, self.running = lambda frame: False, [], 0, True
        self.across = {}
        for host in appliance.hosts.values():
            host.ip("tuntap add tap0 mode tap")
            host.ip("link set tap0 up")
            tap, cable = packet_socket(host, "tap0"), packet_socket(host, "eth0")
            self.across |= {tap: cable, cable: tap}

    def run(self):
        while self.running:
            for port in select.select(self.across, [], [], 0.1)[0]:
                self.frames.append(frame := port.recv(65600))
                if self.lose(frame):
                    self.lost += 1
                else:
                    self.across[port].send(frame)

    def close(self):
        self.running = False
        self.join()
        for port in self.across:
            port.close()


class Received(Sent):
    """A message whose delivery is what the other guest's socket returned."""

    def delivered(self):
        return self.received


class Guests:
    """`link` writes a script, and `play` has the guests act it out."""

    def __init__(self, appliance, system, paths=1, receive_buffer=None, **sysctls):
        need("linux.uml", "modprobe")
        self.relay, self.script, self.played = Relay(appliance), [], 0
        self.relay.start()
        self.folders = {side: appliance.folder / side for side in OTHER}
        self.processes, self.counters = [], {}
        job = {"port": system.PORT, "ppid": system.PPID, "core": ADDRESSES[CORE][0]}
        for side in CORE, RAN:
            own = {"side": side, "addresses": ADDRESSES[side][:paths], "sysctls": sysctls}
            own["receive_buffer"] = receive_buffer if side == RAN else None
            self._boot(appliance.hosts[side], self.folders[side], job | own)
            self._wait_for(self.folders[CORE] / "listening")
        self.link = system(None, start=False)
        self.link.send = self._write
        self.link.setup()

    def _boot(self, host, folder, job):
        (folder / "lib").mkdir(parents=True)
        (folder / "lib/modules").symlink_to("/usr/lib/uml/modules")
        (folder / "job.json").write_text(json.dumps(job))
        guest = Path(__file__).with_name("sctp_guest.py")
        init = folder / "init"
        init.write_text(
            f"#!/bin/sh\nexport PATH=/usr/sbin:/usr/bin:/sbin:/bin\ncd {folder}\n"
            f"exec '{sys.executable}' -IBS '{guest}'\n"
        )
        init.chmod(0o700)
        kernel = "mem=128M root=/dev/root rootfstype=hostfs rw quiet con=null con0=null,fd:1"
        own = f"init={init}", f"uml_dir={folder}", "eth0=tuntap,tap0"
        log = folder / "console"
        self.processes.append(host.start("linux.uml", *kernel.split(), *own, log=log))

    def _wait_for(self, file):
        def written():
            for process, side in zip(self.processes, (CORE, RAN), strict=False):
                assert process.poll() is None, (self.folders[side] / "console").read_text()
            return file.exists()

        wait_for(written, file)

    def _write(self, side, message, ies):
        sent = Received(self.link, self.link.codec.encode(message, ies), [], 0)
        self.script.append((side, sent))
        return sent

    def play(self, meanwhile=lambda: None):
        """Plays what `link` has written, and gives those messages."""
        script, self.script = self.script, []
        for folder in self.folders.values():
            (folder / "in").write_text(json.dumps([(by, sent.pdu.hex()) for by, sent in script]))
            (folder / "in").rename(folder / f"{self.played}.in")
        meanwhile()
        for side, folder in self.folders.items():
            self._wait_for(out := folder / f"{self.played}.out")
            report = json.loads(out.read_text())
            self.counters[side] = {name: int(count) for name, count in report["counters"].items()}
            theirs = [sent for by, sent in script if by != side]
            for sent, received in zip(theirs, report["received"], strict=True):
                sent.received = bytes.fromhex(received)
        self.played += 1
        return [sent for _, sent in script]
