"""Independent draws of a slot, and their statistics, for Monte Carlo estimates."""

from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.channels import make_channel
from massive_mimo_env.simulation.delay import DelayedChannel
from massive_mimo_env.state import joined
from solvers.progress import track

_Value = TypeVar("_Value", float, Floats)

_BATCH_ENTRIES = 2**20
SCORING = 0x5C0E
TUNING = 0x7E57
"""The purposes of a `stream`."""


def stream(seed: int, purpose: int) -> np.random.Generator:
    """Draws that no env makes, whatever its seed, and that differ by `purpose`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose,)))


def some_observations(task: Task, count: int, rng: np.random.Generator) -> Observations:
    """Observations to try a policy on. Bins and queue lengths are all equally likely."""
    scenario = task.scenario
    if task.binned:
        return rng.integers(scenario.state_sizes, size=(count, len(scenario.state_sizes)))
    links = sample_links(task, count, rng)
    queues = rng.integers(scenario.buffer_packets + 1, size=(count, scenario.queues))
    return joined(links, queues)


def sample_links(task: Task, count: int, rng: np.random.Generator) -> Observations:
    """The observed links of so many independent slots, in one array."""
    return np.vstack([channel.observations for channel in sample_slots(task, count, rng)])


def sample_slots(task: Task, samples: int, rng: np.random.Generator) -> Iterator[Channel | DelayedChannel]:
    """Batches of channels, `samples` in all, drawn from the discounted visits.

    A discounted mean is the mean at a geometric time. The stationary distribution is the same at all times.
    """
    channel_type = task.channel_type
    scenario = task.scenario
    size = max(1, _BATCH_ENTRIES // channel_type.entries_with_delay(scenario))
    with track("Sampling", samples) as bar:
        for start in range(0, samples, size):
            channel = make_channel(scenario, task.channel, (min(size, samples - start),))
            channel.reset(rng)
            if scenario.initial_state is not None:
                channel.skip(rng, rng.geometric(1 - scenario.discount, channel.batch) - 1)
            yield channel
            bar.update(len(channel.observations))


def interval_around(values: Floats, half_widths: Floats) -> Floats:
    """The low and the high end of each interval, along a new last axis."""
    return np.stack([values - half_widths, values + half_widths], axis=-1)


class Sampled(NamedTuple, Generic[_Value]):
    """A sampled number, or an array of them."""

    value: _Value
    half_width: _Value
    """Of the 95% interval. It is infinite where the sample gives none."""

    @property
    def interval(self) -> Any:
        """A pair for one number. For an array, the two ends lie along a new last axis."""
        ends = interval_around(np.asarray(self.value), np.asarray(self.half_width))
        return ends if np.ndim(self.value) else tuple(ends.tolist())


class RunningMean:
    """The running mean of independent rows, with Student's 95% interval."""

    def __init__(self) -> None:
        self._count = 0
        self._origin = self._sum = self._squares = np.zeros(())

    def add(self, rows: Floats) -> None:
        """Add rows of shape (n, ...)."""
        if not self._count:
            self._origin = rows.mean(axis=0)  # sums around it do not cancel
        self._count += len(rows)
        self._sum = self._sum + (rows - self._origin).sum(axis=0)
        self._squares = self._squares + ((rows - self._origin) ** 2).sum(axis=0)

    @property
    def value(self) -> Floats:
        """The mean of all rows so far."""
        return self._origin + self._sum / self._count

    @property
    def half_width(self) -> Floats:
        """Half the width of its 95% interval."""
        variance = np.maximum(self._squares - self._sum**2 / self._count, 0) / (self._count - 1)
        return stdtrit(self._count - 1, 0.975) * np.sqrt(variance / self._count)

    @property
    def interval(self) -> Any:
        """See `Sampled.interval`."""
        return Sampled(self.value, self.half_width).interval


class RateHistogram:
    """A histogram of rates, with bins that are 0.1% wide."""

    _LOWEST = 1e-6
    _PER_NAT = 1000
    _BINS = 20_000

    def __init__(self) -> None:
        self.counts = np.zeros(self._BINS)

    def add(self, rates: Floats, weights: Floats | None = None) -> None:
        """Add rates of shape (n, users), with a weight for each row."""
        places = np.log(np.maximum(rates / self._LOWEST, 1)) * self._PER_NAT
        each = None if weights is None else np.repeat(weights, rates.shape[1])
        self.counts += np.bincount(np.minimum(places, self._BINS - 1).astype(int).ravel(), each, self._BINS)

    @property
    def fifth_percentile(self) -> float:
        """The rate that 5% of the weight lies below, in bit/s/Hz."""
        place = int(self.counts.cumsum().searchsorted(0.05 * self.counts.sum()))
        return float(self._LOWEST * np.exp((place + 0.5) / self._PER_NAT)) if place else 0.0
