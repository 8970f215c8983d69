"""`LagrangianCallback` across saves, and beside an `EvalCallback`."""

import pickle

import numpy as np
import pytest
from support import ID

import solvers

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from solvers.agents import LagrangianCallback, SB3VecEnv

SETTINGS = {"gamma": 0, "n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3, "seed": 0}


def envs(count=256):
    return VecMonitor(SB3VecEnv(ID, count, multipliers=0))


@pytest.mark.slow
@pytest.mark.parametrize("reset", [True, False])
@pytest.mark.parametrize("revive", [lambda _: LagrangianCallback(), lambda used: pickle.loads(pickle.dumps(used))])
def test_training_resumes_from_the_multipliers_reached(revive, reset, tmp_path):
    first = LagrangianCallback()
    PPO("MlpPolicy", envs(), **SETTINGS).learn(8192, first).save(tmp_path / "model")
    second = revive(first)
    PPO.load(tmp_path / "model", envs()).learn(4096, second, reset_num_timesteps=reset)
    _, multipliers, costs = second.history[-1]
    assert first.multipliers.min() > 0
    assert multipliers == pytest.approx(first.multipliers + 0.003 * costs)


@pytest.mark.slow
def test_a_starting_value_is_taken_and_a_lost_one_is_reported():
    model, callback = PPO("MlpPolicy", envs(), **SETTINGS), LagrangianCallback(0, initial_multipliers=[0.1, 0.2])
    assert model.learn(1, callback).get_env().get_attr("multipliers")[0].tolist() == [0.1, 0.2]
    with pytest.warns(UserWarning, match="initial_multipliers"):
        PPO("MlpPolicy", envs(), **SETTINGS).learn(1).learn(1, LagrangianCallback())
    with pytest.raises(ValueError, match=r"initial_multipliers=\[1, 2, 3\]"):
        model.learn(1, LagrangianCallback(initial_multipliers=[1, 2, 3]))


@pytest.mark.slow
def test_an_eval_callback_judges_at_the_multipliers_reached(tmp_path):
    judge = EvalCallback(envs(10), n_eval_episodes=10, eval_freq=160, best_model_save_path=tmp_path, verbose=0)
    dual = LagrangianCallback(integral_gain=0.01)
    model = PPO("MlpPolicy", envs(), ent_coef=0.03, normalize_advantage=False, **SETTINGS).learn(300_000, [dual, judge])
    best = PPO.load(tmp_path / "best_model")
    assert judge.eval_env.get_attr("multipliers")[0] == pytest.approx(dual.multipliers)
    assert evaluate_policy(best, judge.eval_env, 10)[0] == pytest.approx(judge.best_mean_reward, rel=1e-5)
    scores = np.array([solvers.evaluate(ID, each).score for each in (best, model)])
    assert scores[0] > max(0.5, scores[1] - 0.1), scores
