"""The share of messages that are filled on a ciphered network, in process and in simulated time."""

import json
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from .lab import Json, check, flags

WORKERS = (1, 4)
# The core keeps no capability, and one area update in a hundred changes one.
NETWORK: Json = {"subscribers": 4000, "associations": 400, "core_keeps": 0, "updates": 1}
ONE_MODEL: Json = {"phone_models": 1, "tmsis_per_phone": 4, "updates": 20}
HEADINGS = [
    "Network",
    "Messages",
    "One worker",
    "Four workers",
    "Target",
    "Wrong",
    "Records a phone",
]


@dataclass(frozen=True)
class Scenario:
    title: str
    options: Json
    # By link and kind of message, the least share of the fillable ones that must be filled.
    targets: dict[tuple[str, str], float | None]
    most_records: float | None = None
    # Whether a wrong answer is the risk that remains, and not a failure.
    is_risk: bool = False


ANY_SETUPS: dict[tuple[str, str], float | None] = {("s1", "setups"): None, ("n2", "setups"): None}
SCENARIOS = {
    "imeisv": Scenario(
        "With a Masked IMEISV",
        {},
        {
            ("s1", "setups"): 0.95,
            ("n2", "setups"): 0.97,
            ("s1", "pages"): 0.75,
            ("n2", "pages"): None,
        },
    ),
    "no-imeisv": Scenario(
        "Without",
        {"no_masked_imeisv": True},
        {("s1", "setups"): 0.8, ("n2", "setups"): 0.5, ("s1", "pages"): None},
    ),
    "one-model": Scenario(
        "12 phones of one model on each link, with 48 TMSIs",
        {**ONE_MODEL, "subscribers": 24, "associations": 4, "count": 30_000, "updates": 1},
        {("s1", "setups"): 0.9, ("n2", "setups"): 0.9},
        most_records=2,
    ),
    "fleet": Scenario(
        "1,000 of one model on each link, with 4,000 TMSIs and many updates",
        {**ONE_MODEL, "subscribers": 2000},
        ANY_SETUPS,
        most_records=2,
    ),
    "new-tunnels": Scenario(
        "A UPF that gives a new tunnel at each request",
        {"new_tunnels": True, "updates": 20},
        {("n2", "setups"): None},
    ),
    "arrivals": Scenario(
        "Half of all area updates bring a stranger, on a recycled tunnel",
        {"arrivals": 50, "updates": 20},
        ANY_SETUPS,
    ),
    "alike-arrivals": Scenario(
        "The same, and all are of one model",
        {"arrivals": 50, "phone_models": 1},
        ANY_SETUPS,
        is_risk=True,
    ),
}


@dataclass
class Shares:
    scenario: Scenario
    phones: int
    # For each number of workers: the measured hour, and the wrong answers of the whole run.
    hours: list[Json] = field(default_factory=list)
    wrong: list[int] = field(default_factory=list)

    def share(self, hour: Json, link: str, kind: str) -> float:
        counts = hour[link][kind]
        check(counts["fillable"], f"no {kind} on {link} could be filled")
        return float(counts["fillable_filled"] / counts["fillable"])

    def records(self) -> float:
        return (
            max(float(hour["engine"]["gauges"]["subscribers"]) for hour in self.hours) / self.phones
        )

    def reaches(self, link: str, kind: str) -> bool:
        target = self.scenario.targets[link, kind] or 0
        return all(self.share(hour, link, kind) >= target for hour in self.hours)

    def is_met(self) -> bool:
        scenario = self.scenario
        return (
            all(self.reaches(*messages) for messages in scenario.targets)
            and (scenario.is_risk or not any(self.wrong))
            and self.records() <= (scenario.most_records or self.records())
        )

    def lines(self) -> list[list[str]]:
        lines = []
        for (link, kind), target in self.scenario.targets.items():
            shares = [f"**{self.share(hour, link, kind):.1%}**" for hour in self.hours]
            verdict = "met" if self.reaches(link, kind) else "missed"
            goal = f"≥ {target:.0%}, {verdict}" if target else ""
            lines.append(["", f"{link.upper()} {kind}", *shares, goal, "", ""])
        lines[0][0] = self.scenario.title
        lines[0][-2:] = " and ".join(map(str, self.wrong)), f"{self.records():.2f}"
        return lines

    def misses(self) -> str:
        """The appliance's own reasons, for fillable messages and the others alike."""
        lines = [self.scenario.title]
        for workers, hour in zip(WORKERS, self.hours, strict=True):
            for link in dict.fromkeys(link for link, _ in self.scenario.targets):
                reasons = sorted(hour["engine"]["skipped"][link].items(), key=lambda pair: -pair[1])
                listed = ", ".join(f"{count:,} {reason}" for reason, count in reasons)
                lines.append(f"  {link.upper()}, {workers} worker{'s' * (workers > 1)}: {listed}")
        return "\n".join(lines)


def measure(binary: Path, name: str, quick: bool) -> Shares:
    """Every phone attaches, and then the second of two hours is measured."""
    scenario = SCENARIOS[name]
    options = {**NETWORK, **scenario.options}
    options["count"] = options.get("count", 25 * options["subscribers"]) // (10 if quick else 1)
    shares = Shares(scenario, options["subscribers"])
    for workers in WORKERS:
        fixed = {"in_process": workers, "traffic": "busy-hour", "json": True}
        command = [str(binary), "load", "--rounds-from-stdin", *flags({**fixed, **options})]
        done = subprocess.run(command, input="\n\n", capture_output=True, text=True, check=False)
        check(done.returncode in (0, 1), f"{' '.join(command)}\n{done.stderr}")
        phases = [json.loads(line) for line in done.stdout.splitlines()]
        check(not any(phase["lost"] for phase in phases), f"frames were lost: {' '.join(command)}")
        shares.wrong.append(sum(phase["wrong"] for phase in phases))
        shares.hours.append(phases[-1])
    return shares
