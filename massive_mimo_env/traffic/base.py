"""What a traffic model must give: its buffers, its arrivals, and what solvers may assume of those."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario

EPISODE_STEPS = 100


class Buffers:
    """The transmit buffers of a batch of envs. These are never empty, so they add nothing to the state."""

    def start(self, state: Observations, links: Observations, mask: Bools | None, full: Bools | None) -> Observations:
        """The state in which episodes begin.

        Args:
            state: The present one.
            links: The channel's observations, after its reset.
            mask: The envs that begin, or `None` for all.
            full: The envs whose queues start full. All others start empty.
        """
        return links

    def serve(
        self, capacity: Floats, levels: Ints, state: Observations, next_links: Observations, rng: np.random.Generator
    ) -> tuple[Floats, Observations]:
        """Send for one slot, and return its outcome rows and the next state.

        Args:
            capacity: The outcome rows that the channel gives to users who always have something to send.
            levels: The users' power levels.
            state: The present one.
            next_links: The channel's observations in the next slot.
            rng: For the arrivals.
        """
        return capacity, next_links


class Traffic:
    """Every user always has something to send. `QueuedTraffic` is the base of all other kinds."""

    has_queues: ClassVar[bool] = False
    """Whether packets wait. Only then does an action change the next state."""
    episode_steps: ClassVar[int] = EPISODE_STEPS
    """After how many steps an episode is truncated."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def buffers(self, batch: tuple[int, ...]) -> Buffers:
        """New buffers for a batch of envs."""
        return Buffers()

    def distribution(self) -> "ArrivalDistribution | None":
        """The promise that arrivals are independent from slot to slot and from user to user, and so distributed."""
        return None

    def __init_subclass__(cls) -> None:
        """A subclass changes the arrivals, so it inherits no promise about them."""
        if "distribution" not in vars(cls):
            cls.distribution = Traffic.distribution  # type: ignore[method-assign]


class ArrivalDistribution(ABC):
    """How many packets reach each user in one slot. The env draws from this, and the solvers read it.

    Args:
        means: Each user's mean, which is the scenario's `arrival_rates`.
    """

    def __init__(self, means: Floats) -> None:
        self.means = means

    @abstractmethod
    def exactly(self, counts: Ints) -> Floats:
        """Shape (users, counts): the probability of each of the `counts` 0, 1, 2 and so on."""

    def above(self, counts: Ints) -> Floats:
        """Shape (users, counts): the probability of more packets than each count."""
        return np.maximum(1 - self.exactly(counts).cumsum(axis=1), 0)

    def thresholds(self) -> Ints:
        """Shape (users, counts): the number of packets is how many of these 32 random bits have reached."""
        for size in 2 ** np.arange(4, 21):
            thresholds = np.rint((1 - self.above(np.arange(size))) * 2**32).astype(np.int64)
            if (thresholds[:, -1] == 2**32).all():
                break
        return thresholds

    def draw(self, rng: np.random.Generator, slots: int) -> Ints:
        """The arrivals of so many slots, shape (slots, users)."""
        return np.column_stack(
            [row.searchsorted(rng.integers(2**32, size=slots), "right") for row in self.thresholds()]
        )
