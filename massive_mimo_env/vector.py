"""The native Gymnasium vector env: every env of the batch moves in one NumPy call."""

import math
from collections.abc import Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from massive_mimo_env.base_env import BaseEnv, Info, episode_limit
from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Observations
from massive_mimo_env.rendering.renderer import RENDER_MODES, Rendering
from massive_mimo_env.rendering.slot import ShownSlot
from massive_mimo_env.simulation.simulator import Simulator, SplitSimulator
from massive_mimo_env.tasks import DEFAULT_ID


class MassiveMIMOVectorEnv(BaseEnv, VectorEnv):
    """`num_envs` copies of `MassiveMIMOEnv`, with the timing, flags and info layout of `SyncVectorEnv`.

    All three autoreset modes work, as does `reset(options={"reset_mask": mask})`. In the default
    next-step mode, the step after a truncation only resets: its reward is 0 and its info is masked,
    so leave it out of averages. One generator serves the whole batch, so an env's draws depend on
    `num_envs`. Seeds that it cannot honour (repeated, or for some envs only) give those envs generators
    of their own, until the whole batch is seeded again.

    Args:
        num_envs: The size of the batch.
        max_episode_steps: After how many steps an episode is truncated. By default the task's own; `None` for never.
        autoreset_mode: One of Gymnasium's three.
        env_id: The registered task to start from.
        multipliers: As for `MassiveMIMOEnv`, and the same for all envs.
        render_mode: One of the single env's, "rgb_array_list" or "ansi_list".
        disable_env_checker: Accepted as by `gym.make`. There is no checker to disable.
        **overrides: As for `MassiveMIMOEnv`.

    Example:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("MassiveMIMO-v0", 8)
        >>> envs.reset(seed=0)[0].shape
        (8, 4)
    """

    metadata = {**BaseEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _EPISODE_STATE = (*BaseEnv._EPISODE_STATE, "_ended", "_any_ended", "_steps_left", "_frames")

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | EllipsisType | None = ...,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        env_id: str = DEFAULT_ID,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        disable_env_checker: bool | None = None,
        **overrides: object,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, limits.ENVS)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        if render_mode is not None:
            render_mode = checks.choice("render_mode", render_mode, (*RENDER_MODES, "rgb_array_list", "ansi_list"))
        single_mode = None if render_mode is None else render_mode.removesuffix("_list")
        super().__init__((self.num_envs,), env_id, multipliers, single_mode, overrides)
        self.render_mode = render_mode
        self.max_episode_steps = episode_limit(max_episode_steps, self.scenario)
        self._frames: list[list[ShownSlot]] = []  # in a list mode, each env's slots since it was last rendered
        if render_mode != single_mode:
            self._frames = [[] for _ in range(self.num_envs)]
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = self._own_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._mask_keys = [f"_{key}" for key in self._info_columns]
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._any_ended = False
        self._steps_left = math.inf  # until the next episode ends

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Info]:
        """Start new episodes.

        Args:
            seed: One number for the batch, or a list with a seed or `None` for each env.
            options: With a `reset_mask` of booleans, only those envs start again.

        Returns:
            The observations of all envs, and an info that is empty unless the env has `pad_reset_info`.
        """
        checks.known_names(options or {}, ["reset_mask"], "reset option")
        mask = np.asarray(options["reset_mask"]) if options else None
        if mask is not None and (mask.dtype != bool or mask.shape != (self.num_envs,)):
            raise ValueError(f"reset_mask={checks.show(mask)} is not valid: give {self.num_envs} booleans.")
        if mask is not None and not self._started:
            raise ResetNeeded("Call reset() without a reset_mask first.")
        chosen = np.ones(self.num_envs, dtype=bool) if mask is None else mask
        if seed is not None:
            self._seed(seed, chosen)
        self._begin(None if chosen.all() else chosen)
        info = self._masked_info(self._nan_outcomes(), chosen) if self._flags.pad_reset_info else {}
        return self._observe(), info

    def _seed(self, seed: int | Sequence[int | None], chosen: Bools) -> None:
        """As `SyncVectorEnv` reads a seed: a list has one for each env, or `None` to leave that one alone."""
        rows = np.flatnonzero(chosen).tolist()
        if not checks.is_list(seed):
            first = checks.integer("seed", seed, 0, 2**128)
            if chosen.all():
                return self._seed_batch(first)
            seeds = {row: first + row for row in rows}
        else:
            numbers = [0 if entry is None else entry for entry in seed]
            numbers = checks.indices("seed", numbers, (self.num_envs,), 2**62, "one seed or None per env").tolist()
            seeds = {row: numbers[row] for row in rows if seed[row] is not None}
            if len(set(seeds.values())) == self.num_envs:
                return self._seed_batch(int(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0]))
        if seeds:
            if not isinstance(self._simulator, SplitSimulator):
                self._simulator = SplitSimulator(self._simulator)
            self._simulator.detach(seeds)

    def _seed_batch(self, seed: int) -> None:
        self._np_random, self._np_random_seed = seeding.np_random(seed)
        if isinstance(self._simulator, SplitSimulator):
            self._simulator = Simulator(self.scenario, self.channel, self._batch)

    def _begin(self, mask: Bools | None) -> None:
        self._restart(self.np_random, mask)
        self._ended = np.zeros(self.num_envs, dtype=bool) if mask is None else self._ended & ~mask
        self._any_ended = bool(self._ended.any())
        self._steps_left = (self.max_episode_steps or math.inf) - int(np.max(self._simulator.ages))
        if self._frames:
            self._frames = [
                [self._slot(row)] if mask is None or mask[row] else kept for row, kept in enumerate(self._frames)
            ]

    def _observe(self) -> Observations:
        if self.render_mode == "human":
            self._draw(0)
        return self._observation()

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Bools, Bools, Info]:
        """Transmit for one slot in every env.

        Args:
            actions: Power levels, shape (envs, users).

        Returns:
            The observations, rewards, terminations, truncations and info, each with a row per env.

        Raises:
            ValueError: The actions are not in the action space.
        """
        resetting = self._any_ended
        active = ~self._ended
        if resetting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded('Some episodes have ended: call reset(options={"reset_mask": truncated}).')
        rewards, outcomes = self._take_step(actions, active)
        for row, frames in enumerate(self._frames):
            frames.append(self._slot(row))
        self._steps_left -= 1
        if resetting:
            rewards[self._ended] = 0.0
            self._begin(~active)
        if self._steps_left <= 0:
            self._ended = np.asarray(self._simulator.ages) >= (self.max_episode_steps or math.inf)
            self._any_ended = True
        truncated = self._ended.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._any_ended:
            info = {**self._step_info(outcomes, ~truncated), **self._final_info(outcomes, truncated)}
            self._begin(truncated)
        else:
            info = self._step_info(outcomes, active)
        return self._observe(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

    def _step_info(self, outcomes: Floats, active: Bools) -> Info:
        """The envs that were not `active` report their reset."""
        if self._flags.pad_reset_info:
            return self._masked_info(np.where(active[:, None], outcomes, np.nan), np.ones_like(active))
        return self._masked_info(outcomes, active)

    def _masked_info(self, outcomes: Floats, mask: Bools) -> Info:
        shown = np.count_nonzero(mask)
        if shown == 0:
            return {}
        if shown < len(mask):
            outcomes = np.where(mask[:, None], outcomes, 0.0)
        info = self._info(outcomes)
        for key in self._mask_keys:
            info[key] = mask.copy()
        return info

    def _final_info(self, outcomes: Floats, ended: Bools) -> Info:
        observations = np.full(self.num_envs, None, dtype=object)
        last = self._observation()
        for row in np.flatnonzero(ended):
            observations[row] = last[row]
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._masked_info(outcomes, ended),
            "_final_info": ended.copy(),
        }

    def render(self) -> tuple[Rendering | list[Rendering], ...] | None:  # type: ignore[override]
        """One frame per env or, in a list mode, those since its reset or the last call. "human" shows the first env."""
        if self._frames:
            kept = self._frames
            self._frames = [[] for _ in kept]
            mode = str(self.render_mode).removesuffix("_list")
            return tuple([self._renderer.draw(mode, slot) for slot in slots] for slots in kept)
        if self.render_mode in ("human", None):
            self._draw(0)
            return None
        return tuple(self._draw(row) for row in range(self.num_envs))

    def close(self, **kwargs: object) -> None:
        """Close the window, if rendering opened one.

        Args:
            **kwargs: Passed on to Gymnasium.
        """
        BaseEnv.close(self)
        VectorEnv.close(self, **kwargs)
