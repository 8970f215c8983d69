"""The agents of `compare`, as data.

They were tuned on `MassiveMIMO-v0`, `-Queue-v0`, `-Roaming-v0`, `-Traffic-v0` and `-Interference-v0`,
with seeds from 100 up.
Without queues, all but `ppo-default` use gamma = 0: no action changes the next state, so later rewards
add only noise.
"""

import importlib.util
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.spaces import observation_space
from solvers.agents.algorithms import ALGORITHMS, setup_of
from solvers.agents.tabular import why_no_table
from solvers.utils.errors import MissingExtraError, require_extra
from solvers.utils.suitability import BINS, ON_OR_OFF
from solvers.utils.targets import Target, as_task

DEFAULT_STEPS = 1_000_000
_STEPS_PER_DROP = 500  # of a roaming task with queues
_MAX_DQN_ACTIONS = 2**14
_MAX_NETWORK_INPUTS = 2**16
_MAX_SHARED_BUFFER = 63


@dataclass(frozen=True)
class Recipe:
    """How one agent is trained, and which tasks it suits."""

    algorithm: str | type
    """An algorithm of Stable-Baselines3 or sb3-contrib, as a name or as a class; or "Q-learning"."""
    steps: int = DEFAULT_STEPS
    """The default budget, over all envs."""
    num_envs: int = 1
    """How many envs are stepped at once."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of the algorithm, `policy` included. A `learning_rate` that is a number falls linearly to zero."""
    final_entropy: float | None = None
    """If set, `ent_coef` falls geometrically to this."""
    dual: Mapping[str, Any] | None = None
    """Keywords of the dual ascent. Without them, the agent is given the optimal multipliers."""
    ordered: bool = False
    """Whether it has the ordered networks of `networks`."""
    afterstates: bool = False
    """Whether PPO or A2C learns as `afterstates` describes. It needs queues, and `dual` then holds pairs.

    With `shared`, it learns as `per_user_ppo` describes instead."""
    shared: bool = False
    """Whether it has a `SharedPolicy`."""
    episode_steps: int | None = None
    """With gamma = 0, or `shared`: start afresh after so many steps, so that a roaming task shows more drops."""

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, str | type) or (not self.tabular and setup_of(self.algorithm) is None):
            raise ValueError(
                f"algorithm={checks.show(self.algorithm)} is not known: use one of {', '.join(ALGORITHMS)}, "
                "a class that derives from one, or 'Q-learning'."
            )
        checks.integer("steps", self.steps, 1, 10**12)
        checks.integer("num_envs", self.num_envs, 1, limits.ENVS)
        setup = setup_of(self.algorithm)
        if self.dual is not None and setup and not setup.shows_steps:
            raise ValueError(
                f"dual={checks.show(self.dual)} needs the costs of each step, which {self.algorithm_name} does not "
                "pass to its callbacks: leave dual out, so that it is given the multipliers, or use another algorithm."
            )
        if self.final_entropy is not None and not self.tabular and "ent_coef" not in self.settings:
            raise ValueError(
                f"final_entropy={self.final_entropy} needs a value to fall from: add ent_coef to settings."
            )

    @property
    def algorithm_name(self) -> str:
        """The name of `algorithm`."""
        return self.algorithm if isinstance(self.algorithm, str) else self.algorithm.__name__

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON. A class or a function among the settings stands as its name."""

        def describe(value: object) -> object:
            if isinstance(value, np.ndarray | np.generic):
                return value.tolist()
            return getattr(value, "__name__", type(value).__name__)

        return json.loads(json.dumps(vars(self), default=describe, skipkeys=True))

    @property
    def tabular(self) -> bool:
        """Whether it is Q-learning, which needs no network."""
        return self.algorithm == "Q-learning"

    def require_libraries(self, name: str) -> None:
        """Raise `ImportError` if a library is needed and missing.

        Args:
            name: The agent's, for the message.
        """
        if not self.tabular:
            require_extra("stable_baselines3", "rl", f"The agent {name}")
        setup = setup_of(self.algorithm)
        if setup and importlib.util.find_spec(setup.package) is None:
            raise MissingExtraError(f"The agent {name} needs {setup.package}: run pip install sb3-contrib.")

    def why_unfit(self, scenario: Scenario | Task) -> str | None:
        """The reason why this agent cannot be trained on a task.

        Args:
            scenario: A `Scenario` or a `Task`.

        Returns:
            The reason, or `None` if it can be.
        """
        task = as_task(scenario)
        scenario = task.scenario
        if self.tabular:
            return why_no_table(task)
        if self.shared and task.traffic.has_queues and not self.afterstates:
            return "without afterstates its network has no inputs for queues"
        if self.shared and scenario.buffer_packets > _MAX_SHARED_BUFFER:
            return (
                f"its critic has an output for each queue length, and the limit is buffer_packets={_MAX_SHARED_BUFFER}"
            )
        setup = setup_of(self.algorithm)
        if setup and setup.flat_actions and scenario.action_count > _MAX_DQN_ACTIONS:
            return (
                f"its network would have an output for each of {scenario.power_levels}^{scenario.users} "
                f"joint actions, and the limit is {_MAX_DQN_ACTIONS:,}"
            )
        if self.afterstates and not task.traffic.has_queues:
            return "it learns from afterstates, which need queues"
        inputs = gym.spaces.flatdim(observation_space(task))
        if inputs > _MAX_NETWORK_INPUTS:
            return f"its network would have {inputs:,} inputs, and the limit is {_MAX_NETWORK_INPUTS:,}"
        return None


@dataclass(frozen=True, eq=False)
class Trained:
    """What `train` returns."""

    model: Any
    """A Stable-Baselines3 model or a `TablePolicy`. Both have `predict` and `save`."""
    steps: int
    """The budget, rounded up to whole rollouts."""
    multipliers: Floats
    """Those of its reward at the end: given, or learned."""
    env_seconds: float | None = None
    """The time spent in the env's steps, if it was measured."""


_PPO = {"gamma": 0.0, "n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3}
_SHARED = Recipe(
    "PPO",
    800_000,
    256,
    {"gamma": 0.0, "n_steps": 4, "batch_size": 128, "n_epochs": 1, "learning_rate": 2e-3, "ent_coef": 0.01},
    final_entropy=0.001,
    shared=True,
    episode_steps=2,
)

RECIPES: Mapping[str, Recipe] = {
    "ppo": Recipe("PPO", 1_000_000, 256, {**_PPO, "ent_coef": 0.01}),
    # Normalised advantages keep their size as the policy improves, so it settles before its
    # multipliers do. Raw ones let the entropy term act as a temperature, which is lowered slowly.
    "ppo-lagrangian": Recipe(
        "PPO",
        2_000_000,
        256,
        {**_PPO, "ent_coef": 0.05, "normalize_advantage": False},
        final_entropy=0.002,
        dual={"integral_gain": 0.003, "margin": 0.03},
    ),
    "a2c": Recipe(
        "A2C",
        1_000_000,
        256,
        {"gamma": 0.0, "n_steps": 1, "learning_rate": 3e-3, "ent_coef": 0.05},
        final_entropy=0.002,
    ),
    "dqn": Recipe(
        "DQN",
        1_000_000,
        256,
        {
            "gamma": 0.0,
            "learning_rate": 3e-3,
            "batch_size": 512,
            "buffer_size": 262_144,
            "learning_starts": 4096,
            "train_freq": 1,
            "gradient_steps": 2,
            "exploration_fraction": 0.5,
            "exploration_final_eps": 0.1,
        },
    ),
    "q-learning": Recipe("Q-learning", 1_000_000, 1024, dual={"integral_gain": 0.003, "margin": 0.01}),
    "ppo-default": Recipe("PPO", 100_000, 1),
    "ppo-gamma0": Recipe("PPO", 1_000_000, 256, {**_PPO, "ent_coef": 0.01}),
    "ppo-shared": _SHARED,
    "ppo-shared-lagrangian": replace(_SHARED, dual={"integral_gain": 0.01, "proportional_gain": 0.02}),
}

_PLANNING = {"gamma": 1.0, "gae_lambda": 0.5, "n_steps": 16, "learning_rate": 2e-3, "ent_coef": 0.01}
_QUEUE_PPO = Recipe(
    "PPO",
    2_000_000,
    512,
    {**_PLANNING, "batch_size": 1024, "n_epochs": 2, "normalize_advantage": False},
    final_entropy=0.002,
    ordered=True,
    afterstates=True,
)
QUEUE_RECIPES: Mapping[str, Recipe] = {
    "ppo": _QUEUE_PPO,
    "ppo-lagrangian": replace(
        _QUEUE_PPO,
        steps=7_000_000,
        dual={"integral_gain": [0.002, 0.001], "proportional_gain": [0.15, 0.25], "margin": [0.0, 0.006]},
    ),
    "a2c": replace(_QUEUE_PPO, algorithm="A2C", settings=_PLANNING),
    "dqn": replace(RECIPES["dqn"], settings={**RECIPES["dqn"].settings, "gamma": 0.9}, ordered=True),
    "q-learning": replace(RECIPES["q-learning"], settings={"gamma": 0.95}, dual={"integral_gain": 0.001}),
    "ppo-gamma0": replace(
        _QUEUE_PPO, steps=1_000_000, settings={**_QUEUE_PPO.settings, "gamma": 0.0}, afterstates=False
    ),
}
"""What takes the place of `RECIPES` on a task with queues."""


_SHARED_QUEUES = Recipe(
    "PPO",
    200_000,
    128,
    {"n_steps": 4, "batch_size": 128, "n_epochs": 1, "learning_rate": 5e-3, "policy_kwargs": {"rounds": 4}},
    shared=True,
    afterstates=True,
)
SHARED_QUEUE_RECIPES: Mapping[str, Recipe] = {
    "ppo-shared": _SHARED_QUEUES,
    "ppo-shared-lagrangian": replace(_SHARED_QUEUES, steps=500_000, dual={"integral_gain": 0.3, "min_samples": 2048}),
}
"""What takes the place of the shared agents on any task with queues."""

ROAMING_RECIPES: Mapping[str, Recipe] = {
    "ppo": Recipe("PPO", 1_000_000, 512, {**_PPO, "n_steps": 8, "n_epochs": 2, "ent_coef": 0.003}, episode_steps=2),
}
"""What takes their place on a roaming task without queues."""


_SHARED_ON_OFF = replace(
    _SHARED,
    steps=400_000,
    settings={**_SHARED.settings, "learning_rate": 5e-3, "ent_coef": 0.002, "policy_kwargs": {"rounds": 10}},
    final_entropy=0.0005,
)
ON_OFF_RECIPES: Mapping[str, Recipe] = {
    "ppo-shared": _SHARED_ON_OFF,
    "ppo-shared-lagrangian": replace(_SHARED_ON_OFF, dual=RECIPES["ppo-shared-lagrangian"].dual),
}
"""What takes their place where users are either off or on, without queues."""


def recipe_for(agent: str, scenario: Target | None) -> Recipe:
    """An agent's recipe for a task or, with `None`, its usual one."""
    recipe = RECIPES[agent]
    if scenario is None:
        return recipe
    task = as_task(scenario)
    if not task.traffic.has_queues:
        if ON_OR_OFF.is_met_by(task) and agent in ON_OFF_RECIPES:
            return ON_OFF_RECIPES[agent]
        return ROAMING_RECIPES.get(agent, recipe) if task.scenario.roaming else recipe
    if agent in SHARED_QUEUE_RECIPES:
        new_drops_after = _STEPS_PER_DROP if task.scenario.roaming else None
        return replace(SHARED_QUEUE_RECIPES[agent], episode_steps=new_drops_after)
    if BINS.is_met_by(task):
        return QUEUE_RECIPES.get(agent, recipe)
    # The ordered networks need bins, so here the usual ones look ahead.
    looks_ahead = "gamma" in recipe.settings and agent != "ppo-gamma0"
    return replace(recipe, settings={**recipe.settings, "gamma": 0.9}) if looks_ahead else recipe


def suitable_agents(task: Task) -> list[str]:
    """The keys of `RECIPES` that can be trained on a task."""
    return [agent for agent in RECIPES if recipe_for(agent, task).why_unfit(task) is None]


SUMMARIES: Mapping[str, str] = {
    "ppo": "PPO, tuned for these tasks.",
    "ppo-lagrangian": "PPO with dual ascent.",
    "a2c": "A2C, tuned.",
    "dqn": "DQN, with an output for each joint action. For small tasks.",
    "q-learning": "Tabular Q-learning with dual ascent. For small tasks; it needs no torch.",
    "ppo-default": "PPO with Stable-Baselines3's own settings.",
    "ppo-gamma0": "PPO that never looks ahead, even with queues.",
    "ppo-shared": "PPO with a graph network that all users share. For large networks.",
    "ppo-shared-lagrangian": "The same, with dual ascent.",
}
"""One sentence on each of `RECIPES`."""
