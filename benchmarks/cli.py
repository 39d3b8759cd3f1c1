"""Time kfgen beside its peers, after checking that they agree."""

import argparse
import dataclasses
import sys
import time

from benchmarks import environment, problems
from benchmarks.contest import DisagreementError
from benchmarks.peers.registry import PEERS
from benchmarks.report import Report, fill
from benchmarks.settings import BUILD, FULL, QUICK, ROOT, Settings
from benchmarks.suite import SECTIONS


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    choices = {"sections": SECTIONS, "models": problems.NAMES, "peers": PEERS}
    for option, names in choices.items():
        parser.add_argument(
            f"--{option}",
            nargs="+",
            choices=list(names),
            default=list(names),
            metavar="NAME",
            help=f"any of {', '.join(names)}; by default all",
        )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--quick", action="store_true", help="tiny sizes, to see that everything runs"
    )
    mode.add_argument(
        "--publish", action="store_true", help="write to docs/ instead of build/"
    )
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    settings = Settings(
        QUICK if arguments.quick else FULL,
        tuple(name for name in problems.NAMES if name in arguments.models),
        tuple(name for name in PEERS if name in arguments.peers),
    )
    partial = (settings.models, settings.peers) != (problems.NAMES, tuple(PEERS))
    unpublished = BUILD / "quick" if arguments.quick else BUILD
    report = Report(ROOT / "docs" if arguments.publish else unpublished)
    setup = {
        "environment": environment.describe(),
        "size": dataclasses.asdict(settings.size),
    }
    failures = []
    for name in arguments.sections:
        section, began = SECTIONS[name], time.perf_counter()
        print(f"### {section.title}\n", flush=True)
        try:
            records = list(section.run(settings))
        except DisagreementError as error:
            failures.append(f"{name} was not timed. {error}")
            print(f"{failures[-1]}\n", flush=True)
            continue
        if records:
            report.add(name, setup | {"records": records}, partial)
        shown = section.show(records) if records else "None of its cases was chosen."
        print(f"{shown}\n\n({time.perf_counter() - began:.0f} s)\n", flush=True)
    report.draw()
    if arguments.publish:
        fill(ROOT / "README.md", report.blocks())
    if report.runs:
        print(f"The results are in {report.page} and {report.data.name} beside it.")
    sys.exit("\n".join(failures) or None)
