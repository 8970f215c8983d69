"""The native Gymnasium vector env: every env of the batch moves in one NumPy call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from massive_mimo_env import face
from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.tasks import DEFAULT_ID, EPISODE_STEPS


class MassiveMIMOVectorEnv(face.Uplink, VectorEnv):
    """`num_envs` copies of `MassiveMIMOEnv`, with the timing, flags and info layout of `SyncVectorEnv`.

    All three autoreset modes work, as does `reset(options={"reset_mask": mask})`. In the default
    next-step mode, the step after a truncation only resets: its reward is 0 and its info is masked,
    so leave it out of averages. One generator serves the whole batch, so an env's draws depend on
    `num_envs`.
    """

    metadata = {**face.Uplink.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        env_id: str = DEFAULT_ID,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, limits.ENVS)
        self.max_episode_steps = face.episode_limit(max_episode_steps)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        super().__init__((self.num_envs,), env_id, multipliers, render_mode, overrides)
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space = face.observation_space(self.scenario)
        self.single_action_space = face.action_space(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._elapsed = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        checks.known_names(options or {}, ["reset_mask"], "reset option")
        mask = np.asarray(options["reset_mask"]) if options else None
        if mask is not None and (mask.dtype != bool or mask.shape != (self.num_envs,)):
            raise ValueError(f"reset_mask={checks.show(mask)} is not valid: give {self.num_envs} booleans.")
        if checks.is_list(seed):  # one per env, as SyncVectorEnv takes them: together they seed the batch
            seeds = checks.indices("seed", seed, (self.num_envs,), 2**62, "one seed per env")
            seed = int(np.random.SeedSequence(seeds.tolist()).generate_state(1, np.uint64)[0])
        if seed is not None:
            self._np_random, self._np_random_seed = seeding.np_random(seed)  # type: ignore[arg-type]
        self._begin(mask)
        return self._observe(), {}

    def _begin(self, mask: Bools | None) -> None:
        self._restart(self.np_random, mask)
        rows = ... if mask is None else mask
        self._elapsed[rows] = 0
        self._ended[rows] = False

    def _observe(self) -> Ints:
        if self.render_mode == "human":
            self._draw(0)
        return self._channel.bins.copy()

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        resetting = np.count_nonzero(self._ended)  # faster than any()
        if resetting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded('Some episodes have ended: call reset(options={"reset_mask": truncated}).')
        rewards, outcomes = self._play(actions, self.np_random)
        self._elapsed += 1
        played = ~self._ended
        if resetting:
            rewards[self._ended] = 0.0
            self._begin(~played)
        if self.max_episode_steps is not None:
            self._ended = self._elapsed >= self.max_episode_steps
        truncated = self._ended.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            info = {**self._masked_info(outcomes, ~truncated), **self._final_info(outcomes, truncated)}
            self._begin(truncated)
        else:
            info = self._masked_info(outcomes, played)
        return self._observe(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, info

    def _masked_info(self, outcomes: Floats, mask: Bools) -> dict[str, Any]:
        shown = np.count_nonzero(mask)
        if shown == 0:
            return {}
        if shown < len(mask):
            outcomes = np.where(mask[:, None], outcomes, 0.0)
        info = self._info(outcomes[:, 0], outcomes)
        for key in tuple(info):
            info[f"_{key}"] = mask.copy()
        return info

    def _final_info(self, outcomes: Floats, ended: Bools) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(ended):
            observations[row] = self._channel.bins[row].copy()
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._masked_info(outcomes, ended),
            "_final_info": ended.copy(),
        }

    def render(self) -> tuple[Any, ...] | None:
        """One frame per env. "human" shows the first env alone."""
        if self.render_mode in ("human", None):
            return self._draw(0)
        return tuple(self._draw(row) for row in range(self.num_envs))

    def close(self, **kwargs: Any) -> None:
        face.Uplink.close(self)
        VectorEnv.close(self, **kwargs)
