"""`objective="min-power"`, against dense linear programs and a search over all actions."""

import json

import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from dense_queues import DenseQueues
from scipy.optimize import linprog
from support import DATA, DEFAULT, ID, SMALL_TRAFFIC, random_scenario

import solvers
from massive_mimo_env import Scenario, Task
from solvers.baselines.references import REFERENCES
from solvers.errors import InfeasibleError
from solvers.optimum.per_slot.solver import slot_solver

CASES = json.loads((DATA / "reference_min_power.json").read_text())["min_power"]
SMALL = Scenario(**CASES[0]["scenario"])
ON_GAINS = Task(SMALL.replace(link_states=4), "block")
QUEUED = SMALL.replace(
    link_states=1, power_levels=4, load=4, packet_size=2, buffer_packets=4, min_rate=3.5, max_delay_slots=1.6
)


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_equals_the_independent_values(case):
    optimum = solvers.solve(Scenario(**case["scenario"]))
    assert optimum.converged and optimum.objective_value == pytest.approx(case["objective_value"], abs=2e-8)
    assert optimum.multipliers == pytest.approx(case["multipliers"], abs=1e-5)
    assert optimum.mean_power_mw == pytest.approx(-case["objective_value"] / 2) and 0 <= optimum.gap < 1e-6


@pytest.mark.parametrize("seed", range(16))
def test_random_optima_equal_a_dense_linear_program(seed):
    free = random_scenario(seed).replace(initial_state=None, power_off=seed % 2 == 1)
    floor = (0.02, 0.6, 0.97)[seed % 3] * solvers.highest_common_rate(free)
    scenario = free.replace(objective="min-power", min_rate=floor)
    dense = Dense(scenario)
    states, actions, users = dense.rates.shape
    powers = np.tile(scenario.powers_mw[dense.actions].sum(axis=1), states) / states
    each_state = np.repeat(np.eye(states), actions, axis=1)
    found = linprog(powers, -dense.rates.reshape(-1, users).T / states, [-floor] * users, each_state, np.ones(states))
    optimum = solvers.solve(scenario)
    assert optimum.converged and optimum.objective_value == pytest.approx(-found.fun, rel=2e-6)


@pytest.mark.parametrize("changes", [{}, {"power_off": True}, {"min_rate": 0}, {"max_delay_slots": None}], ids=str)
def test_with_queues_it_equals_a_dense_linear_program(changes):
    scenario = QUEUED.replace(**changes)
    dense = DenseQueues(scenario)
    dense.figures[..., 0] = -scenario.powers_mw[Dense(scenario).actions].sum(axis=1)
    optimum = solvers.solve(scenario)
    assert optimum.converged
    assert optimum.objective_value == pytest.approx(
        dense.optimum(scenario.min_rate, scenario.max_delay_slots), rel=1e-6
    )
    assert -2 * optimum.mean_power_mw == pytest.approx(dense.long_run(dense.chances(optimum.policy))[0])


@pytest.mark.parametrize("channel", ["fsmc", "block"])
@pytest.mark.parametrize("changes", [{}, {"power_off": True}, {"cells": 4, "cell_radius_m": 100}], ids=str)
def test_the_slot_search_equals_a_search_over_all_actions(channel, changes):
    fields = {"cells": 3, "antennas": 4, "power_levels": 6, "objective": "min-power", "min_rate": 1} | changes
    task = Task(Scenario(**fields), channel)
    users = task.scenario.users
    observations, _ = gym.make_vec(ID, 40, scenario=task.scenario, channel=channel, multipliers=0).reset(seed=0)
    solver = slot_solver(task)
    for multipliers in np.random.default_rng(0).choice([0, 0.05, 3, 40, 3000], (6, users)):

        def rewards(levels, multipliers=multipliers):
            levels = np.broadcast_to(levels, (40, users))
            return solver.metrics(observations, levels).rates @ multipliers - task.scenario.powers_mw[levels].sum(
                axis=1
            )

        best = np.max([rewards(np.array(levels)) for levels in np.ndindex((6,) * users)], axis=0)
        solved = solver.best(observations, multipliers, 20_000)
        assert not solved.unproved.any() and rewards(solved.levels) == pytest.approx(best, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("power_off", [False, True])
def test_the_sampled_optimum_agrees_with_the_exact_one(power_off):
    scenario = SMALL.replace(power_off=power_off)
    sampled = solvers.estimate_optimum(scenario, 4000)
    assert abs(sampled.objective_value - solvers.solve(scenario).objective_value) < np.ptp(sampled.objective_interval)
    assert sampled.mean_power_mw == pytest.approx(-sampled.objective_value / 2)


@pytest.mark.parametrize("task", [Task(SMALL), ON_GAINS, Task(QUEUED)], ids=["bins", "gains", "queues"])
def test_the_env_charges_for_power_and_every_suitable_baseline_is_scored(task):
    env = gym.make(ID, scenario=task.scenario, channel=task.channel, multipliers=0, user_rewards=True)
    env.reset(seed=0)
    _, reward, _, _, info = env.step([1, 3])
    assert info["objective_terms"] == pytest.approx(-task.scenario.powers_mw[[1, 3]])
    assert reward == info["negative_power_mw"] == pytest.approx(-info["powers_mw"].sum())
    for name, reference in REFERENCES.items():
        if reference.is_default_for(task) and name not in ("value-iteration", "drift-plus-penalty"):
            result = solvers.evaluate(task, reference.make(task), samples=2000)
            assert result.objective_value == pytest.approx(-2 * result.mean_power_mw), name
            assert result.score <= 1 and (name != "exact" or result.strict_score == pytest.approx(1, abs=1e-5)), name


@pytest.mark.parametrize("task", [Task(SMALL.replace(min_rate=14)), Task(QUEUED.replace(min_rate=3.999))])
def test_limits_out_of_reach_are_refused(task):
    with pytest.raises(InfeasibleError, match="cannot be met"):
        solvers.solve(task)
    with pytest.raises(InfeasibleError, match="No policy meets"):
        solvers.estimate_optimum(ON_GAINS.replace(min_rate=14), 300)


def test_what_has_no_meaning_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="needs a limit"):
        DEFAULT.replace(objective="min-power", min_rate=0)
    with pytest.raises(ValueError, match="charges for power"):
        solvers.best_response_policy(SMALL)
    large = SMALL_TRAFFIC.replace(objective="min-power")
    for method in (solvers.estimate_optimum, solvers.adp_policy):
        with pytest.raises(ValueError, match="giving up a user"):
            method(large)
    assert not {"myopic_policy", "max_weight_policy"} & set(solvers.suitable_methods(large))
