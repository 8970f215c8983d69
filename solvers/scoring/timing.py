"""`seconds_per_decision`: what a policy costs to run."""

import time

import numpy as np

from massive_mimo_env.targets import Target, as_task
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.scoring.evaluation import as_policy, left_as_it_was
from solvers.utils.sampling import SCORING, some_observations, stream

_SLOTS = 300
_FEWEST = 10
_SECONDS = 5.0


def seconds_per_decision(scenario: Target, policy: PolicyLike) -> float:
    """The mean processor time of a policy for one observation at a time, as a base station would ask.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        policy: Anything that `evaluate` takes, if its action depends on the observation alone.

    Returns:
        Seconds, over up to 300 decisions after one to warm up.
    """
    timed = policy if isinstance(policy, Policy) else as_policy(scenario, policy)
    rng = np.random.default_rng(0)
    observations = some_observations(as_task(scenario), _SLOTS + 1, stream(0, SCORING))[:, None]
    draws = None if timed.greedy_by_default else rng
    with left_as_it_was(policy, scenario):
        timed.act(observations[0], draws)
        began = time.process_time()
        for done, observation in enumerate(observations[1:], 1):
            timed.act(observation, draws)
            if done >= _FEWEST and time.process_time() - began > _SECONDS:
                break
        return (time.process_time() - began) / done
