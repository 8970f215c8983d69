"""The PettingZoo parallel env: one agent per cell, as the paper's base stations do not cooperate."""

from collections.abc import Mapping
from types import EllipsisType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from massive_mimo_env import face
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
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


class MassiveMIMOParallelEnv(face.Uplink, ParallelEnv):
    """`MassiveMIMOEnv`, split among the agents "cell_0", "cell_1", ...

    Observation: the links into that cell's users, then their queues, in the single env's order.
    Action: a power level for each of the cell's users.
    Reward: with `reward="shared"`, the single env's reward for everyone, so that the team's goal is
        the central one. With "own", the terms of the cell's own users; they add up to that reward.
    Info: the cell's share of `energy_efficiency`, and its users' entries of the single env's other keys.
    `state()` is the single env's observation. Other keywords are those of `gym.make`.
    """

    metadata = {**face.Uplink.metadata, "name": "massive_mimo_v0"}  # noqa: RUF012

    def __init__(
        self,
        env_id: str = DEFAULT_ID,
        *,
        reward: str = "shared",
        max_episode_steps: int | EllipsisType | None = ...,
        multipliers: ArrayLike | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self._shared = checks.choice("reward", reward, ("shared", "own")) == "shared"
        super().__init__((), env_id, multipliers, render_mode, overrides)
        scenario = self.scenario
        self.max_episode_steps = face.episode_limit(max_episode_steps, scenario)
        self.possible_agents = cell_names(scenario)
        self.agents: list[str] = []
        self.state_space = self._own_spaces()[0]
        self.observation_spaces, self.action_spaces = {}, {}
        for agent in self.possible_agents:
            seen, levels = cell_spaces(self._task)
            self.observation_spaces[agent] = boxed(seen, "observation").space if self._observations else seen
            self._cell_actions = (boxed if self._actions else Encoding)(levels, "action")
            self.action_spaces[agent] = self._cell_actions.space
        self._actions = None  # each cell's action is read on its own
        self._entries, self._model = scenario.cell_entries, network_of(scenario)
        self._seeded = False

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def state(self) -> Any:
        return self._observation()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Ints], dict[str, dict[str, Any]]]:
        """`options` has no effect: PettingZoo requires that any be accepted."""
        # Until it is seeded, each episode takes new entropy. Otherwise the clones that SuperSuit makes
        # by pickle would all draw the same channels.
        if seed is not None or not self._seeded:
            self._np_random, self._seeded = np.random.default_rng(seed), seed is not None
        self._restart(self._np_random)
        self.agents = list(self.possible_agents)
        nothing = self._no_outcomes()
        infos = (
            self._cell_infos(nothing[self._parts["rates"]], nothing)
            if self._pad
            else {agent: {} for agent in self.agents}
        )
        return self._observe(), infos

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        if not agents:
            raise ResetNeeded("No episode is running: call reset().")
        if not isinstance(actions, Mapping) or set(actions) != set(agents):
            raise ValueError(f"actions={checks.show(actions)} is not valid: give a dict with the keys {agents}.")
        levels = np.concatenate([self._cell_actions.decode(actions[name], (), f"{name}'s action") for name in agents])
        total, outcomes = self._play(levels)
        shares = self._model.efficiencies(outcomes[self._parts["rates"]], levels)
        own = self._by_cell(np.append(shares, (self._reward_weights * outcomes)[1:])).sum(axis=1)
        rewards = {agent: float(total if self._shared else own[cell]) for cell, agent in enumerate(agents)}
        infos, ended = self._cell_infos(shares, outcomes), self._simulator.ages == self.max_episode_steps
        self.agents = [] if ended else agents
        return self._observe(), rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, ended), infos

    def _cell_infos(self, shares: Floats, outcomes: Floats) -> dict[str, dict[str, Any]]:
        info = {key: self._by_cell(values) for key, values in self._info(shares, outcomes).items()}
        info["energy_efficiency"] = info["energy_efficiency"].sum(axis=1)
        return {agent: {key: values[cell] for key, values in info.items()} for cell, agent in enumerate(self.agents)}

    def _by_cell(self, values: np.ndarray) -> Any:
        """A row per cell, from blocks of one value per user."""
        cells = self.scenario.cells
        return values.reshape(-1, cells, self.scenario.users_per_cell).swapaxes(0, 1).reshape(cells, -1)

    def _observe(self) -> dict[str, Ints]:
        if self.render_mode == "human":
            self.render()
        return dict(zip(self.possible_agents, self.state()[self._entries], strict=True))

    def render(self) -> Any:
        return self._draw()


class ParallelBoxAction(BaseParallelWrapper):
    """What `BoxAction` gives for a per-cell env."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._boxes = {agent: boxed(env.action_space(agent), "action") for agent in env.possible_agents}
        self.action_spaces = {agent: box.space for agent, box in self._boxes.items()}

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def step(self, actions: Any) -> Any:
        if isinstance(actions, Mapping) and set(actions) <= set(self._boxes):  # the env names any other fault
            actions = {name: self._boxes[name].decode(each, (), f"{name}'s action") for name, each in actions.items()}
        return self.env.step(actions)


class ParallelBoxObservation(BaseParallelWrapper):
    """What `BoxObservation` gives for a per-cell env."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._boxes = {agent: boxed(env.observation_space(agent), "observation") for agent in env.possible_agents}
        self.observation_spaces = {agent: box.space for agent, box in self._boxes.items()}
        self._whole = boxed(env.state_space, "observation")
        self.state_space = self._whole.space

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def state(self) -> Any:
        return self._whole.encode(self.env.state())

    def _encoded(self, observations: Mapping[str, Ints], *rest: Any) -> Any:
        return {agent: self._boxes[agent].encode(seen) for agent, seen in observations.items()}, *rest

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._encoded(*self.env.reset(seed=seed, options=options))

    def step(self, actions: Any) -> Any:
        return self._encoded(*self.env.step(actions))


parallel_env = MassiveMIMOParallelEnv  # PettingZoo's customary name
