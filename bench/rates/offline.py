"""The row that compares `replay` with tshark."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from .figures import Result
from .lab import Lab, check, flags, output, pinned

FIELDS = ("s1ap.UERadioCapability", "ngap.UERadioCapability")


def timed(command: list[str], out: Path) -> float:
    with out.open("wb") as sink:
        start = time.monotonic()
        done = subprocess.run(command, stdout=sink, stderr=subprocess.PIPE, text=False, check=False)
        seconds = time.monotonic() - start
    check(done.returncode == 0, f"{' '.join(command)}\n{done.stderr.decode()}")
    return seconds


def replay(lab: Lab) -> Result:
    """Both read the same file, from start to exit, and must print the same capabilities."""
    result, subscribers, core = Result("replay"), 500 if lab.quick else 10_000, [lab.worker_core]
    with tempfile.TemporaryDirectory(prefix="capcache-") as folder:
        capture, out = Path(folder, "calls.pcap"), Path(folder, "out")
        options = {
            "write": capture,
            "traffic": "calls",
            "subscribers": subscribers,
            "associations": 100,
            "json": True,
        }
        phases = output([str(lab.binary), "load", *flags(options)]).splitlines()
        frames = sum(json.loads(phase)["frames"] for phase in phases)
        tshark = [
            "tshark",
            "-n",
            "-r",
            capture,
            "-o",
            "sctp.reassembly:TRUE",
            "-Y",
            " or ".join(FIELDS),
        ]
        tshark += ["-T", "fields", *(f"-e{field}" for field in FIELDS)]
        for _ in range(min(lab.rounds, 3)):
            result.values.append(
                frames / timed(pinned(core, lab.binary, "replay", "--json", capture), out)
            )
            events = map(json.loads, out.read_text().splitlines())
            learned = [
                event["capability"]
                for event in events
                if event["event"] == "learned" and event["kind"] in ("eps", "5gs")
            ]
            result.baselines.append(frames / timed(pinned(core, *tshark), out))
            same = learned == out.read_text().split() and len(learned) == subscribers
            check(same, "replay and tshark found different capabilities")
    return result
