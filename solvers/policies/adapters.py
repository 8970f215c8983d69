"""Policy adapters: one interface for whatever chooses actions, in whichever spaces it uses.

`conversion.adapt_policy` finds the adapter for a user's object.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Scenario, Task, spaces
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.spaces import Encoding, FlatIndex, UnitBox, encoding_for
from solvers.policies.base import Policy

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

Batch: TypeAlias = Any
"""A batch of points of a space that a user's wrappers chose: usually an array, but perhaps a dict or a tuple."""


class Spaces(NamedTuple):
    """The observation space and the action space of one env, or of one cell."""

    observation: gym.Space
    action: gym.Space

    @classmethod
    def of(cls, task: Task) -> "Spaces":
        """The spaces of a task's env, without wrappers."""
        return cls(spaces.observation_space(task), spaces.action_space(task.scenario))


class PolicyType(enum.IntEnum):
    """What a policy's action depends on. Each type is harder to evaluate than the one before."""

    DETERMINISTIC = 0
    """The present observation alone."""
    STOCHASTIC = 1
    """The observation, and a draw whose probabilities `probabilities` gives."""
    OPAQUE_STOCHASTIC = 2
    """The observation, and a draw of its own."""
    RECURRENT = 3
    """What it has seen in this episode, through the `state` that its `predict` returns and is given back."""
    STATEFUL = 4
    """Perhaps anything that it has ever seen."""


@dataclass(frozen=True, eq=False)
class StepContext:
    """All that comes with a batch of observations."""

    greedy: bool
    """Whether to take the likeliest action."""
    rng: np.random.Generator
    """For any random choice."""
    starts: Bools
    """Which rows begin an episode."""
    masks: np.ndarray | None = None
    """The env's action masks, for a policy that takes them."""

    def of_rows(self, rows: slice | Ints) -> "StepContext":
        """The context of some rows of the batch."""
        return StepContext(self.greedy, self.rng, self.starts[rows], None if self.masks is None else self.masks[rows])


def package_of(thing: object) -> str:
    """The top-level package that defines a class or a function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


class PolicyAdapter(ABC):
    """Maps a batch of observations to a batch of actions, both in its `spaces`."""

    spaces: Spaces
    greedy_by_default = True
    """Whether it takes its likeliest action unless told otherwise."""
    takes_masks = False
    """Whether it uses the env's action masks."""
    trusted = False
    """Whether its `policy_type` is known from its code. If not, it has to be tested."""
    made_for: Scenario | None = None
    """The scenario that it was trained or computed for, if it says."""
    models: Sequence[Any] = ()
    """The Stable-Baselines3 models inside it."""

    @abstractmethod
    def act(self, observations: Batch, context: StepContext) -> Batch:
        """An action for each observation."""

    def policy_type(self, greedy: bool) -> PolicyType:
        """What its action depends on, if it takes its likeliest action or not."""
        return PolicyType.DETERMINISTIC

    def probabilities(self, observations: Batch) -> Floats | None:
        """Shape (n, entries of an action, values of each), or (n, actions) in a `Discrete` space."""
        return None

    def forget_start(self, rng: np.random.Generator) -> None:
        """As `Policy.forget_start`."""
        return


class FunctionAdapter(PolicyAdapter):
    """A user's function, which uses the spaces of the env that it came with."""

    def __init__(self, function: Callable[[Batch], Batch], outer_spaces: Spaces) -> None:
        self._function = function
        self.spaces = outer_spaces

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        return self._function(observations.copy() if isinstance(observations, np.ndarray) else observations)


class OwnPolicyAdapter(PolicyAdapter):
    """One of this package's policies, or a user's subclass."""

    def __init__(self, policy: Policy, trusted: bool) -> None:
        self.policy = policy
        self.trusted = trusted
        self.spaces = Spaces.of(policy.task)
        self.made_for = policy.scenario
        self.greedy_by_default = policy.greedy_by_default
        self._states = spaces.plain(self.spaces.observation, "observation")

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        states = self._states.decode(observations, context.starts.shape, "the policy's observations")
        return self.policy.act(states, None if context.greedy else context.rng)

    @override
    def policy_type(self, greedy: bool) -> PolicyType:
        if not self.policy.repeats_itself():
            return PolicyType.STATEFUL
        has_probabilities = self.trusted or type(self.policy).probabilities is not Policy.probabilities
        return PolicyType.STOCHASTIC if has_probabilities and not greedy else PolicyType.DETERMINISTIC

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        return self.policy.probabilities(observations)

    @override
    def forget_start(self, rng: np.random.Generator) -> None:
        self.policy.forget_start(rng)


class AdapterWrapper(PolicyAdapter):
    """An adapter around an `inner` one, whose traits it takes on."""

    def __init__(self, inner: PolicyAdapter, outer_spaces: Spaces) -> None:
        self.inner = inner
        self.spaces = outer_spaces
        self.greedy_by_default = inner.greedy_by_default
        self.takes_masks = inner.takes_masks
        self.trusted = inner.trusted
        self.made_for = inner.made_for
        self.models = inner.models

    @override
    def policy_type(self, greedy: bool) -> PolicyType:
        return self.inner.policy_type(greedy)

    @override
    def forget_start(self, rng: np.random.Generator) -> None:
        self.inner.forget_start(rng)


class Normalised(AdapterWrapper):
    """Sees its observations through a `VecNormalize`, whose statistics stay as they are."""

    def __init__(self, inner: PolicyAdapter, normaliser: "VecNormalize") -> None:
        super().__init__(inner, inner.spaces)
        self._normalise = normaliser.normalize_obs

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        return self.inner.act(self._normalise(observations), context)

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        return self.inner.probabilities(self._normalise(observations))


class OneAtATime(AdapterWrapper):
    """Asks about each observation in a call of its own, for a policy whose answers depend on the rest of its batch."""

    def __init__(self, inner: PolicyAdapter) -> None:
        super().__init__(inner, inner.spaces)

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        rows = (slice(row, row + 1) for row in range(len(observations)))
        return np.concatenate([self.inner.act(observations[row], context.of_rows(row)) for row in rows])

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        rows = [self.inner.probabilities(observation[None]) for observation in observations]
        return None if rows[0] is None else np.concatenate(rows)  # type: ignore[arg-type]


class Translated(AdapterWrapper):
    """Makes an adapter use other spaces. Where they differ from its own, both must be encodings of `own`."""

    def __init__(self, inner: PolicyAdapter, outer_spaces: Spaces, own: Spaces, label: str = "the policy") -> None:
        super().__init__(inner, outer_spaces)
        self._label = label
        self._observations = _bridge("observation", outer_spaces.observation, inner.spaces.observation, own.observation)
        self._actions = _bridge("action", outer_spaces.action, inner.spaces.action, own.action)

    def _seen(self, observations: Batch) -> Batch:
        if self._observations is None:
            return observations
        outer, inner = self._observations
        return inner.encode(outer.decode(observations, (len(observations),), f"{self._label}'s observations"))

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        actions = self.inner.act(self._seen(observations), context)
        if self._actions is None:
            return actions
        outer, inner = self._actions
        return outer.encode(inner.decode(actions, context.starts.shape, f"{self._label}'s actions"))

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        return self.inner.probabilities(self._seen(observations))


def _bridge(name: str, outer: gym.Space, inner: gym.Space, own: gym.Space) -> tuple[Encoding, Encoding] | None:
    """The encodings on both sides; `None` where they are the same, and there is nothing to check."""
    ours = encoding_for(outer, own, name)
    theirs = encoding_for(inner, own, name)
    if outer == inner and (name == "observation" or ours is None or isinstance(ours, UnitBox | FlatIndex)):
        return None
    if ours is None or theirs is None:
        raise ValueError(
            f"The policy's {name} space {inner} does not fit this env's {outer}. Score it on a scenario of its own "
            "size and, if it was trained behind wrappers, pass an env that has them."
        )
    return ours, theirs


class AdaptedPolicy(Policy):
    """An adapter in the env's own spaces, as a `Policy`."""

    def __init__(self, scenario: Scenario | Task, adapter: PolicyAdapter) -> None:
        super().__init__(scenario)
        self.adapter = adapter
        self.greedy_by_default = adapter.greedy_by_default
        self._starts: ArrayLike = False

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, object]:
        """As `Policy.predict`. Any memory is kept inside, and `episode_start` clears it."""
        self._starts = False if episode_start is None else episode_start
        return super().predict(observation, state, episode_start, deterministic)

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        starts = np.full(len(observations), self._starts, dtype=bool)
        return self.adapter.act(observations, StepContext(rng is None, rng or self._rng, starts))

    @override
    def probabilities(self, observations: Observations) -> Floats | None:
        return self.adapter.probabilities(observations)

    @override
    def repeats_itself(self) -> bool:
        return self.adapter.policy_type(False) <= PolicyType.STOCHASTIC
