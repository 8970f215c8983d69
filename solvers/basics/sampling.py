"""Independent draws of a slot, for figures that cannot be summed exactly."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.channels import CHANNELS, Channel
from solvers.basics.progress import track

_BATCH_ENTRIES = 2**20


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
