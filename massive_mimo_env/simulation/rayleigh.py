"""The channel of real antennas, whose gains after combining are observed in bins."""

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Bools, Complexes, Floats, Ints
from massive_mimo_env.radio import chains, zero_forcing
from massive_mimo_env.radio.rates import rate_at
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channel import Channel, relaxation_time
from massive_mimo_env.simulation.model import LinkModel
from massive_mimo_env.simulation.network import RateModel


class RayleighChannel(Channel):
    """Gauss-Markov fading on every antenna, zero forcing, and the realised rate log₂(1 + SINR).

    Attributes:
        fading: Shape (*batch, stations, cells, users per cell, antennas).
        snr_per_mw: Shape (*batch, users, users): the gains after combining, over the noise.
    """

    model: LinkModel

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        self._shape = (scenario.cells, scenario.cells, scenario.users_per_cell, scenario.antennas)
        self._correlation = zero_forcing.slot_correlation(scenario.doppler)
        self._edges = np.stack([chains.bin_edges(m, scenario.link_states) for m in self.model.shapes])
        self._links = (..., np.arange(scenario.users)[:, None], self.model.transmitters)
        self.fading: Complexes = np.zeros((*batch, *self._shape), dtype=complex)
        self.snr_per_mw: Floats = np.zeros((*batch, scenario.users, scenario.users))

    @staticmethod
    @override
    def entries_per_env(scenario: Scenario) -> int:
        return scenario.cells * scenario.users * scenario.antennas

    @staticmethod
    @override
    def follows_model(scenario: Scenario) -> bool:
        true_distribution = scenario.direct_shape == scenario.array_gain
        needs_no_transitions = scenario.initial_state is None and not scenario.csi_delay_slots
        return true_distribution and scenario.users_per_cell == 1 and needs_no_transitions

    @staticmethod
    @override
    def relaxation_slots(scenario: Scenario) -> float:
        return relaxation_time(zero_forcing.slot_correlation(scenario.doppler) ** 2)  # gains are squares

    @override
    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        batch = self.batch if mask is None else (int(mask.sum()),)
        fresh = zero_forcing.draw_fading(rng, (*batch, *self._shape))
        if self.scenario.initial_state is not None:
            fresh = zero_forcing.impose_gains(fresh, self._initial_gains(rng, batch))
        self.fading[... if mask is None else mask] = fresh
        self._measure()

    def _initial_gains(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Floats:
        """Gains (*batch, U, U), drawn by their true distributions within the bins of `initial_state`."""
        units = self.model.gain_units
        kinds = self.model.link_kinds.reshape(units.shape)
        start = np.array(self.scenario.initial_state).reshape(units.shape)
        gains = np.zeros((*batch, self.scenario.users, self.scenario.users))
        gains[self._links] = chains.gain_between(
            np.where(kinds == 0, self.scenario.array_gain, 1),
            self._edges[kinds, start] * units,
            self._edges[kinds, start + 1] * units,
            rng.random((*batch, *units.shape)),
        )
        return gains

    @override
    def advance(self, rng: np.random.Generator) -> None:
        self.fading = zero_forcing.evolve(self.fading, self._correlation, rng)
        self._measure()

    @override
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        correlation = np.power(self._correlation, slots, dtype=float)[..., None, None, None, None]
        self.fading = zero_forcing.evolve(self.fading, correlation, rng)
        self._measure()

    def _measure(self) -> None:
        gains = zero_forcing.combined_gains(self.fading)
        self.snr_per_mw = gains * self.model.snr_per_mw
        scaled = gains[self._links] / self.model.gain_units
        bins = self._edges[1, 1:-1].searchsorted(scaled, side="right")
        bins[..., 0] = self._edges[0, 1:-1].searchsorted(scaled[..., 0], side="right")
        self.observations = bins.reshape(self.observations.shape).astype(np.int64, copy=False)

    @property
    @override
    def gains(self) -> Floats:
        return self.snr_per_mw

    @staticmethod
    @override
    def compute_outcomes(model: RateModel, gains: np.ndarray, levels: Ints) -> Floats:
        sinr = zero_forcing.sinr(gains, model.powers_mw[levels])
        return model.outcomes_of_rates(rate_at(sinr), levels)
