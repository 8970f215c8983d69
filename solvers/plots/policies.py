"""`plot_policies`, and the style that all plots share. Importing this loads Matplotlib, but needs no display."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, places
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.state import queues_of
from massive_mimo_env.targets import Target, as_scenario, as_task
from solvers.optimum.suitability import BINS
from solvers.plots.distributions import draw_distributions
from solvers.plots.figures import COLOURS, literal, new_figure
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.scoring.evaluation import as_policy

_STATES = 2**16  # all states are listed up to here, and beyond it so many are drawn
_MOST_USERS = 4
_OFF_SHARE = 0.1  # of the lowest other power: what stands for off on a logarithmic axis
_LINES = (("-", "o", 10), ("--", "s", 6), (":", "x", 6), ("-.", "^", 4))


def plot_policies(scenario: Target, policies: Mapping[str, PolicyLike], users: list[int] | None = None) -> Figure:
    """Draw each user's power against the states of its direct link, any queue, and its strongest cross links.

    A point is the geometric mean of the power over the rest of the state, all equally likely, with each policy taking
    its likeliest action.

    With continuous gains, `power_off` or more than four users, it draws all users together instead: how often each
    power is used, the mean power against a user's own gain and queue, and the distribution of the rates.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        policies: Anything that `evaluate` takes and that has no memory, by label.
        users: Draw these users, each by itself. That needs links in bins. Off counts as a tenth of the lowest power.

    Returns:
        The figure, which notebooks show, and which has `savefig`.
    """
    target = scenario
    task = as_task(target)
    scenario = task.scenario
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError(f'policies={checks.show(policies)} is not valid: give a dict, such as {{"mine": agent}}.')
    if users is None and (not task.binned or scenario.power_off or scenario.users > _MOST_USERS):
        figure = new_figure(15 if scenario.queues else 12, 3.9)
        adapted = {literal(str(label)): as_policy(target, policy) for label, policy in policies.items()}
        draw_distributions(figure, task, adapted, COLOURS)
        return figure
    BINS.require(task, "A plot of single users")
    shown = _users(scenario, users)
    observations = _some_states(scenario)
    powers = {
        label: _log_powers(as_policy(target, policy), scenario, observations) for label, policy in policies.items()
    }
    links = [_links_of(scenario, user) for user in shown]
    figure = new_figure(3.6 * len(links[0]) + 1, 2.6 * len(shown) + 0.7)
    grid = figure.subplots(len(shown), len(links[0]), squeeze=False, sharey="row")
    for user, own, row in zip(shown, links, grid, strict=True):
        for axes, (name, link) in zip(row, own.items(), strict=True):
            states, which, counts = np.unique(observations[:, link], return_inverse=True, return_counts=True)
            for index, (label, log_powers) in enumerate(powers.items()):
                line, marker, size = _LINES[index % len(_LINES)]
                means = np.exp(np.bincount(which, log_powers[:, user]) / counts)
                style = {"color": COLOURS[index % len(COLOURS)], "markersize": size, "fillstyle": "none"}
                axes.plot(states, means, line + marker, label=literal(str(label)), **style)
            axes.set(xlabel=f"{'state of' if link < scenario.links else 'packets in'} {name}", yscale="log")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.grid(alpha=0.25)
        _power_axis(row[0], f"power of user {user} (mW)")
    figure.legend(handles=list(grid[0, 0].lines), loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel(
        "Each point is a geometric mean over the rest of the state.\nState 0 is the weakest gain.", fontsize=9
    )
    return figure


def plot_power_by_queue(scenario: Target, policy: PolicyLike, users: list[int] | None = None) -> Figure:
    """Each user's power against its queue length, with a line for each state of its direct link.

    Points are geometric means, as in `plot_policies`. An empty queue is left out: it has nothing to send.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and queues.
        policy: Anything that `evaluate` takes.
        users: The users to show. By default, the first four.

    Returns:
        The figure.
    """
    return draw_power_by_queue(power_by_queue(scenario, policy, users))


def power_by_queue(scenario: Target, policy: PolicyLike, users: list[int] | None = None) -> list[dict[str, Any]]:
    """The points of `plot_power_by_queue`."""
    target = scenario
    BINS.require(as_task(target), "A plot of power against link states")
    scenario = as_scenario(target)
    if not scenario.queues:
        raise ValueError("plot_power_by_queue needs queues, and this scenario has load=None: use plot_policies.")
    shown = _users(scenario, users)
    states = _some_states(scenario)
    rows = []
    powers = _log_powers(as_policy(target, policy), scenario, states)
    for user in shown:
        own = states[:, [user * scenario.links_per_user, _queue_entries(scenario)[user]]]
        pairs, which, counts = np.unique(own, axis=0, return_inverse=True, return_counts=True)
        means = np.exp(np.bincount(which.ravel(), powers[:, user]) / counts)
        rows += [
            {"user": user, "direct_link": state, "queue": queue, "power_mw": mean}
            for (state, queue), mean in zip(pairs.tolist(), means.tolist(), strict=True)
            if queue
        ]
    return rows


def draw_power_by_queue(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """The figure of `plot_power_by_queue`, from the rows of `power_by_queue`."""
    users, states = (list(dict.fromkeys(row[name] for row in rows)) for name in ("user", "direct_link"))
    figure = new_figure(4.2 * len(users) + 1.5, 3.8)
    colours = matplotlib.colormaps["cividis"](np.linspace(0, 0.9, len(states)))
    for user, axes in zip(users, figure.subplots(1, len(users), squeeze=False, sharey=True)[0], strict=True):
        for state, colour in zip(states, colours, strict=True):
            line = [
                (row["queue"], row["power_mw"]) for row in rows if (row["user"], row["direct_link"]) == (user, state)
            ]
            axes.plot(*np.transpose(line), "-o", color=colour, markersize=4, label=str(state))
        axes.set(xlabel="queue (packets)", title=f"user {user}", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25)
    _power_axis(figure.axes[0], "power (mW)")
    figure.legend(
        handles=list(axes.lines), title="direct link\n(0 is weakest)", loc="outside right center", frameon=False
    )
    return figure


def _users(scenario: Scenario, users: list[int] | None) -> list[int]:
    shown = range(min(scenario.users, _MOST_USERS)) if users is None else users
    return [checks.integer("users", user, 0, scenario.users - 1) for user in shown]


def _power_axis(axes: Axes, label: str) -> None:
    low, high = axes.get_ylim()
    axes.set(ylabel=label, ylim=(low / 1.1, high * 1.1))
    ticks: tuple[int, ...] = (1, 2, 5) if high < 1000 * low else (1,)
    if high < 30 * low:
        ticks = (1, 2, 3, 5, 7)
    axes.yaxis.set_major_locator(LogLocator(subs=ticks))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _some_states(scenario: Scenario) -> Ints:
    sizes = scenario.state_sizes
    if scenario.state_count <= _STATES:
        return np.arange(scenario.state_count)[:, None] // places(sizes) % sizes
    return np.random.default_rng(0).integers(sizes, size=(min(_STATES, 64 * _STATES // len(sizes)), len(sizes)))


def _log_powers(policy: Policy, scenario: Scenario, observations: Ints) -> Floats:
    lowest_mw = scenario.lowest_power_on_mw
    return np.log(np.maximum(scenario.powers_mw, _OFF_SHARE * lowest_mw))[policy.act(observations)]


def _queue_entries(scenario: Scenario) -> list[int]:
    return queues_of(scenario, np.arange(len(scenario.state_sizes))).tolist()


def _links_of(scenario: Scenario, user: int) -> dict[str, int]:
    """Where in an observation are the user's direct link, and its strongest links in and out."""
    model = link_model(scenario)
    per_user = scenario.links_per_user
    links = {"its direct link": user * per_user} | (
        {"its queue": _queue_entries(scenario)[user]} if scenario.queues else {}
    )
    others = model.transmitters[user, 1:]
    if len(others):
        loudest = int(model.snr_per_mw[user, others].argmax())
        victim = others[model.snr_per_mw[others, user].argmax()]
        links[f"the interference from user {others[loudest]}"] = user * per_user + 1 + loudest
        links[f"its interference to user {victim}"] = victim * per_user + list(model.transmitters[victim]).index(user)
    return links
