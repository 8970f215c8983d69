"""Advice: at most three sentences on why a policy falls short, each from a measurement or the agent's settings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.policies.models import multipliers_of
from solvers.scoring.result import Evaluation, Gap

_MOST_SENTENCES = 3
_LEAST_CAUSE = 0.02  # of the strict score
_FAR_POWER = 1.5  # a factor, either way
_FAR_MULTIPLIERS = 0.3  # the summed distance, as a share of the optimal ones' sum


class AgentFacts(NamedTuple):
    """What was read from the agent itself, as far as it shows."""

    discount: float | None = None
    multipliers: Floats | None = None
    """The multipliers of the reward that the agent was trained or computed for."""
    ignores_observation: bool = False

    @classmethod
    def of(cls, agent: object, ignores_observation: bool) -> "AgentFacts":
        """Reads the attributes `gamma` and `multipliers`, or those of a model's env if that is in this process."""
        multipliers = multipliers_of(agent)
        if multipliers is None:
            multipliers = multipliers_of(_local_training_env(agent))
        discount = getattr(agent, "gamma", None)
        return cls(discount if isinstance(discount, float | int) else None, multipliers, ignores_observation)


def _local_training_env(model: object) -> object:
    """The bare env behind a model of Stable-Baselines3, or `None`. No worker process is asked, since it may be gone."""
    vec_env = getattr(getattr(model, "env", None), "unwrapped", None)
    attributes = getattr(vec_env, "__dict__", {})
    env = attributes["envs"][0] if attributes.get("envs") else attributes.get("batch")  # DummyVecEnv, or SB3VecEnv
    return getattr(env, "unwrapped", None)


def least_cause(result: Evaluation) -> float:
    """A part of the gap below this is too small, or too close to the sampling error, to be worth a sentence."""
    low, high = result.strict_score_interval or (0.0, 0.0)
    return max(_LEAST_CAUSE, (high - low) / 2)


def advice_on(result: Evaluation, scenario: Scenario, optimal: Floats, agent: AgentFacts) -> tuple[str, ...]:
    """The sentences for the largest causes, given the `optimal` multipliers."""
    if result.gap is None or sum(result.gap) <= least_cause(result):
        return ()
    causes = [
        *_causes_in_training(result.gap, scenario, optimal, agent),
        *_causes_in_choices(result, result.gap, agent),
        *_causes_in_limits(result, result.gap, optimal),
    ]
    large = [(size, sentence) for size, sentence in causes if size > least_cause(result)]
    return tuple(sentence for _, sentence in sorted(large, key=lambda cause: -cause[0])[:_MOST_SENTENCES])


def _causes_in_training(
    gap: Gap, scenario: Scenario, optimal: Floats, agent: AgentFacts
) -> Iterator[tuple[float, str]]:
    """A wrong setting can lie behind every part of the gap."""
    used = optimal if agent.multipliers is None or agent.multipliers.shape != optimal.shape else agent.multipliers
    if optimal.any() and np.abs(used - optimal).sum() > _FAR_MULTIPLIERS * optimal.sum():
        shown, best = (checks.show(np.round(each, 3)) for each in (used, optimal))
        yield (
            sum(gap),
            f"The policy was made for the multipliers {shown}, far from the optimal {best}: train at the optimal "
            "multipliers, or learn them with solvers.agents.LagrangianCallback.",
        )
    if agent.discount and not scenario.queues:
        yield (
            sum(gap),
            f"The agent discounts with gamma={agent.discount:g}, but here no action changes the next state, so later "
            "rewards only add noise: train with gamma=0.",
        )


def _causes_in_choices(result: Evaluation, gap: Gap, agent: AgentFacts) -> Iterator[tuple[float, str]]:
    if agent.ignores_observation:
        yield (
            min(gap.choices, 1.0),  # the rest of that part would be lost by a poor constant too
            "The policy chose alike for every observation that was tried, and no such policy scores above 0: let the "
            "levels depend on the observation, or train for longer.",
        )
    power = result.mean_power_mw
    best_power = result.optimal_mean_power_mw or result.reference_mean_power_mw
    if power is not None and best_power and not best_power / _FAR_POWER <= power <= best_power * _FAR_POWER:
        yield (
            gap.choices,
            f"Users send with {power:.3g} mW on average, and under the {result.scores_one} with {best_power:.3g} mW: "
            f"choose {'lower' if power > best_power else 'higher'} levels.",
        )


def _causes_in_limits(result: Evaluation, gap: Gap, optimal: Floats) -> Iterator[tuple[float, str]]:
    if miss := result.worst_miss:
        yield (
            gap.missed,
            f"User {miss.user} misses its {miss.limit} by {miss.share:.1%}: raise that limit's multiplier, or give the "
            "user more power.",
        )
    binding = [each for each, multiplier in zip(result.misses(), optimal, strict=False) if multiplier > 0]
    if binding and (spare := min(binding, key=lambda each: each.share)).share < 0:
        yield (
            gap.spare,
            f"User {spare.user} has {-spare.share:.1%} to spare on its {spare.limit}, which earns nothing: lower that "
            "limit's multiplier, or give the user less power.",
        )
