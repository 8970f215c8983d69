"""The PettingZoo parallel env: one agent per cell, as the paper's base stations do not cooperate."""

from collections.abc import Mapping
from types import EllipsisType
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env.base_env import BaseEnv, Info, episode_limit
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.rendering.renderer import Rendering
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.spaces import Encoding, boxed, cell_names, cell_spaces
from massive_mimo_env.tasks import DEFAULT_ID

try:
    from pettingzoo import ParallelEnv
    from pettingzoo.utils.wrappers import BaseParallelWrapper
except ImportError as error:
    raise ImportError(
        'The multi-agent env needs pettingzoo: in the massive-mimo-env folder, run pip install ".[multiagent]".'
    ) from error


ParallelStep: TypeAlias = tuple[
    dict[str, Observations], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]
]
"""By agent: the observations, rewards, terminations, truncations and infos."""


class MassiveMIMOParallelEnv(BaseEnv, ParallelEnv):
    """`MassiveMIMOEnv`, split among the agents "cell_0", "cell_1", ...

    Observation: the links into that cell's users, then their queues, in the single env's order.
    Action: a power level for each of the cell's users.
    Reward: with `reward="shared"`, the single env's reward for everyone, so that the team's goal is
        the central one. With "own", the terms of the cell's own users; they add up to that reward.
    Info: the cell's share of `energy_efficiency` and of any `sum_rate`, and its users' entries of the single env's
        other keys.

    Args:
        env_id: The registered task to start from.
        reward: "shared" or "own".
        max_episode_steps: After how many steps an episode is truncated. By default the task's own; `None` for never.
        multipliers: As for `MassiveMIMOEnv`.
        render_mode: As for `MassiveMIMOEnv`.
        **overrides: As for `MassiveMIMOEnv`.

    Example:
        >>> env = parallel_env("MassiveMIMO-v0")
        >>> list(env.reset(seed=0)[0])
        ['cell_0', 'cell_1']
    """

    metadata = {**BaseEnv.metadata, "name": "massive_mimo_v0"}  # noqa: RUF012
    _EPISODE_STATE = (*BaseEnv._EPISODE_STATE, "agents", "_seeded")

    def __init__(
        self,
        env_id: str = DEFAULT_ID,
        *,
        reward: str = "shared",
        max_episode_steps: int | EllipsisType | None = ...,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: object,
    ) -> None:
        self._shared = checks.choice("reward", reward, ("shared", "own")) == "shared"
        super().__init__((), env_id, multipliers, render_mode, overrides)
        scenario = self.scenario
        self.max_episode_steps = episode_limit(max_episode_steps, scenario)
        self.possible_agents = cell_names(scenario)
        self.agents: list[str] = []
        self.state_space, _ = self._own_spaces()
        self.observation_spaces = {}
        self.action_spaces = {}
        for agent in self.possible_agents:
            observations, actions = cell_spaces(self._task)
            if self._flags.box_observation:
                self.observation_spaces[agent] = boxed(observations, "observation").space
            else:
                self.observation_spaces[agent] = observations
            self._cell_actions = boxed(actions, "action") if self._flags.box_action else Encoding(actions, "action")
            self.action_spaces[agent] = self._cell_actions.space
        self._box_actions = None  # each cell's action is decoded on its own
        self._entries = scenario.cell_entries
        self._network = network_of(scenario)
        self._seeded = False

    def observation_space(self, agent: str) -> gym.Space:
        """The space of what one cell observes.

        Args:
            agent: One of `possible_agents`.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """The space of one cell's power levels.

        Args:
            agent: One of `possible_agents`.
        """
        return self.action_spaces[agent]

    def state(self) -> Observations:
        """The single env's observation, for a centralised critic."""
        return self._observation()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observations], dict[str, Info]]:
        """Start an episode.

        Args:
            seed: For this episode and all that follow.
            options: Options have no effect here. PettingZoo requires that any be accepted.

        Returns:
            Each agent's observation and info.
        """
        # Until it is seeded, each episode takes new entropy. Otherwise the clones that SuperSuit makes
        # by pickle would all draw the same channels.
        if seed is not None or not self._seeded:
            self._np_random = np.random.default_rng(seed)
            self._seeded = seed is not None
        self._restart(self._np_random)
        self.agents = list(self.possible_agents)
        if not self._flags.pad_reset_info:
            return self._observe(), {agent: {} for agent in self.agents}
        unknown = np.full(self.scenario.users, np.nan)
        return self._observe(), self._cell_infos(unknown, unknown, self._nan_outcomes())

    def step(self, actions: Mapping[str, ArrayLike]) -> ParallelStep:
        """Transmit for one slot.

        Args:
            actions: For each agent, the power levels of its users.

        Returns:
            The observations, rewards, terminations, truncations and infos, each by agent.

        Raises:
            ValueError: An agent is missing, or its action is not in its space.
        """
        agents = self.agents
        if not agents:
            raise ResetNeeded("No episode is running: call reset().")
        if not isinstance(actions, Mapping) or set(actions) != set(agents):
            raise ValueError(f"actions={checks.show(actions)} is not valid: give a dict with the keys {agents}.")
        levels = np.concatenate([self._cell_actions.decode(actions[name], (), f"{name}'s action") for name in agents])
        total, outcomes = self._take_step(levels)

        rates = outcomes[self._columns.parts["rates"]]
        objective_terms = self._network.objective_terms(rates, levels)
        cost_terms = (self._reward_weights * outcomes[: self._columns.width])[self._columns.parts["rates"].start :]
        own_rewards = self._by_cell(np.append(objective_terms, cost_terms)).sum(axis=1)
        rewards = {agent: float(total if self._shared else own_rewards[cell]) for cell, agent in enumerate(agents)}
        infos = self._cell_infos(self._network.efficiency_terms(rates, levels), objective_terms, outcomes)
        ended = bool(self._simulator.ages == self.max_episode_steps)
        self.agents = [] if ended else agents
        return self._observe(), rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, ended), infos

    def _cell_infos(self, efficiency_terms: Floats, objective_terms: Floats, outcomes: Floats) -> dict[str, Info]:
        terms = {"energy_efficiency": efficiency_terms, self._task.objective.info_key: objective_terms}
        info = {key: self._by_cell(values).sum(axis=1) for key, values in terms.items()}
        info |= {key: self._by_cell(outcomes[columns]) for key, columns in self._parts.items()}
        return {agent: {key: values[cell] for key, values in info.items()} for cell, agent in enumerate(self.agents)}

    def _by_cell(self, values: Floats) -> Floats:
        """A row per cell, from blocks of one value per user."""
        cells = self.scenario.cells
        return values.reshape(-1, cells, self.scenario.users_per_cell).swapaxes(0, 1).reshape(cells, -1)

    def _observe(self) -> dict[str, Observations]:
        if self.render_mode == "human":
            self.render()
        return dict(zip(self.possible_agents, self.state()[self._entries], strict=True))

    def render(self) -> Rendering:
        """As `MassiveMIMOEnv.render`."""
        return self._draw()


class ParallelBoxAction(BaseParallelWrapper):
    """What `BoxAction` gives for a per-cell env."""

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        self._boxes = {agent: boxed(env.action_space(agent), "action") for agent in env.possible_agents}
        self.action_spaces = {agent: box.space for agent, box in self._boxes.items()}

    @override
    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    @override
    def step(self, actions: Mapping[str, ArrayLike]) -> ParallelStep:
        if isinstance(actions, Mapping) and set(actions) <= set(self._boxes):  # the env names any other fault
            actions = {name: self._boxes[name].decode(each, (), f"{name}'s action") for name, each in actions.items()}
        return self.env.step(actions)


class ParallelBoxObservation(BaseParallelWrapper):
    """What `BoxObservation` gives for a per-cell env."""

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        self._boxes = {agent: boxed(env.observation_space(agent), "observation") for agent in env.possible_agents}
        self.observation_spaces = {agent: box.space for agent, box in self._boxes.items()}
        self._whole = boxed(env.state_space, "observation")
        self.state_space = self._whole.space

    @override
    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    @override
    def state(self) -> Observations:
        return self._whole.encode(self.env.state())

    def _encoded(self, observations: Mapping[str, Observations]) -> dict[str, Observations]:
        return {agent: self._boxes[agent].encode(own) for agent, own in observations.items()}

    @override
    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observations], dict[str, Info]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._encoded(observations), infos

    @override
    def step(self, actions: Mapping[str, ArrayLike]) -> ParallelStep:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        return self._encoded(observations), rewards, terminations, truncations, infos


parallel_env = MassiveMIMOParallelEnv  # PettingZoo's customary name
