"""The mean transmit power, the network efficiency, and results in Mbit/J, Mbit/s and ms."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from support import DEFAULT, ID, QUEUE_ID, SMALL_TRAFFIC, TRAFFIC_ID, URBAN_ID, read_csv

import solvers
from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from solvers.optimum import cache
from solvers.optimum.dispatch import required_score_reference
from solvers.reports.plots import efficiency_against_shortfall
from solvers.study import Study, run_study

UNITS = {"bandwidth_mhz": 10, "slot_ms": 0.5}
SMALL_QUEUES = TASKS[QUEUE_ID].replace(link_states=2, buffer_packets=7, power_levels=8, min_rate=7.6)


@pytest.mark.parametrize("changes", [{}, {"initial_state": [0, 1, 2, 3], "circuit_power_mw": [5, 30]}], ids=str)
def test_exact_power_and_efficiency_equal_a_plain_sum(changes):
    scenario = DEFAULT.replace(power_levels=6, min_rate=7, **changes)
    dense = Dense(scenario)
    optimum = solvers.solve(scenario)
    chances = dense.chances(optimum.policy)
    dense.rates = np.broadcast_to(scenario.powers_mw[dense.actions], dense.rates.shape)
    powers_mw = dense.figures(chances)[1:]
    for result in (optimum, solvers.evaluate(scenario, optimum)):
        assert result.mean_power_mw == pytest.approx(powers_mw.mean())
        assert result.network_efficiency == pytest.approx(
            result.rates.sum() / (powers_mw + scenario.circuit_powers_mw).sum()
        )
        assert result.megabits_per_joule is result.rates_mbps is result.delays_ms is None


@pytest.mark.parametrize("task", [TASKS[ID], SMALL_QUEUES, SMALL_TRAFFIC], ids=["bins", "queues", "sampled"])
def test_the_random_policy_uses_the_mean_of_the_levels(task):
    task = task if task.binned else task.replace(roaming=True)  # so it needs no reference policy
    result = solvers.evaluate(task, solvers.random_policy(task), samples=20_000)
    allowed = 1e-7 if result.exact else np.ptp(result.mean_power_interval)
    assert abs(result.mean_power_mw - task.scenario.powers_mw.mean()) <= allowed < 2


def test_the_interval_of_the_network_efficiency_covers():
    scenario = Scenario(cells=1, power_levels=5, link_states=2)
    truth = solvers.evaluate(scenario, solvers.random_policy(scenario)).network_efficiency
    envs = gym.wrappers.vector.TransformAction(gym.make_vec(ID, 30, scenario=scenario, max_episode_steps=5), np.array)
    results = [solvers.evaluate(envs, solvers.random_policy(scenario), samples=150, seed=seed) for seed in range(100)]
    assert 87 <= sum(low <= truth <= high for low, high in (each.network_efficiency_interval for each in results)) < 100


def test_units_convert_results_and_change_nothing_else():
    plain = solvers.solve(SMALL_QUEUES)
    task = SMALL_QUEUES.replace(**UNITS)
    assert cache.entry(task.scenario) == cache.entry(SMALL_QUEUES.scenario)
    with warnings.catch_warnings(action="error"):
        results = (solvers.solve(task), solvers.evaluate(task, plain))
    for result in results:
        assert result.rates_mbps == pytest.approx(10 * plain.rates) and result.delays_ms == pytest.approx(
            plain.delays_slots / 2
        )
        joules_per_second = 2 * (result.mean_power_mw + 10) / 1000
        assert result.megabits_per_joule == pytest.approx(result.rates_mbps.sum() / joules_per_second)
        assert json.loads(json.dumps(result.to_dict()))["megabits_per_joule"] == result.megabits_per_joule
    assert plain.megabits_per_joule is solvers.solve(SMALL_QUEUES).megabits_per_joule is None
    table = results[1].table()
    assert all(unit in table for unit in ("(Mbit/J)", "(Mbit/s)", "(ms)")) and "(slots)" not in table


def test_a_registered_task_with_units_keeps_its_stored_values():
    assert scoring_multipliers(TASKS[URBAN_ID].replace(**UNITS)) == scoring_multipliers(TASKS[URBAN_ID]) is not None
    reference = required_score_reference(TASKS[TRAFFIC_ID].replace(**UNITS))
    assert reference.defines_task and reference.metrics.power_mw / 28 == pytest.approx(
        3.96, abs=0.005
    )  # an independent trial's


def test_units_stay_with_an_env_and_a_file(tmp_path):
    solvers.solve(ID)  # so its tables are cached for a scenario without units
    result = solvers.evaluate(gym.make(ID, bandwidth_mhz=20), solvers.full_power_policy(ID))
    assert result.rates_mbps == pytest.approx(20 * result.rates) and result.delays_ms is None
    Task(DEFAULT.replace(**UNITS)).to_toml(tmp_path / "scenario.toml")
    assert Scenario.from_toml(tmp_path / "scenario.toml").units == (10, 0.5)
    with pytest.raises(ValueError, match="bandwidth_mhz=20000000"):
        DEFAULT.replace(bandwidth_mhz=20_000_000)


def test_a_study_shows_users_units_and_stores_the_models(tmp_path):
    report = run_study(Study({"mine": SMALL_QUEUES.replace(**UNITS)}, [], references=["random"]), tmp_path)
    (row,) = read_csv(tmp_path / "results.csv")
    shown = dict(zip(report.columns("mine"), report.rows("mine")[0], strict=True))
    assert shown["Worst delay (ms)"] == f"{float(row['worst_delay']) / 2:.3g}"
    assert shown["Worst shortfall (Mbit/s)"] == f"{10 * float(row['worst_shortfall']):.3g}"
    assert shown["Network efficiency (Mbit/J)"] == f"{1e4 * float(row['network_efficiency']):.5g}"
    axes = efficiency_against_shortfall(report.summaries).axes[0]
    assert "Mbit/s" in axes.get_xlabel() and axes.lines[0].get_xdata()[0] == 10 * float(row["worst_shortfall"])
