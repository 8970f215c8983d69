"""Drift-plus-penalty as a live learner: Neely, "Stochastic Network Optimization", Morgan & Claypool, 2010, chapter 4.

It is told the rate formula, and no multiplier. Each limit has a virtual queue, Z ← max(0, Z + cost), which starts
empty. Each slot maximises V·objective − Σ Z·cost, less the drift of any real queues. So Z / V learns the multiplier.
"""

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from solvers.agents.env_factory import EnvFactory
from solvers.agents.live_settings import live_setting
from solvers.optimum.large_queues.policy import AscentPolicy, typical_power_mw
from solvers.optimum.large_queues.values import UserValues, user_values
from solvers.optimum.per_slot.solver import SlotSolver, slot_solver
from solvers.policies.base import Policy

ASSUMES = "It is told the rate formula and the limits. Its virtual queues start empty."
_BOXES = 10  # of each slot's search, which needs no proof here


def learn(make_env: EnvFactory, seed: int, steps: int, **changes: float) -> Policy:
    """Play so many slots. A weight is V for one kind of queue, after the costs and the objective are scaled to 1.

    Args:
        make_env: As for any training function.
        seed: For the env.
        steps: The slots to play.
        **changes: Other weights than those of `LIVE_SETTINGS`. `weight` is for the virtual queues of a task without
            real ones. `queue_weight` is for real queues, and beside those `rate_weight` and `delay_weight` are for the
            virtual queues of the minimum rates and of the delay limits.
    """
    task = make_env.task
    setting = live_setting("drift-plus-penalty", task) | changes
    scenario = task.scenario
    typical_level = scenario.powers_mw.searchsorted(typical_power_mw(scenario))
    per_rate = task.model.weights[:, typical_level] + task.model.usual_power_cost / max(scenario.min_rates.sum(), 1e-9)
    per_packet = per_rate * scenario.packet_sizes
    if task.traffic.has_queues:
        of_rates = per_rate / scenario.packet_sizes / setting["rate_weight"]
        gains = np.concatenate([of_rates, per_packet / setting["delay_weight"]])
    else:
        gains = per_rate / setting["weight"]
    env = make_env(max_episode_steps=None)
    observation, _ = env.reset(seed=seed)
    virtual_queues = np.zeros(len(scenario.cost_offsets))
    policy = _SlotRule(task, per_packet / setting["queue_weight"])
    for _ in range(steps):
        observation, _, _, _, info = env.step(policy.act(observation[None])[0])
        virtual_queues = np.maximum(virtual_queues + info["costs"], 0)
        policy.multipliers = gains[: len(virtual_queues)] * virtual_queues
    return policy


class _SlotRule(Policy):
    """The best levels at the present `multipliers`. A backlog of b packets is charged `backlog_prices` × b² / 2."""

    def __init__(self, task: Task, backlog_prices: Floats) -> None:
        super().__init__(task)
        self.multipliers = np.zeros(len(task.scenario.cost_offsets))
        self._backlog_values = -backlog_prices[:, None] * np.arange(task.scenario.buffer_packets + 1) ** 2 / 2
        self._decider = AscentPolicy(task, self._values()) if task.traffic.has_queues else slot_solver(task)

    def _values(self) -> UserValues:
        return user_values(self.scenario, self.multipliers, self._backlog_values)

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        if isinstance(self._decider, SlotSolver):
            return self._decider.best(observations, self.multipliers, _BOXES).levels
        self._decider.values = self._values()
        return self._decider.act(observations)
