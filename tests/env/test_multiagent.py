import gymnasium as gym
import numpy as np
import pytest
from support import ID, figures

import solvers

pytest.importorskip("pettingzoo")
from pettingzoo.test import parallel_api_test, parallel_seed_test

from massive_mimo_env.multiagent import parallel_env

TWO_USER = "MassiveMIMO-TwoUser-v0"


@pytest.mark.parametrize("env_id", [ID, TWO_USER, "MassiveMIMO-Rayleigh-v0"])
def test_pettingzoos_api_and_seed_tests(env_id):
    parallel_api_test(parallel_env(env_id), num_cycles=150)
    parallel_seed_test(lambda: parallel_env(env_id), num_cycles=50)


@pytest.mark.parametrize("reward", ["shared", "own"])
def test_it_is_the_single_env_split_by_cell(reward):
    team, single = parallel_env(TWO_USER, reward=reward), gym.make(TWO_USER)
    team.reset(seed=5), single.reset(seed=5)
    for step in range(100):
        seen, rewards, _, truncated, infos = team.step({"cell_1": [3, step % 20], "cell_0": [9, 12]})
        bins, total, _, ended, info = single.step([9, 12, 3, step % 20])
        assert [seen["cell_0"].tolist(), seen["cell_1"].tolist()] == [bins[:6].tolist(), bins[6:].tolist()]
        assert sum(rewards.values()) == pytest.approx(total * (2 if reward == "shared" else 1))
        assert infos["cell_1"]["costs"] == pytest.approx(info["costs"][2:])
        assert sum(each["energy_efficiency"] for each in infos.values()) == pytest.approx(info["energy_efficiency"])
        assert truncated["cell_0"] == ended
    assert team.agents == []


def test_bad_actions_name_the_agent():
    env = parallel_env()
    env.reset()
    with pytest.raises(ValueError, match="cell_1's action"):
        env.step({"cell_0": [0], "cell_1": [20]})
    with pytest.raises(ValueError, match=r"keys.*cell_1"):
        env.step({"cell_0": [0]})


def test_per_cell_policies_are_scored_against_the_central_optimum():
    env = parallel_env()
    cells = {"cell_0": lambda own: 14 - own[:, :1], "cell_1": lambda own: 13 + own[:, 1:]}
    result = solvers.evaluate(env, solvers.per_cell_policy(env, cells))
    central = solvers.evaluate(ID, lambda bins: np.column_stack([14 - bins[:, 0], 13 + bins[:, 3]]))
    assert figures(result) == pytest.approx(figures(central))
    assert result.score == central.score < 1
