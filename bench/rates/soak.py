"""Full load with churn, which must leave memory flat, no answer wrong and no mbuf leaked."""

import itertools
import time
from statistics import median_high

from .lab import Appliance, Json, Lab, check
from .traffic import check_filled

# Once the cache is full, memory may still move by this share.
FLAT = 0.02
SIZES = (200, 2048, 9000, 30_000)


def soak(lab: Lab, seconds: float) -> str:
    """Each turn brings new subscribers and other capabilities, which push the oldest out."""
    capacity = lab.size(2_000_000)
    residents, frames, answered, unanswered = [], 0, 0, 0
    filled, fillable = 0, 0
    with Appliance(lab, capacity) as appliance:
        appliance.teach(subscribers=capacity)
        start, first = time.monotonic(), capacity
        for turn in itertools.count():
            size = SIZES[turn % len(SIZES)]
            phases: list[Json] = [
                {
                    "subscribers": capacity // 4,
                    "updates": 10,
                    "capability_size": 16 + turn * 37 % 240,
                },
                {
                    "traffic": "calls",
                    "subscribers": capacity // 40,
                    "updates": 20,
                    "capability_size": size,
                    "capabilities": 1000,
                },
                {
                    "traffic": "busy-hour",
                    "subscribers": capacity // 40,
                    "updates": 5,
                    "capabilities": 1000,
                },
            ]
            for options in phases:
                report = appliance.load(
                    first=first % 200_000_000, seconds=min(5, seconds / 80), **options
                )
                first += options["subscribers"]
                frames += report["frames"]
                if options.get("traffic") == "busy-hour":
                    for link in "s1", "n2":
                        filled += report[link]["setups"]["fillable_filled"]
                        fillable += report[link]["setups"]["fillable"]
                else:
                    answered += report["answered"]
                    unanswered += report["unanswered"]
            residents.append(appliance.resident())
            elapsed = time.monotonic() - start
            print(f"{elapsed:4.0f} s  {residents[-1] >> 20} MiB  {answered:,} answers", flush=True)
            if elapsed >= seconds and len(residents) >= 6 * len(SIZES):
                break
        last = appliance.stop()
    third = len(residents) // 3
    # Memory moves by a few MiB from turn to turn, so one sample says little.
    middle, end = median_high(residents[third:-third]), median_high(residents[-third:])
    check(end <= middle * (1 + FLAT), f"memory grew from {middle >> 20} to {end >> 20} MiB")
    check(
        unanswered * 100 < answered,
        f"{unanswered:,} went unanswered, and {answered:,} were answered",
    )
    check_filled(lab, filled, fillable)
    check(last["records_evicted"], "no record was pushed out")
    return (
        f"In {elapsed:.0f} s and more than {frames:,} frames, {answered:,} answers were right, "
        f"{unanswered:,} were missed and none was wrong. In the busy hour {filled:,} of "
        f"{fillable:,} fillable setups were filled, and none wrongly. "
        f"{last['records_evicted']:,} records were pushed out. "
        f"The median resident memory was {middle >> 20} MiB in the middle third and "
        f"{end >> 20} MiB in the last. No mbuf leaked."
    )
