"""Policies: maps from observations to power levels, with the `predict` of Stable-Baselines3."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Scenario, Task, spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, draw
from massive_mimo_env.tasks import task_on_default_channel


class Policy(ABC):
    """A rule that chooses power levels. A subclass defines `act`.

    Args:
        scenario: What the policy is for: a `Scenario`, or a `Task` if the channel is not its default one.

    Attributes:
        task: What the policy is for.
        scenario: The scenario of the policy's task.
        parameters: Whatever was tuned to make it, by name.
    """

    joint_head = False
    """Whether `probabilities` is over joint actions rather than over each user's levels."""
    greedy_by_default = False
    """Whether `evaluate` takes its likeliest action unless told otherwise."""

    def __init__(self, scenario: Scenario | Task) -> None:
        self.task = task_on_default_channel(scenario)
        self.scenario = self.task.scenario
        self.parameters: dict[str, float] = {}
        self._rng = np.random.default_rng()

    @abstractmethod
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        """Choose the power levels for a batch of valid observations.

        Args:
            observations: Shape (n, entries), in the env's own space.
            rng: For any random choice. Without it, the policy takes its likeliest action.

        Returns:
            The levels, shape (n, users).
        """

    def probabilities(self, observations: Observations) -> Floats | None:
        """The distribution from which `act` draws.

        Args:
            observations: Shape (n, entries), in the env's own space.

        Returns:
            Shape (n, users, levels), or (n, joint actions) with `joint_head`. `None` if the policy is deterministic.
        """
        return None

    def repeats_itself(self) -> bool:
        """Whether `act` and `probabilities` describe it fully, with no memory and no randomness of its own."""
        return True

    def forget_start(self, rng: np.random.Generator) -> None:
        """Bring a state that outlasts episodes to its long run. `evaluate` calls it before each run of the policy.

        Args:
            rng: For any slots that this takes.
        """
        return

    def seed(self, seed: int | None) -> None:
        """Make the draws of `predict` repeatable.

        Args:
            seed: The seed of the policy's NumPy generator.
        """
        self._rng = np.random.default_rng(seed)

    @cached_property
    def _encoding(self) -> spaces.Encoding:
        return spaces.plain(spaces.observation_space(self.task), "observation")

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, object]:
        """Choose an action, with the signature of Stable-Baselines3.

        Args:
            observation: One observation, or a batch.
            state: Returned unchanged.
            episode_start: Ignored.
            deterministic: Take the likeliest action where the policy randomises.

        Returns:
            The power levels, of shape (users,) or (n, users), and `state`.

        Raises:
            ValueError: The observation is not in the task's space.
        """
        batch: tuple[int, ...] = ()
        if checks.is_list(observation) and len(observation) and checks.is_list(observation[0]):
            batch = (len(observation),)
        observations = np.atleast_2d(self._encoding.decode(observation, batch))
        levels = self.act(observations, None if deterministic else self._rng)
        return (levels if batch else levels[0]), state


class ConstantPolicy(Policy):
    """Each user draws its level from the same distribution in every slot, whatever it observes.

    Args:
        scenario: What the policy is for.
        level_probabilities: Shape (users, levels).
    """

    def __init__(self, scenario: Scenario | Task, level_probabilities: Floats) -> None:
        super().__init__(scenario)
        self.level_probabilities = level_probabilities

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        if rng is None:
            return np.tile(self.level_probabilities.argmax(axis=-1), (len(observations), 1))
        return draw(self.probabilities(observations), rng)

    @override
    def probabilities(self, observations: Observations) -> Floats:
        return np.broadcast_to(self.level_probabilities, (len(observations), *self.level_probabilities.shape))

    def joint_probabilities(self, deterministic: bool) -> Floats:
        """The probability of each joint action.

        Args:
            deterministic: Give all of it to the likeliest.
        """
        likeliest = np.eye(self.scenario.power_levels)[self.level_probabilities.argmax(axis=-1)]
        return reduce(np.kron, likeliest if deterministic else self.level_probabilities)


class RulePolicy(Policy):
    """A policy that is given as a function. Its actions are checked.

    Args:
        scenario: What the policy is for.
        rule: From observations of shape (n, entries) to levels of shape (n, users).
    """

    def __init__(self, scenario: Scenario | Task, rule: Callable[[Observations], ArrayLike]) -> None:
        super().__init__(scenario)
        self.rule = rule

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        shape = (len(observations), self.scenario.users)
        meaning = "for each observation of the batch, one power level per user"
        levels = self.rule(observations.copy())
        return checks.indices("the policy's actions", levels, shape, self.scenario.power_levels, meaning)
