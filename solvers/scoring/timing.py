"""`seconds_per_decision`: what a policy costs to run."""

import time
from typing import Any

import numpy as np

from solvers.basics.sampling import SCORING, some_states, stream
from solvers.basics.targets import Target, as_task
from solvers.policies.base import Policy
from solvers.scoring.evaluation import as_policy

_SLOTS, _FEWEST, _SECONDS = 300, 10, 5.0


def seconds_per_decision(scenario: Target, policy: Any) -> float:
    """The mean processor time for one observation at a time, as a base station would ask, after one to warm up."""
    player, rng = policy if isinstance(policy, Policy) else as_policy(scenario, policy), np.random.default_rng(0)
    states = some_states(as_task(scenario), _SLOTS + 1, stream(0, SCORING))[:, None]
    draws = None if player.greedy_by_default else rng
    player.act(states[0], draws)
    began = time.process_time()
    for done, state in enumerate(states[1:], 1):
        player.act(state, draws)
        if done >= _FEWEST and time.process_time() - began > _SECONDS:
            break
    return (time.process_time() - began) / done
