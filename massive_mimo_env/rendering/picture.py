"""The picture of one slot: the cells, the link states, the powers, the rates and any queues."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch, RegularPolygon
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.radio.geometry import lasting_uniform, station_positions
from massive_mimo_env.radio.rates import rate_at
from massive_mimo_env.rendering.slot import ShownSlot
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.tasks import Task, task_on_default_channel

# From Okabe and Ito's palette for colour-blind readers.
_BLUE = "#0072B2"
_ORANGE = "#E69F00"
_TIGHT: dict[str, Any] = {"fontsize": 9, "handlelength": 1, "columnspacing": 1, "handletextpad": 0.4}
_MOST_LABELS = 8  # users; beyond it, a label on each would overlap


class Picture:
    """One figure, built once and updated for each slot. With `window`, it opens one if it can."""

    def __init__(self, task: Task | Scenario, window: bool) -> None:
        task = task_on_default_channel(task)
        self._scenario = scenario = task.scenario
        self._scale = task.channel_type.model_type.link_scale(scenario)
        self._network = network_of(scenario)
        self._figure = Figure(figsize=(9.6, 7.2), dpi=100, layout="constrained")
        self._canvas = FigureCanvasAgg(self._figure)
        self._window = _Window() if window and _Window.possible() else None
        grid = self._figure.add_gridspec(2, 2, height_ratios=[3, 2])
        cells, links = (self._figure.add_subplot(grid[0, column]) for column in range(2))
        below = [grid[1, 0], grid[1, 1]]
        if task.traffic.has_queues:
            thirds = grid[1, :].subgridspec(1, 3)
            below = [thirds[column] for column in range(3)]
        powers, rates, *queues = map(self._figure.add_subplot, below)
        self._title = self._figure.suptitle(task.objective.heading)
        self._draw_cells(cells)
        self._draw_links(links)
        self._draw_bars(powers, rates)
        for axes in queues:
            self._draw_queues(axes)
        self._canvas.draw()
        self._figure.set_layout_engine("none")  # so that nothing shifts between frames

    @property
    def has_window(self) -> bool:
        """Whether `show` has a window to draw in."""
        return self._window is not None

    def _draw_cells(self, axes: Axes) -> None:
        scenario = self._scenario
        if scenario.given_gains:
            axes.set_axis_off()
            given = {"gain_map": "a gain map", "recorded_gains": "a recording"}.get(scenario.given_gains, "gains_db")
            axes.text(0.5, 0.5, f"No positions:\nthis scenario gives {given}", ha="center", va="center")
            return
        if scenario.path_loss_exponent == 0:
            axes.set_axis_off()
            axes.text(0.5, 0.5, "Positions play no part:\nthis scenario has no path loss", ha="center", va="center")
            return
        stations = station_positions(scenario.cells, scenario.cell_radius_m)
        for x, y in stations:
            axes.add_patch(RegularPolygon((x, y), 6, radius=scenario.cell_radius_m, fc="0.96", ec="0.6"))
        self._homes = np.repeat(stations, scenario.users_per_cell, axis=0)
        (self._ties,) = axes.plot([], [], color="0.7", linewidth=0.8)
        axes.plot(*stations.T, "k^", label="base station")
        (self._users,) = axes.plot([], [], "o", color=_BLUE, markersize=5, label="user")
        self._numbers = [
            axes.annotate(str(user), home, xytext=(3, 3), textcoords="offset points", fontsize=8)
            for user, home in enumerate(self._homes if scenario.users <= _MOST_LABELS else [])
        ]
        if scenario.drop is not None:
            self._place(scenario.drop.users_m.reshape(-1, 2))
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

    def _place(self, places: Floats) -> None:
        self._users.set_data(*places.T)
        self._ties.set_data(*np.stack([self._homes, places, places * np.nan], axis=1).reshape(-1, 2).T)
        for number, place in zip(self._numbers, places, strict=False):
            number.xy = tuple(place)

    def _draw_links(self, axes: Axes) -> None:
        users = self._scenario.users
        scale = self._scale
        colours = matplotlib.colormaps["cividis"].resampled(scale.colours)
        low, high = scale.limits
        self._links = axes.imshow(
            np.zeros((users, users)), cmap=colours.with_extremes(bad="white"), vmin=low, vmax=high
        )
        bar = self._figure.colorbar(self._links, ax=axes, shrink=0.8, ticks=_whole_ticks())
        bar.set_label(scale.axis_label)
        axes.set(
            title=f"{scale.title} (direct links on the diagonal)",
            xlabel="transmitting user" + ("; white links are nulled" if self._scenario.links_per_user < users else ""),
            ylabel="receiving user",
        )
        axes.xaxis.set_major_locator(_whole_ticks())
        axes.yaxis.set_major_locator(_whole_ticks())
        pairs = enumerate(self._network.transmitters if users <= _MOST_LABELS and scale.labelled else [])
        self._labels = [axes.text(v, u, "", ha="center", va="center") for u, senders in pairs for v in senders]

    def _draw_bars(self, powers: Axes, rates: Axes) -> None:
        scenario = self._scenario
        users = np.arange(scenario.users)
        self._powers = powers.bar(users, np.zeros(len(users)), color=_BLUE)
        powers.set(xlabel="user", ylabel="transmit power (mW)", title="Powers")
        lowest_mw = scenario.lowest_power_on_mw
        if lowest_mw < scenario.max_power_mw:
            powers.set_ylim(lowest_mw / 2, scenario.max_power_mw * 2)
            powers.set_yscale("log")
        else:
            powers.set_ylim(0, 1.1 * scenario.max_power_mw)
        self._rates = rates.bar(users, np.zeros(len(users)))
        minimum = rates.hlines(scenario.min_rates, users - 0.48, users + 0.48, color="black", label="minimum")
        top = max(rate_at(_highest_snr_per_mw(scenario) * scenario.max_power_mw), 1.1 * scenario.min_rates.max())
        rates.set(xlabel="user", ylabel="rate (bit/s/Hz)", ylim=(0, top))
        keys = [Patch(color=_BLUE, label="rate met"), Patch(color=_ORANGE, label="rate below"), minimum]
        rates.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, **_TIGHT)
        for axes in (powers, rates):
            axes.xaxis.set_major_locator(_whole_ticks())

    def _draw_queues(self, axes: Axes) -> None:
        users = np.arange(self._scenario.users)
        room = self._scenario.buffer_packets
        self._queues = axes.bar(users, np.zeros(len(users)), color=_BLUE, label="waiting")
        self._dropped = axes.bar(users, np.zeros(len(users)), bottom=room, color=_ORANGE, label="dropped")
        axes.axhline(room, color="black", label="buffer")
        axes.set(xlabel="user", ylabel="queue (packets)", ylim=(0, 1.3 * room + 1))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, **_TIGHT)
        axes.xaxis.set_major_locator(_whole_ticks())
        axes.yaxis.set_major_locator(_whole_ticks())

    def pixels(self, slot: ShownSlot) -> NDArray[np.uint8]:
        """The picture of a slot, shape (height, width, 3)."""
        scenario = self._scenario
        self._title.set_text(slot.headline)
        grid = np.full((scenario.users, scenario.users), np.nan)
        links = slot.links.reshape(scenario.users, -1) * self._scale.factor
        np.put_along_axis(grid, self._network.transmitters, links, axis=1)
        np.fill_diagonal(grid, links[:, 0])  # with pilots, a user also interferes with itself
        if len(slot.places) and scenario.path_loss_exponent:
            self._place(slot.places)
        self._links.set_data(grid)
        for label, state in zip(self._labels, slot.links, strict=False):
            label.set(text=str(state), color="white" if state < scenario.link_states / 2 else "black")
        for user, minimum in enumerate(scenario.min_rates):
            rate = 0.0 if slot.rates is None else slot.rates[user]
            self._powers[user].set_height(0.0 if slot.powers_mw is None else slot.powers_mw[user])
            self._rates[user].set(height=rate, facecolor=_BLUE if rate >= minimum else _ORANGE)
        for user, queue in enumerate(slot.queues):
            self._queues[user].set_height(queue)
            self._dropped[user].set_height(0.0 if slot.dropped is None else slot.dropped[user])
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()

    def show(self, slot: ShownSlot, seconds: float) -> None:
        """Draw a slot in the window, and keep it there for so many seconds."""
        if self._window is not None:
            self._window.show(self.pixels(slot), seconds)

    def close(self) -> None:
        """Close any window."""
        if self._window is not None:
            self._window.close()


def _highest_snr_per_mw(scenario: Scenario) -> float:
    """One that a slot rarely passes."""
    if scenario.recorded_gains is not None:
        return 10 ** float(scenario.recorded_gains.array[:, :: scenario.links_per_user].max())
    gains_db = scenario.terrain.roam(20, lasting_uniform(0))[0] if scenario.roaming else scenario.large_scale_gains_db
    return 4 * scenario.array_gain * 10 ** (float(gains_db.max() - scenario.noise_dbm) / 10)


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator(integer=True, min_n_ticks=1)


class _Window:
    """A pyplot window that shows frames."""

    @staticmethod
    def possible() -> bool:
        from matplotlib import pyplot
        from matplotlib.backends import BackendFilter, backend_registry

        interactive = backend_registry.list_builtin(BackendFilter.INTERACTIVE)
        return pyplot.get_backend().lower() in interactive

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        self._figure = pyplot.figure("massive-mimo-env", figsize=(9.6, 7.2))
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(np.zeros((720, 960, 3)))
        self._figure.show()

    def show(self, pixels: NDArray[np.uint8], seconds: float) -> None:
        self._image.set_data(pixels)
        self._figure.canvas.draw_idle()
        self._figure.canvas.start_event_loop(seconds)

    def close(self) -> None:
        self._pyplot.close(self._figure)
