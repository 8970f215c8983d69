"""Advice: what to change for a higher strict score.

A sentence comes from the record of an algorithm that we know, or from a measurement. For each sentence, a test follows
the advice and sees the strict score rise.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env import ScalarCost, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.optimum.per_slot.optimum import SlotPolicy
from solvers.optimum.sampling import Sampled
from solvers.optimum.score_reference import ScoreReference
from solvers.policies.adapters import OwnPolicyAdapter, PolicyAdapter
from solvers.policies.models import DUAL_ATTRIBUTE
from solvers.scoring.level_shifts import LevelShift, PlayedSlots, best_shift
from solvers.scoring.result import Evaluation
from solvers.scoring.wrappers import WrapperStack, wrapper_stack

LEAST_GAIN = 0.02
"""A smaller rise of the strict score is not worth a sentence."""

_SAME_MULTIPLIERS = 0.01  # see `_distance`
_FAR_MULTIPLIERS = 0.1
_UNFINISHED = 0.1  # 1 − score, above which more training is worth more than a change of levels


class TrainingRecord(NamedTuple):
    """How a policy was made, as far as its algorithm is known to record that."""

    discount: float | None = None
    multipliers: Floats | None = None
    """The fixed multipliers of the reward that the policy was trained or computed for."""
    was_trained: bool = False

    @classmethod
    def of(cls, adapter: PolicyAdapter, task: Task) -> "TrainingRecord":
        """The record of a model of Stable-Baselines3, or of a `lagrangian_policy`. Any other policy has none."""
        if isinstance(adapter, OwnPolicyAdapter) and type(adapter.policy) is SlotPolicy:
            return cls(multipliers=adapter.policy.multipliers)
        if not adapter.models:
            return cls()
        model = adapter.models[0]
        layers = wrapper_stack(getattr(model, "env", None))
        if layers.unknown:  # such a layer may change the reward, or give an action a later effect
            return cls()
        learns_multipliers = hasattr(model, DUAL_ATTRIBUTE)
        multipliers = None if learns_multipliers else _multipliers_of_reward(layers, task)
        return cls(getattr(model, "gamma", None), multipliers, was_trained=True)


def _multipliers_of_reward(layers: WrapperStack, task: Task) -> Floats | None:
    """The multipliers of a training env of the task, if that env is in this process and no wrapper edits its reward."""
    for layer in layers.layers:
        if isinstance(layer, ScalarCost) or hasattr(type(layer), "reward") or hasattr(type(layer), "rewards"):
            return None
    if not layers.base_envs or layers.base_envs[0].massive_mimo_task != task:
        return None
    return layers.base_envs[0].multipliers


def advice_with_training(result: Evaluation, reference: ScoreReference, record: TrainingRecord) -> tuple[str, ...]:
    """A result's advice, with what the record adds. A wrong setting lies behind the levels too, so it stands alone."""
    low, high = result.strict_score_interval or (0.0, 0.0)
    if result.gap is None or sum(result.gap) <= max(LEAST_GAIN, (high - low) / 2):
        return result.advice
    distance = _distance(record.multipliers, reference.multipliers)
    wrong_settings = []
    if distance is not None and distance > _FAR_MULTIPLIERS:
        used, best = (checks.show(np.asarray(each).round(3)) for each in (record.multipliers, reference.multipliers))
        wrong_settings.append(
            f"The policy was made for the multipliers {used}, far from the optimal {best}: use the optimal ones, "
            "which an env has by default."
        )
    if record.discount and not reference.task.scenario.queues:
        wrong_settings.append(
            f"The agent discounts with gamma={record.discount:g}, but here no action changes the next state, so later "
            "rewards only add noise: train with gamma=0."
        )
    if wrong_settings:
        return tuple(wrong_settings)
    if not record.was_trained or distance is None or distance > _SAME_MULTIPLIERS:
        return result.advice
    keep = "The reward has the optimal multipliers, so keep them."
    if result.gap.choices > _UNFINISHED:
        return (f"{keep} The agent has not yet found the best levels for that reward: train for longer.",)
    return tuple(f"{keep} {sentence}" for sentence in result.advice)


def _distance(used: Floats | None, optimal: Floats) -> float | None:
    """The summed distance between two sets of multipliers, as a share of the optimal ones' sum."""
    if used is None or used.shape != optimal.shape:
        return None
    return float(np.abs(used - optimal).sum() / max(optimal.sum(), 1e-300))


def advice_on_levels(
    result: Evaluation, reference: ScoreReference, played: PlayedSlots | None, costs: Sampled[Floats]
) -> tuple[str, ...]:
    """The levels to change, from some slots of the policy and from the same mean `costs` as the gap's."""
    if reference.task.traffic.has_queues:
        return _about_starved_queue(result)
    if played is None or not np.isfinite(costs.half_width).all():
        return ()
    shift = best_shift(reference, played, costs)
    return (_about_shift(shift, reference, costs),) if shift.sure_gain > LEAST_GAIN else ()


def _about_shift(shift: LevelShift, reference: ScoreReference, costs: Sampled[Floats]) -> str:
    """A miss or spare rate is named only beyond its sampling error. The verdict gives the size of a miss."""
    cause = ""
    if shift.user is not None:
        cost = costs.value[shift.user]
        min_rate = reference.task.scenario.min_rates[shift.user]
        if min_rate and shift.step * cost > costs.half_width[shift.user]:
            spare = f"has {-cost / min_rate:.1%} more than its minimum rate, which earns nothing"
            cause = f"User {shift.user} {'misses its minimum rate' if cost > 0 else spare}. "
    who = "all users" if shift.user is None else f"user {shift.user}"
    direction = "higher" if shift.step > 0 else "lower"
    when = "every slot" if shift.share == 1 else f"{shift.share:.0%} of the slots"
    return f"{cause}Let {who} send one level {direction} in {when}: the strict score rises by about {shift.gain:.2f}."


def _about_starved_queue(result: Evaluation) -> tuple[str, ...]:
    """With queues a change cannot be tried on single slots. So this needs two findings that point the same way."""
    miss = result.worst_miss
    power = result.mean_power_mw
    best_power = result.optimal_mean_power_mw or result.reference_mean_power_mw
    if miss is None or power is None or best_power is None or power >= best_power:
        return ()
    return (
        f"User {miss.user} misses its {miss.limit}, and users send with {power:.3g} mW on average, against "
        f"{best_power:.3g} mW under the {result.scores_one}. Let user {miss.user} send one level higher.",
    )
