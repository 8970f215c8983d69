"""The Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import face
from massive_mimo_env.tasks import DEFAULT_ID


class MassiveMIMOEnv(face.Uplink, gym.Env[Any, Any]):
    """Uplink power control in a multi-cell massive MIMO network, by default with zero-forcing receivers.

    Observation: `MultiDiscrete`, one bin per link, 0 the weakest. Links are ordered by receiving
        user: first its direct link, then the users of the other cells in ascending order. With a `load`,
        each user's queue length follows. The block channel has no bins: a float32 `Box` holds
        log₁₀(gain × 1 mW / noise) for each link that can be non-zero, and the slot is paid from those values.
    Action: `MultiDiscrete`, one level of `scenario.powers_mw` per user. A bad action raises
        `ValueError` and leaves the env as it was.
    Reward: EE + Σ_u ρ_u·C_u for the state last observed, where C_u is user u's rate, ρ_u its
        multiplier and EE = Σ_u C_u / (p_u + circuit power). The state then moves, whatever the action.
        With a `load`, C_u counts the packets sent, the queues move with them, and a delay limit D adds
        −μ_u·(queue − D·packets sent).
    Start: the stationary law, or `scenario.initial_state`. Queues start empty. With `roaming`, a new drop.
    Episode end: never terminated; `gym.make` truncates at 100 steps, and the id with queues at 1,000.
    Info: `energy_efficiency` (bit/s/Hz per mW), and per user `rates` (bit/s/Hz), `powers_mw` and
        `costs` (`min_rate` − rate; the constraint is a mean cost <= 0). `reset` gives an empty info.
        With a `load`, also `queues` (as last observed) and `dropped`, in packets; delay costs follow the rates'.

    Args:
        env_id: the registered task to start from.
        multipliers: ρ, then any μ. The default is the stored optimum of a registered task, and otherwise zero.
        render_mode: "rgb_array", "human" or "ansi".
        **overrides: a whole `scenario`, a `channel` ("fsmc", "rayleigh" or "block"), and any `Scenario` field.
            `box_action=True` and `box_observation=True` give the spaces of `BoxAction` and `BoxObservation`.
            `pad_reset_info=True` gives the info of `reset` the keys of a step's, filled with NaN.
    """

    def __init__(
        self,
        *,
        env_id: str = DEFAULT_ID,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__((), env_id, multipliers, render_mode, overrides)
        self.observation_space, self.action_space = self._own_spaces()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options:
            raise ValueError(f"options={options!r}: reset takes none. Set initial_state= when making the env.")
        super().reset(seed=seed)
        self._restart(self.np_random)
        if self.render_mode == "human":
            self.render()
        return self._observation(), self._info(np.float64(np.nan), self._no_outcomes()) if self._pad else {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, outcomes = self._play(action)
        if self.render_mode == "human":
            self.render()
        observation = self._observation() if self._observations else self._simulator.state.copy()  # a call fewer
        return observation, float(reward), False, False, self._info(outcomes[0], outcomes)

    def render(self) -> Any:
        return self._draw()
