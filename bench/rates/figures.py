"""The rows of the table, their targets, and how a measurement is put into words."""

from dataclasses import dataclass, field
from statistics import median

from .lab import Json

# With frames waiting for less of the time than this, the generator may be the limit.
LEAST_BACKLOG = 0.8


@dataclass(frozen=True)
class Row:
    title: str
    unit: str
    target: float | None = None
    lower_is_better: bool = False


ROWS = {
    "busy-hour": Row("Frames of 10 M subscribers' busy hour, against testpmd `io`", "/s", 0.35),
    "gb-10m": Row("Gb answers, 10 M subscribers, against the bare responder", "/s", 0.8),
    "gb-100m": Row("Gb answers, 100 M subscribers, against the bare responder", "/s", 0.8),
    "redis": Row("Gb answers, 10 M subscribers, against one Redis core", "/s", 12),
    "gb-testpmd-10k": Row("Gb answers, 10,000 subscribers, against testpmd `macswap`", "/s"),
    "gb-testpmd-1m": Row("Gb answers, 1 M subscribers, against testpmd `macswap`", "/s"),
    "gb-testpmd-10m": Row("Gb answers, 10 M subscribers, against testpmd `macswap`", "/s"),
    "gb-mixed": Row("Frames of mixed Gb with `gb.peers`, against testpmd `io`", "/s"),
    "other": Row("Frames of no interest, against testpmd `io`", "/s", 0.85),
    "latency": Row("p99 round trip at half load, against testpmd's", " µs", 2, True),
    "workers-gb": Row("Gb answers in process, two workers against one", "/s", 1.6),
    "workers-busy-hour": Row("Busy-hour frames in process, two workers against one", "/s", 1.6),
    "replay": Row("Frames through `replay --json`, against tshark", "/s", 200),
    "replay-bare": Row("The same, with no RRC for tshark to decode", "/s"),
    "memory-10m": Row("Resident octets an idle subscriber, at 10 M", "", 120, True),
    "memory-100m": Row("Resident octets an idle subscriber, at 100 M", "", 120, True),
    "memory-busy-hour": Row(
        "Resident octets a subscriber, in the busy hour at 10 M", "", 120, True
    ),
    "watched": Row("Gb answers during scrapes and exports, against without", "/s", 0.9),
    "state": Row("Gb answers with 1% updates, with `state` against without", "/s", 0.9),
    "restart": Row("Launch to first frame, with 10 M subscribers on disk", " s", 2, True),
    "reload": Row("Subscribers loaded from disk", "/s", 2e6),
    "replication": Row("Learned on one appliance to held by another", " ms", None, True),
}


def show(value: float, unit: str = "") -> str:
    """Three significant digits."""
    if value >= 1e6 and unit == "/s":
        return f"{show(value / 1e6)} M/s"
    return f"{float(f'{value:.3g}'):,.0f}{unit}" if value >= 100 else f"{value:#.3g}{unit}"


@dataclass
class Result:
    """One value for each round, and the baseline's from the same round."""

    name: str
    values: list[float] = field(default_factory=list)
    baselines: list[float] = field(default_factory=list)
    backlog_shares: dict[str, list[float]] = field(default_factory=dict)
    frame_octets: float | None = None
    frames_a_procedure: float | None = None

    def add(self, key: str, ours: Json, baseline: Json) -> None:
        """Adds a round from two reports of the generator."""
        self.values.append(ours[key])
        self.baselines.append(
            baseline["frames_per_second" if baseline["unanswered"] > baseline["answered"] else key]
        )
        self.frame_octets = ours["octets"] / ours["frames"]
        for who, report in ("capcache", ours), ("the baseline", baseline):
            self.backlog_shares.setdefault(who, []).append(report["backlog_share"])

    def figures(self) -> list[float]:
        """What the target applies to: the ratios, where there is a baseline."""
        if not self.baselines:
            return self.values
        return [ours / theirs for ours, theirs in zip(self.values, self.baselines, strict=True)]

    def is_met(self) -> bool:
        row, figure = ROWS[self.name], median(self.figures())
        return row.target is None or (
            figure <= row.target if row.lower_is_better else figure >= row.target
        )

    def limited(self) -> list[str]:
        """Those that the generator could not keep busy."""
        return [
            who for who, shares in self.backlog_shares.items() if median(shares) < LEAST_BACKLOG
        ]

    def cells(self) -> list[str]:
        row, figures = ROWS[self.name], self.figures()
        unit = "" if self.baselines else row.unit
        figure = f"**{show(median(figures), unit)}**"
        if len(figures) > 1:
            figure += f" ({show(min(figures), unit)} to {show(max(figures), unit)})"
        sides = [
            show(median(side), row.unit) if self.baselines else ""
            for side in (self.values, self.baselines)
        ]
        target = ""
        if row.target is not None:
            bound = f"{row.target / 1e6:g} M/s" if row.target >= 1e6 else f"{row.target:g}{unit}"
            verdict = "met" if self.is_met() else "missed"
            target = f"{'≤' if row.lower_is_better else '≥'} {bound}, {verdict}"
        busy = [median(shares) for shares in self.backlog_shares.values()]
        generator = f"{min(busy):.0%}{', too little' if self.limited() else ''}" if busy else ""
        return [row.title, *sides, figure, target, generator]


HEADINGS = ["One worker", "capcache", "Baseline", "Median (range)", "Target", "Kept busy"]
