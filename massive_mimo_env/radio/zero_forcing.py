"""The antenna-level uplink: fading matrices, the zero-forcing receiver and its SINR.

`fading` has shape (..., L, L, K, M): [station, user's cell, user, antenna], entries CN(0, 1).
The channel is g = √β·h. A receiver's direction does not depend on β, so β is applied afterwards.
"""

import math

import numpy as np

from massive_mimo_env.inputs.arrays import Complexes, Floats
from massive_mimo_env.radio import special


def draw_fading(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Independent CN(0, 1) entries."""
    parts = rng.standard_normal((*shape, 2))
    parts *= math.sqrt(0.5)
    return parts.view(np.complex128)[..., 0]


def slot_correlation(doppler: float) -> float:
    """J₀(2π·f_c), the correlation of a fading coefficient from one slot to the next."""
    return float(special.j0(2 * math.pi * doppler))


def evolve(fading: Complexes, correlation: float | Floats, rng: np.random.Generator) -> Complexes:
    """One Gauss-Markov move: h' = r·h + √(1 − r²)·w."""
    moved = draw_fading(rng, fading.shape)
    moved *= np.sqrt(1 - np.square(correlation))
    moved += correlation * fading
    return moved


def _gram(rows: Complexes) -> Complexes:
    return rows.conj() @ np.swapaxes(rows, -1, -2)


def receivers(fading: Complexes) -> Complexes:
    """Rows aᴴ/‖a‖ of each station's receiver A = H(HᴴH)⁻¹, shape (..., L, K, M)."""
    cell = np.arange(fading.shape[-3])
    own = fading[..., cell, cell, :, :]
    rows = own.conj() if own.shape[-2] == 1 else np.linalg.inv(_gram(own)) @ own.conj()
    parts = np.ascontiguousarray(rows).view(np.float64)
    return rows * (1 / np.sqrt(np.einsum("...m,...m->...", parts, parts)))[..., None]


def _responses(fading: Complexes, rows: Complexes) -> Complexes:
    """aᴴh/‖a‖ from every user to every receiver, shape (..., L, K, U)."""
    return rows @ np.swapaxes(fading.reshape(*fading.shape[:-3], -1, fading.shape[-1]), -1, -2)


def combined_gains(fading: Complexes) -> Floats:
    """|a_uᴴh_v|²/‖a_u‖², shape (..., U, U): Gamma(M−K+1) for v = u, zero within the cell, else Exp(1)."""
    response = _responses(fading, receivers(fading))
    users = response.shape[-1]
    return (response.real**2 + response.imag**2).reshape(*fading.shape[:-4], users, users)


def sinr(snr_per_mw: Floats, powers_mw: Floats) -> Floats:
    """p_u·|aᴴg_u|² / (Σ_(v≠u) p_v·|aᴴg_v|² + σ²·‖a‖²), with each term divided by σ²·‖a‖².

    `snr_per_mw` has shape (..., U, U): [receiving user, transmitting user]. Powers are (..., U).
    """
    received = snr_per_mw * powers_mw[..., None, :]
    others = ~np.eye(received.shape[-1], dtype=bool)
    return np.diagonal(received, axis1=-2, axis2=-1) / (1 + (received * others).sum(axis=-1))


def impose_gains(fading: Complexes, gains: Floats) -> Complexes:
    """Fading whose direct and inter-cell `combined_gains` are `gains`, shape (..., U, U).

    Stretching a user's own vector changes its direct gain alone. An interferer's vector is then
    moved, within the span of the receivers, until each response has its size and keeps its phase.
    """
    cells, per_cell = fading.shape[-3:-1]
    cell = np.arange(cells)
    rows = receivers(fading)
    response = _responses(fading, rows)
    size = np.abs(response)
    stretch = np.sqrt(gains).reshape(response.shape) / np.where(size > 0, size, 1)
    shift = np.swapaxes(np.linalg.solve(_gram(rows.conj()), response * (stretch - 1)), -1, -2) @ rows.conj()
    moved = fading + shift.reshape(fading.shape)
    direct = np.diagonal(stretch.reshape(gains.shape), axis1=-2, axis2=-1)
    own = fading[..., cell, cell, :, :]
    moved[..., cell, cell, :, :] = own * direct.reshape(*own.shape[:-3], cells, per_cell, 1)
    return moved
