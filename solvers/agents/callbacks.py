"""`LagrangianCallback`: learn the multipliers while any Stable-Baselines3 model trains."""

import json
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import BaseCallback

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.dual import DualAscent
from solvers.agents.eval_callback import EvalCallbackHook, hook_eval_callbacks
from solvers.agents.shared import SharedPolicy
from solvers.policies.models import DUAL_ATTRIBUTE


class DualUpdate(NamedTuple):
    """One update of the multipliers."""

    steps: int
    """The training steps taken so far."""
    multipliers: Floats
    """The multipliers after the update."""
    costs: Floats
    """The mean costs since the update before."""


class LagrangianCallback(BaseCallback):
    """Learns one multiplier per entry of `info["costs"]`. It never calls a solver.

    It sets them through the envs' `set_multipliers`, so it works on any `VecEnv` and under
    `VecNormalize`. An update comes at the end of a rollout, so an on-policy batch has one reward
    function. They are kept on the model and saved with it, so a later `learn` carries on from them,
    with this callback or a new one. An `EvalCallback` beside it evaluates at the multipliers reached.

    Args:
        integral_gain: k_i of `DualAscent`, in 1/mW per bit/s/Hz. It and the next three are one number, or one per cost.
        proportional_gain: k_p.
        derivative_gain: k_d.
        margin: Aim this far inside each limit.
        min_samples: The fewest steps, over all envs, that one update averages.
        initial_multipliers: Where to start. By default the model's, or else zero. A model that resumes
            with `reset_num_timesteps=False` keeps its own.

    Attributes:
        multipliers: The present multipliers.
        history: Every update so far.
    """

    def __init__(
        self,
        integral_gain: ArrayLike = 0.003,
        proportional_gain: ArrayLike = 0.0,
        derivative_gain: ArrayLike = 0.0,
        *,
        margin: ArrayLike = 0.0,
        min_samples: int = 2048,
        initial_multipliers: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self._ascent = DualAscent(integral_gain, proportional_gain, derivative_gain, margin)
        self._min_samples = checks.integer("min_samples", min_samples, 1, 2**40)
        self._cost_sum: Floats | float = 0.0
        self._samples = 0
        self._initial = initial_multipliers
        self._eval_hooks: list[EvalCallbackHook] = []
        self.multipliers: Floats = np.zeros(0)
        self.history: list[DualUpdate] = []

    def __getstate__(self) -> dict[str, Any]:
        """Without the model and the frames of `learn`, which the next `learn` sets again."""
        kept = {name: value for name, value in vars(self).items() if name != "model"}
        return kept | {"locals": {}, "globals": {}, "parent": None, "_eval_hooks": []}

    def _on_training_start(self) -> None:
        before = self.multipliers
        count = len(self.training_env.get_attr("massive_mimo_task", 0)[0].scenario.cost_offsets)
        saved_state = getattr(self.model, DUAL_ATTRIBUTE, None)
        given = self._initial is not None and not len(before)
        if saved_state is not None and (self.model.num_timesteps or not given):
            multipliers, state = json.loads(saved_state)
            self.multipliers = checks.multipliers(multipliers, count, "the model's multipliers")
            self._ascent.restart(*state)
        elif not len(before):
            self.multipliers = checks.multipliers(self._initial if given else 0, count, "initial_multipliers")
            self._ascent.restart(self.multipliers)
            if not given and self.model._n_updates:
                warnings.warn(
                    "This model has been trained, but holds no learned multipliers, so they start at zero. "
                    "Pass initial_multipliers= to start from those that it was trained with.",
                    stacklevel=2,
                )
        self._eval_hooks = hook_eval_callbacks(
            self.locals.get("callback"), self.training_env, (before, self.multipliers)
        )
        self._publish()

    def _publish(self) -> None:
        self.training_env.env_method("set_multipliers", self.multipliers)
        setattr(self.model, DUAL_ATTRIBUTE, json.dumps([self.multipliers.tolist(), self._ascent.state]))
        if isinstance(self.model.policy, SharedPolicy):
            self.model.policy.set_prices(self.multipliers)
        for hook in self._eval_hooks:
            hook.follow(self.multipliers)

    def _summed_costs(self) -> Floats:
        """Of the step just taken, over all envs."""
        if "infos" not in self.locals:
            raise ValueError(
                f"{type(self.model).__name__} does not pass each step's costs to its callbacks, so it cannot learn "
                "the multipliers: give the env its multipliers, or use another algorithm."
            )
        return np.array([info["costs"] for info in self.locals["infos"]]).sum(axis=0)

    def _next_multipliers(self, costs: Floats) -> Floats:
        """From the mean costs since the last update."""
        return self._ascent.update(costs)

    def _on_step(self) -> bool:
        self._cost_sum = self._cost_sum + self._summed_costs()
        self._samples += self.training_env.num_envs
        for hook in self._eval_hooks:
            hook.review()
        return True

    def _on_rollout_end(self) -> None:
        for hook in self._eval_hooks:
            hook.review()
        if self._samples < self._min_samples:
            return
        costs = np.asarray(self._cost_sum) / self._samples
        self._cost_sum = 0.0
        self._samples = 0
        self.multipliers = self._next_multipliers(costs)
        self._publish()
        self.history.append(DualUpdate(self.num_timesteps, self.multipliers, costs))
        for user, (multiplier, cost) in enumerate(zip(self.multipliers, costs, strict=True)):
            self.logger.record(f"lagrangian/multiplier_{user}", multiplier)
            self.logger.record(f"lagrangian/cost_{user}", cost)
