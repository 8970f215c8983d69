"""The views for other libraries: boxes, one cost, padded infos and specs that stay true."""

import copy
import pickle
import warnings
from collections import UserList

import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from scipy import sparse
from scipy.optimize import linprog
from support import DEFAULT, ID

import solvers
from massive_mimo_env import BoxAction, BoxObservation, FlatAction, ScalarCost, Scenario
from solvers.study import Study

BOXES = {"box_action": True, "box_observation": True}


@pytest.mark.parametrize("make", [gym.make, lambda *ids, **keywords: gym.make_vec(*ids, 1, **keywords)])
def test_boxes_by_wrapper_and_by_keyword_play_as_the_bare_env(make):
    bare, *boxed = make(ID), BoxAction(BoxObservation(make(ID))), make(ID, **BOXES)
    for env in (bare, *boxed):
        env.reset(seed=0)
    shape = bare.action_space.shape
    for action, levels in [([-1, 1], [0, 19]), ([-7, np.inf], [0, 19]), ([-0.95, -0.94], [0, 1]), ([0.3, 0], [12, 10])]:
        bins, reward, *_ = bare.step(np.reshape(levels, shape))
        for env in boxed:
            seen, paid, *_ = env.step(np.reshape(action, shape))
            assert seen in env.observation_space and seen.dtype == np.float32
            assert (seen, paid) == (pytest.approx(bins / 1.5 - 1), reward)
    for env in boxed:
        assert env.action_space == gym.spaces.Box(-1, 1, shape, np.float32)
        with pytest.raises(ValueError, match=r"action=.*from -1 to 1"):
            env.step(np.full(shape, np.nan))


def test_the_checker_accepts_the_boxes():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ID, **BOXES).unwrapped, skip_render_check=True)


def test_per_cell_boxes_play_as_the_single_env():
    multiagent = pytest.importorskip("massive_mimo_env.multiagent", exc_type=ImportError)
    single = gym.make(ID, **BOXES)
    for team in (multiagent.parallel_env(**BOXES), BoxAction(BoxObservation(multiagent.parallel_env()))):
        single.reset(seed=0), team.reset(seed=0)
        seen, rewards, *_ = team.step({"cell_0": [0.3], "cell_1": [-0.2]})
        expected, reward, *_ = single.step([0.3, -0.2])
        np.testing.assert_equal([np.concatenate(list(seen.values())), team.state()], [expected] * 2)
        assert rewards["cell_0"] == reward


def test_pickled_per_cell_envs_draw_their_own_channels():
    multiagent = pytest.importorskip("massive_mimo_env.multiagent", exc_type=ImportError)
    team = multiagent.parallel_env("MassiveMIMO-SevenCell-v0", multipliers=0)
    for _ in range(2):  # before and after a reset
        first, second = (pickle.loads(pickle.dumps(team)).reset()[0]["cell_0"] for _ in range(2))
        assert (first != second).any()
        team.reset()


def test_the_default_scalar_cost_keeps_the_optimum_and_the_plain_mean_does_not():
    dense, optimum = Dense(DEFAULT), solvers.solve(ID)

    def best_under(weights):
        cost = dense.visits[:, None] * ((9.5 - dense.rates) @ weights)
        sums = sparse.kron(sparse.eye(256), np.ones((1, 400)))
        gains = (dense.visits[:, None] * dense.efficiency).ravel()
        return -linprog(-gains, cost.reshape(1, -1), [0], sums, np.ones(256), method="highs-ipm").fun

    env = ScalarCost(gym.make(ID, multipliers=0))
    assert env.weights @ (9.5 - optimum.rates) == pytest.approx(0, abs=1e-8)
    assert best_under(env.weights) == pytest.approx(optimum.energy_efficiency, abs=1e-6)
    assert best_under(ScalarCost(env, 1).weights) > optimum.energy_efficiency + 1e-4
    env.reset(seed=0)
    _, reward, *_, info = env.step([3, 4])
    assert (reward, info["cost"]) == (info["energy_efficiency"], pytest.approx(env.weights @ (9.5 - info["rates"])))
    with pytest.raises(ValueError, match="no positive weights"):
        ScalarCost(gym.make(ID, min_rate=0))
    changed = gym.make(ID, antennas=64, min_rate=8.5, multipliers=0)
    optimal = solvers.solve(changed).multipliers
    assert ScalarCost(changed).weights == pytest.approx(optimal / optimal.sum())


def test_a_padded_reset_info_has_a_steps_keys_and_no_figures():
    env = ScalarCost(gym.make(ID, pad_reset_info=True))
    first, later = env.reset(seed=0)[1], env.step([3, 4])[4]
    assert {key: np.shape(value) for key, value in first.items()} == {k: np.shape(v) for k, v in later.items()}
    assert all(np.isnan(value).all() for value in first.values())
    assert type(later["energy_efficiency"]) is np.float64


def test_a_spec_follows_set_multipliers_and_keeps_our_wrappers():
    env = BoxObservation(FlatAction(ScalarCost(gym.make(ID), [1, 3])))
    before, twin = env.spec.to_json(), copy.deepcopy(env)
    env.unwrapped.set_multipliers([0.5, 0.25])
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.multipliers.tolist() == [0.5, 0.25]
    assert (str(again), again.get_wrapper_attr("weights").tolist()) == (str(env), [0.25, 0.75])
    assert twin.spec.to_json() == before


@pytest.mark.parametrize("name", ["scenario", "channel"])
def test_the_task_of_an_env_cannot_be_replaced(name):
    with pytest.raises(AttributeError, match=f"make a new one with {name}="):
        setattr(gym.make(ID).unwrapped, name, Scenario())


def test_an_unknown_keyword_is_refused_in_pythons_words():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(ID, frameskip=1)


def test_any_sequence_is_a_list_and_a_choice_has_no_case():
    gains = UserList([UserList([UserList([-90]), UserList([-110])]), UserList([UserList([-111]), UserList([-95])])])
    env = gym.make(ID, min_rate=UserList([1, 2]), gains_db=gains, multipliers=UserList([3, 4]), direct_law="GAMMA")
    expected = DEFAULT.replace(min_rate=[1, 2], gains_db=[[[-90], [-110]], [[-111], [-95]]], direct_law="gamma")
    assert (env.unwrapped.scenario, env.unwrapped.multipliers.tolist()) == (expected, [3, 4])
    assert Study(UserList([ID.lower()]), UserList(["PPO"])) == Study()
