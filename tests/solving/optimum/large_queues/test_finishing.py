"""The last rounds of the search for prices, on queues whose delays are known."""

import numpy as np
import pytest
from support import SMALL_TRAFFIC

from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.simulation import GROUPS, GroupRecord
from solvers.optimum.large_queues.tuning import PriceSearch


def finished(slopes, noise, seed):
    """Each true miss after the search, if it is −slope·(x − 2) and a group of envs sees it with some noise."""
    rng = np.random.default_rng(seed)
    search = PriceSearch(np.ones(4))
    search.log_prices = np.full(4, 2.1)

    def simulate(prices, steps):
        records = []
        for _ in range(GROUPS):
            counts = QueueCounts.empty(SMALL_TRAFFIC.scenario)
            counts.power_mw[:, 0] = 1  # the two fields carry a count and a sum
            counts.objective[:, 0] = slopes * (2 - np.log1p(prices)) + noise * rng.normal(size=4)
            records.append(GroupRecord(counts, *[None] * 6))
        return records

    search.finish(simulate, lambda counts: counts.objective[:, 0] / counts.power_mw[:, 0], effort=1)
    return slopes * (2 - search.log_prices)


def test_a_quiet_miss_ends_near_zero_however_steep_it_is():
    assert finished(np.array([0.4, 0.5, 3, 10]), 0.005, seed=0) == pytest.approx(0, abs=0.015)


def test_a_noisy_miss_ends_inside_its_limit():
    misses = np.concatenate([finished(np.full(4, 0.5), 0.3, seed) for seed in range(25)])
    assert (misses > 0.02).mean() <= 0.02  # without a margin, a quarter would be
    assert -0.12 < misses.mean() < -0.04
