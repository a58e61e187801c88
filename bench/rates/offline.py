"""The rows that compare `replay` with tshark."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from . import rrc
from .figures import Result
from .lab import Lab, check, flags, output, pinned

FIELD = "s1ap.UERadioCapability"


def timed(command: list[str], out: Path) -> float:
    with out.open("wb") as sink:
        start = time.monotonic()
        done = subprocess.run(command, stdout=sink, stderr=subprocess.PIPE, text=False, check=False)
        seconds = time.monotonic() - start
    check(done.returncode == 0, f"{' '.join(command)}\n{done.stderr.decode()}")
    return seconds


def learned(events: Path) -> list[str]:
    lines = map(json.loads, events.read_text().splitlines())
    return [line["capability"] for line in lines if line["event"] == "learned"]


def replay(lab: Lab, name: str) -> Result:
    """Both read the same file, from start to exit, and must print the same capabilities."""
    result, subscribers, core = Result(name), 200 if lab.quick else 5000, [lab.worker_core]
    with tempfile.TemporaryDirectory(prefix="capcache-") as folder:
        capture, out = Path(folder, "calls.pcap"), Path(folder, "out")
        options = {"write": capture, "traffic": "s1", "subscribers": subscribers, "json": True}
        phases = output([str(lab.binary), "load", "--associations=100", *flags(options)])
        frames = sum(json.loads(phase)["frames"] for phase in phases.splitlines())
        ours = pinned(core, lab.binary, "replay", "--json", capture)
        tshark = ["tshark", "-n", "-r", capture, "-o", "sctp.reassembly:TRUE", "-Y", FIELD]
        if name == "replay":
            timed(ours, out)
            filler = bytes.fromhex(learned(out)[0])
            capture.write_bytes(rrc.replace_filler(capture.read_bytes(), filler))
        for _ in range(min(lab.rounds, 3)):
            result.values.append(frames / timed(ours, out))
            found = learned(out)
            result.baselines.append(
                frames / timed(pinned(core, *tshark, "-Tfields", f"-e{FIELD}"), out)
            )
            same = found == out.read_text().split() and len(found) == subscribers
            check(same, "replay and tshark found different capabilities")
    return result
