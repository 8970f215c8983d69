"""A small cell-free uplink, in place of your own simulator. It writes cell_free.npz. See docs/recorded.md."""

import numpy as np
from numpy.typing import NDArray

SIDE_M = 400
FULL_POWER_MW = 100


def simulate(samples: int, users: int = 8, access_points: int = 16, seed: int = 0) -> dict[str, NDArray[np.float64]]:
    """Each sample has new positions and fading. One MMSE combiner, made for full power, joins all access points."""
    rng = np.random.default_rng(seed)
    points_m = rng.uniform(0, SIDE_M, (samples, access_points, 1, 2))
    users_m = rng.uniform(0, SIDE_M, (samples, 1, users, 2))
    distances_m = np.hypot(np.linalg.norm(points_m - users_m, axis=-1), 10)  # the access points are 10 m high
    gains_db = -30.5 - 36.7 * np.log10(distances_m) + rng.normal(0, 4, distances_m.shape)
    snr_per_mw = 10 ** ((gains_db + 94) / 10)  # the noise is -94 dBm
    fading = rng.normal(size=distances_m.shape) + 1j * rng.normal(size=distances_m.shape)
    channels = np.sqrt(snr_per_mw / 2) * fading  # [sample, access point, user]

    received = FULL_POWER_MW * channels @ channels.conj().swapaxes(1, 2) + np.eye(access_points)
    combiners = np.linalg.solve(received, channels)
    heard = np.abs(combiners.conj().swapaxes(1, 2) @ channels) ** 2  # [sample, receiver, transmitter]
    return {
        "signal": heard.diagonal(axis1=1, axis2=2),
        "interference": heard * (1 - np.eye(users)),
        "noise": (np.abs(combiners) ** 2).sum(axis=1),
    }


if __name__ == "__main__":
    arrays = simulate(samples=5000)
    np.savez("cell_free.npz", signal=arrays["signal"], interference=arrays["interference"], noise=arrays["noise"])
