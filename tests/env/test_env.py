import copy
import pickle
import warnings
from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from support import DEFAULT, ID, python, reference

from massive_mimo_env import TASKS, FlatAction, FlatObservation, Scenario
from massive_mimo_env.simulation.model import link_model

BOTH_CHANNELS = [ID, "MassiveMIMO-Rayleigh-v0"]


def play(env, steps=30):
    return [(o.tolist(), r) for o, r, *_ in (env.step([step % 20, 7]) for step in range(steps))]


@pytest.mark.parametrize("env_id", TASKS)
def test_the_gymnasium_checker_passes_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped, skip_render_check=env_id != ID)


def test_an_episode_has_the_specified_types_info_and_end():
    env = gym.make(ID)
    assert env.observation_space == gym.spaces.MultiDiscrete([4] * 4)
    assert env.action_space == gym.spaces.MultiDiscrete([20] * 2)
    observation, _ = env.reset(seed=0)
    for step in range(1, 101):
        rates = link_model(DEFAULT).rates(observation, np.array([19, 0]))
        observation, reward, terminated, truncated, info = env.step([19, 0])
        assert (type(reward), terminated, truncated) == (float, False, step == 100)
        assert info["rates"] == pytest.approx(rates)  # of the state that was observed
        assert info["powers_mw"] == pytest.approx([100, 0.01])
        assert info["costs"] == pytest.approx(9.5 - rates)
        assert info["energy_efficiency"] == pytest.approx(rates[0] / 110 + rates[1] / 10.01)
        assert reward == pytest.approx(info["energy_efficiency"] + env.unwrapped.multipliers @ rates)


@pytest.mark.parametrize("env_id", BOTH_CHANNELS)
def test_reseeding_repeats_and_copies_continue(env_id):
    env = gym.make(env_id)
    env.reset(seed=3)
    first = play(env)
    env.reset(seed=4)
    assert play(env) != first
    env.reset(seed=3)
    assert play(env) == first
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert [play(each) for each in copies] == [play(env)] * 2


@pytest.mark.parametrize("env_id", BOTH_CHANNELS)
@pytest.mark.parametrize(
    "action",
    [
        [0, 20],
        np.array([0, 20]),
        [-1, 0],
        np.array([-1, 0]),
        [0.5, 1],
        [0],
        [[0, 1]],
        3,
        [0, np.nan],
        [True, 1],
        None,
        "ab",
    ],
    ids=repr,
)
def test_a_bad_action_raises_and_changes_nothing(env_id, action):
    env, twin = gym.make(env_id, disable_env_checker=True), gym.make(env_id)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=r"action=.*0 to 19"):
        env.step(action)
    assert play(env) == play(twin)


@pytest.mark.parametrize("make", [lambda: gym.make(ID, doppler=0, multipliers=1), lambda: gym.make_vec(ID, 3)])
def test_nothing_returned_shares_memory(make):
    env, twin = make(), make()
    action = env.action_space.sample()
    arrays = [env.reset(seed=0)[0], env.unwrapped.multipliers]
    twin.reset(seed=0)
    expected = [copy.deepcopy(twin.step(action)) for _ in range(3)]
    for step in expected:
        for array in arrays:
            array[...] = 0
        *parts, info = env.step(action)
        np.testing.assert_equal((*parts, info), step)
        arrays += [part for part in (*parts, *info.values()) if isinstance(part, np.ndarray)]
    assert not any(np.shares_memory(*pair) for pair in combinations([action, *arrays], 2))


@pytest.mark.parametrize("make", [gym.make, lambda *args, **kwargs: gym.make_vec(*args, 2, **kwargs)])
def test_overrides_take_effect_and_unknown_ones_name_the_nearest(make):
    env = make(ID, scenario=reference("slack"), antennas=8, channel="rayleigh", multipliers=[1, 2]).unwrapped
    assert (env.scenario, env.channel) == (reference("slack").replace(antennas=8), "rayleigh")
    assert env.multipliers.tolist() == [1, 2]
    with pytest.raises(TypeError, match="Did you mean 'antennas'"):
        make(ID, antenas=8)
    for name, value in [("channel", "rician"), ("multipliers", -1), ("multipliers", [1, 2, 3]), ("scenario", "a.toml")]:
        with pytest.raises(ValueError, match=f"{name}="):
            make(ID, **{name: value})


def test_the_spec_survives_json():
    env = gym.make(ID, scenario=reference("binding"), multipliers=np.array([0.1, 0.2]), antennas=np.int64(9))
    again = gym.make(EnvSpec.from_json(FlatAction(env).spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario
    assert again.unwrapped.multipliers.tolist() == [0.1, 0.2]


def test_flat_wrappers_are_row_major():
    env, flat = gym.make(ID), FlatObservation(FlatAction(gym.make(ID)))
    assert (flat.observation_space.n, flat.action_space.n) == (256, 400)
    assert flat.reset(seed=1)[0] == np.ravel_multi_index(env.reset(seed=1)[0], [4] * 4)
    assert flat.step(3 * 20 + 7)[1] == env.step([3, 7])[1]
    for action in (400, -1, 1.5, [1, 2]):
        with pytest.raises(ValueError, match="0 to 399"):
            flat.step(action)
    with pytest.raises(ValueError, match="too many"):
        FlatAction(gym.make("MassiveMIMO-SevenCell-v0", multipliers=0))


@pytest.mark.slow
@pytest.mark.parametrize("context", ["spawn", "forkserver"])
def test_the_module_prefixed_id_works_in_fresh_workers(context):
    code = f"""
import gymnasium as gym
make = lambda: gym.make("massive_mimo_env:{ID}")
envs = gym.vector.AsyncVectorEnv([make, make], context="{context}")
envs.reset(seed=0)
print(envs.step(envs.action_space.sample())[4]["rates"].shape)
envs.close()
"""
    assert python(code) == "(2, 2)"


@pytest.mark.parametrize(
    ("law", "bins", "doppler"), [("exponential", 4, 0.1218), ("gamma", 3, 0.05), ("gamma", 20, 0.01)]
)
def test_links_are_uniform_at_all_times_and_move_by_the_solvers_matrix(law, bins, doppler):
    scenario = Scenario(direct_law=law, link_states=bins, doppler=doppler, power_levels=2)
    env, model = gym.make_vec(ID, 4000, scenario=scenario), link_model(scenario)
    path = np.array([env.reset(seed=0)[0], *(env.step(env.action_space.sample())[0] for _ in range(60))])
    for link, kind in enumerate(model.link_kinds):
        for time in (0, -1):
            assert np.bincount(path[time, :, link]) == pytest.approx(4000 / bins, abs=4.5 * (4000 / bins) ** 0.5)
        counts = np.zeros((bins, bins))
        np.add.at(counts, (path[:-1, :, link], path[1:, :, link]), 1)
        expected = counts.sum(axis=1, keepdims=True) * model.chains[kind]
        assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()
    moves = np.diff(path, axis=0).reshape(-1, 4) != 0
    assert np.corrcoef(moves.T) == pytest.approx(np.eye(4), abs=0.02)
