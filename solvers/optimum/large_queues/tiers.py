"""One slot of the relaxation behind the upper bound: interference is traded at tiered prices.

Let y_u = Σ_(v≠u) G_uv·p_v. For any thresholds τ_vk and prices λ_uk ≥ 0, and for every action,

    Σ_v G_uv·min(p_v, τ_vk)  ≤  min(y_u, Y_uk),        Y_uk = Σ_v G_uv·τ_vk

Now let each user choose its own y. Pay it Σ_k λ_uk·min(y, Y_uk), and charge it Σ_k (Σ_w λ_wk·G_wu)·min(p_u, τ_uk) for
its power. At any real action the payments cover the charges, so no action has a higher sum of slot values than the
users' separate maxima, which `options` finds.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.large_queues.ascent import empty_slot
from solvers.optimum.large_queues.options import TIERS, Options, Tariff, choose_options, empty_options, list_options
from solvers.optimum.large_queues.standing import capacity_at, nats_per_noise
from solvers.optimum.large_queues.values import UserValues, marginal_value, slot_value
from solvers.optimum.per_slot.slot import Slot, load_gains

# Of a user's power in the slot. Its thresholds are set there.
_QUANTILES = (0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)
_RARE = 1e-4  # a queue length with a lower probability plays no part in the choice of a tariff
_MEAN_FIELD_ROUNDS = 5
_NEW_THRESHOLDS_AT = 4  # after so many steps, the users' levels are better known than at first
_FIRST_STEP = 0.3  # of a price's logarithm
_GROWTH = 1.2
_SHRINKAGE = 0.7


@inner
def _set_thresholds(slot: Slot, level_probabilities: Floats, thresholds: Floats) -> None:
    """From the distribution of each user's level, shape (users, levels)."""
    for user in range(len(thresholds)):
        level = 0
        reached = level_probabilities[user, 0]
        for tier in range(TIERS - 1):
            while reached < _QUANTILES[tier] and level < len(slot.powers_mw) - 1:
                level += 1
                reached += level_probabilities[user, level]
            thresholds[user, tier] = slot.powers_mw[level]
        thresholds[user, TIERS - 1] = slot.powers_mw[-1]


@inner
def _chosen_levels(options: Options, queue_probabilities: Floats, level_probabilities: Floats) -> None:
    """Move the distribution of each user's level half of the way to that under its best options."""
    users, queues = queue_probabilities.shape
    for user in range(users):
        for level in range(level_probabilities.shape[1]):
            level_probabilities[user, level] /= 2
        for queue in range(queues):
            if options.wanted[user, queue]:
                level = options.level[user, options.chosen[user, queue]]
                level_probabilities[user, level] += queue_probabilities[user, queue] / 2


@inlined
def _noise_price(
    slot: Slot, values: UserValues, user: int, queue: int, level: int, noise: float, capacity: float
) -> float:
    """Minus the derivative of a user's F by its noise."""
    power = slot.powers_mw[level]
    nats = nats_per_noise(power * slot.signal[user], noise + power * slot.self_interference[user])
    return marginal_value(values, user, queue, level, capacity) * values.packets_per_nat[user] * nats


@inner
def _first_tariff(
    slot: Slot,
    values: UserValues,
    queue_probabilities: Floats,
    level_probabilities: Floats,
    mean_powers: Floats,
    capacities: Floats,
    tariff: Tariff,
) -> None:
    """A rough tariff: each user responds to the others' mean powers, and pays their mean price of noise."""
    users, queues = queue_probabilities.shape
    for user in range(users):
        mean_powers[user] = slot.powers_mw[len(slot.powers_mw) // 2]
        tariff.prices[user, 0] = 0.0
    for _ in range(_MEAN_FIELD_ROUNDS):
        for user in range(users):
            noise = 1.0
            power_price = 0.0
            for other in range(users):
                noise += slot.cross[other, user] * mean_powers[other]
                power_price += slot.cross[user, other] * tariff.prices[other, 0]
            for level in range(len(slot.powers_mw)):
                level_probabilities[user, level] = 0.0
                capacities[level] = capacity_at(slot, values, user, level, noise)
            mean_power = mean_price = least_price = 0.0
            for queue in range(queues):
                probability = queue_probabilities[user, queue]
                if probability < _RARE:
                    continue
                best_level = 0
                best_value = -np.inf
                for level in range(len(slot.powers_mw)):
                    value = slot_value(values, user, queue, level, capacities[level])
                    value -= power_price * slot.powers_mw[level]
                    if value > best_value:
                        best_level = level
                        best_value = value
                capacity = capacities[best_level]
                level_probabilities[user, best_level] += probability
                mean_power += probability * slot.powers_mw[best_level]
                mean_price += probability * _noise_price(slot, values, user, queue, best_level, noise, capacity)
                least_price = 1e-3 * values.per_packet[user, best_level] * values.packets_per_nat[user] / noise
            mean_powers[user] = (mean_powers[user] + mean_power) / 2
            tariff.prices[user, 0] = max(mean_price, least_price)
    _set_thresholds(slot, level_probabilities, tariff.thresholds)
    for user in range(users):
        each = tariff.prices[user, 0] / (TIERS - 2)
        for tier in range(TIERS):
            tariff.prices[user, tier] = each


@inner
def _price_gradients(
    slot: Slot, tariff: Tariff, options: Options, queue_probabilities: Floats, capped_powers: Floats, gradients: Floats
) -> float:
    """The mean of the users' maxima. It writes the derivative of that by each price."""
    users, queues = queue_probabilities.shape
    total = 0.0
    for user in range(users):
        for tier in range(TIERS):
            gradients[user, tier] = 0.0
            capped_powers[user, tier] = 0.0
        for queue in range(queues):
            if not options.wanted[user, queue]:
                continue
            probability = queue_probabilities[user, queue]
            option = options.chosen[user, queue]
            total += probability * options.best[user, queue]
            for tier in range(TIERS):
                gradients[user, tier] += probability * min(
                    options.interference[user, option], options.edges[user, tier]
                )
                capped_powers[user, tier] += probability * min(
                    options.power_mw[user, option], tariff.thresholds[user, tier]
                )
    for sender in range(users):
        for user in range(users):
            for tier in range(TIERS):
                gradients[user, tier] -= slot.cross[sender, user] * capped_powers[sender, tier]
    return total


@inlined
def _next_move(last_move: float, gradient: float) -> float:
    """The next change in a price's logarithm, by the rule of Rprop (Riedmiller and Braun, 1993).

    The prices span decades and the gradient jumps, so only its sign counts. A move goes downhill. It grows while its
    direction stays, and shrinks once it has overshot.
    """
    size = _FIRST_STEP
    if last_move:
        same_direction = last_move * gradient < 0
        size = min(_GROWTH * abs(last_move), _FIRST_STEP) if same_direction else _SHRINKAGE * abs(last_move)
    return -math.copysign(size, gradient)


@vectorised
def set_tariffs(
    gains: Floats,
    arrivals: Ints,
    transmitters: Ints,
    powers_mw: Floats,
    values: UserValues,
    backlogs: Floats,
    steps: int,
) -> Tariff:
    """Choose a tariff for each slot that makes the relaxation low. Any tariff gives a valid bound.

    Args:
        gains: Shape (slots, users, links per user).
        arrivals: Shape (slots, users): the packets that have just arrived.
        transmitters: As in `Network`.
        powers_mw: Of each level.
        values: The users' slot values.
        backlogs: Shape (users, B + 1): a guess at the distribution of each user's previous backlog.
        steps: Of sign-gradient descent on the prices, in which the mean of the maxima is convex.
    """
    users, queues = backlogs.shape
    out = Tariff(np.empty((len(gains), users, TIERS)), np.empty((len(gains), users, TIERS)))
    slot = empty_slot(values, powers_mw)
    options = empty_options(users, len(powers_mw), queues)
    tariff = Tariff(np.empty((users, TIERS)), np.empty((users, TIERS)))
    queue_probabilities = np.empty((users, queues))
    level_probabilities = np.empty((users, len(powers_mw)))
    mean_powers = np.empty(users)
    capacities = np.empty(len(powers_mw))
    capped_powers = np.empty((users, TIERS))
    gradients = np.empty((users, TIERS))
    last_moves = np.empty((users, TIERS))
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        for user in range(users):
            for queue in range(queues):
                queue_probabilities[user, queue] = 0.0
            for backlog in range(queues):
                queue_probabilities[user, min(backlog + arrivals[row, user], queues - 1)] += backlogs[user, backlog]
            for queue in range(queues):
                options.wanted[user, queue] = queue_probabilities[user, queue] >= _RARE
            for tier in range(TIERS):
                last_moves[user, tier] = 0.0
        _first_tariff(slot, values, queue_probabilities, level_probabilities, mean_powers, capacities, tariff)
        list_options(slot, values, tariff.thresholds, options)

        lowest = np.inf
        for step in range(steps):
            if step == _NEW_THRESHOLDS_AT:
                _chosen_levels(options, queue_probabilities, level_probabilities)
                _set_thresholds(slot, level_probabilities, tariff.thresholds)
                list_options(slot, values, tariff.thresholds, options)
            choose_options(slot, tariff, options)
            total = _price_gradients(slot, tariff, options, queue_probabilities, capped_powers, gradients)
            is_best = step == 0 or total < lowest
            lowest = total if is_best else lowest
            for user in range(users):
                for tier in range(TIERS):
                    if is_best:
                        out.thresholds[row, user, tier] = tariff.thresholds[user, tier]
                        out.prices[row, user, tier] = tariff.prices[user, tier]
                    last_moves[user, tier] = _next_move(last_moves[user, tier], gradients[user, tier])
                    tariff.prices[user, tier] *= math.exp(last_moves[user, tier])
    return out


class RelaxedSlots(NamedTuple):
    """The users' best options in a batch of slots. Shapes are (slots, users, queues)."""

    values: Floats
    """The most of F + payment − charge."""
    capacities: Floats


@vectorised
def relax(gains: Floats, transmitters: Ints, powers_mw: Floats, values: UserValues, tariffs: Tariff) -> RelaxedSlots:
    """Solve the relaxation of each slot under its tariff, at every queue length. See `set_tariffs`."""
    users = len(transmitters)
    queues = values.backlog.shape[1] - 1
    slot = empty_slot(values, powers_mw)
    options = empty_options(users, len(powers_mw), queues)
    result = RelaxedSlots(np.empty((len(gains), users, queues)), np.empty((len(gains), users, queues)))
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        tariff = Tariff(tariffs.thresholds[row], tariffs.prices[row])
        list_options(slot, values, tariff.thresholds, options)
        choose_options(slot, tariff, options)
        for user in range(users):
            for queue in range(queues):
                result.values[row, user, queue] = options.best[user, queue]
                result.capacities[row, user, queue] = options.capacity[user, options.chosen[user, queue]]
    return result
