"""The default reward has the optimal multipliers of whatever scenario the env was made with."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import ID, QUEUE_ID, TRAFFIC_ID, python

import solvers
from massive_mimo_env import TASKS, ScalarCost, scoring_multipliers
from massive_mimo_env.multiagent import parallel_env

CHANGES = [
    {"antennas": 64, "min_rate": 8.5},
    {"min_rate": [9.5, 9.5]},
    {"min_rate": [10.0, 8.5]},
    {"circuit_power_mw": 30, "min_rate": 9.8},
    {"link_states": 3, "power_levels": 12},
    {"direct_law": "gamma", "min_rate": 10.3},
    {"cells": 3, "link_states": 2, "power_levels": 10, "min_rate": 8.8},
    {"objective": "min-power"},
    {"csi_delay_slots": 2},
    {"channel": "block", "min_rate": 10.2},
]
STEPS = 12


def single(rng, changes):
    env = gym.make(ID, **changes)
    env.reset(seed=0)
    steps = [env.step(rng.integers(env.action_space.nvec)) for _ in range(STEPS)]
    key = env.unwrapped.massive_mimo_task.objective.info_key
    return [reward - info[key] for _, reward, _, _, info in steps], [info["rates"] for *_, info in steps]


def vector(rng, changes):
    envs = gym.make_vec(ID, STEPS, **changes)
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(rng.integers(envs.action_space.high + 1))
    return rewards - info[envs.massive_mimo_task.objective.info_key], info["rates"]


def per_cell(rng, changes):
    team = parallel_env(ID, **changes)
    team.reset(seed=0)
    steps = [
        team.step({cell: rng.integers(team.action_space(cell).nvec) for cell in team.agents}) for _ in range(STEPS)
    ]
    key = team.massive_mimo_task.objective.info_key
    paid = [rewards["cell_0"] - sum(info[key] for info in infos.values()) for _, rewards, _, _, infos in steps]
    return paid, [np.concatenate([info["rates"] for info in infos.values()]) for *_, infos in steps]


@pytest.mark.parametrize("changes", CHANGES, ids=str)
def test_a_perfect_learner_of_the_default_reward_is_optimal(changes, shared_optima):
    """The prices are read off the rewards that the env pays, and the learner takes each slot's best reward."""
    task = TASKS[ID].replace(**changes)
    assert solvers.evaluate(task, solvers.lagrangian_policy(task, 0)).verdict == "missed"  # the limits bind
    for play in (single, vector, per_cell):
        paid, rates = play(np.random.default_rng(0), changes)
        prices = np.linalg.lstsq(np.array(rates), np.array(paid), rcond=None)[0].clip(0)
        assert solvers.evaluate(task, solvers.lagrangian_policy(task, prices)).score > 0.99


def test_with_queues_the_delays_have_their_prices_too():
    env = gym.make(QUEUE_ID, link_states=2, buffer_packets=7, min_rate=7.6, max_delay_slots=1.5, multipliers="optimal")
    optimal = solvers.solve(env).multipliers
    env.reset(seed=0)
    for _ in range(5):
        _, reward, _, _, info = env.step([5, 5])
    expected = info["energy_efficiency"] + optimal[:2] @ info["rates"] - optimal[2:] @ info["costs"][2:]
    assert optimal[2:].any() and reward == pytest.approx(expected)


@pytest.mark.parametrize("env_id", TASKS)
def test_every_id_starts_with_the_multipliers_of_its_score(env_id):
    assert tuple(gym.make(env_id).unwrapped.multipliers) == scoring_multipliers(TASKS[env_id])


def test_nothing_is_solved_or_imported_before_the_first_step():
    code = """
import copy, sys, gymnasium as gym
env = gym.make("massive_mimo_env:MassiveMIMO-v0", antennas=64, min_rate=8.5)
env.reset(seed=0)
copy.deepcopy(env).spec.to_json()
print("solvers" in sys.modules)
env.step([0, 0])
print("solvers" in sys.modules)
"""
    assert python(code).split() == ["False", "True"]


def test_a_copy_that_was_made_before_the_first_step_pays_the_same():
    env = gym.make(ID, antennas=64, min_rate=8.5)
    env.reset(seed=0)
    assert pickle.loads(pickle.dumps(env)).step([9, 9])[1] == env.step([9, 9])[1]


@pytest.mark.parametrize(("env_id", "changes"), [(ID, {"min_rate": 20}), (TRAFFIC_ID, {"roaming": True})])
def test_without_optimal_multipliers_a_step_is_refused_and_scoring_is_not(env_id, changes):
    env = gym.make(env_id, **changes)
    levels = np.full(env.action_space.shape, 12)
    env.reset(seed=0)
    unknown = gym.wrappers.TransformAction(env, np.array, env.action_space)
    assert solvers.evaluate(unknown, lambda seen: np.tile(levels, (len(seen), 1)), samples=200).score is None
    with pytest.raises(ValueError, match=r"cannot be found.*multipliers=0"):
        env.step(levels)
    with pytest.raises(ValueError, match="pass weights="):
        ScalarCost(env)
    env.unwrapped.set_multipliers(0)
    _, reward, _, _, info = env.step(levels)
    assert reward == info["energy_efficiency"]


def test_a_users_own_solvers_file_is_not_run(tmp_path):
    (tmp_path / "solvers.py").write_text("print('ran')")
    code = """
import gymnasium as gym
try:
    gym.make("massive_mimo_env:MassiveMIMO-v0", min_rate=9).unwrapped.multipliers
except ValueError as error:
    print(error)
"""
    said = python(code, cwd=tmp_path)
    assert "solvers.py: rename" in said and "ran" not in said.split()


@pytest.mark.slow
def test_of_several_workers_only_one_solves(tmp_path):
    code = f"""
import os, time, gymnasium as gym
from solvers.optimum import cache
write = cache.write
def slow_write(solution):
    os.write(1, b"solved ")
    time.sleep(1)
    write(solution)
cache.write = slow_write
envs = gym.make_vec({ID!r}, 3, "async", {{"context": "fork"}}, antennas=64, min_rate=8.5)
envs.reset(seed=0)
envs.step(envs.action_space.sample())
print(len({{tuple(each) for each in envs.get_attr("multipliers")}}))
"""
    assert python(code, MASSIVE_MIMO_NO_CACHE="0", MASSIVE_MIMO_CACHE_DIR=str(tmp_path)) == "solved 1"
