"""What a channel is: a batch of links that change with time, and turn powers into rates.

A batch has the shape () in the single env and (envs,) elsewhere. No action ever changes a channel.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.model import LinkModel
from massive_mimo_env.simulation.network import RateModel

# A small batch draws several slots at once, to spread the cost of each call.
_DRAWS_AHEAD = 2**15
_SLOTS_AHEAD = 100


class Channel(ABC):
    """The links of a batch of envs. Its arrays are replaced, never edited, since others may still hold them.

    Args:
        scenario: What to simulate.
        batch: The shape of the batch.

    Attributes:
        model: The scenario's instance of `model_type`.
        observations: Shape (*batch, links): what an agent sees of the links, as `model_type` defines it.
        places: Shape (*batch, users, 2): where roaming users stand, in m. Otherwise the middle axis is empty.

    Raises:
        ValueError: The batch is past the size limit.
    """

    model_type: ClassVar[type[RateModel]] = LinkModel
    """`LinkModel` if links are observed in bins, and `GainModel` if their gains are observed."""

    models_delay: ClassVar[bool] = False
    """Whether it handles `csi_delay_slots` itself. Otherwise it ignores that, and `DelayedChannel` goes around it."""

    simulates_radio: ClassVar[bool] = True
    """Whether its gains come from the scenario's radio. Otherwise they are the scenario's `recorded_gains`."""

    _observed_as_modelled: ClassVar[bool]

    def __init_subclass__(cls) -> None:
        """A subclass changes the physics, so it inherits no promise that the model is exact."""
        if "follows_model" not in vars(cls):
            cls.follows_model = vars(Channel)["follows_model"]  # type: ignore[method-assign]
        if "listed_slots" not in vars(cls):
            cls.listed_slots = vars(Channel)["listed_slots"]  # type: ignore[method-assign]
        cls._observed_as_modelled = cls.gains is Channel.gains and cls.compute_outcomes is Channel.compute_outcomes

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        envs = math.prod(batch)
        entries = self.entries_with_delay(scenario)
        if envs * entries > limits.BATCH_ENTRIES:
            most = limits.BATCH_ENTRIES // entries
            fix = f"use at most {most} envs" if most else "reduce cells, users_per_cell, antennas or csi_delay_slots"
            raise ValueError(
                f"num_envs={envs} with {entries:,} channel values each is past the limit of "
                f"{limits.BATCH_ENTRIES:,} in all: {fix}."
            )
        self.scenario = scenario
        self.batch = batch
        self.model = self.model_type.of(scenario)
        dtype = self.model_type.observation_space(scenario, slice(1)).dtype
        self.observations: Observations = np.zeros((*batch, scenario.links), dtype=dtype)
        self.places: Floats = np.zeros((*batch, 0, 2))
        self._slots_ahead = min(_SLOTS_AHEAD, max(1, _DRAWS_AHEAD // self.observations.size))

    @staticmethod
    def check(scenario: Scenario, name: str) -> None:
        """Raise `ValueError` if this channel, registered as `name`, cannot simulate a scenario."""
        scenario.require_binnable(f"channel={name!r}")

    @staticmethod
    def caveat(scenario: Scenario) -> str | None:
        """What a user should know of this channel's limits in a scenario, if anything."""
        return None

    @staticmethod
    def ignored_fields(scenario: Scenario) -> tuple[str, ...]:
        """The fields of a scenario that have no effect on this channel."""
        return ()

    @staticmethod
    def entries_per_env(scenario: Scenario) -> int:
        """How many values the state of one env holds."""
        return scenario.links

    @classmethod
    def entries_with_delay(cls, scenario: Scenario) -> int:
        """How many values one env holds, with the observations that wait for their delay to pass."""
        return cls.entries_per_env(scenario) + (0 if cls.models_delay else scenario.csi_delay_slots * scenario.links)

    @classmethod
    def solved_as(cls, scenario: Scenario, name: str) -> tuple[Scenario, str]:
        """The scenario and the channel whose optimum sets the scores on this one, which is registered as `name`."""
        return scenario, cls.model_type.defining_channel or name

    @staticmethod
    def follows_model(scenario: Scenario) -> bool:
        """Whether a policy's mean outcome under `model_type` is its true mean on this channel.

        With a `LinkModel`, the bins must move as that model's do and have its mean rates. With a `GainModel`, the
        observed gains must be those that set the slot's rates. Where it is false, policies get no score.
        """
        return False

    @staticmethod
    def listed_slots(scenario: Scenario) -> Observations:
        """Defining it promises that every slot is drawn anew from these rows of gains, all equally likely."""
        raise ValueError("This channel has no list of its slots.")

    @classmethod
    def lists_slots(cls) -> bool:
        """Whether it defines `listed_slots`."""
        return cls.listed_slots is not Channel.listed_slots

    @staticmethod
    @abstractmethod
    def relaxation_slots(scenario: Scenario) -> float:
        """The slots in which the slowest correlation of an episode's gains falls by a factor e. It may be infinite."""

    @abstractmethod
    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        """Start all envs afresh, or those in `mask`: from `initial_state`, or else from the stationary distribution."""

    @abstractmethod
    def advance(self, rng: np.random.Generator) -> None:
        """Move every env by one slot."""

    @abstractmethod
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        """Move each env by its own number of `slots`, in one draw."""

    @property
    def gains(self) -> np.ndarray:
        """All that this slot's rates depend on, which may be more than `observations` shows."""
        return self.observations

    @staticmethod
    def compute_outcomes(model: RateModel, gains: np.ndarray, levels: Ints) -> Floats:
        """The outcome rows of slots with these `gains`, at power `levels` of shape (..., users)."""
        return model.outcomes(gains, levels)

    def outcomes(self, levels: Ints) -> Floats:
        """The outcome rows of the present slot."""
        if self._observed_as_modelled:  # the same result, with two calls fewer in each step
            return self.model.outcomes(self.observations, levels)
        return self.compute_outcomes(self.model, self.gains, levels)


def relaxation_time(correlation_per_slot: float) -> float:
    """The slots in which a geometric correlation falls by about a factor e."""
    return math.inf if correlation_per_slot >= 1 else 1 / (1 - correlation_per_slot)
