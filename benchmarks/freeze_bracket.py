"""Fit the reference policy of a task with queues at length, and print what its registration stores.

    python benchmarks/freeze_bracket.py MassiveMIMO-Traffic-v0 bracket.json

It prints the multipliers for `massive_mimo_env/tasks.py`, and writes the entry for
`solvers/optimum/large_queues/brackets.json`. A released id keeps its values: new ones need a new id version.
"""

import argparse
import json

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.files import write_text
from massive_mimo_env.tasks import task_of
from solvers.optimum.large_queues.bracket import Bracket, find_bracket, reference_fit
from solvers.optimum.large_queues.fitting import Fit
from solvers.optimum.sampling import TUNING, stream

_EFFORT = 6.0  # times the default length of the fit
_MEASURING_EFFORT = 20.0
_BOUND_SLOTS = 20_000


def frozen_bracket(task: Task, effort: float, measuring_effort: float, bound_slots: int) -> Bracket:
    """A long fit with rounded values, and its measurement."""
    rng = stream(2026, TUNING)
    fit = reference_fit(task, rng, effort=effort)
    fit = Fit(np.array([float(f"{value:.4g}") for value in fit.multipliers]), fit.queue_values.round(5))
    bracket, _ = find_bracket(task, fit, rng, bound_slots, measuring_effort)
    assert bracket.settled
    return bracket


def stored_arrays(bracket: Bracket) -> dict[str, object]:
    """What a stored bracket holds. Its multipliers are stored with its task."""
    arrays = bracket.to_arrays()
    names = [name for name in arrays if name not in ("multipliers", "settled", "cost_errors")]
    return {name: np.asarray(arrays[name]).round(5).tolist() for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("env_id")
    parser.add_argument("out")
    arguments = parser.parse_args()
    task = task_of(arguments.env_id)
    bracket = frozen_bracket(task, _EFFORT, _MEASURING_EFFORT, _BOUND_SLOTS)
    print("Multipliers:", bracket.fit.multipliers.tolist())
    write_text(arguments.out, json.dumps({arguments.env_id: stored_arrays(bracket)}, separators=(",", ":")) + "\n")
    print(bracket.reference, bracket.constant, bracket.bound, f"Ceiling: {bracket.ceiling}", sep="\n")
    print("Delays:", bracket.metrics.delays_slots(task.scenario).round(3).tolist())


if __name__ == "__main__":
    main()
