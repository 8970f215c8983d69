"""Keeping an `EvalCallback` fair while the multipliers move.

At zero multipliers its best model would be the one that ignores the constraints most. At moving ones,
an early reward could never be compared with a late one. So its env follows the learned multipliers,
and its best reward so far is priced again at each update.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import CallbackList, EvalCallback

from massive_mimo_env.inputs.arrays import Floats
from solvers.basics.targets import all_have, as_scenario

_SEED = 2**31 - 2**20  # every model meets the same channels, whose luck would otherwise decide


class Judge:
    """Stands in for an `EvalCallback`'s hook on each step that it plays."""

    def __init__(self, callback: Any, learned: Sequence[Floats]) -> None:
        self._callback, self._env = callback, callback.eval_env
        self._hook, callback._log_success_callback = callback._log_success_callback, self
        self._prices = self._env.get_attr("multipliers", 0)[0]
        # An env with other multipliers, such as the optimal ones, is a sound judge as it is.
        self._steered = not self._prices.any() or any(np.array_equal(self._prices, each) for each in learned)
        self._offsets = as_scenario(self._env).cost_offsets
        self._record, self._best = callback.best_mean_reward, np.zeros(0)
        self._steps: list[Floats] = []
        self._env.seed(_SEED)

    def __call__(self, locals_: dict[str, Any], globals_: dict[str, Any]) -> None:
        info = locals_["info"]
        self._steps.append(np.append(info["energy_efficiency"], self._offsets - info["costs"]))
        self._hook(locals_, globals_)

    def review(self) -> None:
        """Take note of an evaluation, if there has been one."""
        if self._steps:
            if self._callback.best_mean_reward != self._record:
                self._record, self._best = self._callback.best_mean_reward, np.mean(self._steps, axis=0)
            self._steps = []
            self._env.seed(_SEED)

    def follow(self, multipliers: Floats) -> None:
        self.review()
        if self._steered:
            if len(self._best):
                old, new = (self._best @ np.append(1.0, prices) for prices in (self._prices, multipliers))
                self._record = self._callback.best_mean_reward = float(self._record * new / old) if old else -np.inf
            self._prices = multipliers
            self._env.env_method("set_multipliers", multipliers)


def judges_beside(callback: Any, training_env: Any, learned: Sequence[Floats]) -> list[Judge]:
    """One for each `EvalCallback` within `callback` that has a massive MIMO env of its own."""
    return [
        each._log_success_callback if isinstance(each._log_success_callback, Judge) else Judge(each, learned)
        for each in _within(callback)
        if isinstance(each, EvalCallback)
        and each.eval_env.unwrapped is not training_env.unwrapped
        and all_have(each.eval_env, "set_multipliers")
    ]


def _within(callback: Any) -> Iterator[Any]:
    if callback is not None:
        yield callback
        for inner in (
            callback.callbacks if isinstance(callback, CallbackList) else [getattr(callback, "callback", None)]
        ):
            yield from _within(inner)
