"""Policy iteration at fixed prices, and the bound that comes with it.

For any h, a policy's long-run mean reward is the mean of r + P·h − h under its stationary law, and that
law gives every link state the same weight. So no policy earns more than the mean over link states of
max over queue states of (T·h − h), where T is the Bellman operator. That holds however rough h is.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from solvers.queues.chain import ROUNDING
from solvers.queues.model import Plan, QueueModel

_ROUNDS = 60
_REMEMBERED = 4


@dataclass(frozen=True, eq=False)
class Prices:
    """A slot's reward is `efficiency`·EE + `sent`·packets sent − `waiting`·queue lengths."""

    efficiency: float
    sent: Floats
    waiting: Floats

    @classmethod
    def of(cls, model: QueueModel, multipliers: Floats, limits: Floats, efficiency: float = 1.0) -> "Prices":
        """For the multipliers of the rates, and of the delay `limits` if there are any."""
        users = model.scenario.users
        waiting = multipliers[users:] if len(limits) else np.zeros(users)
        sent = multipliers[:users] * model.scenario.packet_size + waiting * (limits if len(limits) else 0)
        return cls(efficiency, sent, waiting)


class Planner:
    """Finds the best policy at one price after another, each from the values of the last.

    After `plan`, the value of an action is its EE plus the mean `worth` of the drained state, up to a
    term that no action changes. `best` is the most of that in each state, and `actions` gain it. For any policy, the
    mean regret against `best` is within `spread` of what it loses.
    """

    def __init__(self, model: QueueModel) -> None:
        self._model = model
        self._values = np.zeros(model.shape)
        self._law: Floats | None = None
        self._chosen: deque[Bools] = deque(maxlen=_REMEMBERED)
        self.policy: Plan | None = None

    def look_ahead(self, prices: Prices, thorough: bool = True) -> Floats:
        """One step of Bellman's operator on the present values: how much it adds to each.

        Unless `thorough`, a link state tries only the actions that the latest thorough steps chose in it.
        """
        model = self._model
        allowed = None if thorough or not self._chosen else np.logical_or.reduce(self._chosen)
        self.worth = model.motion.expect(self._values) - prices.sent @ model.lengths
        self.best, self.actions = model.improve(self.worth, prices.efficiency, allowed=allowed)
        if allowed is None:
            self._chosen.append(np.zeros((model.shape[0], model.scenario.action_count), dtype=bool))
            np.put_along_axis(self._chosen[-1], self.actions, True, axis=1)
        return self.best + (prices.sent - prices.waiting) @ model.lengths - self._values

    def plan(self, prices: Prices, tolerance: float, thorough: bool = True) -> float:
        """The most that any policy earns, which `policy` misses by about `tolerance`. It is a bound if `thorough`."""
        model, spread, quick = self._model, 100 * tolerance, True
        for left in reversed(range(_ROUNDS)):
            if self.policy is not None:
                rewards = (np.append(prices.efficiency, prices.sent) @ self.policy.means).reshape(model.shape)
                rewards -= prices.waiting @ model.lengths
                self._values = self.policy.chain.values(rewards, self._values, max(tolerance / 10, spread / 300))
            full = thorough and (not quick or not left or len(self._chosen) < _REMEMBERED)
            rise = self.look_ahead(prices, full)
            self.policy, spread = model.plan_of(self.actions), float(np.ptp(rise, axis=1).mean())
            quick = spread > max(tolerance, 1e-13 * np.abs(self._values).max())
            if not quick and full == thorough:
                break
        self.spread = spread
        return float(rise.max(axis=1).mean() + ROUNDING * np.abs(self._values).max())

    def rough_figures(self) -> Floats:
        """Those of `policy`, quickly and with no bound on their error."""
        assert self.policy is not None
        self._law = self.policy.chain.law(self._law)
        return self._model.figures_under(self.policy, self._law)

    def column(self) -> Ints:
        """`actions`, in as little memory as they fit."""
        return self.actions.astype(np.min_scalar_type(self._model.scenario.action_count - 1)).ravel()
