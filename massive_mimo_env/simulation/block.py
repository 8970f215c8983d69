"""The block channel: no bins, and every link's gain drawn afresh in each slot."""

import math
import warnings
from typing import Any

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.network import Network, network_of

LOG_RANGE = (-20.0, 50.0)
"""Of an observed gain. A link that is not heard at all shows the lower end."""
_LARGEST = 1e34  # of a large-scale gain over the noise, so that a slot's gain fits a float32


class BlockChannel(Channel):
    """`bins` is log₁₀(gain × 1 mW / noise) in float32, and the slot is paid from those very values."""

    binned = False
    model_of = staticmethod(network_of)

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        from massive_mimo_env.radio.kernels import block_outcomes

        super().__init__(scenario, batch)
        self._kernel, self._receiver = block_outcomes, scenario.combining
        self.bins = self.bins.astype(np.float32)
        self._outcome_shape = (*batch, 1 + 3 * scenario.users)
        self._ahead: list[Any] = []
        self._parts: Any = None
        if not scenario.roaming:
            self._parts = self._parts_of(scenario.large_scale_gains_db.reshape(scenario.cells, -1))

    @staticmethod
    def check(scenario: Scenario, name: str) -> None:
        if scenario.initial_state is not None:
            raise ValueError(f"initial_state names bins, and channel={name!r} has none: leave initial_state unset.")
        if scenario.doppler != Scenario.doppler:
            warnings.warn(
                f"doppler={scenario.doppler:g} has no effect on channel={name!r}, whose slots are independent: "
                "leave it out.",
                stacklevel=4,
            )
        if scenario.link_states not in (1, Scenario.link_states):
            warnings.warn(
                f"link_states={scenario.link_states} has no effect on channel={name!r}, which has no bins: "
                "leave it out.",
                stacklevel=4,
            )

    @staticmethod
    def entries_per_env(scenario: Scenario) -> int:
        return scenario.links

    @staticmethod
    def follows_model(scenario: Scenario) -> bool:
        return False

    @staticmethod
    def relaxation_slots(scenario: Scenario) -> float:
        return math.inf if scenario.roaming else 1.0  # a drop lasts for its whole episode

    def _parts_of(self, gains_db: Floats) -> Any:
        snr_per_mw = np.minimum(10 ** ((gains_db - self.scenario.noise_dbm) / 10), _LARGEST)
        return np.array(self._receiver.parts(snr_per_mw), dtype=np.float32)

    def _draw(self, rng: np.random.Generator, batch: tuple[int, ...], parts: Any) -> Any:
        gains = self._receiver.fading(rng, batch)
        gains *= parts[1]
        if self.scenario.pilot_power_mw:
            gains += parts[0]
        gains += np.float32(1.001 * 10 ** LOG_RANGE[0])
        np.log(gains, out=gains)
        gains *= np.float32(1 / math.log(10))
        return gains.reshape(*batch, -1)

    def reset(self, rng: np.random.Generator, mask: Bools | None = None) -> None:
        batch, parts = self.batch if mask is None else (int(mask.sum()),), self._parts
        if not math.prod(batch):
            return
        if self.scenario.roaming:
            gains_db, places = self.scenario.terrain.roam(math.prod(batch), rng.random)
            parts = self._parts_of(gains_db.reshape(*batch, *gains_db.shape[1:]))
            if mask is None:
                self._parts, self.places = parts, places.reshape(*batch, *places.shape[1:])
            else:
                self._parts[:, mask], self.places = parts, _with_rows(self.places, mask, places)
        fresh = self._draw(rng, batch, parts)
        self.bins = fresh if mask is None else _with_rows(self.bins, mask, fresh)
        self._ahead = []  # they may be of another drop, or of a generator that has just been replaced

    def advance(self, rng: np.random.Generator) -> None:
        if not self._ahead:
            self._ahead = list(self._draw(rng, (self._slots_ahead, *self.batch), self._parts))
        self.bins = self._ahead.pop()

    def skip(self, rng: np.random.Generator, slots: Ints) -> None:
        self.bins = np.where(np.asarray(slots)[..., None] > 0, self._draw(rng, self.batch, self._parts), self.bins)

    @property
    def gains(self) -> np.ndarray:
        return self.bins

    @staticmethod
    def mean_gains(model: Network, bins: Any) -> Floats:
        from massive_mimo_env.radio.kernels import exp10

        gains = np.empty((*bins.shape[:-1], *model.transmitters.shape))
        exp10(np.ascontiguousarray(bins, np.float32).ravel(), gains.ravel())
        return gains

    @staticmethod
    def pay(model: Network, gains: Any, levels: Ints) -> Floats:
        from massive_mimo_env.radio.kernels import block_outcomes

        rows = np.empty((*levels.shape[:-1], 1 + 3 * levels.shape[-1]))
        logs = np.ascontiguousarray(np.broadcast_to(gains, (*levels.shape[:-1], model.transmitters.size)), np.float32)
        block_outcomes(logs, np.ascontiguousarray(levels, np.int64), model.transmitters, model.facts, rows)
        return rows

    def outcomes(self, levels: Ints) -> Floats:
        rows, model = np.empty(self._outcome_shape), self.model  # as `pay`, with fewer calls in each step
        self._kernel(self.bins, np.ascontiguousarray(levels), model.transmitters, model.facts, rows)
        return rows

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kernel": None}  # pickle would copy the function, to be compiled anew

    def __setstate__(self, state: dict[str, Any]) -> None:
        from massive_mimo_env.radio.kernels import block_outcomes

        vars(self).update(state, _kernel=block_outcomes)


def _with_rows(array: np.ndarray, mask: Bools, rows: np.ndarray) -> Any:
    array = array.copy()
    array[mask] = rows
    return array
