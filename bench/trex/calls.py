"""A TRex stateless profile for S1 and N2: call flows, or the busy hour of a ciphered network.

The field engine cannot compute SCTP's CRC32c, so `capcache load` writes the frames and TRex sends
each from its own side, in order. In the console, with both ports started together:

    start -f calls.py --sync -t --traffic n2 --subscribers 200 --seed 1
    start -f calls.py --sync -t --traffic busy-hour --subscribers 20 --seed 2

TRex holds one stream for each frame, which bounds this to some hundred subscribers, or some
tens in the busy hour. search.py sends any number, from a file.
"""

import argparse
import json
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from trex.stl import api as stl

RAN, CORE = 0, 1
# `capcache load` numbers the radio nodes in 198.19.0.0/16.
SOURCE_ADDRESS_AT, RAN_PREFIX = 26, bytes([198, 19])
PCAP_HEADER, PCAP_RECORD = 24, struct.Struct("<8xI4x")
# In the busy hour, after each subscriber's attach. It makes about 140 frames of a subscriber.
PROCEDURES = 10
ERF_ETHERNET, ERF_RECORD = 2, struct.Struct(">8xBBHxxHxx")


def frames_in(pcap: Path) -> Iterator[bytes]:
    with pcap.open("rb") as file:
        file.seek(PCAP_HEADER)
        while record := file.read(PCAP_RECORD.size):
            yield file.read(*PCAP_RECORD.unpack(record))


class Calls:
    """One pass of call flows. Each needs a new seed, or its TSNs would be retransmissions."""

    def __init__(
        self, capcache: str, traffic: str, subscribers: int, seed: int, pcap: Path, first: int = 0
    ) -> None:
        command = [capcache, "load", "--json", f"--write={pcap}", f"--traffic={traffic}"]
        command += [f"--subscribers={subscribers}", f"--first={first}", f"--seed={seed}"]
        if traffic == "busy-hour":
            # TRex cannot react to what comes back, so the RAN takes it that setups were filled.
            command += ["--assume-filled", f"--count={PROCEDURES * subscribers}"]
        report = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        phases = [json.loads(line) for line in report.splitlines()]
        self.capcache, self.pcap = capcache, pcap
        # The context setups that lack a capability, each of which in call flows must be enriched.
        self.setups: int = sum(phase["unanswered"] for phase in phases)

    def frames(self) -> Iterator[tuple[int, bytes]]:
        """Each frame, with the TRex port that sends it."""
        for frame in frames_in(self.pcap):
            yield RAN if frame.startswith(RAN_PREFIX, SOURCE_ADDRESS_AT) else CORE, frame

    def growth(self) -> int:
        """The frames that enrichment adds in `capcache replay`, with the default configuration."""
        out = self.pcap.with_suffix(".out.pcap")
        command = [self.capcache, "replay", "--quiet", f"--write={out}", str(self.pcap)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return sum(1 for _ in frames_in(out)) - sum(1 for _ in frames_in(self.pcap))

    def write_erf(self, path: Path) -> None:
        """Writes the one format that tells TRex each frame's port."""
        with path.open("wb") as file:
            for port, frame in self.frames():
                length = ERF_RECORD.size + len(frame)
                file.write(ERF_RECORD.pack(ERF_ETHERNET, port, length, len(frame)) + frame)


class Profile:
    def get_streams(self, direction: int, tunables: list[str], **_: Any) -> list[Any]:
        parser = argparse.ArgumentParser(description="S1 and N2 call flows")
        parser.add_argument(
            "--traffic", choices=["s1", "n2", "calls", "busy-hour"], default="calls"
        )
        parser.add_argument("--subscribers", type=int, default=200)
        parser.add_argument("--pps", type=float, default=2000, help="of both ports together")
        parser.add_argument("--seed", type=int, default=0, help="use a new one for each start")
        parser.add_argument("--capcache", default="capcache", help="the capcache binary")
        args = parser.parse_args(tunables)
        with tempfile.NamedTemporaryFile() as pcap:
            calls = Calls(args.capcache, args.traffic, args.subscribers, args.seed, Path(pcap.name))
            return [
                stl.STLStream(
                    packet=stl.STLPktBuilder(pkt_buffer=frame),
                    mode=stl.STLTXSingleBurst(total_pkts=1),
                    isg=1e6 * number / args.pps,
                )
                for number, (port, frame) in enumerate(calls.frames())
                if port == direction
            ]


def register() -> Profile:
    return Profile()
