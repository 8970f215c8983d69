"""The distributions of a slot's gains after combining, for zero forcing and maximum ratio, with or without pilots.

    SINR_u = p_u·S_u / (1 + Σ_v p_v·G_uv)          gains are over the noise
    S_u    = γ_u·Z                                  Z ~ Gamma(M−K+1) for ZF, Gamma(M) for MR
    G_uv   = (β_v − γ_v) + γ_v·W_v

γ is the variance of the station's MMSE estimate. With perfect knowledge γ = β, and W_v ~ Exp(1) for each
user that is not nulled. With pilots, W_v is 0 for u itself and Z for the others on u's pilot; for the rest it is 0
with ZF, and one Exp(1) per pilot with MR. The rate is the bound of theorem 4.1 in Björnson, Hoydis and Sanguinetti,
"Massive MIMO Networks" (2017), with no share of the slot taken off for pilots.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints, read_only

RECEIVERS = ("zf", "mr")


class FadingVariables(NamedTuple):
    """The independent random variables behind a slot's gains, in float32."""

    signal: np.ndarray
    """Z, shape (..., U)."""
    cross: np.ndarray
    """Exp(1) variables, shape (..., U, n). There is one for each link, or each pilot, or none."""


@dataclass(frozen=True)
class Receiver:
    """A station's receiver and its knowledge of the channel. The fields are those of `Scenario`."""

    cells: int
    users_per_cell: int
    antennas: int
    receiver: str
    pilot_power_mw: float | None

    @property
    def array_gain(self) -> int:
        """The mean of Z."""
        return self.antennas - self.users_per_cell + 1 if self.receiver == "zf" else self.antennas

    @property
    def links_per_user(self) -> int:
        """The direct link, and one for each G_uv that can be non-zero."""
        users = self.cells * self.users_per_cell
        if self.pilot_power_mw:
            return 1 + users
        nulled = self.users_per_cell if self.receiver == "zf" else 1
        return 1 + users - nulled

    @cached_property
    def transmitters(self) -> Ints:
        """Shape (U, links): who transmits on a user's links: its signal, then each G_uv that can be non-zero."""
        users = np.arange(self.cells * self.users_per_cell)
        group = users // self.users_per_cell if self.receiver == "zf" else users
        heard = (group[:, None] != group) | bool(self.pilot_power_mw)
        return read_only(np.column_stack([users, np.nonzero(heard)[1].reshape(len(users), -1)]))

    def parts(self, snr_per_mw: Floats) -> tuple[Floats, Floats]:
        """β − γ and γ on each link, shape (..., U, links), from β over the noise (..., L, U)."""
        error = np.zeros(snr_per_mw.shape)
        estimate = snr_per_mw
        if self.pilot_power_mw:
            sent = self.users_per_cell * self.pilot_power_mw * snr_per_mw
            on_pilot = np.tile(sent.reshape(*sent.shape[:-1], self.cells, -1).sum(axis=-2), self.cells)
            error = snr_per_mw * (1 + (on_pilot - sent)) / (1 + on_pilot)
            estimate = snr_per_mw * sent / (1 + on_pilot)
        links = (..., self.transmitters[:, :1] // self.users_per_cell, self.transmitters)
        error = error[links]
        error[..., 0] = 0
        return error, estimate[links]

    @cached_property
    def _follows_signal(self) -> np.ndarray:
        """With pilots, shape (U, links): 1 on the links that fade with Z, and 0 on the others."""
        users = self.transmitters[:, :1]
        shares_pilot = (self.transmitters - users) % self.users_per_cell == 0
        follows = shares_pilot & (self.transmitters != users)
        follows[:, 0] = True
        return follows.astype(np.float32)

    def draw_variables(self, rng: np.random.Generator, batch: tuple[int, ...]) -> FadingVariables:
        """The fading variables of a batch of independent slots."""
        users = len(self.transmitters)
        per_user = self.links_per_user
        if self.pilot_power_mw:
            per_user = self.users_per_cell if self.receiver == "mr" else 0
        signal = rng.standard_gamma(self.array_gain, (*batch, users), np.float32)
        return FadingVariables(signal, rng.standard_exponential((*batch, users, per_user), np.float32))

    def fading_of(self, variables: FadingVariables) -> np.ndarray:
        """Z on each user's first link and W on the others, shape (..., U, links). It overwrites `variables.cross`."""
        signal, cross = variables
        if not self.pilot_power_mw:
            cross[..., 0] = signal
            return cross
        if self.receiver == "zf":
            return signal[..., None] * self._follows_signal
        pilots = self.users_per_cell
        user = np.arange(len(self.transmitters))
        by_pilot = cross
        by_pilot[..., user, user % pilots] = signal
        fading = np.concatenate([signal[..., None], *[by_pilot] * self.cells], axis=-1)
        fading[..., user, 1 + user] = 0
        return fading

    def fading(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        """`fading_of` a batch of independent slots."""
        return self.fading_of(self.draw_variables(rng, batch))
