"""The engine's instructions for each kind of frame, as callgrind counts them."""

import json
import re
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .lab import Json, check, output

MEASURED = "capcache::load::instructions::measured::"
REPLAY = "replay"
# By the function of src/load/instructions.rs that the frames go through.
TITLES = {
    "busy_hour": "Busy hour, the mean of all frames",
    REPLAY: "The same through `replay --quiet`, reading the file included",
    "sack": "SACK alone",
    "heartbeat": "HEARTBEAT, or its ACK",
    "initial_ue_message": "INITIAL UE MESSAGE",
    "nas_transport": "Ciphered NAS transport",
    "setup_to_fill": "Context setup that can be filled",
    "setup_not_to_fill": "Context setup that cannot",
    "setup_with_capability": "One chunk of a context setup with the core's capability",
    "setup_response": "Context setup response",
    "indication": "One chunk of a capability indication",
    "paging_to_fill": "PAGING that can be filled",
    "paging_not_to_fill": "PAGING that cannot, or has the core's capability",
    "path_switch": "Path switch request or acknowledge",
    "release": "Release request, command or complete",
    "gb_answer": "Gb answer",
    "gb_mixed": "Gb frame among 1,024 peers on VLANs; half are UNITDATA",
    "routed": "What routed mode adds to a forwarded IPv4 frame",
    "routed_vlans": "The same with a VLAN on each side",
}
# These go through src/load/routing.rs, on mbufs.
ROUTED = ["routed", "routed_vlans"]
ROUTING = "capcache::load::routing::measured::"
KINDS = [
    name
    for name in TITLES
    if name not in ("busy_hour", REPLAY, *ROUTED) and not name.startswith("gb")
]
# CI fails above these. Each is a little above the count, so that a step back shows at once.
BUDGETS = {
    "busy_hour": 1000,
    "sack": 200,
    "gb_answer": 230,
    "gb_mixed": 850,
    "routed": 60,
    "routed_vlans": 60,
}
# The share of what could be supplied that must be, so that misses cannot make a count.
LEAST_FILLED = 0.6
HEADINGS = ["Frame", "Instructions", "Budget", "Share of frames", "Supplied"]


@dataclass(frozen=True)
class Count:
    name: str
    instructions: float
    share: float | None = None
    filled: float | None = None

    def is_met(self) -> bool:
        return self.instructions <= BUDGETS.get(self.name, self.instructions)

    def cells(self) -> list[str]:
        budget = BUDGETS.get(self.name)
        return [
            TITLES[self.name],
            f"**{self.instructions:,.0f}**",
            f"{budget:,}{'' if self.is_met() else ', exceeded'}" if budget else "",
            f"{self.share:.1%}" if self.share else "",
            f"{self.filled:.0%}" if self.filled is not None else "",
        ]


def callgrind(profile: Path, *command: object) -> str:
    check(shutil.which("valgrind"), "valgrind is not installed")
    options = "--compress-strings=no", "--compress-pos=no", f"--callgrind-out-file={profile}"
    return output(["valgrind", "--tool=callgrind", "-q", *options, *map(str, command)])


def inclusive(profile: Path) -> Counter[str]:
    """The instructions of each function, with those of what it calls."""
    costs: Counter[str] = Counter()
    function = ""
    for line in profile.read_text().splitlines():
        if line.startswith("fn="):
            function = line[3:]
        elif line[:1].isdigit() and len(fields := line.split()) > 1:
            costs[function] += int(fields[1])
    return costs


def total(profile: Path) -> int:
    return int(re.findall(r"^(?:summary|totals): (\d+)", profile.read_text(), re.MULTILINE)[0])


def engine(binary: Path, names: list[str], profile: Path, only: str = "*") -> Json:
    """Runs the parts that `names` need. The generator checks each frame that comes back."""
    wanted = {
        "--busy-hour": any(not name.startswith("gb") for name in names),
        "--by-kind": any(name in KINDS for name in names),
        f"--captures={profile.parent}": REPLAY in names,
        "--gb": any(name.startswith("gb") for name in names),
    }
    parts = [option for option, is_wanted in wanted.items() if is_wanted]
    collect = f"--toggle-collect={MEASURED}{only}"
    report: Json = json.loads(
        callgrind(profile, collect, binary, "measure", "instructions", *parts)
    )
    return report


def routing(binary: Path, name: str, profile: Path) -> Json:
    collect = f"--toggle-collect={ROUTING}{name}"
    report: Json = json.loads(callgrind(profile, collect, binary, "measure", "routing"))
    check(total(profile), f"callgrind did not find {name}: is the program stripped?")
    return report


def replay(binary: Path, folder: Path, mix: Json) -> Count:
    """The difference between a capture with the measured frames and one that ends before them."""
    found = []
    for name in "before", "whole":
        profile = folder / f"{name}.out"
        totals = callgrind(profile, binary, "replay", "--quiet", folder / f"{name}.pcap")
        numbers = {
            word: int(number) for number, word in re.findall(r"(\d+) (frames|enriched)", totals)
        }
        found.append((total(profile), numbers["frames"], numbers["enriched"]))
    instructions, frames, enriched = (whole - before for before, whole in zip(*found, strict=True))
    check(frames == mix["frames"], f"replay read {frames:,} frames of {mix['frames']:,}")
    check(
        abs(enriched - mix["supplied"]) <= 0.02 * mix["supplied"],
        f"replay enriched {enriched:,} messages, and the engine alone {mix['supplied']:,}",
    )
    return Count(REPLAY, instructions / frames, filled=mix["filled"] * enriched / mix["supplied"])


def measure(binary: Path, names: list[str]) -> list[Count]:
    with tempfile.TemporaryDirectory(prefix="capcache-") as folder:
        profile = Path(folder, "engine.out")
        others = [name for name in names if name not in ROUTED]
        report, costs = engine(binary, others, profile), inclusive(profile)
        sorted_frames = sum(report[kind]["frames"] for kind in (*KINDS, "other") if kind in report)
        counts = []
        for name in names:
            if name == REPLAY:
                counts.append(replay(binary, profile.parent, report["busy_hour"]))
                continue
            if name in ROUTED:
                frames = routing(binary, name, profile)[name]["frames"]
                counts.append(Count(name, total(profile) / frames))
                continue
            frames, filled = report[name]["frames"], report[name]["filled"]
            check(
                costs[MEASURED + name], f"callgrind did not find {name}: is the program stripped?"
            )
            if name in BUDGETS and filled is not None:
                check(filled >= LEAST_FILLED, f"{name}: only {filled:.0%} were supplied")
            share = frames / sorted_frames if name in KINDS else None
            counts.append(Count(name, costs[MEASURED + name] / frames, share, filled))
    return counts


def by_function(binary: Path, name: str, profile: Path) -> str:
    """Each function's own instructions for one frame of a row. Leaves callgrind's file."""
    if name in ROUTED:
        frames = routing(binary, name, profile)[name]["frames"]
    else:
        frames = engine(binary, [name], profile, only=name)[name]["frames"]
    listing = output(["callgrind_annotate", "--threshold=100", "--auto=no", str(profile)])
    costs: Counter[str] = Counter()
    for cost, function in re.findall(
        r"^ *([\d,]+) \([ \d.]+%\) +\S+?:(.*?)(?: \[/.*)?$", listing, re.M
    ):
        costs[function] += int(cost.replace(",", ""))
    lines = [f"{cost / frames:8.1f}  {function}" for function, cost in costs.most_common(45)]
    whole = f"{total(profile) / frames:8.1f}  for each of {frames:,} frames; {profile} has the rest"
    return "\n".join([*lines, whole])
