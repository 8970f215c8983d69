"""A Stable-Baselines3 model as a `Policy`."""

import json
from typing import Any

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, draw
from solvers.basics.targets import as_scenario
from solvers.policies.base import Policy
from solvers.scoring.spaces import Spaces, refuse_transformations

SCENARIO_ATTRIBUTE = "massive_mimo_scenario"
"""Where a model keeps its scenario, as JSON. Stable-Baselines3 saves a model's attributes with it."""


def stored_scenario(model: Any) -> Scenario | None:
    """The scenario that `train` left on a model."""
    text = getattr(model, SCENARIO_ATTRIBUTE, None)
    return None if text is None else Scenario(**json.loads(text))


class SB3Policy(Policy):
    """An actor-critic model or DQN, or its bare `policy`. DQN's sampling policy is ε-greedy."""

    greedy_by_default = True

    def __init__(self, scenario: Scenario, model: Any) -> None:
        self._network = getattr(model, "policy", model)
        if hasattr(self._network, "lstm_actor") or not hasattr(self._network, "predict"):
            raise ValueError(
                f"policy={checks.show(model)} is not a feed-forward model: pass one whose action depends on "
                "the present observation alone."
            )
        self._spaces = Spaces(scenario, model.observation_space, model.action_space)
        self._exploration = getattr(model, "exploration_rate", 0.0)
        self.joint_head = self._spaces.flat_actions
        env = getattr(model, "env", None)
        refuse_transformations(env)
        super().__init__(stored_scenario(model) or _scenario_of(env) or scenario)

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        if rng is None:
            actions, _ = self._network.predict(self._spaces.observe(bins), deterministic=True)
        else:
            actions = draw(self.probabilities(bins), rng)
        return np.asarray(self._spaces.levels(actions, len(bins)), dtype=np.int64)

    def probabilities(self, bins: Ints) -> Floats:
        network, observations = self._network, self._spaces.observe(bins)
        if not hasattr(network, "get_distribution"):
            count = int(network.action_space.n)
            chances = np.full((len(bins), count), self._exploration / count)
            chances[np.arange(len(bins)), network.predict(observations, deterministic=True)[0]] += 1 - self._exploration
            return chances
        network.set_training_mode(False)
        heads = network.get_distribution(network.obs_to_tensor(observations)[0]).distribution
        each = [head.probs.detach().cpu().numpy() for head in ([heads] if self.joint_head else heads)]
        chances = (each[0] if self.joint_head else np.stack(each, axis=1)).astype(np.float64)
        return chances / chances.sum(axis=-1, keepdims=True)  # float32 sums miss 1 by up to 1e-7


def _scenario_of(env: Any) -> Scenario | None:
    try:
        return as_scenario(env)
    except (ValueError, OSError, EOFError):  # no env, a foreign one, or workers that have been closed
        return None
