"""The bound lies above the true optimum, and the reference policy just below it."""

import itertools

import numpy as np
import pytest
from dense_traffic import DenseTraffic, random_network

import solvers
from massive_mimo_env import Scenario, Task
from solvers.optimum.large_queues import tiers
from solvers.optimum.large_queues.fitting import fit_policy
from solvers.optimum.large_queues.paths import PathRelaxation
from solvers.optimum.large_queues.values import user_values
from solvers.optimum.sampling import sample_links

pytestmark = pytest.mark.usefixtures("restored_channels")


def seeds(quick, total):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.largest) for seed in range(quick, total))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4, 24))
def test_the_optimum_over_all_queues_lies_between_the_reference_and_the_bound(seed):
    task, multipliers = random_network(seed)
    dense = DenseTraffic(task, multipliers)
    found = solvers.estimate_optimum(task, 3000, seed, multipliers=multipliers)
    optimum, reference, constant = dense.optimum(), dense.value(found.policy), dense.best_constant()
    print(f"The optimum scores {(optimum - constant) / (reference - constant):.4f}")  # `pytest -rP` shows it
    assert found.upper_bound + np.ptp(found.upper_bound_interval) >= optimum >= reference - 1e-9
    assert (optimum - reference) / (reference - constant) < 0.05
    # The interval is Student's over 8 groups. By chance, one of 24 is two half widths off in 5% of runs, and three
    # in 0.5%.
    assert found.lagrangian == pytest.approx(reference, abs=1.5 * np.ptp(found.lagrangian_interval))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 12))
def test_the_bound_on_whole_paths_lies_above_the_optimum(seed):
    task, multipliers = random_network(seed)
    rng, width = np.random.default_rng(seed), task.scenario.buffer_packets + 1
    backlogs = np.full((task.scenario.users, width), 1 / width)
    bound = PathRelaxation(task, fit_policy(task, rng, multipliers), backlogs).bound(1600, rng)
    optimum = DenseTraffic(task, multipliers).optimum()
    assert optimum <= bound.value + 2 * bound.half_width < 1.15 * optimum


def plain_slot_value(values, user, queue, level, capacity):
    sent = np.minimum(capacity, queue)
    return values.per_packet[user, level] * sent + np.interp(queue - sent, range(5), values.backlog[user, :5])


def random_slot(seed):
    """Any values and any tariff: the backlog's value is not even monotone."""
    rng = np.random.default_rng(seed)
    radio = [{}, {"pilot_power_mw": 10}, {"receiver": "mr"}][seed % 3]
    scenario = Scenario(cells=2, users_per_cell=2, antennas=8, power_levels=4, drop_seed=seed, **radio)
    task = Task(scenario.replace(load=2, packet_size=rng.uniform(0.7, 3, 4), buffer_packets=4), "block")
    values = user_values(task.scenario, rng.uniform(0, 0.1, 4), rng.normal(0, 0.2, (4, 5)))
    link_gains = task.model.mean_gains(sample_links(task, 1, rng))
    heard = np.zeros((4, 4))
    np.put_along_axis(heard, task.model.transmitters[:, 1:], link_gains[0, :, 1:], axis=1)
    thresholds = np.sort(10 ** rng.uniform(-2, 2, (1, 4, tiers.TIERS)))
    thresholds[..., -1] = 100
    prices = rng.exponential(0.02, thresholds.shape) / (1 + heard @ thresholds)
    relaxed = tiers.relax(
        link_gains, task.model.transmitters, task.model.powers_mw, values, tiers.Tariff(thresholds, prices)
    )
    return task.scenario, values, link_gains[0, :, 0], heard, tiers.Tariff(thresholds[0], prices[0]), relaxed.values[0]


@pytest.mark.parametrize("seed", range(9))
def test_no_action_beats_the_relaxation_at_any_tariff(seed):
    scenario, values, signal, heard, _, relaxed = random_slot(seed)
    levels = np.array(list(itertools.product(range(4), repeat=4)))
    powers = scenario.powers_mw[levels]
    capacities = np.log2(1 + powers * signal / (1 + powers @ heard.T)) / scenario.packet_size
    for queues in np.random.default_rng(seed).integers(5, size=(60, 4)):
        totals = sum(
            plain_slot_value(values, user, queues[user], levels[:, user], capacities[:, user]) for user in range(4)
        )
        assert totals.max() <= relaxed[range(4), queues].sum() + 1e-9


@pytest.mark.parametrize("seed", range(9))
def test_each_users_maximum_is_that_of_a_fine_grid(seed):
    scenario, values, signal, heard, tariff, relaxed = random_slot(seed)
    cross = heard - np.diag(heard.diagonal())
    for user in range(4):
        interference = cross[user].sum() * np.geomspace(0.01, 100, 20_000)
        payments = np.minimum(interference[:, None], cross[user] @ tariff.thresholds) @ tariff.prices[user]
        best = np.full(5, -np.inf)
        for (level, power), queue in itertools.product(enumerate(scenario.powers_mw), range(5)):
            charge = cross[:, user] @ tariff.prices @ np.minimum(power, tariff.thresholds[user])
            sinr = power * signal[user] / (1 + power * heard[user, user] + interference)
            own = plain_slot_value(values, user, queue, level, np.log2(1 + sinr) / scenario.packet_size[user])
            best[queue] = max(best[queue], (own + payments).max() - charge)
        assert (best <= relaxed[user] + 1e-9).all() and best == pytest.approx(relaxed[user], abs=5e-4)


@pytest.mark.slow
def test_without_interference_the_bound_and_the_reference_meet():
    cell = Scenario(cells=1, users_per_cell=6, antennas=16, drop_seed=3, load=7, packet_size=7, max_delay_slots=3)
    found = solvers.estimate_optimum(Task(cell, "block"), 6000, multipliers=[0] * 6 + [0.03] * 6)
    error = np.ptp(found.upper_bound_interval) + np.ptp(found.lagrangian_interval)
    assert found.upper_bound == pytest.approx(found.lagrangian, abs=error) and error < 0.005 * found.lagrangian
    assert found.score_ceiling < 1.03
