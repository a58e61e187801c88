"""A wire that records its frames, and runs them through `capcache replay` when asked."""

import json
import struct

from .frames import datagrams
from .tools import capcache, toml

EPOCH = 1_700_000_000


def write_pcap(path, packets, link=1):
    """Writes pairs of a time in seconds and a packet."""
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link))
        for time, packet in packets:
            seconds, microseconds = divmod(round(time * 1e6), 10**6)
            file.write(struct.pack("<4I", seconds, microseconds, len(packet), len(packet)) + packet)
    return path


def read_pcap(path):
    """The frames of a file that `replay --write` made."""
    data, at, frames = path.read_bytes(), 24, []
    while at < len(data):
        end = at + 16 + int.from_bytes(data[at + 8 : at + 12], "little")
        frames.append(data[at + 16 : end])
        at = end
    return frames


def replay(*arguments, **options):
    """The events of `capcache replay --json`."""
    done = capcache("replay", "--json", *arguments, **options)
    return [json.loads(line) for line in done.stdout.splitlines()]


class Recording:
    def __init__(self, folder, workers=1):
        self.folder, self.workers = folder, workers
        self.packets, self.time, self.settings = [], EPOCH, {}
        self.output = folder / "out.pcap"
        self._replayed = None

    def send(self, side, frame):
        """Adds a frame, and gives its number."""
        self.time += 0.001
        self.packets.append((self.time, frame))
        return len(self.packets)

    def wait(self, seconds):
        self.time += seconds

    def configure(self, **settings):
        self.settings |= settings

    def save(self):
        return write_pcap(self.folder / "in.pcap", self.packets)

    def arguments(self):
        """What to give `replay` for these frames and settings."""
        arguments = [self.save(), "--workers", self.workers]
        if self.settings:
            (self.folder / "replay.toml").write_text(toml(self.settings))
            arguments += ["--config", self.folder / "replay.toml"]
        return arguments

    def _replay(self):
        state = len(self.packets), repr(self.settings)
        if state != self._replayed:
            self._events = replay(*self.arguments(), "--write", self.output)
            self._out, self._replayed = read_pcap(self.output), state

    def events(self, event=None, **fields):
        self._replay()
        fields |= {"event": event} if event else {}
        return [e for e in self._events if all(e.get(key) == fields[key] for key in fields)]

    def learned(self, kind, **fields):
        return [bytes.fromhex(e["capability"]) for e in self.events("learned", kind=kind, **fields)]

    def out(self):
        """The frames that leave, on either side."""
        self._replay()
        return self._out

    def unchanged(self):
        return self.out() == [frame for _, frame in self.packets]

    def find(self, search):
        """What `search` finds among the datagrams that leave, which must be something."""
        found = search(datagrams(self.out()))
        assert found, "it never left"
        return found
