#!/usr/bin/env python3
"""Finds the highest rate that the appliance takes without loss (RFC 2544 26.1), and writes JSON.

It drives a running TRex (`t-rex-64 -i`), whose port 0 faces the appliance's RAN port and whose
port 1 faces its core port. For S1 and N2, run it on the TRex server.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trials import Trial

CLIENT = "automation/trex_control_plane/interactive"
# A trial counts only if TRex kept this share of the rate that it was asked for.
KEPT_UP = 0.95


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be above 0")
    return float(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "traffic", choices=["gb", "s1", "n2", "calls", "busy-hour"], help="calls is s1 and n2"
    )

    def option(name: str, default: Any, kind: Any, meaning: str) -> None:
        parser.add_argument(name, default=default, type=kind, help=f"{meaning} [%(default)s]")

    option("--trex", os.environ.get("CAPCACHE_TREX"), Path, "the folder that holds t-rex-64")
    option("--server", "127.0.0.1", str, "TRex's address")
    option("--capcache", "capcache", str, "the capcache binary, which writes the call flows")
    parser.add_argument(
        "--subscribers",
        type=int,
        help="on S1 and N2 this sets a trial's length [1000000; 50000 in the busy hour]",
    )
    option("--seconds", 60, positive, "the length of a Gb trial")
    option("--min-pps", 100_000, positive, "the lowest rate, at which it also teaches")
    option("--max-pps", 14_880_000, positive, "the highest rate")
    option("--precision", 1, positive, "stop when the rate is known to this percentage")
    option("--out", None, Path, "write the JSON here as well as to standard output")
    args = parser.parse_args()
    if args.subscribers is None:
        args.subscribers = 50_000 if args.traffic == "busy-hour" else 1_000_000
    if not args.trex or not (args.trex / CLIENT).is_dir():
        parser.error(f"--trex or CAPCACHE_TREX must name TRex's folder, which holds {CLIENT}")
    if args.min_pps > args.max_pps:
        parser.error("--min-pps is above --max-pps")
    if not 1 <= args.subscribers <= 1 << 28:
        parser.error(f"--subscribers must be 1 to {1 << 28}")
    if args.out and not os.access(args.out.parent, os.W_OK):
        parser.error(f"cannot write {args.out}")
    return args


def search(
    run: Callable[[float], "Trial"], low: float, high: float, precision: float
) -> dict[str, Any]:
    """Tries the lowest rate, then the highest, and then halves the ratio between pass and fail."""
    trials: list[dict[str, Any]] = []
    limit = "max-pps"

    def passes(pps: float) -> bool:
        nonlocal limit
        trial = run(pps)
        passed = not trial.lost and trial.achieved_pps >= KEPT_UP * pps
        if not passed:
            limit = "loss" if trial.lost else "generator"
        trials.append(asdict(trial) | {"passed": passed})
        print(f"{'pass' if passed else 'fail'}: {trial}", file=sys.stderr)
        return passed

    best = low if passes(low) else 0
    if best and best < high and passes(high):
        best = high
    while best and high > best * (1 + precision / 100):
        middle = math.sqrt(best * high)
        best, high = (middle, high) if passes(middle) else (best, middle)
    return {"no_loss_pps": round(best), "limited_by": limit, "trials": trials}


def main() -> None:
    args = arguments()
    sys.path.insert(0, str(args.trex / CLIENT))
    from trex.stl import api as stl
    from trials import PORTS, BusyHourTrials, CallTrials, GbTrials, Generator, TrialError

    client = stl.STLClient(server=args.server, verbose_level="none")
    generator = Generator(client)
    try:
        client.connect()
        client.acquire(PORTS)
        client.reset(PORTS)
        with tempfile.TemporaryDirectory() as folder:
            trials: GbTrials | CallTrials
            if args.traffic == "gb":
                trials = GbTrials(generator, args.subscribers, args.seconds)
            else:
                calls = args.capcache, args.traffic, args.subscribers
                kind = BusyHourTrials if args.traffic == "busy-hour" else CallTrials
                trials = kind(generator, *calls, Path(folder))
            trials.prepare(args.min_pps)
            result = search(trials.run, args.min_pps, args.max_pps, args.precision)
    except (stl.TRexError, TrialError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"search.py: {getattr(error, 'msg', error)}")
    finally:
        if client.is_connected():
            client.disconnect()

    totals = {"sent": generator.sent, "received": generator.received}
    report = {"traffic": args.traffic, "subscribers": args.subscribers} | totals | result
    print(json.dumps(report))
    if args.out:
        args.out.write_text(json.dumps(report, indent=2) + "\n")
    if not result["no_loss_pps"]:
        sys.exit("search.py: even --min-pps failed")


if __name__ == "__main__":
    main()
