"""Two checks of the live suite. Prints Markdown.

    python benchmarks/live_checks.py carry-over
    python benchmarks/live_checks.py fresh

`carry-over` plays each test network's optimum on the next network of its family. `fresh` runs `replay-lagrangian` on
networks 7 to 9, which neither tuning nor the suite uses.
"""

import argparse

import solvers
from solvers.benchmark import live_task
from solvers.benchmark.networks import FAMILIES
from solvers.live.twin import twin_of
from solvers.reports.table import markdown_table

_CARRY_OVER_SLOTS = 2000


def carried_over(family: str, number: int) -> float | None:
    """The live score of one network's optimum on the next."""
    optimum = twin_of(live_task(family, number), 0, 1).policy
    return solvers.play_live(live_task(family, (number + 1) % 5), optimum.act, slots=_CARRY_OVER_SLOTS).live_score


def learned(family: str, number: int) -> float | None:
    """The live score of `replay-lagrangian`, with the seed that the suite would give it."""
    return solvers.play_live(live_task(family, number), "replay-lagrangian", seed=number).live_score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    checks = {"carry-over": (carried_over, range(5)), "fresh": (learned, range(7, 10))}
    parser.add_argument("check", choices=checks)
    score_of, numbers = checks[parser.parse_args().check]
    rows = [(family, *(f"{score_of(family, number):.2f}" for number in numbers)) for family in FAMILIES]
    print(markdown_table(("Family", *map(str, numbers)), rows))


if __name__ == "__main__":
    main()
