"""Finding out whether a user's policy depends on the present observation alone."""

import math

import numpy as np

from massive_mimo_env import Task
from solvers.policies.adapters import PolicyAdapter, PolicyType, StepContext
from solvers.utils.sampling import some_observations

_ACTIONS = 8192  # the fewest that a test compares
_STAYING = 0.8  # states linger, as they do in an episode


def tested_policy_type(adapter: PolicyAdapter, task: Task, greedy: bool, rows: int, steps: int) -> PolicyType:
    """The type of an adapter that uses the env's own spaces. A rare exception can pass unnoticed.

    It is asked about the same states again and again, in other rows and after other states. The test has the
    `rows` of the episodes that may follow, and lasts whole episodes of `steps`, so a memory stays in step.
    """
    policy_type = adapter.policy_type(greedy)
    if adapter.trusted or policy_type is PolicyType.STATEFUL:
        return policy_type
    greedy = greedy or policy_type is not PolicyType.DETERMINISTIC  # known draws are left out
    rng = np.random.default_rng(0)
    calls = steps * math.ceil(max(_ACTIONS // rows, 100) / steps)
    observations = some_observations(task, max(2, rows * calls // 20), rng)
    known_actions = np.full((len(observations), task.scenario.users), -1)
    asked = rng.integers(len(observations), size=rows)
    differs = False
    for call in range(calls):
        if call % steps == 0 and differs:
            break
        asked = np.where(rng.random(rows) < _STAYING, asked, rng.integers(len(observations), size=rows))
        levels = adapter.act(observations[asked], StepContext(greedy, rng, np.full(rows, call % steps == 0)))
        new = known_actions[asked, 0] < 0
        known_actions[asked[new]] = levels[new]
        differs |= bool((known_actions[asked] != levels).any())
    if differs or adapter.policy_type(greedy) is PolicyType.STATEFUL:
        return PolicyType.STATEFUL
    return policy_type
