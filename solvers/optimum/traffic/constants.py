"""Constant powers with queues. Capacities are then independent from slot to slot, and so are easy to count."""

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.constant import ConstantSearch
from solvers.optimum.traffic.chains import QueueCounts
from solvers.optimum.traffic.values import efficiency_per_packet, objective_per_packet
from solvers.utils.progress import track
from solvers.utils.sampling import sample_links

_TUNING_LINKS = 2**20


def constant_counts(task: Task, links: Observations, levels: Ints) -> QueueCounts:
    """What a constant action does to every queue length, in the slots with these observed `links`."""
    scenario = task.scenario
    rates = full_buffer_metrics(task.model.outcomes(links, np.tile(levels, (len(links), 1)))).rates
    width = scenario.buffer_packets + 1
    # The share of slots whose capacity allows at least n packets, after its random rounding.
    at_least = np.array(
        [np.clip(rates / scenario.packet_sizes - sent + 1, 0, 1).mean(axis=0) for sent in range(width + 1)]
    ).T
    lengths = np.arange(width)
    sent = lengths[:, None] - lengths  # by queue and backlog
    service = np.where(sent >= 0, (at_least[:, :-1] - at_least[:, 1:])[:, sent.clip(0)], 0.0)
    service[:, :, 0] = at_least[:, :-1]
    chosen = (np.arange(scenario.users)[:, None], levels[:, None])
    mean_sent = lengths - service @ lengths
    return QueueCounts(
        service,
        objective_per_packet(scenario)[chosen] * mean_sent,
        efficiency_per_packet(scenario)[chosen] * mean_sent,
        np.tile(scenario.powers_mw[levels, None], width),
    )


def best_constant(task: Task, multipliers: Floats, rng: np.random.Generator) -> Ints:
    """The levels with the best Lagrangian: coordinate ascent from the best common level. It is not proved."""
    scenario = task.scenario
    links = sample_links(task, int(np.clip(_TUNING_LINKS // scenario.links, 100, 4000)), rng)

    def value(levels: Ints) -> float:
        return float(constant_counts(task, links, levels).metrics(scenario).lagrangian(scenario, multipliers))

    search = ConstantSearch(value, scenario.power_levels)
    # With few users, one may do best far from the others, so every level is tried.
    reach = scenario.power_levels if scenario.users <= 8 else 1
    steps = [sign * size for size in range(1, reach + 1) for sign in (-1, 1)]
    with track("Finding the best constant"):
        start = max((np.full(scenario.users, level) for level in range(scenario.power_levels)), key=search.value)
        return search.ascend(start, list(np.eye(scenario.users, dtype=np.int64)), steps)
