"""Keeping an `EvalCallback` fair while the multipliers move.

At zero multipliers its best model would be the one that ignores the constraints most. At moving ones,
an early reward could never be compared with a late one. So its env follows the learned multipliers,
and its best reward so far is priced again at each update.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.vec_env import VecEnv

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.targets import all_have, as_scenario

_SEED = 2**31 - 2**20  # every model meets the same channels, whose luck would otherwise decide


class _RewardTerms(NamedTuple):
    objective: float
    priced: Floats
    """What each multiplier multiplies."""

    def reward(self, multipliers: Floats) -> float:
        return float(self.objective + self.priced @ multipliers)


class EvalCallbackHook:
    """Takes the place of the function that an `EvalCallback` calls at each step of an evaluation.

    Args:
        callback: The `EvalCallback` to hook into.
        learned: Multipliers that were learned. Its env follows the learning only if it has some of these, or zeros.
    """

    def __init__(self, callback: EvalCallback, learned: Sequence[Floats]) -> None:
        self._callback = callback
        self._env = callback.eval_env
        self._original_hook = callback._log_success_callback
        callback._log_success_callback = self  # type: ignore[method-assign]
        self._multipliers = self._env.get_attr("multipliers", 0)[0]
        # An env with other multipliers, such as the optimal ones, ranks models fairly as it is.
        self._follows = not self._multipliers.any() or any(np.array_equal(self._multipliers, each) for each in learned)
        self._cost_offsets = as_scenario(self._env).cost_offsets
        self._objective_key = objective_of(as_scenario(self._env)).info_key
        self._best_reward = callback.best_mean_reward
        self._best: _RewardTerms | None = None
        self._steps: list[_RewardTerms] = []
        self._env.seed(_SEED)

    def __call__(self, locals_: dict[str, Any], globals_: dict[str, Any]) -> None:
        """Record one step of an evaluation."""
        info = locals_["info"]
        self._steps.append(_RewardTerms(info[self._objective_key], self._cost_offsets - info["costs"]))
        self._original_hook(locals_, globals_)

    def review(self) -> None:
        """Take note of an evaluation, if there has been one."""
        if not self._steps:
            return
        if self._callback.best_mean_reward != self._best_reward:
            self._best_reward = self._callback.best_mean_reward
            self._best = _RewardTerms(
                objective=float(np.mean([step.objective for step in self._steps])),
                priced=np.mean([step.priced for step in self._steps], axis=0),
            )
        self._steps = []
        self._env.seed(_SEED)

    def follow(self, multipliers: Floats) -> None:
        """Give the evaluation env new multipliers, and price the best reward so far at them."""
        self.review()
        if not self._follows:
            return
        if self._best is not None:
            old = self._best.reward(self._multipliers)
            self._best_reward = self._best_reward * self._best.reward(multipliers) / old if old else -np.inf
            self._callback.best_mean_reward = self._best_reward
        self._multipliers = multipliers
        self._env.env_method("set_multipliers", multipliers)


def hook_eval_callbacks(
    callback: BaseCallback | None, training_env: VecEnv, learned: Sequence[Floats]
) -> list[EvalCallbackHook]:
    """One for each `EvalCallback` within `callback` that has a massive MIMO env of its own."""
    return [
        each._log_success_callback
        if isinstance(each._log_success_callback, EvalCallbackHook)
        else EvalCallbackHook(each, learned)
        for each in _within(callback)
        if isinstance(each, EvalCallback)
        and each.eval_env.unwrapped is not training_env.unwrapped
        and all_have(each.eval_env, "set_multipliers")
    ]


def _within(callback: BaseCallback | None) -> Iterator[BaseCallback]:
    if callback is not None:
        yield callback
        for inner in (
            callback.callbacks if isinstance(callback, CallbackList) else [getattr(callback, "callback", None)]
        ):
            yield from _within(inner)
