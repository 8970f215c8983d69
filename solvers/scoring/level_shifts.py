"""Trying a simple change to a policy: some users send one level higher, or one lower, in a share of the slots.

Without queues no action changes a later slot. So the change adds its share times a fixed amount to the mean objective
and to each mean cost, and a few slots of the policy are enough to measure those amounts.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.sampling import Sampled
from solvers.optimum.score_reference import ScoreReference, miss_prices

TRIED_SLOTS = 512
"""About so many slots of a policy are kept for advice."""

_SHARES = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0])
_STANDARD_ERRORS = 2


class PlayedSlots(NamedTuple):
    """Some slots of a policy, with a row for each."""

    gains: np.ndarray
    """The channel's true gains."""
    levels: Ints


class LevelShift(NamedTuple):
    """One change, and what it adds to the strict score."""

    user: int | None
    """`None` stands for all users."""
    step: int
    """Either 1 or −1. A user at the end of the range stays there."""
    share: float
    """The share of the slots in which the change is made, whatever their state."""
    gain: float
    sure_gain: float
    """The gain that is left if every sampling error goes against the change."""


def best_shift(reference: ScoreReference, played: PlayedSlots, costs: Sampled[Floats]) -> LevelShift:
    """The surest of four changes: up for the user who lacks most, down for the one with most to spare, or all at once.

    Args:
        reference: The scale of scores of a task without queues.
        played: Slots of the policy.
        costs: The policy's mean costs.
    """
    task = reference.task
    scenario = task.scenario
    charges = miss_prices(scenario, reference.multipliers) * costs.value
    changes = [(int(charges.argmax()), 1), (int(charges.argmin()), -1), (None, 1), (None, -1)]
    before = task.channel_type.compute_outcomes(task.model, played.gains, played.levels)
    shifts = []
    for user, step in changes:
        levels = played.levels.astype(np.int64)
        levels[:, slice(None) if user is None else user] += step
        after = task.channel_type.compute_outcomes(task.model, played.gains, levels.clip(0, scenario.power_levels - 1))
        added = full_buffer_metrics(after - before)
        gains, sure_gains = _gains_by_share(reference, costs, added.objective, added_costs=-added.rates)
        best = sure_gains.argmax()
        shifts.append(LevelShift(user, step, float(_SHARES[best]), float(gains[best]), float(sure_gains[best])))
    return max(shifts, key=lambda shift: shift.sure_gain)


def _gains_by_share(
    reference: ScoreReference, costs: Sampled[Floats], added_objective: Floats, added_costs: Floats
) -> tuple[Floats, Floats]:
    """`gain` and `sure_gain` at each of `_SHARES`, from what the change adds in each slot."""
    prices = 2 * miss_prices(reference.task.scenario, reference.multipliers)
    moves = _SHARES[:, None] * added_costs.mean(axis=0)  # (shares, costs)

    def added_penalties(mean_costs: Floats) -> Floats:
        return prices * (np.maximum(mean_costs + moves, 0) - np.maximum(mean_costs, 0))

    lowest_costs = costs.value - costs.half_width
    highest_costs = costs.value + costs.half_width
    objective_gains = _SHARES * added_objective.mean()
    gains = objective_gains - added_penalties(costs.value).sum(axis=1)
    sure_gains = objective_gains - np.maximum(added_penalties(lowest_costs), added_penalties(highest_costs)).sum(axis=1)

    may_be_missed = highest_costs + moves > 0
    by_slot = added_objective[:, None] - added_costs @ (prices * may_be_missed).T  # (slots, shares)
    sure_gains -= _STANDARD_ERRORS * _SHARES * by_slot.std(axis=0) / np.sqrt(len(by_slot))
    sure_gains[(may_be_missed & (prices == 0) & (moves > 0)).any(axis=1)] = -np.inf  # there would be no strict score
    return gains / reference.span, sure_gains / reference.span
