"""The recorded channel: each slot is one of a recording's samples, drawn at random."""

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Bools, Ints, Observations, with_rows
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.scenario.rules import RADIO_FIELDS
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.gain_model import GainModel


class RecordedChannel(Channel):
    """Slots are independent, and all samples equally likely. The agent observes the very gains that set the rates."""

    model_type = GainModel
    simulates_radio = False

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        self._samples = self.listed_slots(scenario)

    @staticmethod
    @override
    def check(scenario: Scenario, name: str) -> None:
        if scenario.recorded_gains is None:
            raise ValueError(f"channel={name!r} needs samples, and recorded_gains=None: give RecordedGains(...) there.")

    @staticmethod
    @override
    def ignored_fields(scenario: Scenario) -> tuple[str, ...]:
        return (*RADIO_FIELDS, "drop_seed", "link_states")

    @staticmethod
    @override
    def follows_model(scenario: Scenario) -> bool:
        return True

    @staticmethod
    @override
    def relaxation_slots(scenario: Scenario) -> float:
        return 1.0

    @staticmethod
    @override
    def listed_slots(scenario: Scenario) -> Observations:
        rows = scenario.recorded_rows
        samples: Observations = scenario.recorded_gains.array
        return samples[rows.start : rows.stop]

    def _drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Observations:
        return self._samples.take(rng.integers(len(self._samples), size=batch), axis=0)

    @override
    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        if mask is None:
            self.advance(rng)
        else:
            self.observations = with_rows(self.observations, mask, self._drawn(rng, (int(mask.sum()),)))

    @override
    def advance(self, rng: np.random.Generator) -> None:
        self.observations = self._drawn(rng, self.batch)

    @override
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        self.observations = np.where(np.asarray(slots)[..., None] > 0, self._drawn(rng, self.batch), self.observations)
