"""A short learner for the live suite, in plain NumPy. Each user's level follows its own costs and its queue.

massive-mimo benchmark --suite live --agents examples/my_live_learner.py:learn
"""

import numpy as np

from massive_mimo_env import link_transmitters
from solvers.agents import EnvFactory


def learn(make_env: EnvFactory, seed: int, steps: int, gain: float = 5.0, queue_push: float = 1.0) -> None:
    """Play every slot, so there is no policy to return."""
    env = make_env()  # the one network: it cannot be restarted, and every step counts
    observation, _ = env.reset()
    users, links_per_user = link_transmitters(env).shape
    top_level = env.action_space[0].n - 1
    base = np.full(users, top_level / 2)
    cost_size = np.zeros(users)
    for slot in range(1, steps + 1):
        queues = observation[users * links_per_user :]  # it is empty if the task has none
        push = queue_push * np.minimum(queues, 4) if len(queues) else 0
        levels = np.clip(np.rint(base + push), 0, top_level).astype(int)
        observation, _, _, _, info = env.step(levels)

        # A cost is positive while a limit is missed. With queues, the last costs are those of the delays.
        costs = info["costs"][-users:]
        cost_size += (np.abs(costs) - cost_size) / slot
        base = np.clip(base + gain / slot * costs / (cost_size + 1e-9), 0, top_level)


learn.track = "model-free"  # type: ignore[attr-defined]
