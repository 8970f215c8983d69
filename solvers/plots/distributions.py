"""A picture of policies that suits a task of any size: what they do over many simulated slots, all users together."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.outcomes import OutcomeColumns
from massive_mimo_env.simulation.simulator import Simulator
from massive_mimo_env.state import links_of, queues_of
from solvers.policies.base import Policy

_SAMPLES = 40_000  # users × slots
_QUEUE_STEPS = 200  # the first half is a warm-up
_GAIN_GROUPS = 12
_FEWEST_PER_POINT = 10
_LINES = ("-", "--", ":", "-.")


class _Samples(NamedTuple):
    """An entry for each user in each slot."""

    signal_db: Floats
    levels: Ints
    rates: Floats
    queues: Ints
    """The queue lengths. Without queues the array is empty."""


def _simulate(task: Task, policy: Policy) -> _Samples:
    """Every policy meets the same channels and arrivals."""
    scenario = task.scenario
    steps = _QUEUE_STEPS if scenario.queues else 1
    counted = max(1, steps // 2)
    most_envs = 2**22 // task.channel_type.entries_with_delay(scenario)
    envs = max(1, min(_SAMPLES // (scenario.users * counted), most_envs))
    simulator = Simulator(scenario, task.channel, (envs,))
    columns = OutcomeColumns(scenario)
    rng = np.random.default_rng(0)
    own_rng = None if policy.greedy_by_default else np.random.default_rng(1)
    simulator.reset(rng)
    slots = []
    for _ in range(steps):
        queues = queues_of(scenario, simulator.state)
        levels = policy.act(simulator.state, own_rng)
        signal_db = 10 * np.log10(task.model.mean_gains(links_of(scenario, simulator.state))[..., 0])
        slots.append(
            _Samples(signal_db, levels, columns.metrics(simulator.step(levels, rng)).rates, queues.astype(int))
        )
    return _Samples._make(np.ravel(field) for field in zip(*slots[-counted:], strict=True))


def _means_by_group(groups: Ints, *values: Floats) -> list[Floats]:
    counts = np.bincount(groups)
    kept = counts >= _FEWEST_PER_POINT
    return [np.bincount(groups, each)[kept] / counts[kept] for each in values]


def _label_levels(axes: Axes, scenario: Scenario) -> None:
    levels = np.unique(np.linspace(0, scenario.power_levels - 1, 6).round().astype(int))
    labels = [f"{float(f'{power:.2g}'):g}" if power else "off" for power in scenario.powers_mw[levels]]
    axes.set_xticks(levels, labels)


def draw_distributions(figure: Figure, task: Task, policies: Mapping[str, Policy], colours: tuple[str, ...]) -> None:
    """Fill a figure: how often each power is used, power against gain and any queue, and the rates."""
    scenario = task.scenario
    by_level, by_gain, rates, *by_queue = figure.subplots(1, 4 if scenario.queues else 3)
    bar_width = 0.8 / len(policies)
    for index, (label, policy) in enumerate(policies.items()):
        samples = _simulate(task, policy)
        colour = colours[index % len(colours)]
        line = _LINES[index % len(_LINES)]
        powers_mw = scenario.powers_mw[samples.levels]
        shares = np.bincount(samples.levels, minlength=scenario.power_levels) / len(powers_mw)
        by_level.bar(np.arange(len(shares)) - 0.4 + (index + 0.5) * bar_width, shares, bar_width, color=colour)
        edges = np.quantile(samples.signal_db, np.linspace(0, 1, _GAIN_GROUPS + 1)[1:-1])
        points = _means_by_group(edges.searchsorted(samples.signal_db), samples.signal_db, powers_mw)
        by_gain.plot(*points, f"{line}o", color=colour, markersize=4, label=label)
        below = np.linspace(0, 0.998, 500)
        rates.plot(scenario.units.rate.factor * np.quantile(samples.rates, below), below, line, color=colour)
        for axes in by_queue:
            points = _means_by_group(samples.queues, samples.queues.astype(float), powers_mw)
            axes.plot(*points, f"{line}o", color=colour, markersize=4)

    by_level.set(xlabel="transmit power (mW)", ylabel="share of users and slots")
    _label_levels(by_level, scenario)
    by_gain.set(xlabel="observed own gain over noise (dB at 1 mW)", ylabel="mean power (mW)", ylim=(0, None))
    rates.set(xlabel=scenario.units.rate.heading("a user's rate in one slot"), ylabel="share below it", ylim=(0, 1))
    for axes in by_queue:
        axes.set(xlabel="own queue (packets)", ylabel="mean power (mW)", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (by_gain, rates, *by_queue):
        axes.grid(alpha=0.25)
    figure.legend(handles=list(by_gain.lines), loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel(f"All {scenario.users} users together, over simulated slots.", fontsize=9)
