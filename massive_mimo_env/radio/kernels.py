"""The rates of large networks, as compiled loops. Importing this loads Numba."""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner, vectorised

MOMENTS = 6  # of the series that stands in for weak interference
PHASES, DEGREE = 8, 4  # of the polynomials in a table of factors
_SERIES_BELOW = 0.05  # the first term left out is then below 0.05^7 / 7!
_LINEAR_BELOW = 1e-7  # of node × all that is received: the rest of the sum is then geometric
_NOTHING_ABOVE = 30.0  # of node × the least interference: the integrand is then below e^−30


@vectorised
def exp10(logs: Any, out: Any) -> None:
    """10^x to 1e-13, for |x| <= 50. Unlike the C library's, it runs in vector registers."""
    for index in range(len(logs)):
        t = logs[index] * (math.log(10) / 256)
        tail = 1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t * (1 / 3628800 + t * (1 / 39916800 + t / 479001600))))
        y = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * tail))))))
        for _ in range(8):
            y *= y
        out[index] = y


@vectorised
def block_outcomes(logs: Any, levels: Any, transmitters: Any, facts: Any, out: Any) -> None:
    """Rows as in `Network.pay`, from log₁₀ of the gains over the noise. `facts` are those of `Network`."""
    users, links = transmitters.shape
    all_logs, chosen, rows = logs.reshape(-1, users * links), levels.reshape(-1, users), out.reshape(-1, 1 + 3 * users)
    gains, powers = np.empty(users * links), np.empty(users)
    for slot in range(len(rows)):
        exp10(all_logs[slot], gains)
        row, efficiency = rows[slot], 0.0
        for user in range(users):
            powers[user] = facts[user, 2 + chosen[slot, user]]
        for user in range(users):
            own, senders, noise = gains[user * links : (user + 1) * links], transmitters[user], 1.0
            for link in range(1, links):
                noise += own[np.uint64(link)] * powers[np.uint64(senders[np.uint64(link)])]
            rate = math.log1p(own[0] * powers[user] / noise) / math.log(2)
            efficiency += rate / (powers[user] + facts[user, 1])
            row[1 + user], row[1 + users + user] = rate, powers[user]
            row[1 + 2 * users + user] = facts[user, 0] - rate
        row[0] = efficiency


@inner
def times_factor(table: Any, place: float, product: Any, count: int) -> None:
    """Multiply the first entries of `product` by a link's factor at each node. See `FactorTables`."""
    start = int(place)
    phase = min(int((place - start) * PHASES), PHASES - 1)
    x = ((place - start) * PHASES - phase) * 2 - 1
    terms, first = table[phase], np.uint64(start)
    for node in range(np.uint64(count)):
        at = first + node
        product[node] *= terms[0, at] + x * (terms[1, at] + x * (terms[2, at] + x * (terms[3, at] + x * terms[4, at])))


@vectorised
def binned_rates(bins: Any, levels: Any, tables: Any, out: Any) -> None:
    """The integral of `rates`, for bins (n, U, links) and levels (n, U)."""
    _binned_rates(bins, levels, tables, np.empty(len(tables.nodes)), np.empty((2, MOMENTS + 1)), out)


@inner
def _binned_rates(bins: Any, levels: Any, tables: Any, integrand: Any, scratch: Any, out: Any) -> None:
    """At small nodes, the interferers' factors are one power series, from the sum of their cumulants."""
    nodes, weights, sums, series = tables.nodes, tables.weights, scratch[0], scratch[1]
    for slot in range(len(bins)):
        for user in range(bins.shape[1]):
            states, senders = bins[slot, user], tables.transmitters[user]
            floor = norm = a = b = c = d = e = f = 0.0
            for link in range(1, len(senders)):
                mean = tables.snr[user, link] * tables.powers[levels[slot, senders[link]]]
                square, own = mean * mean, tables.cumulants[states[link]]
                cube, floor = square * mean, floor + mean * tables.floors[states[link]]
                norm, a, b, c = norm + mean * own[0], a + mean * own[1], b + square * own[2], c + cube * own[3]
                d, e, f = d + square * square * own[4], e + square * cube * own[5], f + cube * cube * own[6]
            sums[1], sums[2], sums[3], sums[4], sums[5], sums[6] = a, b, c, d, e, f
            series[0] = 1
            for order in range(1, MOMENTS + 1):
                total = 0.0
                for part in range(1, order + 1):
                    total += part * sums[part] * series[order - part]
                series[order] = total / order
            first = 0
            while first < len(nodes) and nodes[first] * floor > _NOTHING_ABOVE:
                first += 1
            large = first + 32  # shorter or uneven runs are not done in vector registers
            while large < len(nodes) and nodes[large] * norm > _SERIES_BELOW:
                large += 8
            last, loudest = large, 1 + norm + tables.shape * tables.snr[user, 0] * tables.powers[levels[slot, user]]
            while last < len(nodes) and nodes[last] * loudest > _LINEAR_BELOW:
                last += 8
            large, last = min(large, len(nodes)), min(last, len(nodes))
            for node in range(first, large):
                integrand[node] = 1
            a, b, c, d, e, f = series[1], series[2], series[3], series[4], series[5], series[6]
            for node in range(np.uint64(large), np.uint64(last)):
                z = nodes[node]
                integrand[node] = 1 + z * (a + z * (b + z * (c + z * (d + z * (e + z * f)))))
            for link in range(len(senders)):
                place = tables.places[user, link] + tables.level_places[levels[slot, senders[link]]]
                count = (large if link else last) - first
                times_factor(tables.factors[min(link, 1), states[link]], place + first, integrand[first:], count)
            total = integrand[last - 1] * weights[last - 1] / (nodes[0] / nodes[1] - 1) if first < last else 0.0
            for node in range(np.uint64(first), np.uint64(last)):
                total += integrand[node] * weights[node]
            out[slot, user] = total
