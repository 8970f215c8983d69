"""Independent draws of a slot, for figures that cannot be summed exactly."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.channels import CHANNELS, Channel
from solvers.basics.progress import track

_BATCH_ENTRIES = 2**20
SCORING, TUNING = 0x5C0E, 0x7E57


def stream(seed: int, purpose: int) -> np.random.Generator:
    """Draws that no env makes, whatever its seed, and that differ by `purpose`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose,)))


def some_states(task: Task, count: int, rng: np.random.Generator) -> Any:
    """Observations to try a policy on. Bins and queue lengths are all equally likely."""
    scenario = task.scenario
    if task.binned:
        return rng.integers(scenario.state_sizes, size=(count, len(scenario.state_sizes)))
    gains = np.vstack([slots.bins for slots in sample_slots(task, count, rng)])
    return np.hstack(
        [gains, rng.integers(scenario.buffer_packets + 1, size=(count, scenario.queues))], dtype=gains.dtype
    )


def sample_slots(task: Task, samples: int, rng: np.random.Generator) -> Iterator[Channel]:
    """Batches of channels, `samples` in all, drawn from the discounted visits.

    A per-slot figure is the mean at a geometric time. The stationary law is the same at all times.
    """
    kind, scenario = CHANNELS[task.channel], task.scenario
    size = max(1, _BATCH_ENTRIES // kind.entries_per_env(scenario))
    with track("Sampling", samples) as bar:
        for start in range(0, samples, size):
            channel = kind(scenario, (min(size, samples - start),))
            channel.reset(rng)
            if scenario.initial_state is not None:
                channel.skip(rng, rng.geometric(1 - scenario.discount, channel.batch) - 1)
            yield channel
            bar.update(len(channel.bins))


class Mean:
    """The running mean of independent rows, with Student's 95% interval."""

    def __init__(self) -> None:
        self._count = 0
        self._origin = self._sum = self._squares = np.zeros(())

    def add(self, rows: Floats) -> None:
        if not self._count:
            self._origin = rows.mean(axis=0)  # sums around it do not cancel
        self._count += len(rows)
        self._sum = self._sum + (rows - self._origin).sum(axis=0)
        self._squares = self._squares + ((rows - self._origin) ** 2).sum(axis=0)

    @property
    def value(self) -> Floats:
        return self._origin + self._sum / self._count

    @property
    def half_width(self) -> Floats:
        variance = np.maximum(self._squares - self._sum**2 / self._count, 0) / (self._count - 1)
        return stdtrit(self._count - 1, 0.975) * np.sqrt(variance / self._count)


class LowRate:
    """The 5th percentile of rates, from a histogram that is fine to 0.1%."""

    _LOWEST, _PER_NAT, _BINS = 1e-6, 1000, 20_000

    def __init__(self) -> None:
        self.counts = np.zeros(self._BINS)

    def add(self, rates: Floats, weights: Floats | None = None) -> None:
        """Rates (n, U), and a weight for each row."""
        places = np.log(np.maximum(rates / self._LOWEST, 1)) * self._PER_NAT
        each = None if weights is None else np.repeat(weights, rates.shape[1])
        self.counts += np.bincount(np.minimum(places, self._BINS - 1).astype(int).ravel(), each, self._BINS)

    @property
    def value(self) -> float:
        place = int(self.counts.cumsum().searchsorted(0.05 * self.counts.sum()))
        return float(self._LOWEST * np.exp((place + 0.5) / self._PER_NAT)) if place else 0.0
