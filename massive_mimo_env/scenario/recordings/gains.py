"""`RecordedGains`: samples of the coefficients of an uplink whose combiners are held fixed."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Bools, Floats, Observations, pieces
from massive_mimo_env.scenario.checksummed import Checksummed

PARTS = ("all", "train", "test")
TEST_SHARE = 0.2
_LARGEST_RATIO = 1e30  # of a gain to the noise
_LOSSES_DB = (30.0, 300.0)
_FEWEST_FOR_DB = 20  # values. Fewer may lie in that range by chance.
_TYPICAL_SAMPLES = 1000
_ROUNDING = 2e-3  # enough for float16
_FAINTEST_THAT_COUNTS = 1e3  # the noise over a gain whose interference at full power still matters
_MOST_RUNS_LISTED = 10


class Names(NamedTuple):
    """What messages call the three arrays."""

    signal: str = "signal"
    interference: str = "interference"
    noise: str = "noise"


class RecordedGains(Checksummed):
    """N samples of an uplink with U users.

    At the powers p in mW, a sample gives

        SINR_u = p_u·signal_u / (noise_u + Σ_v interference_uv·p_v),        where the sum includes v = u.

    All values are linear, and only their ratios count. They are kept as float32 logarithms, to about 1e-6. As a string
    it is their checksum, which is all that JSON holds of it.

    Args:
        signal: Shape (N, U).
        interference: Shape (N, U, U), as [sample, receiver, transmitter].
        noise: Shape (N, U), or one number.

    Raises:
        ValueError: The shapes disagree or are past the limit, or a value is complex, negative, missing or in dB.
            Or a sample has no signal, or the diagonal of `interference` holds the signal.

    Example:
        >>> gains = RecordedGains(signal=[[4.0, 2.0]], interference=[[[0.0, 0.1], [0.3, 0.0]]], noise=0.5)
        >>> gains.samples, gains.users
        (1, 2)
    """

    field = "recorded_gains"
    noun = "recording"

    def __new__(cls, signal: ArrayLike, interference: ArrayLike, noise: ArrayLike = 1) -> Self:
        """Check the arrays, and keep a copy of their ratios."""
        return cls.holding(log_gains_of(signal, interference, noise, Names()))

    @property
    def samples(self) -> int:
        """N."""
        return len(self.array)

    @property
    def users(self) -> int:
        """U."""
        return math.isqrt(self.array.shape[1])

    @property
    def typical_db(self) -> float:
        """The median signal over the noise, at 1 mW."""
        some = self.array[:: max(1, self.samples // _TYPICAL_SAMPLES)]
        return 10 * float(np.median(some[:, :: self.users + 1]))

    def rows(self, part: str | None, test_share: float | None) -> range:
        """The samples of one part. Those for tests are the last, so that neighbours stay together.

        Args:
            part: "train", "test", or `None` for all.
            test_share: By default, a fifth. Each part has at least one sample, unless it is 0 or there is only one.
        """
        share = TEST_SHARE if test_share is None else test_share
        tested = min(max(round(share * self.samples), 1), self.samples - 1) if share else 0
        first_tested = self.samples - tested
        return {"train": range(first_tested), "test": range(first_tested, self.samples), None: range(self.samples)}[
            part
        ]


def require_size(samples: int, users: int) -> None:
    """Refuse a recording that is past the limits."""
    if users > limits.RECORDED_USERS:
        raise ValueError(
            f"The recording has {users:,} users in {samples:,} samples, and the limit is {limits.RECORDED_USERS} "
            "users: keep fewer, or check which axis holds the samples."
        )
    most = limits.RECORDED_ENTRIES // (users * (users + 1))
    if samples > most:
        raise ValueError(
            f"The recording has {samples:,} samples, and with {users} users the limit is {most:,}: keep fewer."
        )


def log_gains_of(signal: ArrayLike, interference: ArrayLike, noise: ArrayLike, names: Names) -> Observations:
    """Each sample as the env shows it, shape (N, U·(U + 1)). See `RecordedGains` for the arguments."""
    signal, interference, noise = map(_real_array, names, (signal, interference, noise))
    if signal.ndim != 2 or not signal.size:
        raise ValueError(f"{names.signal} has the shape {signal.shape}: give it as (samples, users).")
    samples, users = signal.shape
    require_size(samples, users)
    wanted = f"and {names.signal} has {samples:,} samples of {users:,} users: give it as"
    if interference.shape != (samples, users, users):
        raise ValueError(
            f"{names.interference} has the shape {interference.shape}, {wanted} (samples, receivers, transmitters)."
        )
    if noise.shape not in ((), signal.shape):
        raise ValueError(f"{names.noise} has the shape {noise.shape}, {wanted} (samples, users), or as one number.")
    for name, values in zip(names, (signal, interference, noise), strict=True):
        _require_linear(name, values)
    if noise.min() == 0:
        raise ValueError(f"{_entry(names.noise, noise, noise.argmin())} is not valid: give a noise above 0.")
    _refuse_losses_in_db(names, signal, interference)
    _refuse_lost_samples(names, signal, interference, noise)
    _refuse_signal_on_diagonal(names, signal, interference)
    return _log_ratios(names, signal, interference, np.broadcast_to(noise, signal.shape))


def _refuse_lost_samples(names: Names, signal: np.ndarray, interference: np.ndarray, noise: np.ndarray) -> None:
    """Refuse samples that were never filled, or whose numbers have underflowed."""
    is_empty = signal.max(axis=1) == 0
    if is_empty.any():
        raise ValueError(
            f"{names.signal} is 0 for every user in {_samples_text(is_empty)}. If the array was never filled there, "
            "leave those samples out. If no one is heard in them, give a tiny signal such as 1e-30."
        )
    smallest = np.finfo(np.float16).tiny
    has_underflowed = np.zeros(len(signal), dtype=bool)
    if signal.dtype == np.float16:
        has_underflowed |= (signal < smallest).any(axis=1)
    if interference.dtype == np.float16 and noise.min() < _FAINTEST_THAT_COUNTS * float(smallest):
        between_users = ~np.eye(signal.shape[1], dtype=bool)
        has_underflowed |= ((interference < smallest) & between_users).any(axis=(1, 2))
    if has_underflowed.any():
        raise ValueError(
            f"{names.signal} or {names.interference} has underflowed in {_samples_text(has_underflowed)}, since "
            f"float16 loses values below {smallest:.1g}: compute and save the arrays as float32."
        )


def _refuse_signal_on_diagonal(names: Names, signal: np.ndarray, interference: np.ndarray) -> None:
    if (interference.diagonal(axis1=1, axis2=2) >= (1 - _ROUNDING) * signal).all():
        raise ValueError(
            f"The diagonal of {names.interference} equals or exceeds {names.signal}, so no SINR can pass 1. The "
            "diagonal must hold only each user's self-interference: subtract the wanted signal from it."
        )


def _samples_text(is_chosen: Bools) -> str:
    """Such as "samples 3, 34 to 39 (7 of 40, counted from 0)"."""
    numbers = np.flatnonzero(is_chosen)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_RUNS_LISTED]]
    more = " and more" if len(runs) > _MOST_RUNS_LISTED else ""
    return f"samples {', '.join(texts)}{more} ({len(numbers):,} of {len(is_chosen):,}, counted from 0)"


def _real_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        values = np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values
        array = np.asarray(checks.without_tensor(values))
    except (ValueError, TypeError):
        raise ValueError(f"{name} has rows that differ in length: give an array.") from None
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, and gains are powers: give |h|² for a channel h, or the real part if the rest is "
            "only rounding."
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name}={checks.show(values)} has the type {array.dtype}: give real numbers.")
    return array


def _entry(name: str, values: np.ndarray, flat_place: int | np.integer, first_sample: int = 0) -> str:
    """One value, and where it is."""
    if not values.ndim:
        return f"{name}={values.item():g}"
    place = np.unravel_index(flat_place, values.shape)
    axes = ("sample", "user") if values.ndim == 2 else ("sample", "receiver", "transmitter")
    indices = (first_sample + place[0], *place[1:])
    where = ", ".join(f"{axis} {index}" for axis, index in zip(axes, indices, strict=True))
    return f"{name}={values[place]:g} at {where} (counted from 0)"


def _first_entry(name: str, values: np.ndarray, is_missing: bool) -> str:
    """The first value that is missing, or else negative. It looks at a piece at a time, to save memory."""
    for rows in pieces(values) if values.ndim else ():
        is_bad = ~np.isfinite(values[rows]) if is_missing else values[rows] < 0
        if is_bad.any():
            return _entry(name, values[rows], is_bad.argmax(), rows.start)
    return _entry(name, values, 0)


def _require_linear(name: str, values: np.ndarray) -> None:
    lowest = values.min()
    highest = values.max()
    if lowest < 0 and np.isfinite(highest):
        fix = "If it is in dB, give 10^(x/10)."
        if -lowest < 1e-6 * highest:
            fix = "It looks like a rounding error: set such values to 0."
        raise ValueError(f"{_first_entry(name, values, is_missing=False)} is negative, and gains are linear. {fix}")
    if not np.isfinite(highest):
        raise ValueError(
            f"{_first_entry(name, values, is_missing=True)} is missing or infinite: leave such samples out, and give 0 "
            "for a link that is not heard."
        )


def _refuse_losses_in_db(names: Names, signal: np.ndarray, interference: np.ndarray) -> None:
    """Linear gains span decades. Values in dB that are all positive do not."""
    users = signal.shape[1]
    between_users = interference[pieces(interference)[0]][:, ~np.eye(users, dtype=bool)]
    if between_users.size < _FEWEST_FOR_DB:
        return
    lowest = min(signal.min(), between_users.min())
    highest = max(signal.max(), between_users.max())
    if _LOSSES_DB[0] <= lowest < highest <= _LOSSES_DB[1] and len(np.unique(between_users)) > 1:
        raise ValueError(
            f"{names.signal} and {names.interference} lie from {lowest:.3g} to {highest:.3g}, and look like dB: give "
            "10^(x/10) for a gain, or 10^(-x/10) for a loss. If they are linear, divide all three arrays by 1,000."
        )


def _log_ratios(names: Names, signal: np.ndarray, interference: np.ndarray, noise: np.ndarray) -> Observations:
    samples, users = signal.shape
    log_gains = np.empty((samples, users, 1 + users), "<f4")
    for rows in pieces(interference):
        ratios: Floats = np.concatenate([signal[rows, :, None], interference[rows]], axis=2, dtype=float)
        with np.errstate(over="ignore"):
            ratios /= noise[rows, :, None]
        if ratios.max() > _LARGEST_RATIO:
            raise ValueError(
                f"{names.signal} or {names.interference} is {ratios.max():.3g} times {names.noise}, and the limit is "
                f"{_LARGEST_RATIO:g}: give all three on one scale."
            )
        log_gains[rows] = np.log10(np.maximum(ratios, 10 ** limits.LOG_GAIN_RANGE[0]))
    return log_gains.reshape(samples, -1)
