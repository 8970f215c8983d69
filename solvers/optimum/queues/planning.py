"""Policy iteration at fixed prices, and the bound that comes with it.

For any h, a policy's long-run mean reward is the mean of r + P·h − h under its stationary distribution, and that
distribution gives every link state the same weight. So no policy earns more than the mean over link states of
max over queue states of (T·h − h), where T is the Bellman operator. That holds however rough h is.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.queues.chain import ROUNDING
from solvers.optimum.queues.model import PolicyChain, QueueModel

_ROUNDS = 60
_REMEMBERED = 4


@dataclass(frozen=True, eq=False)
class QueuePrices:
    """A slot's reward is `objective`·the task's objective + `sent`·packets sent − `waiting`·queue lengths."""

    objective: float
    """The weight of the objective."""
    sent: Floats
    """Per user, for each packet sent."""
    waiting: Floats
    """Per user, for each packet that waits a slot."""

    @classmethod
    def of(cls, model: QueueModel, multipliers: Floats, limits: Floats, objective: float = 1.0) -> "QueuePrices":
        """For the multipliers of the rates, and of the delay `limits` if there are any."""
        users = model.scenario.users
        sent = multipliers[:users] * model.scenario.packet_sizes
        if not len(limits):
            return cls(objective, sent, waiting=np.zeros(users))
        return cls(objective, sent + multipliers[users:] * limits, waiting=multipliers[users:])


class PolicyIteration:
    """Finds the best policy at one price after another, each from the values of the last.

    After `plan`, the value of an action is its objective plus the mean value of the drained state, up to a term that
    no action changes.

    Attributes:
        drained_values: The value of each state once its queues are drained.
        best: The value of the best action in each state.
        actions: The best action in each state.
        policy: The chain of those actions.
        spread: For any policy, the mean regret against `best` is within this of what the policy loses.
    """

    def __init__(self, model: QueueModel) -> None:
        self._model = model
        self._values = np.zeros(model.shape)
        self._distribution: Floats | None = None
        self._chosen: deque[Bools] = deque(maxlen=_REMEMBERED)
        self.policy: PolicyChain | None = None

    def look_ahead(self, prices: QueuePrices, thorough: bool = True) -> Floats:
        """One step of Bellman's operator on the present values: how much it adds to each.

        Unless `thorough`, a link state tries only the actions that the latest thorough steps chose in it.
        """
        model = self._model
        allowed = None if thorough or not self._chosen else np.logical_or.reduce(self._chosen)
        self.drained_values = model.motion.expect(self._values) - prices.sent @ model.tables.lengths
        self.best, self.actions = model.improve(self.drained_values, prices.objective, allowed=allowed)
        if allowed is None:
            self._chosen.append(np.zeros((model.shape[0], model.scenario.action_count), dtype=bool))
            np.put_along_axis(self._chosen[-1], self.actions, True, axis=1)
        return self.best + (prices.sent - prices.waiting) @ model.tables.lengths - self._values

    def plan(self, prices: QueuePrices, tolerance: float, thorough: bool = True) -> float:
        """The most that any policy earns, which `policy` misses by about `tolerance`. It is a bound if `thorough`."""
        model = self._model
        spread = 100 * tolerance
        quick = True
        for rounds_left in reversed(range(_ROUNDS)):
            if self.policy is not None:
                rewards = prices.objective * self.policy.objective + prices.sent @ self.policy.sent
                rewards = rewards.reshape(model.shape)
                rewards -= prices.waiting @ model.tables.lengths
                self._values = self.policy.chain.values(rewards, self._values, max(tolerance / 10, spread / 300))
            full = thorough and (not quick or not rounds_left or len(self._chosen) < _REMEMBERED)
            increase = self.look_ahead(prices, full)
            self.policy = model.chain_of_actions(self.actions)
            spread = float(np.ptp(increase, axis=1).mean())
            quick = spread > max(tolerance, 1e-13 * np.abs(self._values).max())
            if not quick and full == thorough:
                break
        self.spread = spread
        return float(increase.max(axis=1).mean() + ROUNDING * np.abs(self._values).max())

    def rough_metrics(self) -> Metrics:
        """The long-run metrics of `policy`, quickly and with no bound on their error."""
        assert self.policy is not None
        self._distribution = self.policy.chain.distribution(self._distribution)
        return self._model.metrics_under(self.policy, self._distribution)

    def column(self) -> Ints:
        """`actions`, in as little memory as they fit."""
        return self.actions.astype(np.min_scalar_type(self._model.scenario.action_count - 1)).ravel()
