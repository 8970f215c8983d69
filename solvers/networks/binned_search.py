"""The best levels of a slot with binned links, by branch and bound.

A user's rate is Σ_n weight_n·signal_n(a_u)·Π_v factor_n(a_v), over the nodes of the quadrature. Signals rise with
the level and factors fall, so the corners of a box bound each node's part of a step's gain. That gives dominance, as
for known gains. The bound gives each user its best level while the others play their lowest.
"""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from massive_mimo_env.radio.kernels import times_factor
from solvers.networks.boxes import SLACK, ZERO, copy, split


@inner
def _fill(tables: Any, bins: Any, factors: Any, filled: Any, hearing: Any, sender: int, level: int) -> None:
    """The factors (sender, level, user, node) of one sender's level. Its own row is its signal."""
    if not filled[sender, level]:
        filled[sender, level] = True
        for user in range(len(bins)):
            link, row = hearing[sender, user], factors[sender, level, user]
            for node in range(len(row)):
                row[node] = 1.0
            if link >= 0:
                place = tables.places[user, link] + tables.level_places[level]
                times_factor(tables.factors[min(link, 1), bins[user, link]], place, row, len(row))
            for node in range(len(row)):
                row[node] = max(row[node], 1e-100)


@inner
def _products(factors: Any, weights: Any, levels: Any, out: Any) -> None:
    """Each user's weight_n·Π_v factor_n."""
    for user in range(len(levels)):
        product = out[user]
        copy(weights, product)
        for sender in range(len(levels)):
            row = factors[sender, levels[sender], user]
            for node in range(len(row) if sender != user else 0):
                product[node] *= row[node]


@inner
def _bound(factors: Any, worth: Any, low: Any, high: Any, products: Any) -> float:
    total = 0.0
    for user in range(len(low)):
        most = 0.0
        for level in range(low[user], high[user] + 1):
            signal, product, rate = factors[user, level, user], products[user], 0.0
            for node in range(len(signal)):
                rate += signal[node] * product[node]
            most = max(most, worth[user, level] * rate)
        total += most
    return total


@inner
def _step_gain(factors: Any, worth: Any, corners: Any, products: Any, user: int, level: int, up: int) -> float:
    """The least gain of the step between `level` and the next: upwards if `up` is 1, else downwards."""
    sign, total, lower, upper = 2.0 * up - 1, 0.0, factors[user, level], factors[user, level + 1]
    for other in range(len(worth)):
        below, above, part = lower[other], upper[other], 0.0
        if other == user:
            w0, w1, most, least = (
                sign * worth[user, level],
                sign * worth[user, level + 1],
                products[0, user],
                products[1, user],
            )
            for node in range(len(below)):
                change = w1 * above[node] - w0 * below[node]
                part += min(change * most[node], change * least[node])
            total += part
        else:
            signal, product = factors[other, corners[up, other], other], products[1 - up, other]
            counted = factors[user, corners[1 - up, user], other]
            for node in range(len(below)):
                part += signal[node] * product[node] / counted[node] * (below[node] - above[node])
            total -= sign * part * worth[other, corners[1 - up, other]]
    return total


@inner
def _narrow(factors: Any, weights: Any, worth: Any, box: Any, corners: Any, products: Any, floor: float) -> float:
    """Apply dominance until nothing drops. Returns the bound, or 0 if the box cannot beat `floor` or hold the best."""
    (users, count), bound, dropped = worth.shape, 0.0, True
    while dropped:
        dropped = False
        for end in range(2):
            copy(box[end], corners[end])
            _products(factors, weights, box[end], products[end])
        bound = _bound(factors, worth, box[0], box[1], products[0])
        if bound <= floor:
            return 0.0
        for outwards in range(2 if floor else 1):  # steps that leave the box, once there are other boxes
            for user in range(0 if dropped else users):
                for end in range(2):
                    up = end if outwards else 1 - end
                    while box[end, user] != (count - 1) * up and (outwards or box[0, user] < box[1, user]):
                        if (
                            _step_gain(factors, worth, corners, products, user, box[end, user] - 1 + up, up)
                            <= SLACK * bound
                        ):
                            break
                        box[end, user] += 1 - 2 * end
                        dropped = True
                        if box[0, user] > box[1, user]:
                            return 0.0
    return bound


@inner
def _search(
    factors: Any, weights: Any, worth: Any, best: Any, limit: int, stack: Any, corners: Any, products: Any
) -> int:
    """With all factors filled in. Returns the boxes visited, or −1 if `limit` was reached without a proof."""
    (users, count), value, top, visited = worth.shape, 0.0, ZERO, 0
    for user in range(users):
        stack[0, 0, user], stack[0, 1, user] = 0, count - 1
    while top >= 0:
        if visited == limit:
            return -1
        box, widest, most, visited = stack[top], ZERO, 0.0, visited + 1
        bound = _narrow(factors, weights, worth, box, corners, products, value * (1 + SLACK))
        for user in range(users if bound else 0):
            harm = 0.0  # how much its range leaves open in the others' products
            for other in range(users if box[0, user] < box[1, user] else 0):
                quiet, loud, signal = (
                    factors[user, box[0, user], other],
                    factors[user, box[1, user], other],
                    factors[other, box[1, other], other],
                )
                for node in range(len(weights) if other != user else 0):
                    harm += (
                        worth[other, box[0, other]]
                        * signal[node]
                        * products[0, other, node]
                        * (1 - loud[node] / quiet[node])
                    )
            if box[0, user] < box[1, user] and max(harm, 1e-300) > most:
                widest, most = user, max(harm, 1e-300)
        if most:
            middle = (box[0, widest] + box[1, widest]) // 2
            split(stack, top, widest, middle, best[widest] <= middle)
            top += 1
            continue
        if bound:  # a single action, whose bound is its value
            value = bound
            copy(box[0], best)
        top -= 1
    return visited


@vectorised
def solve_slots(all_bins: Any, tables: Any, weights: Any, worth: Any, limit: int, levels: Any, boxes: Any) -> None:
    """As for known gains, for bins (n, U, links). `weights` are those of the first nodes, the last with the tail's."""
    users, count = worth.shape
    factors, filled = np.empty((users, count, users, len(weights))), np.empty((users, count), np.bool_)
    hearing, products = np.full((users, users), -1), np.empty((2, users, len(weights)))
    stack, corners = (
        np.empty((users * (int(math.log2(count)) + 1) + 2, 2, users), np.int64),
        np.empty((2, users), np.int64),
    )
    for user in range(users):
        for link in range(tables.transmitters.shape[1]):
            hearing[tables.transmitters[user, link], user] = link
    for row in range(len(all_bins)):
        bins, best, value = all_bins[row], levels[row], -1.0
        for user in range(users):
            for level in range(count):
                filled[user, level] = False
                if limit:
                    _fill(tables, bins, factors, filled, hearing, user, level)
        boxes[row] = _search(factors, weights, worth, best, limit, stack, corners, products)
        while boxes[row] < 0:  # without a proof, climb: a level at a time, and all users at once
            for user in range(users):
                for level in range(max(best[user] - 1, 0), min(best[user] + 2, count)):
                    _fill(tables, bins, factors, filled, hearing, user, level)
            _products(factors, weights, best, products[0])
            reached = _bound(factors, worth, best, best, products[0])
            if not reached > value:
                copy(corners[0], best)
                break
            value = reached
            for user in range(users):
                corners[0, user] = corners[1, user] = best[user]
                copy(products[0, user], products[1, user])
            for user in range(users):
                for up in range(2):
                    level = corners[0, user] - 1 + up
                    if 0 <= level < count - 1 and _step_gain(factors, worth, corners, products, user, level, up) > 0:
                        best[user] = level + up
