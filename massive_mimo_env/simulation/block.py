"""The block channel: no bins, and every link's gain drawn afresh in each slot."""

import math
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations, with_rows
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.gain_model import LOG_RANGE, GainModel

_LARGEST = 1e34  # of a large-scale gain over the noise, so that a slot's gain fits a float32


class _MeanGains(NamedTuple):
    """The large-scale part of each link's gain over the noise, in float32 and shape (..., users, links per user)."""

    error: np.ndarray
    """What the channel estimate misses. It does not fade, and is zero without pilots."""
    estimate: np.ndarray
    """What the fading multiplies."""


def check_without_bins(scenario: Scenario, name: str) -> None:
    """Refuse the settings of bins on the channel `name`, which has none."""
    if scenario.initial_state is not None:
        raise ValueError(f"initial_state names bins, and channel={name!r} has none: leave initial_state unset.")
    if scenario.link_states not in (1, Scenario.link_states):
        scenario.refuse_as_unusual(
            f"link_states={scenario.link_states} has no effect on channel={name!r}, which has no bins: leave it out."
        )


class BlockChannel(Channel):
    """Fading that is independent from slot to slot. The agent observes the very gains that set the slot's rates."""

    model_type = GainModel

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        super().__init__(scenario, batch)
        self._receiver = scenario.combining
        self._ahead: list[Observations] = []
        if not scenario.roaming:
            self._means = self._means_of(scenario.large_scale_gains_db.reshape(scenario.cells, -1))

    @staticmethod
    @override
    def check(scenario: Scenario, name: str) -> None:
        check_without_bins(scenario, name)
        if scenario.doppler != Scenario.doppler:
            scenario.refuse_as_unusual(
                f"doppler={scenario.doppler:g} has no effect on channel={name!r}, whose slots are independent: "
                "leave it out, or use channel='gauss-markov'."
            )

    @staticmethod
    @override
    def ignored_fields(scenario: Scenario) -> tuple[str, ...]:
        of_bins = ("link_states", "doppler", "direct_law")
        return (*of_bins, "drop_seed") if scenario.roaming else of_bins

    @staticmethod
    @override
    def follows_model(scenario: Scenario) -> bool:
        return True

    @classmethod
    @override
    def solved_as(cls, scenario: Scenario, name: str) -> tuple[Scenario, str]:
        return scenario.replace(csi_delay_slots=0) if scenario.csi_delay_slots else scenario, name

    @staticmethod
    @override
    def relaxation_slots(scenario: Scenario) -> float:
        return math.inf if scenario.roaming else 1.0  # a drop lasts for its whole episode

    def draw_fading(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        """The small-scale factor of each link's gain, as a new float32 array (*batch, users, links per user)."""
        return self._receiver.fading(rng, batch)

    def start_fading(self, rng: np.random.Generator, batch: tuple[int, ...], mask: Bools | None) -> np.ndarray:
        """As `draw_fading`, for the first slot of all envs or of those in `mask`, whose shape is `batch`."""
        return self.draw_fading(rng, batch)

    def _means_of(self, gains_db: Floats) -> _MeanGains:
        snr_per_mw = np.minimum(10 ** ((gains_db - self.scenario.noise_dbm) / 10), _LARGEST)
        error, estimate = self._receiver.parts(snr_per_mw)
        return _MeanGains(error.astype(np.float32, order="C"), estimate.astype(np.float32, order="C"))

    def _observed(self, fading: np.ndarray, means: _MeanGains) -> Observations:
        """The observations of slots with this `fading`, which is overwritten."""
        gains = fading
        gains *= means.estimate
        if self.scenario.pilot_power_mw:
            gains += means.error
        gains += np.float32(1.001 * 10 ** LOG_RANGE[0])
        np.log(gains, out=gains)
        gains *= np.float32(1 / math.log(10))
        return gains.reshape(*gains.shape[:-2], -1)

    def _new_drops(self, rng: np.random.Generator, batch: tuple[int, ...], mask: Bools | None) -> _MeanGains:
        """Place the users of all envs anew, or those in `mask`. Returns the gains of these drops alone."""
        gains_db, places = self.scenario.terrain.roam(math.prod(batch), rng.random)
        means = self._means_of(gains_db.reshape(*batch, *gains_db.shape[1:]))
        if mask is None:
            self._means = means
            self.places = places.reshape(*batch, *places.shape[1:])
        else:
            self._means.error[mask] = means.error
            self._means.estimate[mask] = means.estimate
            self.places = with_rows(self.places, mask, places)
        return means

    @override
    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        batch = self.batch if mask is None else (int(mask.sum()),)
        if not math.prod(batch):
            return
        means = self._new_drops(rng, batch, mask) if self.scenario.roaming else self._means
        fresh = self._observed(self.start_fading(rng, batch, mask), means)
        self.observations = fresh if mask is None else with_rows(self.observations, mask, fresh)
        self._ahead = []  # they may be of another drop, or of a generator that has just been replaced

    @override
    def advance(self, rng: np.random.Generator) -> None:
        if not self._ahead:
            fading = self.draw_fading(rng, (self._slots_ahead, *self.batch))
            self._ahead = list(self._observed(fading, self._means))
        self.observations = self._ahead.pop()

    @override
    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        moved = np.asarray(slots)[..., None] > 0
        fresh = self._observed(self.draw_fading(rng, self.batch), self._means)
        self.observations = np.where(moved, fresh, self.observations)
