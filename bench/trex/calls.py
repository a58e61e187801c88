"""A TRex stateless profile for S1 and N2: association setup, registrations and service requests.

The field engine cannot compute SCTP's CRC32c, so `capcache load` writes the frames and TRex sends
each from its own side, in order. In the console, with both ports started together:

    start -f calls.py --sync -t --traffic n2 --subscribers 200 --seed 1

TRex holds one stream for each frame, which bounds this to some hundred subscribers. search.py
sends any number, from a file.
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
ERF_ETHERNET, ERF_RECORD = 2, struct.Struct(">8xBBHxxHxx")


class Calls:
    """One pass of call flows. Each needs a new seed, or its TSNs would be retransmissions."""

    def __init__(
        self, capcache: str, traffic: str, subscribers: int, seed: int, pcap: Path
    ) -> None:
        command = [capcache, "load", "--json", f"--write={pcap}", f"--traffic={traffic}"]
        command += [f"--subscribers={subscribers}", f"--seed={seed}"]
        report = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        phases = [json.loads(line) for line in report.splitlines()]
        self.pcap = pcap
        # The context setups that lack a capability, each of which the appliance must enrich.
        self.setups: int = sum(phase["unanswered"] for phase in phases)

    def frames(self) -> Iterator[tuple[int, bytes]]:
        """Each frame, with the TRex port that sends it."""
        with self.pcap.open("rb") as file:
            file.seek(PCAP_HEADER)
            while record := file.read(PCAP_RECORD.size):
                frame = file.read(*PCAP_RECORD.unpack(record))
                yield RAN if frame.startswith(RAN_PREFIX, SOURCE_ADDRESS_AT) else CORE, frame

    def write_erf(self, path: Path) -> None:
        """Writes the one format that tells TRex each frame's port."""
        with path.open("wb") as file:
            for port, frame in self.frames():
                length = ERF_RECORD.size + len(frame)
                file.write(ERF_RECORD.pack(ERF_ETHERNET, port, length, len(frame)) + frame)


class Profile:
    def get_streams(self, direction: int, tunables: list[str], **_: Any) -> list[Any]:
        parser = argparse.ArgumentParser(description="S1 and N2 call flows")
        parser.add_argument("--traffic", choices=["s1", "n2", "calls"], default="calls")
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
