import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from support import ID

from massive_mimo_env import MassiveMIMOVectorEnv

FROZEN = {"doppler": 0, "initial_state": [0, 3, 2, 1], "multipliers": [0.1, 0.2], "max_episode_steps": 3}


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_matches_sync_vector_env_in_timing_flags_and_info(mode):
    native = gym.make_vec(ID, 3, autoreset_mode=mode, **FROZEN)
    sync = gym.vector.SyncVectorEnv([lambda: gym.make(ID, **FROZEN)] * 3, autoreset_mode=mode)
    assert isinstance(native, MassiveMIMOVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)
    assert_same(native.reset(seed=0), sync.reset(seed=0))
    for step in range(12):
        action = native.action_space.sample()
        result = native.step(action)
        assert_same(result, sync.step(action))
        mask = np.array([False, step == 0, False]) | (result[3] & (mode is AutoresetMode.DISABLED))
        if mask.any():  # puts one env out of step with the others
            assert_same(*(env.reset(options={"reset_mask": mask.copy()}) for env in (native, sync)))


@pytest.mark.parametrize(("limit", "ends"), [({}, [99]), *(({"max_episode_steps": n}, []) for n in (None, -1))])
def test_time_limits(limit, ends):
    env = gym.make_vec(ID, 2, **limit)
    env.reset(seed=0)
    assert [step for step in range(150) if env.step(np.zeros((2, 2), dtype=int))[3].all()] == ends


@pytest.mark.parametrize("env_id", [ID, "MassiveMIMO-Rayleigh-v0"])
def test_a_bad_batch_changes_nothing_and_a_masked_reset_spares_the_others(env_id):
    env, twin = gym.make_vec(env_id, 40), gym.make_vec(env_id, 40)
    env.reset(seed=1), twin.reset(seed=1)
    action = env.action_space.sample()
    for bad in (action[1:], action - 20, action + 20, action + 0.5):
        with pytest.raises(ValueError, match="action="):
            env.step(bad)
    before = env.step(action)
    assert_same(before, twin.step(action))
    after, _ = env.reset(options={"reset_mask": np.arange(40) < 20})
    assert (after[20:] == before[0][20:]).all()
    assert (after[:20] != before[0][:20]).any()


def test_stepping_needs_a_reset():
    with pytest.raises(ResetNeeded):
        gym.make_vec(ID, 1).step([[0, 0]])


def observed(envs, steps=30):
    return np.array([envs.step(np.zeros((envs.num_envs, 2), dtype=int))[0] for _ in range(steps)])


@pytest.mark.parametrize(("seed", "rows"), [([7, 7, 7], [0, 1, 2]), ([1, None, 2], [0, 2])])
def test_repeated_and_partial_seeds_play_as_in_a_sync_env(seed, rows):
    ours, theirs = (
        gym.make_vec(ID, 3, doppler=0.1, multipliers=0),
        gym.make_vec(ID, 3, "sync", doppler=0.1, multipliers=0),
    )
    np.testing.assert_equal(*(envs.reset(seed=seed)[0][rows] for envs in (ours, theirs)))
    np.testing.assert_equal(*(observed(envs, 150)[:, rows] for envs in (ours, theirs)))


def test_a_masked_reset_seeds_its_own_envs_alone():
    def after(first_seed, second_seed):
        envs = gym.make_vec(ID, 2, doppler=0.1, multipliers=0)
        envs.reset(seed=first_seed)
        envs.reset(seed=second_seed, options={"reset_mask": np.array([True, False])})
        return observed(envs)

    np.testing.assert_equal(after(0, 5)[:, 0], after(1, 5)[:, 0])
    np.testing.assert_equal(after(0, 5)[:, 1], after(0, 6)[:, 1])


@pytest.mark.slow
def test_the_keywords_of_a_sync_env_work_and_its_spec_is_stored():
    envs = gym.make_vec(ID, 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP, disable_env_checker=True)
    again = gym.make_vec(gym.envs.registration.EnvSpec.from_json(envs.spec.to_json()))
    assert again.autoreset_mode is gym.vector.AutoresetMode.SAME_STEP
    shapes = []
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec(ID, 2, mode, render_mode="rgb_array_list")
        envs.reset(seed=0)
        observed(envs, 1)
        shapes.append([np.shape(envs.render()) for _ in range(2)])
    assert shapes[0] == shapes[1]
