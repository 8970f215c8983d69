"""`QueuedTraffic`: the base of the traffic models whose packets wait in queues."""

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.traffic.base import Buffers, Traffic


class QueuedTraffic(Traffic):
    """Packets arrive at each user's `load`, and wait in a finite buffer. Each queue's length is part of the state.

    A subclass defines either `distribution`, and so gets an optimum and scores, or `next_arrivals`, which may do
    anything and promises nothing.
    """

    has_queues = True
    episode_steps = 1000  # queues need time to fill

    def next_arrivals(self, rng: np.random.Generator, memory: Ints) -> tuple[Ints, Ints]:
        """The packets that reach each queue in one slot, and the next `memory`. All have the shape (..., users).

        `memory` is a number of the model's own for each queue, which no agent sees. It is −1 when an episode begins.
        """
        raise NotImplementedError(f"{type(self).__name__} must define distribution or next_arrivals.")

    @override
    def buffers(self, batch: tuple[int, ...]) -> Buffers:
        from massive_mimo_env.traffic.queues import Queues  # it loads Numba

        return Queues(self.scenario, batch, self.distribution() or self.next_arrivals)
