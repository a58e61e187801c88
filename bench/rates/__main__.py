"""Measures capcache beside its baselines, and prints the table of docs/performance.md.

Two commands count instead of timing, and have a --help of their own:

  scripts/bench instructions   the engine's instructions for each kind of frame, and profiles
  scripts/bench hit-rate       the share of messages that are filled on a ciphered network
"""

import argparse
import dataclasses
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from . import offline, operation, report, traffic
from .counted import COMMANDS
from .figures import HEADINGS, ROWS, Result
from .lab import Failed, Lab, M
from .soak import soak

MEASUREMENTS: dict[str, Callable[[Lab], Result | list[Result]]] = {
    "busy-hour": traffic.busy_hour,
    "gb-10m": traffic.against_responder("gb-10m", 10 * M),
    "gb-100m": traffic.against_responder("gb-100m", 100 * M),
    "redis": traffic.redis,
    "gb-testpmd-10k": traffic.gb("gb-testpmd-10k", 10_000),
    "gb-testpmd-1m": traffic.gb("gb-testpmd-1m", M),
    "gb-testpmd-10m": traffic.gb("gb-testpmd-10m", 10 * M),
    "gb-mixed": traffic.gb_mixed,
    "other": traffic.other,
    "latency": traffic.latency,
    "workers-gb": traffic.workers("workers-gb", 10 * M, busy_hour=False),
    "workers-busy-hour": traffic.workers("workers-busy-hour", M, busy_hour=True),
    "replay": lambda lab: offline.replay(lab, "replay"),
    "replay-bare": lambda lab: offline.replay(lab, "replay-bare"),
    "watched": operation.watched,
    "state": operation.state,
    "restart": operation.restart,
    "replication": operation.replication,
    "memory-10m": operation.memory("memory-10m", 10 * M, 2048),
    "memory-100m": operation.memory("memory-100m", 100 * M, 128),
}
# The rows that take minutes, nearly all of it to teach. The others take about 6 together.
SLOW = {"busy-hour": "; also gives its memory; 4 minutes", "memory-100m": "; 8 minutes"}


def parse() -> tuple[argparse.Namespace, Lab]:
    rows = "\n".join(f"  {name:19}{ROWS[name].title}{SLOW.get(name, '')}" for name in MEASUREMENTS)
    parser = argparse.ArgumentParser(
        "scripts/bench",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog=f"rows:\n{rows}\n\nExits with 1 if a row fails or misses its target.",
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="the rows to measure (default: all)")
    add("--skip", action="append", default=[], metavar="ROW", help="leave this row out")
    add("--quick", action="store_true", help="one short round, on a hundredth of the subscribers")
    add("--rounds", type=int, metavar="N", help="rounds for each row (default: 9)")
    add("--seconds", type=float, help="the length of a round (default: 0.5)")
    add("--cores", type=int, nargs=2, metavar=("GENERATOR", "WORKER"), help="default: the last two")
    add(
        "--soak",
        type=float,
        nargs="?",
        const=600,
        metavar="SECONDS",
        help="run the soak instead (default: 600)",
    )
    add("--json", type=Path, metavar="FILE", help="also write every round's figures here")
    add("--update-docs", action="store_true", help="write the results into docs/performance.md")
    add(
        "--binary",
        type=Path,
        default=os.environ.get("CAPCACHE"),
        help="default: a release build",
    )
    arguments = parser.parse_args()
    allowed = sorted(os.sched_getaffinity(0))
    cores = arguments.cores or allowed[-2:]
    if len(set(cores) & set(allowed)) != 2:
        parser.error(f"it needs two different cores among {allowed}")
    if unknown := {*arguments.rows, *arguments.skip} - MEASUREMENTS.keys():
        parser.error(f"no such row: {', '.join(sorted(unknown))}; --help lists them")
    if arguments.quick and arguments.update_docs:
        parser.error("figures from --quick do not go into the manual")
    if not arguments.binary or not arguments.binary.is_file():
        parser.error("--binary must name the capcache program")
    if any(
        value is not None and value <= 0
        for value in (arguments.rounds, arguments.seconds, arguments.soak)
    ):
        parser.error("--rounds, --seconds and --soak are above 0")
    rounds, seconds = (1, 0.5) if arguments.quick else (9, 0.5)
    lab = Lab(
        arguments.binary.resolve(),
        cores[0],
        cores[1],
        arguments.rounds or rounds,
        arguments.seconds or seconds,
        arguments.quick,
    )
    return arguments, lab


def measure(lab: Lab, names: list[str]) -> tuple[list[Result], bool]:
    """The results, and whether every row gave one."""
    results, whole = [], True
    for name in names:
        print(f"{name} ... ", end="", file=sys.stderr, flush=True)
        start = time.monotonic()
        try:
            found = MEASUREMENTS[name](lab)
        except Failed as problem:
            print(f"failed: {problem}", file=sys.stderr)
            whole = False
            continue
        results += found if isinstance(found, list) else [found]
        print(
            f"{results[-1].cells()[3].replace('*', '')}, in {time.monotonic() - start:.0f} s",
            file=sys.stderr,
        )
    return results, whole


def main() -> bool:
    if len(sys.argv) > 1 and sys.argv[1] in COMMANDS:
        return COMMANDS[sys.argv[1]](sys.argv[2:])
    arguments, lab = parse()
    if arguments.soak:
        summary = report.paragraph(soak(lab, arguments.soak))
        print(summary)
        if arguments.update_docs:
            report.rewrite("soak", summary)
        return True
    names = [name for name in arguments.rows or MEASUREMENTS if name not in arguments.skip]
    results, whole = measure(lab, names)
    table = report.for_terminal(HEADINGS, [result.cells() for result in results])
    print(f"\n{table}\n\n{report.machine(lab)}")
    if lab.quick:
        print("Quick mode only shows that each row works: its figures mean little.")
    if arguments.json:
        arguments.json.write_text(
            json.dumps([dataclasses.asdict(result) for result in results], indent=1)
        )
    if arguments.update_docs:
        report.update(lab, results)
    return whole and (lab.quick or all(result.is_met() for result in results))


if __name__ == "__main__":
    # Leaving by an exception ends the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(0 if main() else 1)
    except Failed as problem:
        sys.exit(f"failed: {problem}")
    except KeyboardInterrupt:
        sys.exit(130)
