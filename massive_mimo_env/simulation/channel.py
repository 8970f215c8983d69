"""What a channel is: a batch of link states that move with time and turn powers into rates.

A batch has shape () in the single env and (envs,) elsewhere. No action ever moves a channel.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.model import link_model

# A small batch draws several slots at once, to spread the cost of each call.
_DRAWS_AHEAD = 2**15
_SLOTS_AHEAD = 100


class Channel(ABC):
    """`bins`, shape (*batch, links), is what an agent observes. It is replaced, never edited.

    `places` (*batch, U, 2) is where roaming users stand, and is empty otherwise.
    """

    binned = True
    """Whether `bins` holds the states of the finite-state model, and not log₁₀ of the gains themselves."""
    model_of: Any = staticmethod(link_model)

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        envs, entries = math.prod(batch), self.entries_per_env(scenario)
        if envs * entries > limits.BATCH_ENTRIES:
            most = limits.BATCH_ENTRIES // entries
            raise ValueError(
                f"num_envs={envs} with {entries:,} channel values each is past the limit of "
                f"{limits.BATCH_ENTRIES:,} in all: "
                + (f"use at most {most} envs." if most else "reduce cells, users_per_cell or antennas.")
            )
        self.scenario, self.batch = scenario, batch
        self.model = self.model_of(scenario)
        self.bins: Any = np.zeros((*batch, scenario.links), dtype=np.int64)
        self.places: Floats = np.zeros((*batch, 0, 2))
        self._slots_ahead = min(_SLOTS_AHEAD, max(1, _DRAWS_AHEAD // self.bins.size))

    @staticmethod
    def check(scenario: Scenario, name: str) -> None:
        """Refuse a scenario that this channel cannot model."""
        scenario.require_binnable(f"channel={name!r}")

    @staticmethod
    def mean_gains(model: Any, bins: Any) -> Floats:
        """Shape (..., U, links per user): what the observed links gain on average, over the noise and per mW."""
        return model.mean_gains(bins)

    @staticmethod
    @abstractmethod
    def entries_per_env(scenario: Scenario) -> int:
        """How many values the state of one env holds."""

    @staticmethod
    @abstractmethod
    def follows_model(scenario: Scenario) -> bool:
        """Whether a policy's value in the finite-state model is its true mean on this channel."""

    @staticmethod
    @abstractmethod
    def relaxation_slots(scenario: Scenario) -> float:
        """The slots in which the slowest correlation of an episode's gains falls by a factor e. It may be infinite."""

    @abstractmethod
    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        """Start all envs afresh, or those in `mask`."""

    @abstractmethod
    def advance(self, rng: np.random.Generator) -> None:
        """Move every env by one slot."""

    @abstractmethod
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        """Move each env by its own number of slots, in one draw."""

    @property
    @abstractmethod
    def gains(self) -> np.ndarray:
        """All that this slot's rates depend on, which may be more than `bins` shows. It is never edited."""

    @staticmethod
    @abstractmethod
    def pay(model: Any, gains: Any, levels: Ints) -> Floats:
        """What slots with these `gains` pay at these power levels, laid out as in `Network.pay`."""

    def outcomes(self, levels: Ints) -> Floats:
        """What this slot pays."""
        return self.pay(self.model, self.gains, levels)
