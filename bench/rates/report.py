"""Prints the results, and writes them into docs/performance.md."""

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
PLOT = PAGE.with_name("rate.svg")
CURVE = {"gb-10k": 1e4, "gb-100k": 1e5, "gb-1m": 1e6, "gb-10m": 1e7, "gb-100m": 1e8}
# The frame check sequence, the preamble and the gap between frames.
WIRE_OVERHEAD = 24
# An ACK with a capability of 32 octets. It is longer than its request, so it fills the link first.
ACK_OCTETS = 103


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


def sizing(results: dict[str, Result]) -> str:
    lines = []
    for name, traffic in (
        ("gb-10m", "Gb requests, 10 M subscribers"),
        ("calls", "S1 and N2 call flows"),
        ("other", "Frames of no interest"),
    ):
        octets = ACK_OCTETS if name == "gb-10m" else results[name].frame_octets or 0
        rates = [gigabits * 1e9 / 8 / (octets + WIRE_OVERHEAD) for gigabits in (10, 25, 100)]
        cells = [
            f"{math.ceil(rate / median(results[name].values))} ({show(rate, '/s')})"
            for rate in rates
        ]
        lines.append([traffic, f"{octets:.0f}", *cells])
    return table(["Traffic", "Octets a frame", "10 GbE", "25 GbE", "100 GbE"], lines)


def plot(results: dict[str, Result]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "capcache"})
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    ours = [results[name].values for name in CURVE]
    # The last row's baseline is the appliance itself.
    testpmd = [results[name].baselines for name in CURVE][:-1]
    for label, rounds, colour in (
        ("capcache", ours, "#1f5fa8"),
        ("testpmd macswap", testpmd, "#777777"),
    ):
        sizes = list(CURVE.values())[: len(rounds)]
        low, middle, high = ([pick(rates) / 1e6 for rates in rounds] for pick in (min, median, max))
        axes.plot(sizes, middle, marker="o", color=colour, label=label)
        axes.fill_between(sizes, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(
        xscale="log", xlabel="Subscribers, asked at random", ylabel="Million Gb answers a second"
    )
    axes.set_xticks(list(CURVE.values()), ["10,000", "100,000", "1 M", "10 M", "100 M"])
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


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
    if {"gb-10m", "calls", "other"} <= results.keys():
        rewrite("sizing", sizing(results))
    if CURVE.keys() <= results.keys():
        plot(results)
        rewrite("plot", f"![Gb answers a second against the number of subscribers]({PLOT.name})")
