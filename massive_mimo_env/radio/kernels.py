"""The rates of large networks, as compiled loops. Importing this loads Numba."""

import math

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio.factor_tables import MOMENTS, PHASES, FactorTables
from massive_mimo_env.radio.rates import rate_at

_SERIES_BELOW = 0.05  # the first term left out is then below 0.05^7 / 7!
_LINEAR_BELOW = 1e-7  # of node × all that is received: the rest of the sum is then geometric
_NOTHING_ABOVE = 30.0  # of node × the least interference: the integrand is then below e^−30
_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))

compiled_rate_at = inlined(rate_at)


@vectorised
def exp10(logs: np.ndarray, out: Floats) -> None:
    """10^x to 1e-13, for |x| <= 50. Unlike the C library's, it runs in vector registers."""
    for index in range(len(logs)):
        t = logs[index] * (math.log(10) / 256)
        tail = 1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t * (1 / 3628800 + t * (1 / 39916800 + t / 479001600))))
        y = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * tail))))))
        for _ in range(8):
            y *= y
        out[index] = y


@inlined
def ln(value: float) -> float:
    """The natural logarithm of a positive number, to 1e-14. Unlike the C library's, it runs in vector registers."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)  # from √½ to √2
    z = (mantissa - 1) / (mantissa + 1)
    y = z * z
    series = 1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * (1 / 9 + y * (1 / 11 + y * (1 / 13 + y / 15))))))
    return float(np.int32(exponent) * math.log(2) + 2 * z * series)


@inner
def times_factor(table: Floats, place: float, product: Floats, count: int) -> None:
    """Multiply the first entries of `product` by a link's factor at each node. See `FactorTables`."""
    start = int(place)
    phase = min(int((place - start) * PHASES), PHASES - 1)
    x = ((place - start) * PHASES - phase) * 2 - 1
    terms = table[phase]
    first = np.uint64(start)
    for node in range(np.uint64(count)):
        at = first + node
        product[node] *= terms[0, at] + x * (terms[1, at] + x * (terms[2, at] + x * (terms[3, at] + x * terms[4, at])))


@vectorised
def binned_rates(bins: Ints, levels: Ints, tables: FactorTables, out: Floats) -> None:
    """Write into `out` (n, U) the integral of `rates`, for bins (n, U, links per user) and levels (n, U)."""
    integrand = np.empty(len(tables.nodes))
    log_series = np.empty(MOMENTS + 1)
    series = np.empty(MOMENTS + 1)
    _binned_rates(bins, levels, tables, integrand, log_series, series, out)


@inner
def _exponentiate(log_series: Floats, series: Floats) -> None:
    """The Taylor coefficients of a function that is 1 at zero, from those of its logarithm."""
    series[0] = 1
    for order in range(1, MOMENTS + 1):
        total = 0.0
        for part in range(1, order + 1):
            total += part * log_series[part] * series[order - part]
        series[order] = total / order


@inner
def _binned_rates(
    bins: Ints, levels: Ints, tables: FactorTables, integrand: Floats, log_series: Floats, series: Floats, out: Floats
) -> None:
    """The nodes fall from large to small, and form four ranges.

    Before `first` the integrand is nothing. Up to `large` it is the product of all links' factors. Up to `last` one
    power series, from the sum of their cumulants, stands for all interferers. After that the sum is geometric.
    """
    nodes = tables.nodes
    weights = tables.weights
    for slot in range(len(bins)):
        for user in range(bins.shape[1]):
            if tables.powers[levels[slot, user]] == 0:
                out[slot, user] = 0.0
                continue
            states = bins[slot, user]
            senders = tables.transmitters[user]
            least_interference = interference_norm = 0.0
            c1 = c2 = c3 = c4 = c5 = c6 = 0.0  # coefficients, as scalars so that they stay in registers
            for link in range(1, len(senders)):
                state = states[link]
                mean = tables.snr[user, link] * tables.powers[levels[slot, senders[link]]]
                square = mean * mean
                cube = square * mean
                least_interference += mean * tables.floors[state]
                interference_norm += mean * tables.norms[state]
                c1 += mean * tables.cumulants[state, 0]
                c2 += square * tables.cumulants[state, 1]
                c3 += cube * tables.cumulants[state, 2]
                c4 += square * square * tables.cumulants[state, 3]
                c5 += square * cube * tables.cumulants[state, 4]
                c6 += cube * cube * tables.cumulants[state, 5]
            for order, coefficient in enumerate((c1, c2, c3, c4, c5, c6)):
                log_series[order + 1] = coefficient
            _exponentiate(log_series, series)

            first = 0
            while first < len(nodes) and nodes[first] * least_interference > _NOTHING_ABOVE:
                first += 1
            large = first + 32  # shorter or uneven runs are not done in vector registers
            while large < len(nodes) and nodes[large] * interference_norm > _SERIES_BELOW:
                large += 8
            last = large
            received = 1 + interference_norm + tables.shape * tables.snr[user, 0] * tables.powers[levels[slot, user]]
            while last < len(nodes) and nodes[last] * received > _LINEAR_BELOW:
                last += 8
            large = min(large, len(nodes))
            last = min(last, len(nodes))

            for node in range(first, large):
                integrand[node] = 1
            c1 = series[1]
            c2 = series[2]
            c3 = series[3]
            c4 = series[4]
            c5 = series[5]
            c6 = series[6]
            for node in range(np.uint64(large), np.uint64(last)):
                z = nodes[node]
                integrand[node] = 1 + z * (c1 + z * (c2 + z * (c3 + z * (c4 + z * (c5 + z * c6)))))
            for link in range(len(senders)):
                if tables.powers[levels[slot, senders[link]]] == 0:
                    continue
                place = tables.places[user, link] + tables.level_places[levels[slot, senders[link]]]
                count = (large if link else last) - first
                times_factor(tables.factors[min(link, 1), states[link]], place + first, integrand[first:], count)

            total = integrand[last - 1] * weights[last - 1] / (nodes[0] / nodes[1] - 1) if first < last else 0.0
            for node in range(np.uint64(first), np.uint64(last)):
                total += integrand[node] * weights[node]
            out[slot, user] = total
