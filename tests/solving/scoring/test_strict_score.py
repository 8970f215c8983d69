"""The strict score against its definition, written out, and its sampled form against exact values."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import poisson

import solvers
from massive_mimo_env import TASKS, Scenario
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.known import OPTIMAL_COSTS
from solvers.optimum.sampling import sample_links
from solvers.optimum.score_reference import miss_prices
from tests.support import DEFAULT, ID, QUEUE_ID, TRAFFIC_ID

ROAMING = Scenario(cells=3, roaming=True, min_rate=10.8)
QUEUES = TASKS[QUEUE_ID].scenario.replace(
    link_states=2, buffer_packets=7, power_levels=8, min_rate=7.6, max_delay_slots=2
)


def by_definition(scenario, result, price=None):
    optimum = solvers.solve(scenario)
    misses = list(scenario.min_rates - result.rates)
    if result.delays_slots is not None:
        misses += list(result.rates / scenario.packet_sizes * (result.delays_slots - scenario.max_delays))
    value = result.objective_value
    for multiplier, miss in zip(optimum.multipliers if price is None else price, misses, strict=True):
        value -= 2 * multiplier * max(0, miss)
    constant = required_score_reference(scenario).constant_value
    return (value - constant) / (optimum.objective_value - constant)


def simulated(scenario, policy, seed):
    envs = gym.make_vec(QUEUE_ID if scenario.queues else ID, 100, scenario=scenario, multipliers=0)
    return solvers.evaluate(gym.wrappers.vector.TransformAction(envs, np.array), policy, seed=seed)


@pytest.mark.parametrize("scenario", [DEFAULT, QUEUES], ids=["rates", "rates and delays"])
def test_it_is_its_definition_and_only_the_optimum_gets_1(scenario):
    assert solvers.evaluate(scenario, solvers.solve(scenario)).strict_score == pytest.approx(1, abs=1e-5)
    for make in (solvers.best_constant_policy, solvers.full_power_policy, solvers.random_policy):
        result = solvers.evaluate(scenario, make(scenario))
        assert result.strict_score == pytest.approx(by_definition(scenario, result), abs=1e-9)
        assert result.strict_score < result.score and result.strict_score_interval is None


def test_it_has_the_independent_values_of_the_default_task():
    assert solvers.evaluate(ID, solvers.best_constant_policy(ID)).strict_score == pytest.approx(-0.578, abs=5e-4)
    result = solvers.evaluate(ID, solvers.value_iteration(ID))
    assert result.strict_score == pytest.approx(0.990, abs=1e-3) and "Strict score" in str(result)


def test_a_limit_that_does_not_bind_takes_the_mean_price_of_its_kind():
    scenario = DEFAULT.replace(min_rate=[9.5, 5])
    binding, slack = solvers.solve(scenario).multipliers
    result = solvers.evaluate(scenario, solvers.constant_policy(scenario, [13, 0]))
    assert slack == 0 and result.rates[1] < 5
    assert result.strict_score == pytest.approx(by_definition(scenario, result, [binding, binding]))
    three = Scenario(cells=3, load=4, max_delay_slots=3)
    assert miss_prices(three, np.array([1.0, 0, 3, 0, 0, 5])).tolist() == [1, 2, 3, 5, 5, 5]


def test_a_miss_without_any_price_has_no_strict_score():
    scenario = DEFAULT.replace(min_rate=5)
    missing = solvers.constant_policy(scenario, [13, 0])
    for result in (solvers.evaluate(scenario, missing), simulated(scenario, missing, 0)):
        assert result.score is not None and result.strict_score is None and "No strict score" in str(result)
    meeting = solvers.evaluate(scenario, solvers.constant_policy(scenario, [12, 12]))
    assert meeting.feasible and meeting.strict_score == meeting.score


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1.05])
def test_a_sample_gives_the_exact_value_without_the_bias_of_its_noise(scale):
    policy = solvers.lagrangian_policy(DEFAULT, scale * solvers.solve(DEFAULT).multipliers)
    truth = solvers.evaluate(DEFAULT, policy).strict_score
    results = [simulated(DEFAULT, policy, seed) for seed in range(10)]
    assert np.mean([result.strict_score for result in results]) == pytest.approx(truth, abs=0.02)
    assert sum(low <= truth <= high for low, high in (result.strict_score_interval for result in results)) >= 8


@pytest.mark.slow
def test_a_sample_with_queues_gives_the_optimum_1():
    policy = solvers.solve(QUEUES).policy
    results = [simulated(QUEUES, policy, seed) for seed in range(20)]
    assert np.mean([result.strict_score for result in results]) == pytest.approx(1, abs=0.02)
    assert sum(low <= 1 <= high for low, high in (result.strict_score_interval for result in results)) >= 17


def test_in_a_large_network_the_optimum_gets_1_and_a_constant_its_plain_value():
    reference = required_score_reference(ROAMING)
    assert solvers.evaluate(ROAMING, reference.policy()).strict_score == pytest.approx(1)
    low, high = solvers.evaluate(ROAMING, solvers.best_constant_policy(ROAMING)).strict_score_interval

    envs = gym.make_vec(ID, 50_000, scenario=ROAMING, channel="block", multipliers=0)
    costs = []
    for seed in range(6):
        envs.reset(seed=seed)
        costs.append(envs.step(np.tile(reference.constant_levels, (50_000, 1)))[-1]["costs"].mean(axis=0))
    plain = -reference.multipliers @ np.abs(np.mean(costs, axis=0)) / reference.span
    assert low <= plain <= high


def test_a_queues_luck_is_its_expected_square_by_a_plain_loop():
    task = TASKS[TRAFFIC_ID]
    scenario = task.scenario
    rng = np.random.default_rng(0)
    links, levels = sample_links(task, 3, rng), rng.integers(20, size=(3, 28))
    queues = rng.integers(16, size=(3, 28))
    luck = required_score_reference(task).regrets(np.hstack([links, queues], dtype=links.dtype), links, levels)
    capacities = full_buffer_metrics(task.model.outcomes(links, levels)).rates / scenario.packet_sizes
    for queue, capacity, found in zip(queues.ravel(), capacities.ravel(), luck.queue_luck.ravel(), strict=True):
        expected = 0
        for carried, chance in ((int(capacity), 1 - capacity % 1), (int(capacity) + 1, capacity % 1)):
            next_queues = np.minimum(max(queue - carried, 0) + np.arange(40), 15)
            expected += chance * poisson.pmf(np.arange(40), 1) @ next_queues**2
        assert found == pytest.approx(expected - queue**2, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make_policy", "widest"),
    [
        ("Roaming", solvers.fractional_programming_policy, 0.006),
        ("Urban", solvers.fractional_programming_policy, 0.006),
        ("Traffic", solvers.adp_policy, 0.012),
    ],
)
def test_the_large_suite_tells_good_methods_apart(name, make_policy, widest):
    env_id = f"MassiveMIMO-{name}-v0"
    result = solvers.evaluate(env_id, make_policy(env_id))
    assert np.ptp(result.strict_score_interval) / 2 <= widest
    assert result.samples == required_score_reference(env_id).slots


@pytest.mark.slow
@pytest.mark.parametrize("env_id", OPTIMAL_COSTS)
def test_the_stored_costs_of_an_optimum_are_those_of_the_env(env_id):
    reference = required_score_reference(env_id)
    envs = gym.make_vec(env_id, 1000)
    costs = np.vstack([envs.step(reference.policy().act(envs.reset(seed=seed)[0]))[-1]["costs"] for seed in range(8)])
    for cell in range(7):
        of_cell = (costs - reference.paired_costs.value)[:, 4 * cell : 4 * cell + 4].mean(axis=1)
        assert abs(of_cell.mean()) < 3.5 * of_cell.std() / np.sqrt(len(of_cell))
