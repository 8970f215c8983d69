"""Constant powers with queues. Capacities are then independent from slot to slot, and so are easy to count."""

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.radio.rates import rate_at
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.constant import ConstantSearch
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.values import efficiency_per_packet, objective_per_packet
from solvers.optimum.sampling import sample_links
from solvers.progress import track

_TUNING_LINKS = 2**20


def constant_counts(task: Task, links: Observations, levels: Ints) -> QueueCounts:
    """What a constant action does to every queue length, in the slots with these observed `links`."""
    rates = full_buffer_metrics(task.model.outcomes(links, np.tile(levels, (len(links), 1)))).rates
    return _counts_at(task.scenario, rates, levels)


def _counts_at(scenario: Scenario, rates: Floats, levels: Ints) -> QueueCounts:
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


class _SampleRates:
    """The rates in a sample of slots. From one action to the next, it adds only the interference that has changed."""

    def __init__(self, task: Task, links: Observations) -> None:
        model = task.model
        gains = model.mean_gains(links)
        users = np.arange(task.scenario.users)
        self._level_powers_mw = model.powers_mw
        self._signal = gains[..., 0].copy()
        self._heard = np.zeros((len(users), len(links), len(users)))  # by sender, slot and receiver
        self._heard[model.transmitters[:, 1:], :, users[:, None]] = gains[..., 1:].transpose(1, 2, 0)
        self._powers_mw = np.zeros(len(users))
        self._interference = np.zeros(self._signal.shape)

    def at(self, levels: Ints) -> Floats:
        """Shape (slots, users)."""
        powers_mw = self._level_powers_mw[levels]
        for sender in np.flatnonzero(powers_mw != self._powers_mw):
            self._interference += (powers_mw[sender] - self._powers_mw[sender]) * self._heard[sender]
        self._powers_mw = powers_mw
        return np.asarray(rate_at(self._signal * powers_mw / (1 + self._interference.clip(0))))


def best_constant(task: Task, multipliers: Floats, rng: np.random.Generator) -> Ints:
    """The levels with the best Lagrangian: coordinate ascent from the best common level. It is not proved."""
    scenario = task.scenario
    rates = _SampleRates(task, sample_links(task, int(np.clip(_TUNING_LINKS // scenario.links, 100, 4000)), rng))

    def value(levels: Ints) -> float:
        return float(_counts_at(scenario, rates.at(levels), levels).metrics(scenario).lagrangian(scenario, multipliers))

    search = ConstantSearch(value, scenario.power_levels)
    # With few users, one may do best far from the others, so every level is tried.
    reach = scenario.power_levels if scenario.users <= 8 else 1
    steps = [sign * size for size in range(1, reach + 1) for sign in (-1, 1)]
    with track("Finding the best constant"):
        start = max((np.full(scenario.users, level) for level in range(scenario.power_levels)), key=search.value)
        return search.ascend(start, list(np.eye(scenario.users, dtype=np.int64)), steps)
