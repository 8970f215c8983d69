"""The registered tasks. A change that breaks a pinned figure here needs a new id version."""

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID

import solvers
from massive_mimo_env import TASKS, scoring_multipliers

TWO_USER, SEVEN_CELL = "MassiveMIMO-TwoUser-v0", "MassiveMIMO-SevenCell-v0"


def test_the_default_drop_is_pinned():
    assert DEFAULT.large_scale_gains_db.ravel() == pytest.approx(
        [-94.893303, -108.805142, -108.161506, -98.08187], abs=1e-6
    )


def test_the_default_task_is_worth_learning():
    optimum = solvers.solve(ID).energy_efficiency
    constant = solvers.evaluate(ID, solvers.best_constant_policy(ID, feasible=True))
    assert constant.feasible
    assert constant.energy_efficiency <= 0.85 * optimum
    assert optimum >= 0.8 * solvers.solve(DEFAULT.replace(min_rate=0)).energy_efficiency


@pytest.mark.parametrize(
    ("env_id", "states", "actions", "efficiency"),
    [
        (ID, 256, 400, 1.15169648),
        ("MassiveMIMO-Rayleigh-v0", 256, 400, 1.26822334),
        ("MassiveMIMO-ThreeCell-v0", 262_144, 8000, 1.62062708),
        pytest.param(TWO_USER, 16_777_216, 160_000, 2.31165303, marks=pytest.mark.largest),
    ],
)
def test_every_constraint_binds_and_the_stored_multipliers_are_optimal(env_id, states, actions, efficiency):
    env = gym.make(env_id).unwrapped
    optimum = solvers.solve(env)
    assert (env.scenario.state_count, env.scenario.action_count) == (states, actions)
    assert optimum.converged
    assert optimum.energy_efficiency == pytest.approx(efficiency, abs=1e-8)
    assert optimum.rates == pytest.approx(env.scenario.min_rates, rel=1e-8)
    assert optimum.multipliers.min() > 0.1
    assert env.multipliers == pytest.approx(optimum.multipliers, rel=1e-6 if states == 256 else 2e-4)
    assert len(optimum.policy.randomised) <= env.scenario.users


@pytest.mark.parametrize("env_id", ["MassiveMIMO-ThreeCell-v0", pytest.param(TWO_USER, marks=pytest.mark.largest)])
def test_every_method_runs_on_the_large_tasks_from_a_fixed_start(env_id, monkeypatch, tmp_path):
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")  # three of the calls below need this one optimum
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path))
    base = TASKS[env_id].scenario
    scenario = base.replace(initial_state=[1, 2, 0, 2, 1, 3, 3, 0, 1, 2, 2, 1][: base.links])
    optimum = solvers.solve(scenario)
    assert optimum.converged and optimum.feasible
    assert solvers.evaluate(scenario, optimum).score == pytest.approx(1, abs=1e-5)
    assert solvers.evaluate(scenario, solvers.ergodic_policy(scenario)).score < 1
    with pytest.warns(UserWarning, match="not converged"):
        found = solvers.value_iteration(scenario, optimum.multipliers, 1e-9, max_updates=1)
    start = np.ravel_multi_index(scenario.initial_state, [4] * base.links)
    bound = (1 - scenario.discount) * found.values[start] - optimum.multipliers @ scenario.min_rates
    assert bound == pytest.approx(optimum.upper_bound, rel=1e-8)


@pytest.mark.largest
def test_seven_cells_have_a_score_and_their_minimum_rate_can_be_met():
    with pytest.raises(solvers.TooLargeError, match=r"4\^700 states.*reduce link_states, cells or users_per_cell"):
        solvers.solve(SEVEN_CELL)
    levels = [14, 13, 11, 12, 11, 4, 9, 6, 10, 13, 9, 8, 8, 10, 10, 13, 0, 12, 7, 13, 15, 10, 12, 8, 6, 6, 11, 1]
    result = solvers.evaluate(SEVEN_CELL, solvers.constant_policy(SEVEN_CELL, levels))
    assert not result.exact and result.proved_share == 1 and result.score_interval[1] < 0
    assert result.rate_intervals.min() > TASKS[SEVEN_CELL].scenario.min_rate
    binding = np.array(scoring_multipliers(TASKS[SEVEN_CELL])) > 0
    assert result.optimal_rates[binding] == pytest.approx(5, abs=0.15) and result.optimal_rates.min() > 4.85
