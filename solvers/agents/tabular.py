"""Tabular primal-dual Q-learning. It needs neither torch nor a solver."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from massive_mimo_env import MassiveMIMOVectorEnv, Task
from massive_mimo_env.base_env import Info
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, digits, places
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.targets import Target, as_task
from solvers.agents.dual import DualAscent
from solvers.agents.env_factory import EnvFactory
from solvers.errors import TooLargeError
from solvers.optimum.suitability import BINS
from solvers.policies.table import TablePolicy

MAX_PAIRS = 2**20


def why_no_table(task: Task) -> str | None:
    """The reason why a Q-table does not fit, or `None` if it does."""
    scenario = task.scenario
    if not BINS.is_met_by(task):
        return "its table needs links in bins, and this channel has none"
    if scenario.state_count * scenario.action_count <= MAX_PAIRS:
        return None
    sizes = [f"{scenario.link_states}^{scenario.links} states", f"{scenario.power_levels}^{scenario.users} actions"]
    if task.traffic.has_queues:
        sizes.insert(1, f"{scenario.buffer_packets + 1}^{scenario.queues} queue states")
    return f"its table would have {' × '.join(sizes)}, and the limit is {MAX_PAIRS:,} pairs"


class PrimalDualQLearning:
    """ε-greedy Q-learning, with dual ascent from zero on the costs of its greedy steps.

    It keeps one table for the objective and one per constraint, so that Q = Q_objective + ρ·Q_rates never goes stale
    when ρ moves. Each entry is the mean of its targets, the later ones weighing more if gamma > 0;
    an untried action is tried first.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins.
        seed: For the envs and the exploration.
        num_envs: How many envs are stepped at once.
        gamma: The discount of the targets. Without queues, 0 has the same best policy as any other.
        exploration: ε.
        integral_gain: Of the dual ascent. It falls linearly to zero over a `learn` call.
        margin: Aim this far above `min_rate`, in bit/s/Hz.

    Attributes:
        tables: Shape (states, actions, 1 + costs): Q of the objective, then of what each multiplier multiplies.
        multipliers: The present multipliers.
        num_timesteps: The steps taken so far, over all envs.

    Raises:
        TooLargeError: The table would have more than 2^20 entries.
    """

    def __init__(
        self,
        scenario: Target | EnvFactory,
        *,
        seed: int | None = None,
        num_envs: int = 1024,
        gamma: float = 0.0,
        exploration: float = 0.1,
        integral_gain: float = 0.003,
        margin: float = 0.0,
    ) -> None:
        make_env = scenario if isinstance(scenario, EnvFactory) else EnvFactory(as_task(scenario), None, None)
        task = make_env.task
        self.scenario = task.scenario
        reason = why_no_table(task)
        if reason is not None:
            raise TooLargeError(f"Q-learning does not fit: {reason}. Reduce link_states, power_levels or the users.")
        self._gamma = checks.real("gamma", gamma, 0, 1, below=True)
        self._exploration = checks.real("exploration", exploration, 0, 1, below=True)
        self._ascent = DualAscent(integral_gain, margin=margin)
        self.env: MassiveMIMOVectorEnv = make_env(num_envs, autoreset_mode="SameStep")
        self._rng = np.random.default_rng(seed)
        self._strides = places(self.scenario.state_sizes)
        self._offsets = self.scenario.cost_offsets
        self._states = self.env.reset(seed=int(self._rng.integers(2**62)))[0] @ self._strides
        pairs = (self.scenario.state_count, self.scenario.action_count)
        self.tables: Floats = np.zeros((*pairs, 1 + len(self._offsets)))
        self.multipliers: Floats = np.zeros(len(self._offsets))
        self.num_timesteps = 0
        self._visits = np.zeros(pairs, dtype=np.int64)

    def _greedy(self) -> Ints:
        values = self.tables @ np.append(1.0, self.multipliers)
        return np.where(self._visits > 0, values, -np.inf).argmax(axis=1)

    @property
    def policy(self) -> TablePolicy:
        """The greedy policy, among the actions tried."""
        return TablePolicy(self.scenario, self._greedy())

    def learn(self, steps: int, callback: Callable[[int], None] | None = None) -> "PrimalDualQLearning":
        """Go on learning.

        Args:
            steps: The least number of further steps, over all envs.
            callback: A function that gets the running count of steps after each batch.

        Returns:
            The learner itself.
        """
        batches = math.ceil(checks.integer("steps", steps, 1, 10**12) / self.env.num_envs)
        for batch in range(batches):
            self._step(gain=1 - batch / batches)
            if callback is not None:
                callback(self.num_timesteps)
        return self

    def _counts(self, states: Ints, actions: Ints) -> Floats:
        """What each error is divided by. Early targets rest on wrong values, so they are forgotten sooner."""
        visits = self._visits[states, actions, None].astype(float)
        if not self._gamma:
            return visits
        _, which, repeats = np.unique(
            states * self.scenario.action_count + actions, return_inverse=True, return_counts=True
        )
        return np.maximum(1 + (1 - self._gamma) * (visits - 1), repeats[which, None])

    def _step(self, gain: float) -> None:
        scenario = self.scenario
        states = self._states
        greedy = self._greedy()
        # The least tried action, from a random offset so that envs in one state try different ones.
        actions = self._rng.integers(scenario.action_count, size=len(states))
        untried = self._visits.min(axis=1)[states] == 0
        order = (actions[untried, None] + np.arange(scenario.action_count)) % scenario.action_count
        actions[untried] = order[np.arange(len(order)), self._visits[states[untried, None], order].argmin(axis=1)]
        exploits = ~untried & (self._rng.random(len(states)) >= self._exploration)
        actions[exploits] = greedy[states[exploits]]

        observations, _, _, truncated, info = self.env.step(digits(actions, scenario.power_levels, scenario.users))
        self._states = next_states = observations @ self._strides
        last_info: Info = info
        if truncated.any():  # all envs end together, and their last slot is reported apart
            last_info = info["final_info"]
            next_states = np.stack(info["final_obs"]) @ self._strides
        targets = np.column_stack(
            [last_info[objective_of(scenario).info_key], last_info["rates"], -last_info["costs"][:, scenario.users :]]
        )
        targets += self._gamma * self.tables[next_states, greedy[next_states]]
        np.add.at(self._visits, (states, actions), 1)
        errors = targets - self.tables[states, actions]
        np.add.at(self.tables, (states, actions), errors / self._counts(states, actions))
        if exploits.any():
            self.multipliers = self._ascent.update(last_info["costs"][exploits].mean(axis=0), gain * exploits.mean())
        self.num_timesteps += len(states)


def learn(make_env: EnvFactory, seed: int, steps: int, **settings: Any) -> TablePolicy:
    """Q-learning as a training function. The keywords are those of `PrimalDualQLearning`."""
    learner = PrimalDualQLearning(make_env, seed=seed, **settings)
    make_env.record(0, learner, learner.multipliers)
    learner.learn(steps, lambda done: make_env.record(done, learner, learner.multipliers))
    return learner.policy
