"""Making and saving figures, and the picture of a gain map."""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, atomic_write
from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from massive_mimo_env.scenario.gain_maps.reading import Survey

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#999999")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
EFFICIENCY = ENERGY_EFFICIENCY.label


class _Figure(Figure):
    """Notebooks show it, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=80)
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, whose sizes are in inches."""
    return _Figure(figsize=(width, height), layout="constrained")


def picture_format(path: PathLike) -> str:
    """The format that a path's suffix names. It raises `ValueError` for one that cannot be drawn."""
    return checks.choice("the picture's suffix", Path(path).suffix.lower(), (".png", ".pdf", ".svg"))[1:]


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the path's suffix names."""
    kind = picture_format(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=110)


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is, not as mathematics."""
    return text.replace("$", r"\$")


def plot_survey(survey: Survey) -> Figure:
    """Each station's gains as a histogram, and the share of positions that it does not hear."""
    gains = survey.gains_db
    heard = gains > -np.inf
    stations = np.arange(len(survey.stations))
    # Whole decibels at the centres keep a file of whole numbers from looking striped.
    lowest = np.floor(gains[heard].min())
    highest = np.ceil(gains[heard].max())
    width_db = 1 + (highest - lowest) // 60
    edges = np.arange(lowest - 0.5, highest + width_db, width_db)
    counts = np.array([np.histogram(gains[heard[:, station], station], edges)[0] for station in stations])

    figure = new_figure(9, min(2.2 + 0.3 * len(stations), 12))
    spread, unheard = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    rows = np.arange(len(stations) + 1) - 0.5
    mesh = spread.pcolormesh(edges, rows, np.ma.masked_equal(counts, 0), cmap="viridis", vmin=0)
    figure.colorbar(mesh, ax=spread, label="positions", ticks=MaxNLocator(5, integer=True))
    labelled = stations[:: 1 + len(stations) // 40]
    spread.set_yticks(labelled, [literal(str(survey.stations[station]))[:30] for station in labelled])
    spread.set(xlabel="gain (dB)", ylabel="station", title=f"{len(gains):,} positions")
    spread.invert_yaxis()
    unheard.barh(stations, 100 * (1 - heard.mean(axis=0)), color=COLOURS[1])
    unheard.set(xlabel="not heard (%)", xlim=(0, 100))
    return figure
