"""Finding the `PolicyAdapter` for whatever a user wants scored, or refusing it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from solvers.policies.adapters import (
    AdaptedPolicy,
    FunctionAdapter,
    Normalised,
    OwnPolicyAdapter,
    PolicyAdapter,
    Spaces,
    StepContext,
    package_of,
)
from solvers.policies.base import Policy, RulePolicy
from solvers.policies.models import ModelAdapter, Predictor, SB3Adapter, is_sb3, normaliser_of

USE_A_SCORECARD = (
    "Put solvers.Scorecard around the bare env, beneath all other wrappers, run it with your library, "
    "and read its result()."
)


_OTHER_LIBRARIES = {"tianshou", "torchrl", "tensordict", "skrl", "fsrl", "omnisafe"}
"""Libraries whose policies can be called, but not with a plain batch of observations."""


class HasPolicy(Protocol):
    """A result or a learner that holds a policy."""

    @property
    def policy(self) -> Policy:
        """The policy."""


PolicyLike: TypeAlias = Policy | Predictor | HasPolicy | Callable[[np.ndarray], ArrayLike] | Callable[[], object]
"""What can be scored: a `Policy`, a model with `predict`, a solver's result, a function of a batch, or a function
without parameters that builds one of those."""


@dataclass(frozen=True)
class PolicyInSpaces:
    """A policy that names no spaces, with the spaces that it trained in."""

    inner: PolicyLike
    spaces: Spaces

    def __call__(self, observations: np.ndarray) -> ArrayLike:
        """The greedy actions for a batch of observations, both in `spaces`."""
        context = StepContext(True, np.random.default_rng(), np.zeros(len(observations), dtype=bool))
        return adapt_policy(self.inner, self.spaces).act(observations, context)


def knows_its_spaces(policy: object) -> bool:
    """Whether a policy is one of this package's, holds one, or is a model of Stable-Baselines3."""
    return isinstance(policy, Policy) or isinstance(getattr(policy, "policy", None), Policy) or is_sb3(policy)


def takes_arguments(function: object, count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(cast(Callable[..., object], function)).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def is_training_function(thing: object) -> bool:
    """The one rule that tells `learn(make_env, seed, steps)` from a policy.

    A training function takes three arguments. If it could also be called with one, as a policy is, then it must have a
    parameter called `make_env` or `steps`.
    """
    if hasattr(thing, "predict") or not takes_arguments(thing, 3):
        return False
    if not takes_arguments(thing, 1):
        return True
    try:
        return bool({"make_env", "steps"} & inspect.signature(cast(Callable[..., object], thing)).parameters.keys())
    except ValueError:  # it has no signature
        return False


def builds_a_policy(policy: object) -> bool:
    """Whether a policy is given as a function without parameters."""
    if isinstance(policy, PolicyInSpaces):
        return builds_a_policy(policy.inner)
    return takes_arguments(policy, 0) and not takes_arguments(policy, 1)


def adapt_policy(policy: PolicyLike, spaces: Spaces, *, own_normaliser: bool = True) -> PolicyAdapter:
    """The adapter for a user's policy.

    Args:
        policy: Anything that `evaluate` takes.
        spaces: The spaces to assume for a policy that names none.
        own_normaliser: Let a model see through the `VecNormalize` that it is trained behind.

    Raises:
        ValueError: The policy is of no known kind.
    """
    if isinstance(policy, PolicyInSpaces):
        return adapt_policy(policy.inner, policy.spaces, own_normaliser=own_normaliser)
    if is_training_function(policy):
        raise ValueError(f"policy={checks.show(policy)} has to be trained: give it to compare or to play_live.")
    if builds_a_policy(policy):
        policy = cast(Callable[[], PolicyLike], policy)()
    held = getattr(policy, "policy", None)
    if package_of(type(policy)) == "solvers" and isinstance(held, Policy):
        policy = held  # that of a solution, or of a learner
    if isinstance(policy, AdaptedPolicy):
        return policy.adapter
    if isinstance(policy, Policy):
        if package_of(policy.predict) != "solvers":
            return ModelAdapter(policy, Spaces.of(policy.task))
        deciding = [policy.act, policy.rule if isinstance(policy, RulePolicy) else policy.probabilities]
        return OwnPolicyAdapter(policy, trusted=all(package_of(part) == "solvers" for part in deciding))
    predicts = callable(getattr(policy, "predict", None))
    if is_sb3(policy) and predicts:
        adapter = SB3Adapter(cast(Predictor, policy), spaces)
        normaliser = normaliser_of(policy)
        return Normalised(adapter, normaliser) if own_normaliser and normaliser else adapter
    if not _OTHER_LIBRARIES & set(map(package_of, type(policy).__mro__)):
        if callable(policy):
            return FunctionAdapter(cast(Callable[[np.ndarray], ArrayLike], policy), spaces)
        if predicts:
            return ModelAdapter(cast(Predictor, policy), spaces)
        if isinstance(held, Policy):
            return adapt_policy(held, spaces)
    raise ValueError(
        f"policy={checks.show(policy)} cannot be run from here: pass a model with `predict`, or a function from "
        f"a batch of observations to a batch of actions. Or do without: {USE_A_SCORECARD}"
    )
