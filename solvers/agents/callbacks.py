"""`LagrangianCallback`: learn the multipliers while any Stable-Baselines3 model trains."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.dual import DualAscent


class LagrangianCallback(BaseCallback):
    """Learns one multiplier per user from `info["costs"]`, starting at zero. It never calls a solver.

    It sets them through the envs' `set_multipliers`, so it works on any `VecEnv` and under
    `VecNormalize`. An update comes at the end of a rollout, so an on-policy batch has one reward
    function. A later `learn` with the same callback carries on from the multipliers reached.

    Args:
        integral_gain, proportional_gain, derivative_gain: see `DualAscent`; in 1/mW per bit/s/Hz.
        margin: aim this far above `min_rate`, in bit/s/Hz.
        min_samples: the fewest steps, over all envs, that one update averages.

    `multipliers` holds the present values and `history` each update's (steps, multipliers, mean costs).
    """

    def __init__(
        self,
        integral_gain: float = 0.003,
        proportional_gain: float = 0.0,
        derivative_gain: float = 0.0,
        *,
        margin: float = 0.0,
        min_samples: int = 2048,
    ) -> None:
        super().__init__()
        self._ascent = DualAscent(integral_gain, proportional_gain, derivative_gain, margin)
        self._min_samples = checks.integer("min_samples", min_samples, 1, 2**40)
        self._cost_sum: Floats | float = 0.0
        self._samples = 0
        self.multipliers: Floats = np.zeros(0)
        self.history: list[tuple[int, Floats, Floats]] = []

    def _on_training_start(self) -> None:
        if not self.history:
            self.multipliers = np.zeros_like(self.training_env.get_attr("multipliers", 0)[0])
        self.training_env.env_method("set_multipliers", self.multipliers)

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        self._cost_sum = self._cost_sum + np.array([info["costs"] for info in infos]).sum(axis=0)
        self._samples += len(infos)
        return True

    def _on_rollout_end(self) -> None:
        if self._samples < self._min_samples:
            return
        costs = np.asarray(self._cost_sum) / self._samples
        self._cost_sum, self._samples = 0.0, 0
        self.multipliers = self._ascent.update(costs)
        self.training_env.env_method("set_multipliers", self.multipliers)
        self.history.append((self.num_timesteps, self.multipliers, costs))
        for user, (multiplier, cost) in enumerate(zip(self.multipliers, costs, strict=True)):
            self.logger.record(f"lagrangian/multiplier_{user}", multiplier)
            self.logger.record(f"lagrangian/cost_{user}", cost)
