"""One trial of each kind of traffic: send at a rate, and count what comes back."""

import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gb
from calls import Calls
from gb import CORE, RAN

PORTS = [RAN, CORE]
# RFC 2544 23: wait two seconds for the last frames.
SETTLE_SECONDS = 2
SAMPLE = 200
# The share of the fragments that `replay` makes of a busy hour that must arrive.
LEAST_GROWTH = 0.95


class TrialError(Exception):
    """The appliance gave wrong results, so no rate would mean anything."""


@dataclass
class Trial:
    """Each list has the count for the RAN side, then for the core side."""

    offered_pps: float
    achieved_pps: float
    sent: list[int]
    received: list[int]
    lost: int = 0


class Generator:
    """A TRex client that keeps the totals of all that it has sent and received."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.sent, self.received = [0, 0], [0, 0]

    def measure(self, pps: float, start: Callable[[], object]) -> Trial:
        self.client.clear_stats()
        start()
        began = time.monotonic()
        self.client.wait_on_traffic(rx_delay_ms=1)
        seconds = time.monotonic() - began
        time.sleep(SETTLE_SECONDS)
        stats = self.client.get_stats()
        sent, received = ([stats[port][key] for port in PORTS] for key in ("opackets", "ipackets"))
        for port in PORTS:
            self.sent[port] += sent[port]
            self.received[port] += received[port]
        return Trial(round(pps), round(sum(sent) / seconds), sent, received)

    def send(self, port: int, stream: Any, pps: float) -> Trial:
        self.client.remove_all_streams()
        self.client.add_streams(stream, ports=[port])
        return self.measure(pps, lambda: self.client.start(ports=[port], force=True))


class GbTrials:
    """Every request must come back on the RAN side. One that reaches the core side is a miss."""

    def __init__(self, generator: Generator, subscribers: int, seconds: float) -> None:
        self.generator, self.subscribers, self.seconds = generator, subscribers, seconds

    def prepare(self, pps: float) -> None:
        """Teaches every subscriber, and compares a sample of answers octet for octet."""
        taught = self.generator.send(CORE, gb.teaching(self.subscribers, pps), pps)
        if taught.received[RAN] != self.subscribers:
            raise TrialError(
                f"{taught.received[RAN]} of {self.subscribers} teaching frames came through: "
                "check the cabling, or lower --min-pps"
            )
        client = self.generator.client
        frames: list[dict[str, Any]] = []
        with client.service_mode([RAN]):
            capture = client.start_capture(rx_ports=[RAN], limit=SAMPLE)
            self.generator.send(RAN, gb.requests(self.subscribers, SAMPLE, SAMPLE), SAMPLE)
            client.stop_capture(capture["id"], frames)
        if len(frames) != SAMPLE:
            raise TrialError(
                f"{len(frames)} of {SAMPLE} requests were answered: check that TRex port 0 faces "
                "the RAN port, and that `capacity` holds the subscribers"
            )
        for frame in frames:
            if not gb.is_right_answer(frame["binary"]):
                raise TrialError(f"wrong answer: {frame['binary'].hex()}")

    def run(self, pps: float) -> Trial:
        count = max(1, round(pps * self.seconds))
        trial = self.generator.send(RAN, gb.requests(self.subscribers, pps, count), pps)
        trial.lost = abs(count - trial.received[RAN])
        return trial


class CallTrials:
    """Every frame must cross, and every context setup must grow by the same number of frames."""

    def __init__(
        self, generator: Generator, capcache: str, traffic: str, subscribers: int, folder: Path
    ) -> None:
        self.generator, self.folder = generator, folder
        self.arguments = capcache, traffic, subscribers
        self.growth = 0
        self.first = 0

    def prepare(self, pps: float) -> None:
        """Finds how many fragments enrichment adds, which depends on the appliance's MTU."""
        trial, calls = self.play(pps)
        setups = calls.setups
        self.growth = trial.received[RAN] - trial.sent[CORE]
        if trial.received[CORE] != trial.sent[RAN] or self.growth <= 0 or self.growth % setups:
            raise TrialError(
                f"not all of {setups} context setups were enriched and fragmented ({trial}): "
                "check the cabling, `capacity`, [enrich] and an MTU of 1500, or lower --min-pps"
            )

    def run(self, pps: float) -> Trial:
        trial, _ = self.play(pps)
        trial.lost = abs(trial.sent[RAN] - trial.received[CORE])
        trial.lost += abs(trial.sent[CORE] + self.growth - trial.received[RAN])
        return trial

    def play(self, pps: float) -> tuple[Trial, Calls]:
        seed, pcap = random.getrandbits(63), self.folder / "calls.pcap"
        calls = Calls(*self.arguments, seed, pcap, self.first)
        erf = self.folder / "calls.erf"
        calls.write_erf(erf)
        push = self.generator.client.push_remote
        trial = self.generator.measure(
            pps, lambda: push(str(erf), ports=[RAN], ipg_usec=1e6 / pps, is_dual=True)
        )
        return trial, calls


class BusyHourTrials(CallTrials):
    """Every frame must cross, with nearly as many fragments as `replay` adds to the same frames.

    TRex does not wait for a message before it sends the reply. While the appliance pauses, a reply
    may overtake its message on the other port, and that phone's setups then go unfilled.
    """

    def prepare(self, pps: float) -> None:
        """A first pass, in which a new appliance pauses to take the memory of its index."""
        trial, _ = self.play(pps)
        if trial.received[CORE] != trial.sent[RAN] or trial.received[RAN] <= trial.sent[CORE]:
            raise TrialError(
                f"frames were lost, or no setup was filled ({trial}): "
                "check the cabling, `capacity`, [enrich] and an MTU of 1500, or lower --min-pps"
            )

    def run(self, pps: float) -> Trial:
        # `replay` starts with an empty cache, so each trial has subscribers of its own.
        self.first += self.arguments[-1]
        trial, calls = self.play(pps)
        least = trial.sent[CORE] + int(LEAST_GROWTH * calls.growth())
        trial.lost = abs(trial.sent[RAN] - trial.received[CORE])
        trial.lost += max(0, least - trial.received[RAN])
        return trial
