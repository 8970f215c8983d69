"""Turning whatever a user wants scored into a `Player`, or refusing it."""

from typing import Any

from massive_mimo_env.inputs import checks
from solvers.policies.base import Policy, RulePolicy
from solvers.policies.models import ModelPlayer, SB3Player, is_sb3, normaliser_of
from solvers.policies.players import (
    FunctionPlayer,
    Normalised,
    Player,
    PlayerPolicy,
    PolicyPlayer,
    Spaces,
    package_of,
)

USE_A_SCORECARD = (
    "Put solvers.Scorecard around the bare env, beneath all other wrappers, play it with your library, "
    "and read its result()."
)


def as_player(policy: Any, speaks: Spaces, *, own_normaliser: bool = True) -> Player:
    """`speaks` are the spaces of a policy that names none.

    With `own_normaliser`, a model sees through the `VecNormalize` that it is trained behind.
    """
    if package_of(type(policy)) == "solvers" and isinstance(getattr(policy, "policy", None), Policy):
        policy = policy.policy  # of a Solution, or of a learner
    if isinstance(policy, PlayerPolicy):
        return policy.player
    if isinstance(policy, Policy):
        if package_of(policy.predict) != "solvers":
            return ModelPlayer(policy, Spaces.of(policy.task))
        deciding = [policy.act, policy.rule if isinstance(policy, RulePolicy) else policy.probabilities]
        return PolicyPlayer(policy, trusted=all(package_of(part) == "solvers" for part in deciding))
    if is_sb3(policy) and hasattr(policy, "predict"):
        player, normaliser = SB3Player(policy, speaks), normaliser_of(policy)
        return Normalised(player, normaliser) if own_normaliser and normaliser else player
    foreign = {"tianshou", "torchrl", "tensordict", "skrl", "fsrl", "omnisafe"}
    if not foreign & set(map(package_of, type(policy).__mro__)):
        if callable(policy):
            return FunctionPlayer(policy, speaks)
        if callable(getattr(policy, "predict", None)):
            return ModelPlayer(policy, speaks)
        if isinstance(getattr(policy, "policy", None), Policy):
            return as_player(policy.policy, speaks)
    raise ValueError(
        f"policy={checks.show(policy)} cannot be played from here: pass a model with `predict`, or a function from "
        f"a batch of observations to a batch of actions. Or do without: {USE_A_SCORECARD}"
    )
