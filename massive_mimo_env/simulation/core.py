"""The batched core that every face steps: a state, and what it pays for power levels."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channels import CHANNELS


def _traffic(scenario: Scenario, batch: tuple[int, ...]) -> Any:
    """`None` where there is always something to send."""
    if not scenario.queues:
        return None
    from massive_mimo_env.simulation.traffic import Queues

    return Queues(scenario, batch)


class Simulator:
    """A batch of uplinks, of shape () or (envs,). Its arrays are replaced, never edited.

    `state` is what an agent observes. `episodes` names the episode that each env is in. Episodes that
    begin from the same random state, as after the same seed, repeat each other and so share a name.

    With `mixed_starts`, a task with queues starts its episodes as a long-run mean needs them: the links in their
    stationary distribution, and the queues empty or full with equal probability.
    """

    _mixed_starts = False

    def __init__(self, scenario: Scenario, channel: str, batch: tuple[int, ...], mixed_starts: bool = False) -> None:
        if mixed_starts and scenario.queues:
            self._mixed_starts = True
            scenario = scenario.replace(initial_state=None)
        self.scenario, self.channel_name, self.batch = scenario, channel, batch
        self._channel = CHANNELS[channel](scenario, batch)
        self._traffic = _traffic(scenario, batch)
        self._rows = np.arange(batch[0]) if batch else 0
        self._clock = 0
        self._began: Any = self._rows * 0
        self.episodes: Any = self._rows
        self.state: Any = np.zeros((*batch, scenario.links + scenario.queues), dtype=self._channel.bins.dtype)

    @property
    def gains(self) -> np.ndarray:
        return self._channel.gains

    @property
    def places(self) -> Floats:
        return self._channel.places

    @property
    def ages(self) -> Any:
        """How many slots each env has played in its episode."""
        return self._clock - self._began

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        """Start all envs afresh, or those in `mask`."""
        names = zlib.crc32(repr(rng.bit_generator.state["state"]).encode()) * limits.ENVS + self._rows
        self._channel.reset(rng, mask)
        bins = self._channel.bins
        full = np.asarray(rng.random(self.batch) < 0.5) if self._mixed_starts else None
        self.state = bins if self._traffic is None else self._traffic.start(self.state, bins, mask, full)
        if mask is None:
            self.episodes, self._began = names, self._rows * 0 + self._clock
        else:
            self.episodes, self._began = np.where(mask, names, self.episodes), np.where(mask, self._clock, self._began)

    def play(self, levels: Ints, rng: np.random.Generator, played: Bools | None = None) -> Floats:
        """Pay for the present state, then move it. The rows are laid out as in `Columns`.

        The envs outside `played` are about to be reset, so what becomes of them does not matter.
        """
        channel = self._channel
        outcomes = channel.outcomes(levels)
        channel.advance(rng)
        if self._traffic is None:
            self.state = channel.bins
        else:
            outcomes, self.state = self._traffic.serve(outcomes, levels, self.state, channel.bins, rng)
        self._clock += 1
        return outcomes


class SplitSimulator:
    """A `Simulator` in which some envs have left the batch, for generators of their own.

    Each of those plays just as a single env with its seed would, and at that env's speed.
    """

    def __init__(self, shared: Simulator) -> None:
        self._shared = shared
        self._own: dict[int, tuple[Simulator, np.random.Generator]] = {}

    def detach(self, seeds: Mapping[int, int]) -> None:
        """Seed some envs, by row. They need a reset."""
        for row, seed in seeds.items():
            self._own[row] = (
                Simulator(self._shared.scenario, self._shared.channel_name, ()),
                np.random.default_rng(seed),
            )

    def _joined(self, name: str) -> Any:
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
        if mask is None or np.delete(mask, list(self._own)).any():
            self._shared.reset(rng, mask)
        for row, (single, own) in self._own.items():
            if mask is None or mask[row]:
                single.reset(own)

    def play(self, levels: Ints, rng: np.random.Generator, played: Bools | None = None) -> Floats:
        outcomes = self._shared.play(levels, rng)
        for row, (single, own) in self._own.items():
            if played is None or played[row]:
                outcomes[row] = single.play(levels[row], own)
        return outcomes
