"""Players: whatever chooses actions, behind one interface, and in whichever spaces it speaks."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from massive_mimo_env import Scenario, Task, spaces
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.spaces import Encoding, FlatIndex, UnitBox, encoding_for
from solvers.policies.base import Policy


class Spaces(NamedTuple):
    """The observations and the actions of one env, or of one cell."""

    observation: gym.Space[Any]
    action: gym.Space[Any]

    @classmethod
    def of(cls, task: Task) -> "Spaces":
        """The env's own."""
        return cls(spaces.observation_space(task), spaces.action_space(task.scenario))


class Habit(enum.IntEnum):
    """What a player's action depends on. Each is harder to score than the one before."""

    FIXED = 0
    """The present observation alone."""
    WEIGHED = 1
    """That, and a draw whose probabilities `chances` gives."""
    RANDOM = 2
    """That, and a draw of its own."""
    MEMORY = 3
    """Perhaps anything that it has seen."""


@dataclass(frozen=True, eq=False)
class Turn:
    """All that comes with a batch of observations."""

    greedy: bool
    rng: np.random.Generator
    starts: Bools
    """Which rows begin an episode."""
    masks: np.ndarray | None = None


def package_of(thing: Any) -> str:
    """The top-level package that defines a class or a function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


class Player(ABC):
    """Answers a batch of observations with a batch of actions, both in its `spaces`."""

    spaces: Spaces
    greedy_by_default = True
    takes_masks = False
    trusted = False
    """Whether its `habit` is known from its code. If not, that is only a hope, and has to be tested."""
    made_for: Scenario | None = None
    models: Sequence[Any] = ()
    """The Stable-Baselines3 models inside it."""

    @abstractmethod
    def answer(self, observations: Any, turn: Turn) -> Any: ...

    def habit(self, greedy: bool) -> Habit:
        return Habit.FIXED

    def chances(self, observations: Any) -> Floats | None:
        """Shape (n, entries of an action, values of each), or (n, actions) in a `Discrete` space."""
        return None

    def outlasts_episodes(self) -> bool | None:
        """Whether it takes a state from one episode to the next; `None` if only a test can tell."""
        return False if self.trusted else None

    def forget_start(self, rng: np.random.Generator) -> None:
        """As `Policy.forget_start`."""
        return


class FunctionPlayer(Player):
    """A user's function, which speaks the spaces of the env that it came with."""

    def __init__(self, function: Callable[[Any], Any], speaks: Spaces) -> None:
        self._function, self.spaces = function, speaks

    def answer(self, observations: Any, turn: Turn) -> Any:
        return self._function(observations.copy() if isinstance(observations, np.ndarray) else observations)


class PolicyPlayer(Player):
    """One of this package's policies, or a user's subclass."""

    def __init__(self, policy: Policy, trusted: bool) -> None:
        self.policy, self.trusted = policy, trusted
        self.spaces, self.made_for = Spaces.of(policy.task), policy.scenario
        self.greedy_by_default = policy.greedy_by_default
        self._states = spaces.plain(self.spaces.observation, "observation")

    def answer(self, observations: Any, turn: Turn) -> Any:
        states = self._states.decode(observations, turn.starts.shape, "the policy's observations")
        return self.policy.act(states, None if turn.greedy else turn.rng)

    def habit(self, greedy: bool) -> Habit:
        if not self.policy.repeats_itself():
            return Habit.MEMORY
        told = self.trusted or type(self.policy).probabilities is not Policy.probabilities
        return Habit.WEIGHED if told and not greedy else Habit.FIXED

    def chances(self, observations: Any) -> Floats | None:
        return self.policy.probabilities(observations)

    def outlasts_episodes(self) -> bool | None:
        if not self.policy.repeats_itself():
            return True  # `act` is not told where an episode starts
        return super().outlasts_episodes()

    def forget_start(self, rng: np.random.Generator) -> None:
        self.policy.forget_start(rng)


class Relay(Player):
    """Passes the turn on to `inner`, and takes on its traits."""

    def __init__(self, inner: Player, speaks: Spaces) -> None:
        self.inner, self.spaces = inner, speaks
        self.greedy_by_default, self.takes_masks = inner.greedy_by_default, inner.takes_masks
        self.trusted, self.made_for, self.models = inner.trusted, inner.made_for, inner.models

    def habit(self, greedy: bool) -> Habit:
        return self.inner.habit(greedy)

    def outlasts_episodes(self) -> bool | None:
        return self.inner.outlasts_episodes()

    def forget_start(self, rng: np.random.Generator) -> None:
        self.inner.forget_start(rng)


class Normalised(Relay):
    """Sees its observations through a `VecNormalize`, whose statistics stay as they are."""

    def __init__(self, inner: Player, normaliser: Any) -> None:
        super().__init__(inner, inner.spaces)
        self._normalise = normaliser.normalize_obs

    def answer(self, observations: Any, turn: Turn) -> Any:
        return self.inner.answer(self._normalise(observations), turn)

    def chances(self, observations: Any) -> Floats | None:
        return self.inner.chances(self._normalise(observations))


class Translated(Relay):
    """Makes a player speak other spaces. Where they differ from its own, both must be encodings of `own`."""

    def __init__(self, inner: Player, speaks: Spaces, own: Spaces, label: str = "the policy") -> None:
        super().__init__(inner, speaks)
        self._label = label
        self._observations = _bridge("observation", speaks.observation, inner.spaces.observation, own.observation)
        self._actions = _bridge("action", speaks.action, inner.spaces.action, own.action)

    def _seen(self, observations: Any) -> Any:
        if self._observations is None:
            return observations
        outer, inner = self._observations
        return inner.encode(outer.decode(observations, (len(observations),), f"{self._label}'s observations"))

    def answer(self, observations: Any, turn: Turn) -> Any:
        actions = self.inner.answer(self._seen(observations), turn)
        if self._actions is None:
            return actions
        outer, inner = self._actions
        return outer.encode(inner.decode(actions, turn.starts.shape, f"{self._label}'s actions"))

    def chances(self, observations: Any) -> Floats | None:
        return self.inner.chances(self._seen(observations))


def _bridge(name: str, outer: Any, inner: Any, own: Any) -> tuple[Encoding, Encoding] | None:
    """The encodings on both sides; `None` where they are the same, and there is nothing to check."""
    ours, theirs = encoding_for(outer, own, name), encoding_for(inner, own, name)
    if outer == inner and (name == "observation" or ours is None or isinstance(ours, UnitBox | FlatIndex)):
        return None
    if ours is None or theirs is None:
        raise ValueError(
            f"The policy's {name} space {inner} does not fit this env's {outer}. Score it on a scenario of its own "
            "size and, if it was trained behind wrappers, pass an env that has them."
        )
    return ours, theirs


class PlayerPolicy(Policy):
    """A player that speaks the env's own spaces, as a `Policy`."""

    def __init__(self, scenario: Scenario | Task, player: Player) -> None:
        super().__init__(scenario)
        self.player, self.greedy_by_default = player, player.greedy_by_default
        self._starts: Any = False

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Ints, Any]:
        """Any memory is kept inside, and `episode_start` clears it."""
        self._starts = False if episode_start is None else episode_start
        return super().predict(observation, state, episode_start, deterministic)

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        starts = np.full(len(bins), self._starts, dtype=bool)
        return self.player.answer(bins, Turn(rng is None, rng or self._rng, starts))

    def probabilities(self, bins: Ints) -> Floats | None:
        return self.player.chances(bins)

    def repeats_itself(self) -> bool:
        return self.player.habit(False) <= Habit.WEIGHED
