"""What the users have to send: always something, or packets that arrive at random and wait in queues."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario

EPISODE_STEPS = 100
_QUEUE_EPISODE_STEPS = 1000  # queues need time to fill


class Buffers(Protocol):
    """The transmit buffers of a batch of envs. A *state* is the observed links, then any queue lengths."""

    def start(self, state: Observations, links: Observations, mask: Bools | None, full: Bools | None) -> Observations:
        """The state in which episodes begin.

        Args:
            state: The present one.
            links: The channel's observations, after its reset.
            mask: The envs that begin, or `None` for all.
            full: The envs whose queues start full. All others start empty.
        """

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


class Traffic(ABC):
    """One kind of traffic. `traffic_of` gives that of a scenario."""

    has_queues: ClassVar[bool]
    """Whether packets wait. Only then does an action change the next state."""
    episode_steps: ClassVar[int]
    """After how many steps an episode is truncated."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abstractmethod
    def buffers(self, batch: tuple[int, ...]) -> Buffers:
        """New buffers for a batch of envs."""


class _NeverEmpty(Buffers):
    def start(self, state: Observations, links: Observations, mask: Bools | None, full: Bools | None) -> Observations:
        return links

    def serve(
        self, capacity: Floats, levels: Ints, state: Observations, next_links: Observations, rng: np.random.Generator
    ) -> tuple[Floats, Observations]:
        return capacity, next_links


class FullBuffer(Traffic):
    """Every user always has something to send."""

    has_queues = False
    episode_steps = EPISODE_STEPS

    @override
    def buffers(self, batch: tuple[int, ...]) -> Buffers:
        return _NeverEmpty()


class PoissonArrivals(Traffic):
    """Packets arrive at each user's `load`, and wait in a finite buffer."""

    has_queues = True
    episode_steps = _QUEUE_EPISODE_STEPS

    @override
    def buffers(self, batch: tuple[int, ...]) -> Buffers:
        from massive_mimo_env.simulation.queues import Queues  # it loads Numba

        return Queues(self.scenario, batch)


def traffic_of(scenario: Scenario) -> Traffic:
    """The traffic of a scenario."""
    return FullBuffer(scenario) if scenario.load is None else PoissonArrivals(scenario)
