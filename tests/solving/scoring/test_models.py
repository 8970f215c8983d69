"""Models with masks, memory, normalisers and continuous actions, against their own `predict`."""

import json

import gymnasium as gym
import numpy as np
import pytest
from support import ID, holds

import solvers
from massive_mimo_env import FlatAction

pytest.importorskip("sb3_contrib")
import torch
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from solvers.agents import SB3VecEnv

BOXES = {"box_action": True, "box_observation": True}


def opinionated(model, gain=300):
    """Far from uniform, and different in each state."""
    with torch.no_grad():
        model.policy.action_net.weight *= gain
    return model


def score_of(function):
    result = solvers.evaluate(ID, function)
    assert result.exact
    return result.score


def seen(bins):
    return (bins / 1.5 - 1).astype(np.float32)


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_continuous_agents_are_summed_exactly_and_the_command_loads_them(algorithm, cli):
    model = algorithm("MlpPolicy", gym.make(ID, **BOXES), buffer_size=10, seed=0)
    truth = score_of(lambda bins: np.rint(9.5 * (model.predict(seen(bins), deterministic=True)[0] + 1.0)))
    assert solvers.evaluate(model.get_env(), model).score == truth
    model.save("model.zip")
    printed = json.loads(cli("evaluate", "model.zip", "--env", ID, "--json")[1])
    assert (printed["score"], printed["exact"]) == (truth, True)
    assert "give --env or --scenario" in cli("evaluate", "model.zip")[2]


def test_the_command_loads_the_contrib_models(cli):
    models = [
        QRDQN("MlpPolicy", FlatAction(gym.make(ID)), buffer_size=10, policy_kwargs={"n_quantiles": 3}, seed=0),
        RecurrentPPO("MlpLstmPolicy", gym.make(ID, box_observation=True), policy_kwargs={"lstm_hidden_size": 4}),
    ]
    for model in models:
        model.save("model.zip")
        printed = json.loads(cli("evaluate", "model.zip", "--env", ID, "--json", "--samples=2000")[1])
        assert printed["score"] == solvers.evaluate(ID, model, samples=2000).score
        assert printed["exact"] == isinstance(model, QRDQN)


def mask(bins):
    return np.tile(np.arange(20) >= 10 + 2 * bins[..., :1], 2)


class Masked(gym.Wrapper):
    def reset(self, **keywords):
        self.bins, info = self.env.reset(**keywords)
        return self.bins, info

    def step(self, action):
        self.bins, *rest = self.env.step(action)
        return self.bins, *rest

    def action_masks(self):
        return mask(self.bins)


@pytest.mark.slow
@pytest.mark.parametrize("deterministic", [True, False])
def test_a_masked_model_is_scored_with_its_masks(deterministic):
    envs = make_vec_env(lambda: Masked(gym.make(ID)), 20)
    model = opinionated(MaskablePPO("MlpPolicy", envs, seed=0))
    truth = solvers.evaluate(
        ID, lambda bins: model.predict(bins, action_masks=mask(bins), deterministic=deterministic)[0]
    )
    assert holds(solvers.evaluate(envs, model, deterministic=deterministic, samples=8000), truth.score)
    with pytest.raises(ValueError, match="action masks"):
        solvers.evaluate(ID, model, deterministic=deterministic)


def test_the_masks_of_an_action_masker_are_played():
    allowed = np.tile(np.arange(20) == 13, 2)
    env = ActionMasker(gym.make(ID), lambda _: allowed)
    result = solvers.evaluate(env, MaskablePPO("MlpPolicy", env, seed=0))
    assert holds(result, score_of(solvers.constant_policy(ID, [13, 13])))


def test_a_team_of_models_samples_when_asked_to():
    pytest.importorskip("pettingzoo")
    from massive_mimo_env.multiagent import parallel_env

    team, cell = parallel_env(), gym.Env()
    cell.observation_space, cell.action_space = team.observation_space("cell_0"), team.action_space("cell_0")
    model = opinionated(PPO("MlpPolicy", cell, seed=0), 100)
    model.env = None
    for deterministic in (True, False):
        result = solvers.evaluate(team, solvers.per_cell_policy(team, model), deterministic=deterministic)
        played = solvers.evaluate(
            ID,
            lambda bins, way=deterministic: model.predict(bins.reshape(-1, 2), deterministic=way)[0].reshape(-1, 2),
            samples=2000,
        )
        assert result.exact
        assert result.score == played.score if deterministic else holds(played, result.score)


def test_a_normaliser_is_applied_and_left_alone_and_never_dropped(cli):
    envs = VecNormalize(SB3VecEnv(ID, 8, box_observation=True))
    model = opinionated(PPO("MlpPolicy", envs, n_steps=8, seed=0).learn(64))
    count = envs.obs_rms.count
    truth = score_of(lambda bins: model.predict(envs.normalize_obs(seen(bins)), deterministic=True)[0])
    assert truth != score_of(lambda bins: model.predict(seen(bins), deterministic=True)[0])
    assert [solvers.evaluate(target, model).score for target in (envs, ID)] == [truth] * 2
    assert envs.obs_rms.count == count
    model.save("model.zip")
    envs.save("normalizer.pkl")
    assert "--normalizer" in cli("evaluate", "model.zip", "--env", ID)[2]
    assert (
        json.loads(cli("evaluate", "model.zip", f"--env={ID}", "--normalizer=normalizer.pkl", "--json")[1])["score"]
        == truth
    )
    assert (
        "could not be loaded as a VecNormalize"
        in cli("evaluate", "model.zip", f"--env={ID}", "--normalizer=model.zip")[2]
    )


@pytest.mark.parametrize("memory", ["lstm", "stacked frames"])
def test_a_memory_is_played_as_the_library_plays_it(memory):
    envs = VecMonitor(SB3VecEnv(ID, 400, multipliers=0, box_observation=True))
    if memory == "lstm":
        model = RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    else:
        model = PPO("MlpPolicy", VecFrameStack(envs, 3), seed=0)
    result = solvers.evaluate(model.get_env(), opinionated(model))
    mean, deviation = evaluate_policy(model, model.get_env(), 400)
    assert not result.exact
    assert result.energy_efficiency == pytest.approx(mean / 100, abs=6 * float(deviation) / 100 / 400**0.5)


def test_a_subclass_is_scored_through_its_own_predict():
    class Cautious(PPO):
        def predict(self, *arguments, **keywords):
            actions, state = super().predict(*arguments, **keywords)
            return np.maximum(actions, 12), state

    model = opinionated(Cautious("MlpPolicy", gym.make(ID), seed=0))
    assert solvers.evaluate(ID, model).score == score_of(lambda bins: model.predict(bins, deterministic=True)[0])


@pytest.mark.slow
def test_workers_of_another_env_survive_being_refused():
    envs = make_vec_env("CartPole-v1", 1, vec_env_cls=SubprocVecEnv)
    with pytest.raises(ValueError, match="massive MIMO task"):
        solvers.solve(envs)
    assert envs.reset().shape == (1, 4)
    envs.close()
