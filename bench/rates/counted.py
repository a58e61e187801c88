"""The two commands whose figures do not depend on the machine or on what else it runs."""

import argparse
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from . import hit_rate, instructions, report

PROFILE_HELP = """\
A profile by function, of the measured frames alone:

  scripts/bench instructions --profile busy_hour

It prints each function's own instructions for one frame, and leaves callgrind's file for
callgrind_annotate or kcachegrind. Build with CARGO_PROFILE_RELEASE_DEBUG=1 to see lines too."""


def parser_for(
    command: str, about: str | None, rows: dict[str, str], more: str
) -> argparse.ArgumentParser:
    listed = "\n".join(f"  {name:23}{title}" for name, title in rows.items())
    parser = argparse.ArgumentParser(
        f"scripts/bench {command}",
        description=about,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog=f"rows:\n{listed}\n\n{more}",
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="the rows to measure (default: all)")
    add("--update-docs", action="store_true", help="write the table into docs/performance.md")
    add(
        "--binary",
        type=Path,
        default=os.environ.get("CAPCACHE"),
        help="default: a release build",
    )
    return parser


def parse(
    parser: argparse.ArgumentParser, words: list[str], rows: Iterable[str]
) -> argparse.Namespace:
    arguments = parser.parse_args(words)
    if unknown := set(arguments.rows) - set(rows):
        parser.error(f"no such row: {', '.join(sorted(unknown))}; --help lists them")
    if arguments.update_docs and any(map(vars(arguments).get, ("rows", "quick", "budgeted"))):
        parser.error("only the whole table goes into the manual")
    if not arguments.binary or not arguments.binary.is_file():
        parser.error("--binary must name the capcache program")
    arguments.rows, arguments.binary = arguments.rows or list(rows), arguments.binary.resolve()
    return arguments


def count_instructions(words: list[str]) -> bool:
    more = f"{PROFILE_HELP}\n\nExits with 1 if an answer is wrong or a row exceeds its budget."
    parser = parser_for("instructions", instructions.__doc__, instructions.TITLES, more)
    parser.add_argument("--profile", action="store_true", help="list the rows' functions instead")
    parser.add_argument("--budgeted", action="store_true", help="only the rows with a budget")
    arguments = parse(parser, words, instructions.TITLES)
    if arguments.budgeted:
        arguments.rows = [name for name in arguments.rows if name in instructions.BUDGETS]
    if arguments.profile:
        for name in arguments.rows:
            if name != instructions.REPLAY:
                profile = Path(tempfile.mkdtemp(prefix="capcache-"), f"callgrind.out.{name}")
                print(f"{name}\n{instructions.by_function(arguments.binary, name, profile)}\n")
        return True

    counts = instructions.measure(arguments.binary, arguments.rows)
    rows = [count.cells() for count in counts]
    print(report.for_terminal(instructions.HEADINGS, rows))
    if arguments.update_docs:
        report.rewrite("instructions", report.table(instructions.HEADINGS, rows))
        mean = next(count.instructions for count in counts if count.name == "busy_hour")
        title = "Instructions for a frame of the busy hour on S1 and N2"
        report.set_headline(title, f"{mean:,.0f}")
    return all(count.is_met() for count in counts)


def count_hits(words: list[str]) -> bool:
    titles = {name: scenario.title for name, scenario in hit_rate.SCENARIOS.items()}
    more = "Exits with 1 if a share misses its target, or an answer is wrong."
    parser = parser_for("hit-rate", hit_rate.__doc__, titles, more)
    parser.add_argument("--quick", action="store_true", help="a tenth of the procedures")
    arguments = parse(parser, words, titles)

    results = [hit_rate.measure(arguments.binary, name, arguments.quick) for name in arguments.rows]
    rows = [line for result in results for line in result.lines()]
    print("Skipped, by the appliance's reasons, whether the message was fillable or not:\n")
    print("\n".join(result.misses() for result in results), end="\n\n")
    print(report.for_terminal(hit_rate.HEADINGS, rows))
    if arguments.update_docs:
        report.rewrite("hit-rate", report.table(hit_rate.HEADINGS, rows))
    return all(result.is_met() for result in results)


COMMANDS = {"instructions": count_instructions, "hit-rate": count_hits}
