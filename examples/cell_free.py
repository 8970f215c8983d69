"""A small cell-free uplink, in place of your own simulator. It writes cell_free.npz. See docs/recorded.md."""

import numpy as np
from numpy.typing import NDArray

SIDE_M = 400
FULL_POWER_MW = 100


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """With the variance 1."""
    return np.asarray(rng.normal(size=shape) + 1j * rng.normal(size=shape), complex) / np.sqrt(2)


def simulate(
    samples: int, users: int = 8, access_points: int = 16, pilots: int = 4, seed: int = 0
) -> dict[str, NDArray[np.float64]]:
    """Each sample has new positions and fading. Users share pilots, and MMSE combiners are made for full power."""
    rng = np.random.default_rng(seed)
    points_m = rng.uniform(0, SIDE_M, (samples, access_points, 1, 2))
    users_m = rng.uniform(0, SIDE_M, (samples, 1, users, 2))
    distances_m = np.hypot(np.linalg.norm(points_m - users_m, axis=-1), 10)  # the access points are 10 m high
    gains_db = -30.5 - 36.7 * np.log10(distances_m) + rng.normal(0, 4, distances_m.shape)
    snr_per_mw = 10 ** ((gains_db + 94) / 10)  # the noise is -94 dBm
    channels = np.sqrt(snr_per_mw) * complex_normal(rng, snr_per_mw.shape)  # [sample, access point, user]

    pilot_of = np.arange(users) % pilots
    shares_pilot = pilot_of[:, None] == pilot_of
    pilot_noise = 1 / (pilots * FULL_POWER_MW)
    noise_on_pilots = np.sqrt(pilot_noise) * complex_normal(rng, (samples, access_points, pilots))
    heard_pilots = channels @ shares_pilot + noise_on_pilots[..., pilot_of]
    known_share = snr_per_mw / (snr_per_mw @ shares_pilot + pilot_noise)
    estimates = known_share * heard_pilots
    errors = (snr_per_mw * (1 - known_share)).sum(axis=2, keepdims=True) * np.eye(access_points)

    received = FULL_POWER_MW * (estimates @ estimates.conj().swapaxes(1, 2) + errors) + np.eye(access_points)
    combiners = np.linalg.solve(received, estimates)
    heard = np.abs(combiners.conj().swapaxes(1, 2) @ channels) ** 2  # [sample, receiver, transmitter]
    return {
        "signal": heard.diagonal(axis1=1, axis2=2),
        "interference": heard * (1 - np.eye(users)),
        "noise": (np.abs(combiners) ** 2).sum(axis=1),
    }


if __name__ == "__main__":
    arrays = simulate(samples=5000)
    np.savez("cell_free.npz", signal=arrays["signal"], interference=arrays["interference"], noise=arrays["noise"])
