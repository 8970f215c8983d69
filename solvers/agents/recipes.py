"""The agents of `compare`, as data. They were tuned on `MassiveMIMO-v0` and `-Queue-v0`, with seeds from 100 up.

Without queues, all but `ppo-default` use gamma = 0: no action moves the state, so later rewards add only noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from massive_mimo_env import Scenario
from solvers.agents.tabular import why_no_table
from solvers.basics.errors import require_extra

_MAX_DQN_ACTIONS = 2**14
_MAX_NETWORK_INPUTS = 2**16


@dataclass(frozen=True)
class Recipe:
    """How one agent is trained."""

    algorithm: str
    """A class of Stable-Baselines3, or "Q-learning"."""
    steps: int
    """The default budget, over all envs."""
    num_envs: int
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of the algorithm. A `learning_rate` among them falls linearly to zero."""
    final_entropy: float | None = None
    """If set, `ent_coef` falls geometrically to this."""
    dual: Mapping[str, Any] | None = None
    """Keywords of the dual ascent. Without them, the agent is given the optimal multipliers."""
    ordered: bool = False
    """Whether it has the ordered networks of `networks`."""
    afterstates: bool = False
    """Whether PPO or A2C learns as `afterstates` describes. It needs queues, and `dual` then holds pairs."""

    @property
    def tabular(self) -> bool:
        return self.algorithm == "Q-learning"

    def require_libraries(self, name: str) -> None:
        if not self.tabular:
            require_extra("stable_baselines3", "rl", f"The agent {name}")

    def why_unfit(self, scenario: Scenario) -> str | None:
        """The reason why this agent cannot be trained on a scenario, or `None` if it can."""
        if self.tabular:
            return why_no_table(scenario)
        if self.algorithm == "DQN" and scenario.action_count > _MAX_DQN_ACTIONS:
            return (
                f"its network would have an output for each of {scenario.power_levels}^{scenario.users} "
                f"joint actions, and the limit is {_MAX_DQN_ACTIONS:,}"
            )
        if self.afterstates and not scenario.queues:
            return "it learns from afterstates, which need queues"
        inputs = int(scenario.state_sizes.sum())
        if inputs > _MAX_NETWORK_INPUTS:
            return f"its network would have {inputs:,} inputs, and the limit is {_MAX_NETWORK_INPUTS:,}"
        return None


_PPO = {"gamma": 0.0, "n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3}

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
}

_PLANNING = {"gamma": 0.99, "gae_lambda": 0.6, "n_steps": 16, "learning_rate": 3e-3, "ent_coef": 0.02}
_QUEUE_PPO = Recipe(
    "PPO",
    2_000_000,
    512,
    {**_PLANNING, "batch_size": 1024, "n_epochs": 2, "normalize_advantage": False},
    final_entropy=0.001,
    ordered=True,
    afterstates=True,
)
QUEUE_RECIPES: Mapping[str, Recipe] = {
    "ppo": _QUEUE_PPO,
    "ppo-lagrangian": replace(_QUEUE_PPO, dual={"integral_gain": [0.008, 0.005]}),
    "a2c": replace(_QUEUE_PPO, algorithm="A2C", settings=_PLANNING),
    "dqn": replace(RECIPES["dqn"], settings={**RECIPES["dqn"].settings, "gamma": 0.9}, ordered=True),
    "q-learning": replace(RECIPES["q-learning"], settings={"gamma": 0.95}, dual={"integral_gain": 0.001}),
    "ppo-gamma0": replace(
        _QUEUE_PPO, steps=1_000_000, settings={**_QUEUE_PPO.settings, "gamma": 0.0}, afterstates=False
    ),
}
"""What takes the place of `RECIPES` on a task with queues."""


def recipe_for(agent: str, scenario: Scenario | None) -> Recipe:
    return QUEUE_RECIPES.get(agent, RECIPES[agent]) if scenario and scenario.queues else RECIPES[agent]
