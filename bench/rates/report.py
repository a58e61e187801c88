"""Prints the results, and writes them into docs/performance.md and the README."""

import math
import os
import platform
import re
import textwrap
from pathlib import Path
from statistics import median

from .figures import HEADINGS, ROWS, Result, show
from .lab import Lab, check, kib_field, output

PAGE = Path(__file__).parents[2] / "docs/performance.md"
README = Path(__file__).parents[2] / "README.md"
# The README's rates: each row's title there, and its baseline.
HEADLINES = {
    "gb-10m": (
        "Gb answers over memif, 10 M subscribers asked at random",
        "a responder that checks nothing",
    ),
    "busy-hour": (
        "Frames of the busy hour over memif, 10 M subscribers",
        "testpmd forwarding them",
    ),
}
# The frame check sequence, the preamble and the gap between frames.
WIRE_OVERHEAD = 24
# Of each subscriber, in the generator's busy hour.
PROCEDURES_AN_HOUR = 25.04
# The share of its measured rate that a worker is sized for.
USABLE = 0.5


def line(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])


def for_terminal(headings: list[str], cells: list[list[str]]) -> str:
    rows = [headings, *([re.sub("[*`]", "", cell) for cell in row] for row in cells)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def section(page: str, name: str) -> re.Match[str]:
    found = re.search(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", page, re.DOTALL)
    assert found, f"{PAGE} has no section {name}"
    return found


def rewrite(name: str, text: str) -> None:
    page = PAGE.read_text()
    old = section(page, name)
    PAGE.write_text(f"{page[: old.start()]}{text}\n{page[old.end() :]}")


def set_headline(title: str, figure: str, against: str = "") -> None:
    """Replaces a row of the README's table of figures, or adds it."""
    page = README.read_text()
    found = re.search(r"^\| \| capcache \| Against \|\n(\|.*\n)+", page, re.MULTILINE)
    assert found, f"{README} has no table of figures"
    new = line([title, figure, against]) + "\n"
    rows, count = re.subn(rf"^\| {re.escape(title)} \|.*\n", new, found[0], flags=re.MULTILINE)
    README.write_text(page.replace(found[0], rows if count else rows + new))


def paragraph(text: str) -> str:
    return textwrap.fill(text, 120)


def machine(lab: Lab) -> str:
    info = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", info)
    clock = re.search(r"cpu MHz\s*: (.*)", info)
    speed = f" at {float(clock[1]) / 1000:.1f} GHz" if clock else ""
    kind = "virtual machine" if " hypervisor" in info else "server"
    memory = kib_field("/proc/meminfo", "MemTotal") / 2**30
    hugepages = "hugepages" if kib_field("/proc/meminfo", "Hugetlb") else "no hugepages"
    dpdk = output(["pkg-config", "--modversion", "libdpdk"]).strip()
    return (
        f"Measured on a {kind} with {os.cpu_count()} cores "
        f"({model[1] if model else platform.machine()}{speed}), "
        f"{memory:.0f} GiB and {hugepages} reserved, on DPDK {dpdk}, "
        f"in {lab.rounds} rounds of {lab.seconds:g} s."
    )


def sizing(rate: Result, memory: Result) -> str:
    """A deployment for each number of subscribers, from one run's rate, mix and memory."""
    assert rate.frames_a_procedure and rate.frame_octets
    rows = []
    for millions in 1, 10, 30, 100:
        frames = millions * 1e6 * PROCEDURES_AN_HOUR * rate.frames_a_procedure / 3600
        gigabits = frames * (rate.frame_octets + WIRE_OVERHEAD) * 8 / 1e9
        workers = [math.ceil(frames * times / (USABLE * median(rate.values))) for times in (1, 3)]
        gibioctets = millions * 1e6 * median(memory.values) / 2**30
        memory_cell = f"{math.ceil(gibioctets + 0.5)} GiB"
        rows.append(
            [f"{millions} M", show(frames, "/s"), show(gigabits), *map(str, workers), memory_cell]
        )
    headings = ["Subscribers", "Frames", "Gbit/s, both ways together", "Workers"]
    return table([*headings, "With three times the signalling", "Memory"], rows)


def update(lab: Lab, measured: list[Result]) -> None:
    """Replaces the rows that were measured, and whatever follows from them alone."""
    check(measured, "nothing was measured")
    results = {result.name: result for result in measured}
    old = {
        text.split(" | ")[0][2:]: text[2:-2].split(" | ")
        for text in section(PAGE.read_text(), "table")[0].splitlines()
    }
    lines = [
        results[name].cells() if name in results else old.get(row.title)
        for name, row in ROWS.items()
    ]
    rewrite("table", table(HEADINGS, [text for text in lines if text]))
    rewrite("machine", paragraph(machine(lab)))
    for name, (title, baseline) in HEADLINES.items():
        if result := results.get(name):
            rate, ratio = median(result.values), median(result.figures())
            set_headline(title, show(rate, "/s"), f"{ratio:.2g} of {baseline}")
    if "busy-hour" in results:
        rewrite("sizing", sizing(results["busy-hour"], results["memory-busy-hour"]))
