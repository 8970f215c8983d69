"""The PettingZoo parallel env: one agent per cell, as the paper's base stations do not cooperate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike

from massive_mimo_env import face
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.tasks import DEFAULT_ID, EPISODE_STEPS

try:
    from pettingzoo import ParallelEnv
except ImportError as error:
    raise ImportError(
        'The multi-agent env needs pettingzoo: in the massive-mimo-env folder, run pip install ".[multiagent]".'
    ) from error


class MassiveMIMOParallelEnv(face.Uplink, ParallelEnv):
    """`MassiveMIMOEnv`, split among the agents "cell_0", "cell_1", ...

    Observation: the bins of the links into that cell's users, in the single env's order.
    Action: a power level for each of the cell's users.
    Reward: with `reward="shared"`, the single env's reward for everyone, so that the team's goal is
        the central one. With "own", the terms of the cell's own users; they add up to that reward.
    Info: the cell's share of `energy_efficiency`, and its users' `rates`, `powers_mw` and `costs`.
    `state()` is the single env's observation. Other keywords are those of `gym.make`.
    """

    metadata = {**face.Uplink.metadata, "name": "massive_mimo_v0"}  # noqa: RUF012

    def __init__(
        self,
        env_id: str = DEFAULT_ID,
        *,
        reward: str = "shared",
        max_episode_steps: int | None = EPISODE_STEPS,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self._shared = checks.choice("reward", reward, ("shared", "own")) == "shared"
        self.max_episode_steps = face.episode_limit(max_episode_steps)
        super().__init__((), env_id, multipliers, render_mode, overrides)
        scenario = self.scenario
        self.possible_agents = face.cell_names(scenario)
        self.agents: list[str] = []
        bins = np.full(scenario.links // scenario.cells, scenario.link_states)
        levels = np.full(scenario.users_per_cell, scenario.power_levels)
        self.observation_spaces = {agent: MultiDiscrete(bins) for agent in self.possible_agents}
        self.action_spaces = {agent: MultiDiscrete(levels) for agent in self.possible_agents}
        self.state_space = face.observation_space(scenario)
        self._rng = np.random.default_rng()
        self._elapsed = 0

    def observation_space(self, agent: str) -> MultiDiscrete:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> MultiDiscrete:
        return self.action_spaces[agent]

    def state(self) -> Ints:
        return self._channel.bins.copy()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Ints], dict[str, dict[str, Any]]]:
        """`options` has no effect: PettingZoo requires that any be accepted."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._restart(self._rng)
        self.agents, self._elapsed = list(self.possible_agents), 0
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        agents, scenario = self.agents, self.scenario
        if not agents:
            raise ResetNeeded("No episode is running: call reset().")
        if not isinstance(actions, Mapping) or set(actions) != set(agents):
            raise ValueError(f"actions={checks.show(actions)} is not valid: give a dict with the keys {agents}.")
        shape, count = (scenario.users_per_cell,), scenario.power_levels
        levels = np.concatenate(
            [checks.indices(f"{agent}'s action", actions[agent], shape, count, "a level per user") for agent in agents]
        )
        total, outcomes = self._play(levels, self._rng)
        shares = self._channel.model.efficiencies(outcomes[self._rates], levels)
        own = self._by_cell(shares + self.multipliers * outcomes[self._rates]).sum(axis=1)
        rewards = {agent: float(total if self._shared else own[cell]) for cell, agent in enumerate(agents)}
        info = {key: self._by_cell(values) for key, values in self._info(shares, outcomes).items()}
        info["energy_efficiency"] = info["energy_efficiency"].sum(axis=1).tolist()
        infos = {agent: {key: values[cell] for key, values in info.items()} for cell, agent in enumerate(agents)}
        self._elapsed += 1
        ended = self._elapsed == self.max_episode_steps
        self.agents = [] if ended else agents
        return self._observe(), rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, ended), infos

    def _by_cell(self, values: np.ndarray) -> Any:
        return values.reshape(self.scenario.cells, -1)

    def _observe(self) -> dict[str, Ints]:
        if self.render_mode == "human":
            self.render()
        return dict(zip(self.possible_agents, self._by_cell(self.state()), strict=True))

    def render(self) -> Any:
        return self._draw()


parallel_env = MassiveMIMOParallelEnv  # PettingZoo's customary name
