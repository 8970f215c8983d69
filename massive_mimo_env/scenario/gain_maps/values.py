"""Finding values that are no measurements: markers for "not heard", and a spreadsheet's summary rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario.gain_maps.columns import MOST_MARKERS

_FEWEST_TO_JUDGE = 8  # different values, or rows
_GAP_DB = 10  # between a repeated value and the rest
_LONE_GAP_DB = 30
_PILE = 5  # times as frequent as any of the values next to it
_SUMMARY_ROWS = 10  # at either end of a table
_COINCIDENCE = 1e-5
_STATISTICS: dict[str, Callable[..., ArrayLike]] = {
    "mean": np.nanmean,
    "median": np.nanmedian,
    "minimum": np.nanmin,
    "maximum": np.nanmax,
    "sum": np.nansum,
    "standard deviation": np.nanstd,
    "sample standard deviation": lambda values, axis: np.nanstd(values, axis=axis, ddof=1),
}


class Markers(NamedTuple):
    """Values as the file writes them."""

    apart: list[float]
    """The values that stand apart from the measurements."""
    floor: float | None
    """The weakest of the rest, if it is piled up. It may be a marker, or the least that an instrument reports."""


def find_markers(values: Floats, gains_db: Floats) -> Markers:
    """Look at the few highest and lowest of some finite values. `gains_db` is NaN where a value can be no gain."""
    distinct, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    gains = gains_db[firsts]
    impossible = distinct[np.isnan(gains)]
    if 0 < len(impossible) <= min(MOST_MARKERS, len(distinct) // 2):
        return Markers(impossible.tolist(), None)
    order = np.argsort(gains)[: np.count_nonzero(~np.isnan(gains))]
    distinct = distinct[order]
    gains = gains[order]
    counts = counts[order]
    weak = _outermost(distinct, gains, counts)
    strong = _outermost(distinct[::-1], gains[::-1], counts[::-1])
    apart = [*distinct[:weak], *distinct[len(distinct) - strong :]]
    piled = len(distinct) > _FEWEST_TO_JUDGE and _is_piled(counts[weak:])
    return Markers([float(value) for value in apart], float(distinct[weak]) if piled else None)


def _is_piled(counts: np.ndarray) -> bool:
    return bool(counts[0] >= _PILE * counts[1:6].max(initial=1))


def _outermost(values: Floats, gains: Floats, counts: np.ndarray) -> int:
    """How many of the first values, which are ordered from one end of the range inwards, are markers."""
    found = 0
    for last in range(min(MOST_MARKERS, (len(values) - 1) // 2)):
        value = values[last]
        gain = gains[last]
        count = counts[last]
        rest = gains[last + 1 :]
        gap = abs(rest[0] - gain)
        if value == 0 or (gain >= 0 and np.median(rest) < 0):  # no passive link gives that
            apart = gap > _GAP_DB or _is_piled(counts[last:])
        elif len(rest) < _FEWEST_TO_JUDGE:
            apart = False
        elif count > 2:
            apart = gap > _LONE_GAP_DB or (gap > _GAP_DB and _is_piled(counts[last:]))
        else:
            round_number = value % 10 == 0 or (value % 1 == 0 and np.mean(values % 1 == 0) < 0.5)
            apart = gap > _LONE_GAP_DB and (round_number or gap > np.ptp(rest))
        if apart and gap > np.subtract(*np.percentile(rest, [60, 40])):
            found = last + 1
    return found


def find_summary_row(values: Floats) -> tuple[int, str] | None:
    """A row near either end that holds a statistic of the other rows, in all columns, and that statistic's name."""
    for row, body in _rows_and_bodies(len(values)):
        filled = np.isfinite(values[row])
        cells = values[row, filled]
        others = np.where(np.isfinite(values[body]), values[body], np.nan)[:, filled]
        if not len(cells) or (np.isfinite(others).sum(axis=0) < 2).any():
            continue
        decimals = next((places for places in range(6) if (np.round(cells, places) == cells).all()), None)
        rounding = 1e-6 * np.abs(cells) if decimals is None or not cells.round(6).any() else 0.501 * 10.0**-decimals
        like_it = (np.abs(others - cells) <= rounding).mean(axis=0)
        by_chance = np.maximum(like_it, np.minimum(rounding / (np.nanstd(others, axis=0) + 1e-300), 1))
        if by_chance.prod() < _COINCIDENCE:
            for name, statistic in _STATISTICS.items():
                if (np.abs(statistic(others, axis=0) - cells) <= rounding).all():
                    return row, name
    return None


def _rows_and_bodies(rows: int) -> Iterator[tuple[int, slice]]:
    """Each row that may be the summary nearest to the measurements, with the rows that those would be."""
    for count in range(1, min(_SUMMARY_ROWS, rows - _FEWEST_TO_JUDGE) + 1):
        yield rows - count, slice(0, rows - count)
        yield count - 1, slice(count, rows)
