"""The channels by name, and the two whose links are observed in bins."""

import math
from typing import Any

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Complexes, Floats, Ints, draw
from massive_mimo_env.radio import chains, zero_forcing
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.block import BlockChannel
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.model import LinkModel, link_model


def _relaxation_slots(correlation_per_slot: float) -> float:
    return math.inf if correlation_per_slot >= 1 else 1 / (1 - correlation_per_slot)


class MarkovChannel(Channel):
    """The finite-state model: each link is a birth-death chain, and a slot pays its mean rates."""

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        # A uniform draw below `down` moves a link down, and one from there to `moved` moves it up.
        # All those cuts split the draws into intervals, and each interval maps bins to next bins.
        down = np.tril(self.model.chains, -1).sum(axis=-1)
        moved = down + np.triu(self.model.chains, 1).sum(axis=-1)
        # Draws have 32 bits, so each probability is met to within 2^-32.
        down, moved = np.rint(down * 2**32), np.rint(moved * 2**32)
        cuts = np.unique([down, moved])
        self._cuts = cuts[(cuts > 0) & (cuts < 2**32)].astype(np.uint32)
        low = np.concatenate([[0.0], self._cuts])[:, None, None]
        self._next_bin = (np.arange(scenario.link_states) + (low < moved) - 2 * (low < down)).ravel()
        narrow = np.min_scalar_type(len(self._next_bin))
        self._offsets = np.tile(self.model.link_kinds * scenario.link_states, (*batch, 1)).astype(narrow)
        self._ahead: list[Ints] = []

    @staticmethod
    def entries_per_env(scenario: Scenario) -> int:
        return scenario.links

    @staticmethod
    def follows_model(scenario: Scenario) -> bool:
        return True

    @staticmethod
    def relaxation_slots(scenario: Scenario) -> float:
        eigenvalues = np.sort(np.abs(np.linalg.eigvalsh(link_model(scenario).chains)))
        return _relaxation_slots(eigenvalues[:, :-1].max(initial=0))

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        if self.scenario.initial_state is None:
            fresh = rng.integers(self.scenario.link_states, size=self.bins.shape)
        else:
            fresh = np.tile(np.array(self.scenario.initial_state, dtype=np.int64), (*self.batch, 1))
        self.bins = fresh if mask is None else np.where(mask[:, None], fresh, self.bins)
        self._ahead = []  # they may come from a generator that has just been replaced

    def advance(self, rng: np.random.Generator) -> None:
        if not self._ahead:
            self._ahead = list(self._draw_moves(rng))
        self.bins = self._next_bin[self._ahead.pop() + self.bins]

    def _draw_moves(self, rng: np.random.Generator) -> Ints:
        """For some slots to come, where each link's map of bins starts in `_next_bin`."""
        shape = (self._slots_ahead, *self.bins.shape)
        count = math.prod(shape)
        words = rng.integers(2**64, size=(count + 1) // 2, dtype=np.uint64)
        draws = words.view(np.uint32)[:count].reshape(shape)
        if len(self._cuts) <= 16:  # a few passes without branches beat a binary search
            starts = np.zeros(shape, dtype=self._offsets.dtype)
            for cut in self._cuts:
                starts += (draws >= cut).view(np.uint8)
        else:
            starts = self._cuts.searchsorted(draws, side="right").astype(self._offsets.dtype)
        starts *= 2 * self.scenario.link_states
        starts += self._offsets
        return starts.astype(np.int64)

    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        bins = self.bins.copy()
        for link, kind in enumerate(self.model.link_kinds):
            bins[..., link] = draw(chains.after_slots(self.model.chains[kind], bins[..., link], slots), rng)
        self.bins = bins

    @property
    def gains(self) -> Ints:
        return self.bins

    pay = staticmethod(LinkModel.outcomes)  # type: ignore[assignment]

    def outcomes(self, levels: Ints) -> Floats:
        return self.model.outcomes(self.bins, levels)  # as inherited, with two calls fewer in each step


class RayleighChannel(Channel):
    """Real antennas: Gauss-Markov fading, zero forcing, and the realised rate log₂(1 + SINR).

    `fading` holds the matrices, and `snr_per_mw` (*batch, U, U) the gains after combining over σ².
    """

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        self._shape = (scenario.cells, scenario.cells, scenario.users_per_cell, scenario.antennas)
        self._correlation = zero_forcing.slot_correlation(scenario.doppler)
        self._edges = np.stack([chains.bin_edges(m, scenario.link_states) for m in self.model.shapes])
        self._links = (..., np.arange(scenario.users)[:, None], self.model.transmitters)
        self.fading: Complexes = np.zeros((*batch, *self._shape), dtype=complex)
        self.snr_per_mw: Floats = np.zeros((*batch, scenario.users, scenario.users))

    @staticmethod
    def entries_per_env(scenario: Scenario) -> int:
        return scenario.cells * scenario.users * scenario.antennas

    @staticmethod
    def follows_model(scenario: Scenario) -> bool:
        true_law = scenario.direct_shape == scenario.array_gain
        return true_law and scenario.users_per_cell == 1 and scenario.initial_state is None

    @staticmethod
    def relaxation_slots(scenario: Scenario) -> float:
        return _relaxation_slots(zero_forcing.slot_correlation(scenario.doppler) ** 2)  # gains are squares

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        batch = self.batch if mask is None else (int(mask.sum()),)
        fresh = zero_forcing.draw_fading(rng, (*batch, *self._shape))
        if self.scenario.initial_state is not None:
            fresh = zero_forcing.impose_gains(fresh, self._initial_gains(rng, batch))
        self.fading[... if mask is None else mask] = fresh
        self._measure()

    def _initial_gains(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Floats:
        """Gains (*batch, U, U), drawn by their true laws within the bins of `initial_state`."""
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

    def advance(self, rng: np.random.Generator) -> None:
        self.fading = zero_forcing.evolve(self.fading, self._correlation, rng)
        self._measure()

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
        self.bins = bins.reshape(self.bins.shape).astype(np.int64, copy=False)

    @property
    def gains(self) -> Floats:
        return self.snr_per_mw

    @staticmethod
    def pay(model: LinkModel, gains: Any, levels: Ints) -> Floats:
        sinr = zero_forcing.sinr(gains, model.powers_mw[levels])
        return model.pay(np.log1p(sinr) / math.log(2), levels)


CHANNELS: dict[str, type[Channel]] = {"fsmc": MarkovChannel, "rayleigh": RayleighChannel, "block": BlockChannel}
