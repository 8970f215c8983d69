"""`feedback-loop`: each user's level follows its own cost, as in a network's closed-loop power control.

It looks at no gain, and knows nothing of the objective: it seeks the lowest level at which the user meets its limits.
"""

import numpy as np

from solvers.agents.env_factory import EnvFactory
from solvers.baselines.constant import constant_policy
from solvers.policies.base import Policy

FEEDBACK_SETTINGS = {"gain": 0.0, "first_gain": 0.5, "proportional_gain": 0.02}
"""In slot t, a cost of ordinary size moves a level by `gain` + `first_gain` / t of the range, for good, and by
`proportional_gain` of the range for the next slot alone."""


def learn(make_env: EnvFactory, seed: int, steps: int, **changes: float) -> Policy:
    """Run the loop, and return a policy that keeps to the last levels. The keywords change `FEEDBACK_SETTINGS`."""
    settings = FEEDBACK_SETTINGS | changes
    env = make_env(max_episode_steps=None)
    env.reset(seed=seed)
    users = len(env.action_space)
    top_level = env.action_space[0].n - 1
    positions = np.full((1, users), 0.5)  # in the range of levels; a row for each kind of limit
    errors = sizes = np.zeros((1, users))
    for slot in range(1, steps + 1):
        wanted = np.clip((positions + settings["proportional_gain"] * errors).max(axis=0), 0, 1)
        *_, info = env.step(np.rint(top_level * wanted).astype(np.int64))
        costs = info["costs"].reshape(-1, users)
        sizes = sizes + (np.abs(costs) - sizes) / slot
        errors = costs / np.maximum(sizes, 1e-12)
        positions = np.clip(positions + (settings["gain"] + settings["first_gain"] / slot) * errors, 0, 1)
    return constant_policy(make_env.task, np.rint(top_level * positions.max(axis=0)).astype(np.int64))
