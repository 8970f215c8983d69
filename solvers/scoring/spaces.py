"""The spaces that a policy speaks, and the layers that would change them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from massive_mimo_env import FlatAction, FlatObservation, Scenario, face
from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.wrappers import FlatIndex

_WRITE_A_FUNCTION = (
    "Pass the bare env and a function that applies the same transformation: "
    "it gets a batch of link states and returns a batch of power levels."
)


class Spaces:
    """Converts between the env's own spaces and a policy's, which may be the flat ones."""

    def __init__(self, scenario: Scenario, observations: gym.Space[Any] | None, actions: gym.Space[Any] | None):
        self._observations = _fit("observation", observations, face.observation_space(scenario))
        self._actions = _fit("action", actions, face.action_space(scenario))
        self.flat_actions = self._actions is not None

    def observe(self, bins: Ints) -> Ints:
        return bins if self._observations is None else self._observations.flatten(bins)

    def levels(self, actions: ArrayLike, count: int) -> ArrayLike:
        return actions if self._actions is None else self._actions.unflatten(actions, (count,))

    def around(self, function: Callable[[Ints], ArrayLike]) -> Callable[[Ints], ArrayLike]:
        return lambda bins: self.levels(function(self.observe(bins)), len(bins))


def _fit(name: str, theirs: gym.Space[Any] | None, ours: gym.spaces.MultiDiscrete) -> FlatIndex | None:
    if theirs is None or theirs == ours:
        return None
    if isinstance(theirs, Discrete) and theirs.start == 0 and int(theirs.n) == int(ours.nvec[0]) ** len(ours.nvec):
        return FlatIndex(ours, name)
    raise ValueError(
        f"The policy's {name} space {theirs} does not fit this scenario's {ours}. Score it on a scenario of its "
        f"own size. If it was trained behind a wrapper or VecNormalize: {_WRITE_A_FUNCTION}"
    )


def refuse_transformations(env: Any) -> None:
    """Raise if `env` changes actions or observations in a way that scoring would not see."""
    while env is not None:
        known = type(env) in (FlatAction, FlatObservation)
        transforms = isinstance(
            env,
            (
                gym.ActionWrapper,
                gym.ObservationWrapper,
                gym.vector.VectorActionWrapper,
                gym.vector.VectorObservationWrapper,
            ),
        )
        own = vars(env) if hasattr(env, "__dict__") else {}
        if (transforms and not known) or own.get("norm_obs") or ("remotes" in own and _hides_wrapper(env)):
            raise ValueError(
                f"{type(env).__name__} changes the policy's actions or observations, and its score would be "
                f"wrong without that. {_WRITE_A_FUNCTION}"
            )
        for inner in own.get("envs", ()):
            refuse_transformations(inner)
        env = own.get("env", own.get("venv"))


def _hides_wrapper(env: Any) -> bool:
    """Whether the workers of an SB3 `SubprocVecEnv` hold a transforming wrapper other than ours."""
    return not env.closed and any(
        env.env_is_wrapped(kind, 0) != env.env_is_wrapped(ours, 0)
        for kind, ours in ((gym.ActionWrapper, FlatAction), (gym.ObservationWrapper, FlatObservation))
    )
