"""The Gymnasium env."""

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from massive_mimo_env.base_env import BaseEnv, Info
from massive_mimo_env.inputs.arrays import Observations
from massive_mimo_env.rendering.renderer import Rendering
from massive_mimo_env.tasks import DEFAULT_ID


class MassiveMIMOEnv(BaseEnv, gym.Env):
    """Uplink power control in a multi-cell massive MIMO network, by default with zero-forcing receivers.

    Observation
        `MultiDiscrete`, one bin per link, 0 the weakest. Links are ordered by receiving user: first its direct link,
        then the users of the other cells in ascending order. With a `load`, each user's queue length follows.
        Continuous channels have no bins: a float32 `Box` holds log₁₀(gain × 1 mW / noise) for each link that can be
        non-zero. With `csi_delay_slots`, the links are those of so many slots ago. `link_gains` gives them as a matrix.

    Action
        `MultiDiscrete`, one level of `scenario.powers_mw` per user. A bad action raises `ValueError` and leaves the
        env as it was.

    Reward
        EE + Σ_u ρ_u·C_u for the state last observed, where C_u is user u's rate, ρ_u its Lagrange multiplier and
        EE = Σ_u C_u / (p_u + circuit power). With `objective="sum-rate"`, Σ_u C_u takes the place of EE. The links then
        move, whatever the action. With a `load`, C_u counts the packets sent, the queues move with them, and a delay
        limit D adds −μ_u·(queue − D·packets sent).

    Start
        The stationary distribution, or `scenario.initial_state`. Queues start empty. With `roaming`, the users get new
        random positions.

    Episode end
        Never terminated. `gym.make` truncates at 100 steps, and the ids with queues at 1,000.

    Info
        `energy_efficiency` (bit/s/Hz per mW), and `sum_rate` where that is the objective. Per user: `rates` (bit/s/Hz),
        `powers_mw` and `costs` (`min_rate` − rate; the constraint is a mean cost <= 0). With a `load`, also `queues`
        (as last observed) and `dropped`, in packets; delay costs follow the rates'. `reset` gives an empty info.

    Args:
        env_id: The registered task to start from.
        multipliers: ρ, then any μ. The default is "optimal": those of the task's score. A changed scenario is solved
            for them at its first step, and the step is refused if they cannot be found. With 0, the reward is the
            plain objective.
        render_mode: "rgb_array", "human" or "ansi".
        **overrides: A whole `scenario`, a `channel` (a key of `CHANNELS`), and any `Scenario` field.
            `box_action=True` and `box_observation=True` give the spaces of `BoxAction` and `BoxObservation`.
            `pad_reset_info=True` gives the info of `reset` the keys of a step's, filled with NaN.
            `user_rewards=True` adds `objective_terms` to the info: each user's term of the objective.

    Raises:
        ValueError: A keyword is unknown or not valid.

    Example:
        >>> env = gym.make("MassiveMIMO-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([12, 12])
        >>> info["rates"].shape
        (2,)
    """

    def __init__(
        self,
        *,
        env_id: str = DEFAULT_ID,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: object,
    ) -> None:
        super().__init__((), env_id, multipliers, render_mode, overrides)
        self.observation_space, self.action_space = self._own_spaces()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Info]:
        """Start an episode.

        Args:
            seed: For this episode and all that follow.
            options: None are taken.

        Returns:
            The first observation, and an info that is empty unless the env has `pad_reset_info`.
        """
        if options:
            raise ValueError(f"options={options!r}: reset takes none. Set initial_state= when making the env.")
        super().reset(seed=seed)
        self._restart(self.np_random)
        if self.render_mode == "human":
            self.render()
        if not self._flags.pad_reset_info:
            return self._observation(), {}
        outcomes = self._nan_outcomes()
        return self._observation(), self._info(outcomes)

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Transmit for one slot.

        Args:
            action: A power level for each user, shape (users,).

        Returns:
            The next observation, the reward, `terminated` and `truncated` (both false), and the slot's info.

        Raises:
            ValueError: The action is not in the action space.
        """
        reward, outcomes = self._take_step(action)
        if self.render_mode == "human":
            self.render()
        observation = self._observation() if self._box_observations else self._simulator.state.copy()  # a call fewer
        return observation, float(reward), False, False, self._info(outcomes)

    def render(self) -> Rendering:
        """The last slot as pixels or as text, by `render_mode`. "human" shows it, and returns nothing."""
        return self._draw()
