"""The Gauss-Markov channel: the block channel's gains, with first-order fading.

Its correlation is that of Jakes's model at a lag of one slot only. Beyond that it falls geometrically.
"""

import math

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, with_rows
from massive_mimo_env.radio.jakes import evolve_gains
from massive_mimo_env.radio.receivers import FadingVariables
from massive_mimo_env.radio.zero_forcing import slot_correlation
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.block import BlockChannel, check_without_bins
from massive_mimo_env.simulation.channel import relaxation_time


class GaussMarkovChannel(BlockChannel):
    """Each fading variable of the block channel keeps its distribution, and has the correlation r^(2k) after k slots.

    Here r = J₀(2π·`doppler`). `radio.jakes` has the step.
    """

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        self._correlation = slot_correlation(scenario.doppler)

    @staticmethod
    @override
    def check(scenario: Scenario, name: str) -> None:
        check_without_bins(scenario, name)

    @staticmethod
    @override
    def caveat(scenario: Scenario) -> str | None:
        delay = scenario.csi_delay_slots
        if delay <= 1:
            return None
        own = slot_correlation(scenario.doppler) ** (2 * delay)
        jakes = slot_correlation(scenario.doppler * delay) ** 2
        return (
            f"gauss-markov is a first-order model, which follows Jakes only at a lag of one slot. At csi_delay_slots="
            f"{delay} its gains have the correlation {own:.2f}, where Jakes gives {jakes:.2f}. For Jakes's, set "
            f"csi_delay_slots=1 and doppler={scenario.doppler * delay:.4g}."
        )

    @staticmethod
    @override
    def ignored_fields(scenario: Scenario) -> tuple[str, ...]:
        return tuple(name for name in BlockChannel.ignored_fields(scenario) if name != "doppler")

    @staticmethod
    @override
    def follows_model(scenario: Scenario) -> bool:
        return True

    @classmethod
    @override
    def solved_as(cls, scenario: Scenario, name: str) -> tuple[Scenario, str]:
        # Without queues only the distribution of one slot matters. A subclass may have another.
        if cls is GaussMarkovChannel and scenario.load is None:
            return scenario.replace(doppler=Scenario.doppler, csi_delay_slots=0), "block"
        return super().solved_as(scenario, name)

    @staticmethod
    @override
    def relaxation_slots(scenario: Scenario) -> float:
        return math.inf if scenario.roaming else relaxation_time(slot_correlation(scenario.doppler) ** 2)

    @override
    def start_fading(self, rng: np.random.Generator, batch: tuple[int, ...], mask: Bools | None) -> np.ndarray:
        fresh = self._receiver.draw_variables(rng, batch)
        if mask is None:
            self._variables: FadingVariables = fresh
        else:
            self._variables = FadingVariables._make(
                with_rows(old, mask, new) for old, new in zip(self._variables, fresh, strict=True)
            )
        return self._fading_of(fresh)

    @override
    def advance(self, rng: np.random.Generator) -> None:
        self._evolve(rng, self._correlation, self._correlation)

    @override
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        correlation = np.power(self._correlation, slots, dtype=float)
        self._evolve(rng, correlation[..., None], correlation[..., None, None])

    def _evolve(self, rng: np.random.Generator, of_signal: float | Floats, of_cross: float | Floats) -> None:
        """Move the variables, at correlations that broadcast to each kind."""
        self._variables = FadingVariables(
            evolve_gains(self._variables.signal, self._receiver.array_gain, of_signal, rng),
            evolve_gains(self._variables.cross, 1, of_cross, rng),
        )
        self.observations = self._observed(self._fading_of(self._variables), self._means)

    def _fading_of(self, variables: FadingVariables) -> np.ndarray:
        return self._receiver.fading_of(variables._replace(cross=variables.cross.copy()))
