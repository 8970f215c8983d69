"""Measure the mean costs of the best actions of a large network, and print what `known.OPTIMAL_COSTS` stores.

    python benchmarks/freeze_costs.py MassiveMIMO-Urban-v0

No score uses these slots. Each is on a drop of its own, and interchangeable users are pooled.
"""

import argparse

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.tasks import task_of
from solvers.optimum.per_slot.score_reference import score_reference
from solvers.optimum.per_slot.solver import slot_solver
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.sampling import TUNING, RunningMean, Sampled, sample_slots, stream

SLOTS = 2_000_000


def class_costs(task: Task, slots: int, seed: int = 2026) -> Sampled[Floats]:
    """The mean cost of each class of interchangeable users, at the multipliers of the task's score."""
    reference = score_reference(task)
    solver = slot_solver(task)
    classes = classes_of(task.scenario, reference.multipliers)
    costs = RunningMean()
    for channel in sample_slots(task, slots, stream(seed, TUNING)):
        best = solver.best(channel.observations, reference.multipliers, reference.memory.max_boxes)
        costs.add(class_means(classes, solver.metrics(channel.observations, best.levels).costs(task.scenario)))
    return Sampled(costs.value, costs.half_width)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("env_id")
    parser.add_argument("--slots", type=int, default=SLOTS)
    arguments = parser.parse_args()
    costs = class_costs(task_of(arguments.env_id), arguments.slots)
    print(f"({np.round(costs.value, 5).tolist()}, {np.round(costs.half_width, 5).tolist()})")


if __name__ == "__main__":
    main()
