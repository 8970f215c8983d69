"""Policies: maps from link states to power levels, with the `predict` of Stable-Baselines3."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Scenario, Task, spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, draw


class Policy(ABC):
    """A policy for a scenario, or for a `Task` if it is on the block channel.

    `parameters` names whatever was tuned to make it.
    """

    joint_head = False
    """Whether `probabilities` is over joint actions rather than over each user's levels."""
    greedy_by_default = False
    """Whether `evaluate` takes its likeliest action unless told otherwise."""

    def __init__(self, scenario: Scenario | Task) -> None:
        self.task = scenario if isinstance(scenario, Task) else Task(scenario)
        self.scenario = self.task.scenario
        self.parameters: dict[str, float] = {}
        self._rng = np.random.default_rng()

    @abstractmethod
    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        """Levels (n, U) for valid bins (n, links): drawn with `rng`, or without it the likeliest."""

    def probabilities(self, bins: Ints) -> Floats | None:
        """Shape (n, U, Q_A), or (n, actions) with `joint_head`; `None` if `act` says it all."""
        return None

    def repeats_itself(self) -> bool:
        """Whether `act` and `probabilities` describe it fully, with no memory and no randomness of its own."""
        return True

    def forget_start(self, rng: np.random.Generator) -> None:
        """Bring a state that outlasts episodes to its long run. `evaluate` calls it on each copy that it plays."""
        return

    def seed(self, seed: int | None) -> None:
        """Make the draws of `predict` repeatable."""
        self._rng = np.random.default_rng(seed)

    @cached_property
    def task(self) -> Task:
        return Task(self.scenario)  # for a policy that release 1.0.0 pickled

    @cached_property
    def _states(self) -> spaces.Encoding:
        return spaces.plain(spaces.observation_space(self.task), "observation")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Ints, Any]:
        """The action for one observation, or the actions for a batch, and `state` unchanged."""
        batched = checks.is_list(observation) and len(observation) and checks.is_list(observation[0])
        batch = (len(observation),) if batched else ()
        states = self._states.decode(observation, batch)
        levels = self.act(np.atleast_2d(states), None if deterministic else self._rng)
        return (levels if batched else levels[0]), state


class BlindPolicy(Policy):
    """Each user draws its level from its own row of `chances` (U, Q_A), whatever the channel."""

    def __init__(self, scenario: Scenario | Task, chances: Floats) -> None:
        super().__init__(scenario)
        self.chances = chances

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        if rng is None:
            return np.tile(self.chances.argmax(axis=-1), (len(bins), 1))
        return draw(np.broadcast_to(self.chances, (len(bins), *self.chances.shape)), rng)

    def joint_probabilities(self, deterministic: bool) -> Floats:
        """The chance of each joint action."""
        likeliest = np.eye(self.scenario.power_levels)[self.chances.argmax(axis=-1)]
        return reduce(np.kron, likeliest if deterministic else self.chances)


class RulePolicy(Policy):
    """A function from a batch of observations to a batch of levels. Its answers are checked."""

    def __init__(self, scenario: Scenario | Task, rule: Callable[[Ints], ArrayLike]) -> None:
        super().__init__(scenario)
        self.rule = rule

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        shape = (len(bins), self.scenario.users)
        meaning = "for each observation of the batch, one power level per user"
        return checks.indices(
            "the policy's actions", self.rule(bins.copy()), shape, self.scenario.power_levels, meaning
        )
