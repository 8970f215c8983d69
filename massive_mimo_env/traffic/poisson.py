"""Poisson arrivals, the default traffic of a scenario with a `load`."""

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import special
from massive_mimo_env.traffic.base import ArrivalDistribution
from massive_mimo_env.traffic.queued import QueuedTraffic


class _Poisson(ArrivalDistribution):
    @override
    def exactly(self, counts: Ints) -> Floats:
        means = self.means[:, None]
        return np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))

    @override
    def above(self, counts: Ints) -> Floats:
        return special.pdtrc(counts, self.means[:, None])  # it is no difference, so the smallest are accurate too

    @override
    def draw(self, rng: np.random.Generator, slots: int) -> Ints:
        return rng.poisson(self.means, (slots, len(self.means)))


class PoissonArrivals(QueuedTraffic):
    """Each slot brings each user a Poisson number of packets."""

    @override
    def distribution(self) -> ArrivalDistribution:
        return _Poisson(self.scenario.arrival_rates)
