"""The contracts of Stable-Baselines3, and scoring its models."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from support import ID, figures, rollout_means

import solvers
from massive_mimo_env import TASKS, FlatAction, FlatObservation

pytest.importorskip("stable_baselines3")
import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from solvers.agents import LagrangianCallback, SB3VecEnv


@pytest.mark.parametrize("env_id", TASKS)
def test_the_sb3_checker_passes_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id))


def test_the_vec_env_matches_dummy_vec_env():
    frozen = {"doppler": 0, "initial_state": [0, 3, 2, 1], "multipliers": 0.3, "max_episode_steps": 3}
    ours, theirs = SB3VecEnv(ID, 2, **frozen), DummyVecEnv([lambda: gym.make(ID, **frozen)] * 2)
    np.testing.assert_equal(ours.reset(), theirs.reset())
    assert all(ours.get_attr(name) == theirs.get_attr(name) for name in ("action_space", "observation_space"))
    for step in range(7):
        actions = np.array([[step, 3], [19, step]])
        (*parts, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(infos, expected_infos)
        np.testing.assert_equal(parts, expected)
        assert [part.dtype for part in parts] == [part.dtype for part in expected]
        parts[0][:], parts[1][:] = 0, 0  # SB3 edits what it is handed


def test_the_terminal_observation_continues_the_episode():
    env = SB3VecEnv(ID, 200, max_episode_steps=1)
    env.seed(0)
    first = env.reset()
    fresh, _, _, infos = env.step(np.zeros((200, 2), dtype=int))
    assert np.abs(np.array([info["terminal_observation"] for info in infos]) - first).max() == 1
    assert np.abs(fresh - first).max() == 3


def test_a_table_works_in_evaluate_policy():
    env = VecMonitor(SB3VecEnv(ID, 500, multipliers=0))
    env.seed(0)
    optimum = solvers.solve(env)
    mean, deviation = evaluate_policy(optimum.policy, env, n_eval_episodes=500, deterministic=False)
    assert mean == pytest.approx(100 * optimum.energy_efficiency, abs=4 * float(deviation) / 500**0.5)


@pytest.mark.parametrize("deterministic", [True, False])
@pytest.mark.parametrize(
    ("algorithm", "wrappers"),
    [(PPO, []), (A2C, [FlatAction, FlatObservation]), (DQN, [FlatAction])],
    ids=["PPO", "A2C", "DQN"],
)
def test_each_way_of_playing_a_model_agrees_with_its_own_rollout(algorithm, wrappers, deterministic):
    env = gym.make(ID)
    for wrapper in wrappers:
        env = wrapper(env)
    model = algorithm("MlpPolicy", env, seed=0, **({"buffer_size": 1} if algorithm is DQN else {}))
    model.exploration_rate = 0.4
    if algorithm is not DQN:
        with torch.no_grad():
            model.policy.action_net.weight *= 400  # far from uniform, and different in each state
            model.policy.action_net.bias += torch.linspace(0, 1, len(model.policy.action_net.bias))

    def act(bins):
        seen = bins @ [64, 16, 4, 1] if FlatObservation in wrappers else bins
        if algorithm is DQN and not deterministic:  # it explores with the whole batch at once
            actions = np.array([model.predict(each, deterministic=False)[0] for each in seen])
        else:
            actions = model.predict(seen, deterministic=deterministic)[0]
        return np.column_stack(np.divmod(actions, 20)) if wrappers else actions

    means, errors = rollout_means(gym.make_vec(ID, 4000), act, steps=1)
    result, other = (solvers.evaluate(ID, model, deterministic=way) for way in (deterministic, not deterministic))
    assert result.exact
    assert (np.abs(means - figures(result)) < 4 * errors).all()
    assert (np.abs(means - figures(other)) > 4 * errors).any()
    assert solvers.evaluate(ID, model).score == (result if deterministic else other).score


def test_models_trained_behind_a_transformation_are_refused():
    env = gym.make(ID)
    flipped = gym.wrappers.TransformAction(env, lambda action: 19 - action, env.action_space)
    normalised = VecNormalize(DummyVecEnv([lambda: gym.wrappers.FlattenObservation(gym.make(ID))]))
    for trained_on in (flipped, normalised):
        with pytest.raises(ValueError, match="function that applies the same transformation"):
            solvers.evaluate(ID, PPO("MlpPolicy", trained_on))


def test_a_model_from_another_scenario_gets_a_notice():
    model = PPO("MlpPolicy", gym.make(ID, antennas=64, multipliers=0))
    with pytest.warns(UserWarning, match="antennas was 64"):
        solvers.evaluate(ID, model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: SB3VecEnv(ID, 2),
        lambda: VecNormalize(make_vec_env(ID, 2), norm_obs=False),
        lambda: make_vec_env(f"massive_mimo_env:{ID}", 2, vec_env_cls=SubprocVecEnv),
    ],
    ids=["native", "normalised", "subprocess"],
)
def test_the_callback_does_dual_ascent_from_zero_on_any_vec_env(make, monkeypatch):
    untrained = solvers.evaluate(ID, solvers.random_policy(ID)).rates
    monkeypatch.setattr("solvers.optimum.tabular.optimum._solve", None)
    env, callback = make(), LagrangianCallback(integral_gain=0.01, min_samples=64)
    A2C("MlpPolicy", env, n_steps=16, seed=0).learn(256, callback)
    steps, multipliers, costs = map(np.array, zip(*callback.history, strict=True))
    assert steps.tolist() == [64, 128, 192, 256]
    assert costs.mean(axis=0) == pytest.approx(9.5 - untrained, abs=1.5)
    assert multipliers == pytest.approx(0.01 * costs.cumsum(axis=0))
    assert env.get_attr("multipliers")[1] == pytest.approx(multipliers[-1])
    env.close()


def test_the_callback_works_off_policy():
    callback = LagrangianCallback(min_samples=32)
    DQN("MlpPolicy", FlatAction(gym.make(ID)), buffer_size=100, seed=0).learn(64, callback)
    assert len(callback.history) == 2
    assert callback.multipliers.min() > 0


def test_a_setting_is_changed_or_refused_and_never_ignored():
    import torch

    envs = SB3VecEnv(ID, 2)
    for name, value in {"min_rate": 5.0, "antennas": 64, "box_action": True}.items():
        with pytest.raises(AttributeError, match=f"make a new one with {name}="):
            envs.set_attr(name, value)
    assert envs.get_attr("min_rate") == [9.5, 9.5]
    envs.set_attr("multipliers", torch.tensor([0.5, 2.0], requires_grad=True))
    envs.reset()
    _, rewards, _, infos = envs.step(np.full((2, 2), 12))
    assert rewards[0] == pytest.approx(infos[0]["energy_efficiency"] + infos[0]["rates"] @ [0.5, 2.0])
    assert gym.make(ID, multipliers=torch.tensor(0.25)).unwrapped.multipliers.tolist() == [0.25, 0.25]
