"""The batched simulation that every kind of env steps: a channel, and the users' buffers."""

import zlib
from collections.abc import Mapping

import numpy as np

from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channels import make_channel
from massive_mimo_env.traffic.models import traffic_of


class Simulator:
    """A batch of uplinks. Its arrays are replaced, never edited.

    Args:
        scenario: What to simulate.
        channel: A key of `CHANNELS`.
        batch: () for one env, or (envs,).
        mixed_starts: With queues, start episodes as a long-run mean needs them: the links in their stationary
            distribution, and the queues empty or full with equal probability.

    Attributes:
        state: What an agent observes: the links, then any queue lengths.
        episodes: A number for the episode that each env is in. Episodes that begin from the same random state, as
            after the same seed, repeat each other and so share a number.
        offered: With queues: the last slot's outcome rows, had every buffer been full.
    """

    def __init__(self, scenario: Scenario, channel: str, batch: tuple[int, ...], mixed_starts: bool = False) -> None:
        traffic = traffic_of(scenario)
        self._has_queues = traffic.has_queues
        self._mixed_starts = mixed_starts and traffic.has_queues
        self.scenario = scenario.replace(initial_state=None) if self._mixed_starts else scenario
        self.channel_name = channel
        self.batch = batch
        self._channel = make_channel(self.scenario, channel, batch)
        self._buffers = traffic.buffers(batch)
        self._rows: Ints | int = np.arange(batch[0]) if batch else 0  # a single env is faster with Python's integers
        self._clock = 0
        self._began: Ints | int = self._rows * 0
        self.episodes: Ints | int = self._rows
        self.offered: Floats = np.zeros((*batch, 0))
        entries = scenario.links + scenario.queues
        self.state: Observations = np.zeros((*batch, entries), dtype=self._channel.observations.dtype)

    @property
    def gains(self) -> np.ndarray:
        """See `Channel.gains`."""
        return self._channel.gains

    @property
    def places(self) -> Floats:
        """See `Channel.places`."""
        return self._channel.places

    @property
    def ages(self) -> Ints | int:
        """How many slots each env has taken in its episode."""
        return self._clock - self._began

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        """Start all envs afresh, or those in `mask`."""
        numbers = zlib.crc32(repr(rng.bit_generator.state["state"]).encode()) * limits.ENVS + self._rows
        self._channel.reset(rng, mask)
        full = np.asarray(rng.random(self.batch) < 0.5) if self._mixed_starts else None
        self.state = self._buffers.start(self.state, self._channel.observations, mask, full)
        if mask is None:
            self.episodes = numbers
            self._began = self._rows * 0 + self._clock
        else:
            self.episodes = np.where(mask, numbers, self.episodes)
            self._began = np.where(mask, self._clock, self._began)

    def step(self, levels: Ints, rng: np.random.Generator, active: Bools | None = None) -> Floats:
        """Transmit in the present state, then move on to the next.

        Args:
            levels: Shape (*batch, users): the power levels.
            rng: For the channel and the arrivals.
            active: The envs that matter. The others are about to be reset.

        Returns:
            The slot's outcome rows, which `OutcomeColumns` reads.
        """
        channel = self._channel
        outcomes = channel.outcomes(levels)
        channel.advance(rng)
        if self._has_queues:
            self.offered = outcomes
            outcomes, self.state = self._buffers.serve(outcomes, levels, self.state, channel.observations, rng)
        else:  # what `serve` would give, with a call fewer in each step
            self.state = channel.observations
        self._clock += 1
        return outcomes


class SplitSimulator:
    """Stands in for a `Simulator` in which some envs have left the batch, for generators of their own.

    Each of those runs just as a single env with its seed would, and at that env's speed.
    """

    def __init__(self, shared: Simulator) -> None:
        self._shared = shared
        self._own: dict[int, tuple[Simulator, np.random.Generator]] = {}

    def detach(self, seeds: Mapping[int, int]) -> None:
        """Seed some envs, by row. They need a reset."""
        for row, seed in seeds.items():
            single = Simulator(self._shared.scenario, self._shared.channel_name, ())
            self._own[row] = (single, np.random.default_rng(seed))

    def _joined(self, name: str) -> np.ndarray:
        rows = np.array(getattr(self._shared, name))
        for row, (single, _) in self._own.items():
            rows[row] = getattr(single, name)
        return rows

    state = property(lambda self: self._joined("state"))
    gains = property(lambda self: self._joined("gains"))
    places = property(lambda self: self._joined("places"))
    ages = property(lambda self: self._joined("ages"))
    episodes = property(lambda self: self._joined("episodes"))

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        """See `Simulator.reset`."""
        if mask is None or np.delete(mask, list(self._own)).any():
            self._shared.reset(rng, mask)
        for row, (single, own_rng) in self._own.items():
            if mask is None or mask[row]:
                single.reset(own_rng)

    def step(self, levels: Ints, rng: np.random.Generator, active: Bools | None = None) -> Floats:
        """See `Simulator.step`."""
        outcomes = self._shared.step(levels, rng)
        for row, (single, own_rng) in self._own.items():
            if active is None or active[row]:
                outcomes[row] = single.step(levels[row], own_rng)
        return outcomes
