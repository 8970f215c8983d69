"""The exact means of a policy without memory, as sums over all listed slots."""

from collections.abc import Iterator

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, digits, pieces
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.recorded.policy import SamplePolicy
from solvers.policies.base import Policy
from solvers.progress import track

_MOST_ACTIONS = 2**13
_MOST_LINKS = 2**28  # joint actions × samples × links


def samples_of(task: Task) -> Observations:
    """All its slots."""
    return task.channel_type.listed_slots(task.scenario)


def can_list_actions(task: Task) -> bool:
    """Whether every joint action can be tried on every sample."""
    actions = task.scenario.action_count
    return actions <= _MOST_ACTIONS and actions * samples_of(task).size <= _MOST_LINKS


def _all_actions(task: Task) -> Ints:
    scenario = task.scenario
    return digits(np.arange(scenario.action_count), scenario.power_levels, scenario.users)


def can_sum(task: Task, policy: Policy, greedy: bool) -> bool:
    """A policy that draws each user's level takes every joint action, so those must be few."""
    if greedy or can_list_actions(task):
        return True
    for rows in pieces(samples_of(task)):
        probabilities = policy.probabilities(samples_of(task)[rows].copy())
        if probabilities is None:
            return True
        if probabilities.max(axis=-1).min() < 1:
            return False
    return True


def _weighted_actions(
    task: Task, policy: Policy, observations: Observations, greedy: bool
) -> Iterator[tuple[Observations, Ints, Floats]]:
    """Batches of slots, with an action for each and its probability."""
    probabilities = None if greedy else policy.probabilities(observations.copy())
    if isinstance(policy, SamplePolicy) and not greedy:
        slots, levels, weights = policy.actions(observations)
        yield observations[slots], levels, weights
    elif probabilities is None or probabilities.max(axis=-1).min() >= 1:
        yield observations, policy.act(observations.copy()), np.ones(len(observations))
    else:
        users = np.arange(task.scenario.users)
        for action, levels in enumerate(_all_actions(task)):
            weights = probabilities[:, action] if policy.joint_head else probabilities[:, users, levels].prod(axis=1)
            yield observations, np.tile(levels, (len(observations), 1)), weights


def exact_metrics(task: Task, policy: Policy, greedy: bool) -> Metrics:
    """The means of a policy for which `can_sum` holds. If `greedy`, it takes its likeliest actions."""
    samples = samples_of(task)
    total = np.zeros(())
    with track("Evaluating", len(samples)) as bar:
        for rows in pieces(samples):
            for observations, levels, weights in _weighted_actions(task, policy, samples[rows], greedy):
                total = total + weights @ task.model.outcomes(observations, levels)
            bar.update(len(samples[rows]))
    return full_buffer_metrics(total / len(samples))


def constant_metrics(task: Task, actions: Ints | None = None) -> Metrics:
    """A row for each of some joint `actions`, by default all, when it is taken in every slot."""
    samples = samples_of(task)

    def total_of(levels: Ints) -> Floats:
        parts = (samples[rows] for rows in pieces(samples))
        return np.sum(
            [task.model.outcomes(part, np.tile(levels, (len(part), 1))).sum(axis=0) for part in parts], axis=0
        )

    actions = _all_actions(task) if actions is None else actions
    return full_buffer_metrics(np.array([total_of(levels) for levels in actions]) / len(samples))
