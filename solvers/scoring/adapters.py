"""Turning whatever a user wants scored into a `Policy`, or refusing it."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from massive_mimo_env import face
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints
from solvers.basics.targets import Target, as_scenario
from solvers.policies.base import Policy, RulePolicy
from solvers.scoring.models import SB3Policy
from solvers.scoring.spaces import Spaces, refuse_transformations


def as_policy(target: Target, policy: Any) -> Policy:
    """A `Policy` that fits the target's spaces. Its `scenario` is the one it was made for, if known."""
    scenario = as_scenario(target)
    if isinstance(getattr(policy, "policy", None), Policy):  # a Solution
        policy = policy.policy
    if isinstance(policy, Policy):
        Spaces(scenario, face.observation_space(policy.scenario), face.action_space(policy.scenario))
        return policy
    refuse_transformations(target)
    if any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__):
        return SB3Policy(scenario, policy)
    if callable(policy):
        # A function speaks the spaces of the env that it comes with.
        observations, actions = (
            getattr(target, f"single_{name}", getattr(target, name, None))
            for name in ("observation_space", "action_space")
        )
        spaces = Spaces(scenario, *(s if isinstance(s, gym.Space) else None for s in (observations, actions)))
        return RulePolicy(scenario, spaces.around(policy))
    raise ValueError(
        f"policy={checks.show(policy)} cannot be scored: pass a TablePolicy, a Stable-Baselines3 model, "
        "or a function from a batch of observations to a batch of actions."
    )


def per_cell_policy(scenario: Target, policies: Mapping[str, Any]) -> Policy:
    """Join one policy per cell, keyed "cell_0", "cell_1", ..., into one that `evaluate` can score.

    Each sees its own cell's links alone, as in the PettingZoo env, and returns its own users'
    levels. It is a function of a batch, or a model whose greedy `predict` takes one.
    """
    scenario = as_scenario(scenario)
    names = face.cell_names(scenario)
    if not isinstance(policies, Mapping) or set(policies) != set(names):
        given = list(policies) if isinstance(policies, Mapping) else policies
        raise ValueError(f"policies={checks.show(given)} is not valid: give a dict with the keys {names}.")

    def levels_of(name: str, bins: Ints) -> Ints:
        policy, shape = policies[name], (len(bins), scenario.users_per_cell)
        chosen = policy.predict(bins, deterministic=True)[0] if hasattr(policy, "predict") else policy(bins)
        return checks.indices(f"{name}'s actions", chosen, shape, scenario.power_levels, "a level per user")

    def rule(bins: Ints) -> Ints:
        return np.hstack(
            [levels_of(name, own.copy()) for name, own in zip(names, np.hsplit(bins, len(names)), strict=True)]
        )

    return RulePolicy(scenario, rule)
