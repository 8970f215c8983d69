"""The agents of `compare`, as data.

They were tuned on `MassiveMIMO-v0`, `-Queue-v0`, `-Roaming-v0`, `-Traffic-v0` and `-Interference-v0`, with seeds from
100 up. `graph-lagrangian` was tuned on the benchmark's six tasks, and the three baselines for constraints on the small
suite. `live_settings` has the settings for live runs.

Without queues, all but `ppo-default` use gamma = 0: no action changes the next state, so later rewards
add only noise.
"""

import importlib.util
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.targets import Target, as_task
from solvers.agents.algorithms import ALGORITHMS, setup_of
from solvers.agents.env_factory import EnvFactory
from solvers.agents.learners import GRAPH_SETTINGS, LEARNERS
from solvers.agents.live_settings import LIVE_SETTINGS, PID_GAINS, Setting, live_setting
from solvers.errors import MissingExtraError, TooLargeError, require_extra
from solvers.optimum.suitability import ON_OR_OFF
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.policies.models import record_task

DEFAULT_STEPS = 1_000_000
_STEPS_PER_DROP = 500  # of a roaming task with queues
_MAX_DQN_ACTIONS = 2**14
TRACKS = ("model-free", "model-based")
"""A model-free method uses the observations, which link joins which users, the reward and `info`."""
TOLD_THE_LOAD = "It is told the load and the packet size, which info shows only with noise."
_PID_DEPARTURES = (
    "Unlike its paper, it applies each multiplier one batch late, has no cost critic, and does not smooth the "
    "PID terms."
)
OWN_ALGORITHMS = {
    "Q-learning": "table",
    "Graph-Lagrangian": "graph",
    "Replay-Lagrangian": "replay",
    "Feedback-loop": "feedback",
}
"""The algorithms that are not of Stable-Baselines3, with their learners."""


@dataclass(frozen=True)
class Recipe:
    """How one agent is trained, and which tasks it suits."""

    algorithm: str | type
    """An algorithm of Stable-Baselines3 or sb3-contrib, as a name or as a class; or a key of `OWN_ALGORITHMS`."""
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
    episode_steps: int | None = None
    """With gamma = 0, or a shared network: start afresh after so many steps, so that roaming shows more drops."""
    learner: str = ""
    """A key of `learners.LEARNERS`. By default "plain", the algorithm as it is; or "table", for Q-learning."""
    rule: str = ""
    """How `dual` moves the multipliers: a key of `deep.RULES`. By default, the learner's way."""
    track: str | None = None
    """What your own recipe is told, for the tables: "model-free" or "model-based". It changes no result."""

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, str | type) or not (
            self.algorithm in OWN_ALGORITHMS or setup_of(self.algorithm)
        ):
            raise ValueError(
                f"algorithm={checks.show(self.algorithm)} is not known: use one of {', '.join(ALGORITHMS)}, "
                f"a class that derives from one, or one of {', '.join(OWN_ALGORITHMS)}."
            )
        checks.integer("steps", self.steps, 1, 10**12)
        checks.integer("num_envs", self.num_envs, 1, limits.ENVS)
        if self.track is not None:
            checks.choice("track", self.track, TRACKS)
        if self.learner in ("", "plain"):
            object.__setattr__(self, "learner", self._usual_learner)
        checks.choice("learner", self.learner, LEARNERS)
        self._refuse_what_has_no_effect()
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

    def _refuse_what_has_no_effect(self) -> None:
        learner = LEARNERS[self.learner]
        if learner.algorithm and self.algorithm_name != learner.algorithm:
            raise ValueError(
                f"algorithm={self.algorithm_name!r} has no effect with learner={self.learner!r}, which has its own "
                f"update: use algorithm={learner.algorithm!r}."
            )
        if self._usual_learner not in ("plain", self.learner):
            raise ValueError(f"learner={self.learner!r} cannot train {self.algorithm_name}: leave learner out.")
        stated = {**self.settings, "final_entropy": self.final_entropy, "episode_steps": self.episode_steps}
        stated |= {"dual": self.dual or None, "rule": None if self.dual_rule == self._usual_rule else self.rule}
        for name in learner.unused:
            if stated.get(name) is not None and stated[name] is not False:
                raise ValueError(
                    f"{name}={checks.show(stated[name])} has no effect with learner={self.learner!r}: leave it out, "
                    "or use another learner."
                )

    @property
    def _usual_learner(self) -> str:
        return OWN_ALGORITHMS.get(self.algorithm_name, "plain")

    @property
    def _usual_rule(self) -> str:
        rule = LEARNERS[self.learner].rule
        return "pooled" if rule == "ascent" and self.episode_steps else rule

    @property
    def dual_rule(self) -> str:
        """The rule that moves the multipliers: `rule`, or else the learner's usual one."""
        return self.rule or self._usual_rule

    def learn(self, make_env: EnvFactory, seed: int, steps: int) -> PolicyLike:
        """Train the agent. This is a training function like a user's, so studies and live runs call both alike.

        Args:
            make_env: Makes the envs of the task.
            seed: For the model and the envs.
            steps: The budget over all envs, in place of the field `steps`.

        Returns:
            The last model.

        Raises:
            TooLargeError: The agent does not suit the task. The message names the agents that do.
            ImportError: The agent needs a library that is not installed.
        """
        self.require_libraries(self.algorithm_name)
        if make_env.tensorboard_log or self.settings.get("tensorboard_log"):
            require_extra("tensorboard", "tensorboard", "tensorboard_log")
        self.require_fit(make_env.task, self.algorithm_name)
        learner = LEARNERS[self.learner]
        learn = importlib.import_module(f"{__package__}.{learner.module}").learn
        if setup_of(self.algorithm):
            model = learn(make_env, seed, steps, self)
        else:
            batch = {"num_envs": self.num_envs} if learner.is_batched else {}
            model = learn(make_env, seed, steps, **batch, **{**self.settings, **(self.dual or {})})
        if not isinstance(model, Policy):  # a `Policy` holds its task already
            record_task(model, make_env.task)
        return model

    def require_fit(self, task: Task, name: str) -> None:
        """Raise `TooLargeError` if the agent cannot be trained on a task.

        Args:
            task: The task.
            name: The agent's name, for the message.
        """
        if reason := self.why_unfit(task):
            others = suitable_agents(task)
            advice = f"These agents do: {', '.join(others)}." if others else "No agent in RECIPES does."
            raise TooLargeError(f"{name} does not fit this scenario: {reason}. {advice}")

    def with_settings(self, **settings: object) -> "Recipe":
        """A copy with some of the algorithm's keywords changed.

        Args:
            **settings: The keywords to change, with their new values.
        """
        return replace(self, settings={**self.settings, **settings})

    def within(self, budget: int) -> "Recipe":
        """A copy whose steps, once they are rounded up to whole rollouts, do not pass a budget.

        Args:
            budget: Env steps. A run takes one rollout, even if that is more.
        """
        setup = setup_of(self.algorithm)
        length = self.settings.get("n_steps", self.settings.get("train_freq", setup.rollout_steps if setup else 1))
        rollout = self.num_envs * (length if isinstance(length, int) else 1)
        return replace(self, steps=min(self.steps, max(rollout, budget // rollout * rollout)))

    def on_one_env(self) -> "Recipe":
        """A copy for a live run, which has one network. Its rollouts keep their size."""
        setup = setup_of(self.algorithm)
        lengths = {name: self.settings.get(name) for name in ("n_steps", "train_freq")} if setup else {}
        longer = {name: self.num_envs * length for name, length in lengths.items() if isinstance(length, int)}
        return replace(self.with_settings(**longer), num_envs=1)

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

        stated = {name: value for name, value in vars(self).items() if name != "track"}
        stated["settings"] = {**LEARNERS[self.learner].defaults, **self.settings}
        if self.learner == self._usual_learner:  # so that two ways to say one recipe are stored alike
            del stated["learner"]
        if self.dual_rule == self._usual_rule:
            del stated["rule"]
        return json.loads(json.dumps(stated, default=describe, skipkeys=True))

    @property
    def tabular(self) -> bool:
        """Whether it is Q-learning, which needs no network."""
        return self.algorithm == "Q-learning"

    @property
    def is_given_multipliers(self) -> bool:
        """Whether the agent trains at fixed multipliers, which by default are the optimal ones."""
        return self.dual is None and LEARNERS[self.learner].takes_multipliers

    def assumptions(self, task: Task) -> list[str]:
        """What a reader of the agent's row should know of the knowledge that it is given, and of its departures.

        Args:
            task: What the agent is trained on.
        """
        sentences = [LEARNERS[self.learner].assumes]
        if self.dual and np.any(self.dual.get("derivative_gain", 0)):
            sentences.append(_PID_DEPARTURES)
        if self.is_told_the_load(task) and self.learner != "per-user":  # a shared network is model-based anyway
            sentences.append(TOLD_THE_LOAD)
        return list(filter(None, sentences))

    def is_told_the_load(self, task: Task) -> bool:
        """Whether it reads the mean arrivals and the packet size from a task.

        Args:
            task: The task that the agent is trained on.
        """
        learners = ("afterstates", "ordered-afterstates", "per-user", "p3o", "state-augmented")
        return self.learner in learners and task.traffic.has_queues

    def require_libraries(self, name: str) -> None:
        """Raise `ImportError` if a library is needed and missing.

        Args:
            name: The agent's, for the message.
        """
        if LEARNERS[self.learner].needs_torch:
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
        setup = setup_of(self.algorithm)
        if setup and setup.flat_actions and scenario.action_count > _MAX_DQN_ACTIONS:
            return (
                f"its network would have an output for each of {scenario.power_levels}^{scenario.users} "
                f"joint actions, and the limit is {_MAX_DQN_ACTIONS:,}"
            )
        return next(filter(None, (objection(task) for objection in LEARNERS[self.learner].objections)), None)


class Agent(NamedTuple):
    """One of the agents that commands know by name."""

    summary: str
    recipe: Recipe
    """The agent's usual recipe."""
    variants: Mapping[str, Recipe] = {}
    """What takes its place on some kinds of task. See `_kinds_of`."""
    track: str = "model-free"
    """One of `TRACKS`."""


_PPO_SETTINGS = {"gamma": 0.0, "n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3}
_PPO = Recipe("PPO", 1_000_000, 256, {**_PPO_SETTINGS, "ent_coef": 0.01})
_ROAMING_PPO = replace(_PPO, num_envs=512, episode_steps=2).with_settings(n_steps=8, n_epochs=2, ent_coef=0.003)
# Normalised advantages keep their size as the policy improves, so it settles before its
# multipliers do. Raw ones let the entropy term act as a temperature, which is lowered slowly.
_PPO_LAGRANGIAN = replace(
    _PPO.with_settings(ent_coef=0.05, normalize_advantage=False),
    steps=2_000_000,
    final_entropy=0.002,
    dual={"integral_gain": 0.003, "margin": 0.03},
)
_A2C = Recipe("A2C", 1_000_000, 256, {"gamma": 0.0, "n_steps": 1, "learning_rate": 3e-3, "ent_coef": 0.05}, 0.002)
_DQN_REPLAY = {"batch_size": 512, "buffer_size": 262_144, "learning_starts": 4096, "train_freq": 1, "gradient_steps": 2}
_DQN = Recipe("DQN", 1_000_000, 256, {"gamma": 0.0, "learning_rate": 3e-3, **_DQN_REPLAY}).with_settings(
    exploration_fraction=0.5, exploration_final_eps=0.1
)
_TABLE = Recipe("Q-learning", 1_000_000, 1024, dual={"integral_gain": 0.003, "margin": 0.01})

_PLANNING = {"gamma": 1.0, "gae_lambda": 0.5, "n_steps": 16, "learning_rate": 2e-3, "ent_coef": 0.01}
_QUEUE_A2C = Recipe("A2C", 2_000_000, 512, _PLANNING, final_entropy=0.002, learner="ordered-afterstates")
_QUEUE_PPO = replace(_QUEUE_A2C, algorithm="PPO").with_settings(batch_size=1024, n_epochs=2, normalize_advantage=False)
_QUEUE_DUAL = {"integral_gain": [0.002, 0.001], "proportional_gain": [0.15, 0.25], "margin": [0.0, 0.006]}

# The baselines for constraints start afresh in each slot, so that a rollout's mean costs are of independent samples.
_CONSTRAINED = replace(_PPO_LAGRANGIAN, steps=1_000_000, episode_steps=1)
_QUEUE_CONSTRAINED = replace(_QUEUE_PPO, steps=1_000_000).with_settings(learning_rate=4e-3)
_PID = replace(
    _CONSTRAINED, rule="batch", dual={"integral_gain": 0.012, "proportional_gain": 0.05, "derivative_gain": 0.02}
)
_QUEUE_PID = replace(
    _QUEUE_CONSTRAINED,
    dual={"integral_gain": [0.01, 0.005], "proportional_gain": [0.15, 0.25], "derivative_gain": [0.02, 0.02]},
)
_GRAPH = Recipe("Graph-Lagrangian", num_envs=128, settings=GRAPH_SETTINGS, dual={})
_P3O = replace(_CONSTRAINED, learner="p3o", dual={"penalty": 0.45}).with_settings(n_steps=8)
_QUEUE_P3O = replace(_QUEUE_CONSTRAINED, learner="p3o", dual={"penalty": [0.5, 0.06]})
_AUGMENTED = replace(
    _CONSTRAINED.with_settings(ent_coef=0.02), learner="state-augmented", dual={"highest": 0.5, "integral_gain": 0.01}
)
_QUEUE_AUGMENTED = replace(
    _QUEUE_CONSTRAINED, learner="state-augmented", dual={"highest": [0.5, 0.06], "integral_gain": [0.002, 0.001]}
)

_SHARED_SETTINGS = {"n_steps": 4, "batch_size": 128, "n_epochs": 1, "learning_rate": 5e-3}
_SHARED = Recipe("PPO", 800_000, 256, {"gamma": 0.0, **_SHARED_SETTINGS, "learning_rate": 2e-3, "ent_coef": 0.01})
_SHARED = replace(_SHARED, final_entropy=0.001, episode_steps=2, learner="shared")
_SHARED_ON_OFF = replace(_SHARED, steps=400_000, final_entropy=0.0005).with_settings(
    learning_rate=5e-3, ent_coef=0.002, policy_kwargs={"rounds": 10}
)
_SHARED_QUEUES = Recipe("PPO", 200_000, 128, {**_SHARED_SETTINGS, "policy_kwargs": {"rounds": 4}}, learner="per-user")
_SHARED_DUAL = {"integral_gain": 0.01, "proportional_gain": 0.02}

AGENTS = {
    "ppo": Agent("PPO, tuned for these tasks.", _PPO, {"binned queues": _QUEUE_PPO, "roaming": _ROAMING_PPO}),
    "ppo-lagrangian": Agent(
        "PPO with dual ascent.",
        _PPO_LAGRANGIAN,
        {"binned queues": replace(_QUEUE_PPO, steps=7_000_000, dual=_QUEUE_DUAL, rule="queues")},
    ),
    "a2c": Agent("A2C, tuned.", _A2C, {"binned queues": _QUEUE_A2C}),
    "dqn": Agent(
        "DQN, with an output for each joint action. For small tasks.",
        _DQN,
        {"binned queues": replace(_DQN.with_settings(gamma=0.9), learner="ordered")},
    ),
    "q-learning": Agent(
        "Tabular Q-learning with dual ascent. For small tasks; it needs no torch.",
        _TABLE,
        {"binned queues": replace(_TABLE.with_settings(gamma=0.95), dual={"integral_gain": 0.001})},
    ),
    "ppo-default": Agent("PPO with Stable-Baselines3's own settings.", Recipe("PPO", 100_000, 1)),
    "ppo-gamma0": Agent(
        "PPO that never looks ahead, even with queues.",
        _PPO,
        {
            "binned queues": replace(_QUEUE_PPO.with_settings(gamma=0.0), steps=1_000_000, learner="ordered"),
            "queues": _PPO,
        },
    ),
    "ppo-shared": Agent(
        "PPO with a graph network that all users share. For large networks.",
        _SHARED,
        {"queues": _SHARED_QUEUES, "on or off": _SHARED_ON_OFF},
        "model-based",
    ),
    "ppo-shared-lagrangian": Agent(
        "The same, with dual ascent.",
        replace(_SHARED, dual=_SHARED_DUAL, rule="pooled"),
        {
            "queues": replace(_SHARED_QUEUES, steps=500_000, dual={"integral_gain": 0.3, "min_samples": 2048}),
            "on or off": replace(_SHARED_ON_OFF, dual=_SHARED_DUAL, rule="pooled"),
        },
        "model-based",
    ),
    "graph-lagrangian": Agent(
        "A model-free graph network that follows its critic's gradient. For all sizes.",
        _GRAPH,
    ),
    "replay-lagrangian": Agent(
        "A model-free learner that keeps every slot, and searches on its critic. For live runs.",
        Recipe("Replay-Lagrangian", 10_000),
    ),
    "feedback-loop": Agent(
        "Each user's level follows its own cost. For live runs; it needs no torch.",
        Recipe("Feedback-loop", 10_000),
    ),
    "ppo-pid": Agent("PPO with a PID controller for each multiplier.", _PID, {"binned queues": _QUEUE_PID}),
    "p3o": Agent("PPO on an exact penalty.", _P3O, {"binned queues": _QUEUE_P3O}),
    "ppo-state-augmented": Agent(
        "PPO that sees the multipliers, which dual ascent then sets.", _AUGMENTED, {"binned queues": _QUEUE_AUGMENTED}
    ),
}
RECIPES: Mapping[str, Recipe] = {name: agent.recipe for name, agent in AGENTS.items()}
"""The usual recipe of each agent."""


def _kinds_of(task: Task) -> list[str]:
    """The most specific comes first."""
    if task.traffic.has_queues:
        return ["binned queues", "queues"] if task.binned else ["queues"]
    return ["on or off"] * ON_OR_OFF.is_met_by(task) + ["roaming"] * task.scenario.roaming


def recipe_for(agent: str, scenario: Target | None, live: bool = False) -> Recipe:
    """An agent's recipe for a task or, with `None`, its usual one. Some agents have others for a `live` run."""
    recipe = RECIPES[agent]
    if scenario is None:
        return recipe
    task = as_task(scenario)
    if live and agent in LIVE_SETTINGS:
        return live_recipe(agent, task, live_setting(agent, task))
    variants = AGENTS[agent].variants if agent in AGENTS else {}
    variant = next((variants[kind] for kind in _kinds_of(task) if kind in variants), None)
    if variant is None:  # the recipes for queues need bins, so with other queues the usual ones look ahead
        looks_ahead = task.traffic.has_queues and not task.binned and "gamma" in recipe.settings
        return recipe.with_settings(gamma=0.9) if looks_ahead else recipe
    if variant.learner == "per-user" and task.scenario.roaming:
        return replace(variant, episode_steps=_STEPS_PER_DROP)
    return variant


def live_recipe(agent: str, task: Task, setting: Setting) -> Recipe:
    """An agent's recipe for a live run, with a setting of the kind that `LIVE_SETTINGS` holds for it."""
    recipe = recipe_for(agent, task).on_one_env()
    if agent != "ppo-pid":
        return recipe.with_settings(**setting)
    # One env and 10,000 slots need small rollouts, and an update of the multipliers after each.
    keywords = dict(setting)
    rollout = keywords["n_steps"]
    dual: dict[str, Any] = {name: keywords.pop(name) for name in PID_GAINS}
    is_ordered = keywords.pop("ordered")
    if recipe.dual_rule == "queues":  # a gain for the rates, and one for the delays. The network is ordered already.
        dual = {name: [gain, gain / 2] for name, gain in dual.items()}
    elif is_ordered:
        recipe = replace(recipe, learner="ordered")
    recipe = recipe.with_settings(**keywords, batch_size=rollout, normalize_advantage=True)
    return replace(recipe, final_entropy=keywords["ent_coef"] / 5, dual=dual | {"min_samples": rollout})


def suitable_agents(task: Task) -> list[str]:
    """The keys of `RECIPES` that can be trained on a task."""
    return [agent for agent in RECIPES if recipe_for(agent, task).why_unfit(task) is None]
