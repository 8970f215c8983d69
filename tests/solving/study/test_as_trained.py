"""A study scores a method as it trained, and records all that the method did with its envs."""

import json
import pickle
import sys
from dataclasses import asdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import ID, QUEUE_ID

import solvers
from massive_mimo_env import TASKS, BoxObservation, scoring_multipliers
from solvers.agents import RECIPES, EnvFactory, Recipe, train
from solvers.agents.learners import GRAPH_SETTINGS
from solvers.study import RunsFailedError, Study, read_runs, run_study
from solvers.study.sent_object import SentObject

METHODS = """
import numpy as np
from massive_mimo_env import BoxObservation

def scaled(make_env, seed, steps):
    make_env(box_observation=True).reset()
    policy = lambda o: np.rint(15 - 1.5 * (o[:, [3, 1]] + 1))
    make_env.record(0, policy)
    return policy

def full(make_env, seed, steps):
    make_env(box_action=True).reset()
    return lambda o: np.ones((len(o), 2))

def mixed(make_env, seed, steps):
    BoxObservation(make_env())
    return lambda o: np.full((len(o), 2), 13)

def normalised(make_env, seed, steps):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize
    from solvers.agents import SB3VecEnv

    envs = VecNormalize(SB3VecEnv(make_env.task, 4, box_observation=True))
    model = PPO("MlpPolicy", envs, n_steps=16, seed=seed).learn(64)
    model.policy.action_net.weight.data *= 100
    return model
"""


def factory(folder=None):
    return EnvFactory(TASKS[ID], None, folder)


@pytest.mark.slow
def test_a_function_is_scored_in_the_spaces_of_its_envs_or_refused(cli):
    Path("mine.py").write_text(METHODS)
    with pytest.raises(RunsFailedError, match=r"mixed.*set policy\.observation_space.*policy is kept"):
        run_study(Study(ID, ["mine.py:scaled", "mine.py:full", "mine.py:mixed"], references=[]), "out")
    runs = {run.policy: run for run in read_runs("out")}
    assert [point.score for point in runs["scaled"].curve] == pytest.approx([0.463] * 2, abs=5e-4)
    assert runs["full"].result.score == pytest.approx(-10.747, abs=5e-4)
    assert Path("out/runs", ID, "mixed-seed0/policy.pickle").exists()
    saved = cli("evaluate", Path("out/runs", ID, "scaled-seed0/policy.pickle"), "--json")[1]
    assert json.loads(saved)["score"] == pytest.approx(0.463, abs=5e-4)


@pytest.mark.slow
def test_a_model_is_scored_and_stored_with_its_normaliser(cli):
    sb3 = pytest.importorskip("stable_baselines3")
    Path("mine.py").write_text(METHODS)
    (run,) = run_study(Study(ID, "mine.py:normalised", references=[]), "out").runs
    place = Path("out/runs", ID, "normalised-seed0")
    model, normaliser = sb3.PPO.load(place / "model.zip"), pickle.loads((place / "normalizer.pkl").read_bytes())

    def played(bins):
        return model.predict(normaliser.normalize_obs((bins / 1.5 - 1).astype(np.float32)), deterministic=True)[0]

    assert run.result.score == pytest.approx(solvers.evaluate(ID, played).score) and run.steps == 64
    assert json.loads(cli("evaluate", place / "model.zip", "--json")[1])["score"] == pytest.approx(run.result.score)


def test_a_policy_can_state_its_space_where_the_envs_differed():
    make_env = factory()
    boxed = BoxObservation(make_env())

    def policy(seen):
        return np.rint(15 - 1.5 * (seen[:, [3, 1]] + 1))

    with pytest.raises(ValueError, match="does not say which"):
        make_env.in_trained_spaces(policy)
    policy.observation_space = boxed.observation_space
    assert solvers.evaluate(ID, make_env.in_trained_spaces(policy)).score == pytest.approx(0.463, abs=5e-4)


def test_resets_changed_fields_and_starts_are_recorded_from_every_copy(tmp_path):
    make_env = factory(tmp_path)
    elsewhere = pickle.loads(pickle.dumps(make_env))
    envs = elsewhere(5, doppler=0.12, channel="rayleigh", bandwidth_mhz=5, max_episode_steps=1)
    envs.reset()
    assert make_env.usage.start_multipliers is None
    envs.set_multipliers([0.1, 0.2])
    for _ in range(2):  # the second only resets
        envs.step(np.zeros((5, 2), int))
    envs.set_multipliers([0.3, 0.4])
    usage = make_env.usage
    assert (usage.resets.total, make_env.steps, usage.changed_fields) == (10, 5, ["doppler", "channel"])
    assert usage.noted("multipliers") == [[0.1, 0.2]] and not make_env.gave_multipliers
    make_env().unwrapped.set_multipliers("optimal")
    assert make_env.gave_multipliers
    started = factory()
    started(multipliers=[0.1657, 0.1944])
    assert started.usage.start_multipliers == [0.1657, 0.1944]


def test_an_env_from_make_env_is_scored_exactly():
    assert solvers.evaluate(factory()(), solvers.solve(ID)).exact


def test_optimal_multipliers_are_the_stored_ones_of_a_registered_task():
    for env_id in (ID, "MassiveMIMO-SevenCell-v0"):
        env = gym.make(env_id, multipliers="optimal")
        assert tuple(env.unwrapped.multipliers) == scoring_multipliers(TASKS[env_id])


def test_a_notebooks_method_does_not_meet_the_kernels_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["ipykernel_launcher.py", "-f", "kernel.json"])
    monkeypatch.delattr(sys.modules["__main__"], "__file__", raising=False)
    assert SentObject.of(np.add).arguments == ["ipykernel_launcher.py"]


def test_a_very_long_list_of_variants_is_refused_by_its_length():
    with pytest.raises(ValueError, match="30,000 values"):
        Study().varied({"ppo": {"ent_coef": list(range(30_000))}})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: RECIPES["p3o"].with_settings(target_kl=0.01), "target_kl"),
        (lambda: RECIPES["p3o"].with_settings(normalize_advantage=True), "normalize_advantage"),
        (lambda: RECIPES["p3o"].with_settings(clip_range_vf=0.2), "clip_range_vf"),
        (lambda: Recipe("A2C", learner="state-augmented"), "algorithm"),
        (lambda: Recipe("PPO", settings={"gamma": 0.5}, learner="per-user"), "gamma"),
        (lambda: Recipe("Q-learning", episode_steps=2), "episode_steps"),
        (lambda: Recipe("Graph-Lagrangian", dual={"integral_gain": 1}), "dual"),
    ],
)
def test_a_setting_without_effect_is_refused(make, name):
    with pytest.raises(ValueError, match=f"{name}=.* has no effect"):
        make()


def test_a_learner_that_finds_its_own_multipliers_is_not_said_to_be_given_them():
    assert not Recipe("Q-learning").is_given_multipliers and Recipe("PPO").is_given_multipliers
    with pytest.raises(ValueError, match="learns its own"):
        train(ID, Recipe("Q-learning"), multipliers=0.1)


def test_an_unknown_track_is_refused():
    def learn(make_env, seed, steps):
        return None

    learn.track = "online"
    with pytest.raises(ValueError, match="track='online'"):
        Study(ID, learn)


def test_rows_say_what_an_agent_assumes():
    def said(agent, task=ID):
        return " ".join(Study(task, agent).recipe(agent, task).assumptions(TASKS[task]))

    assert "interference adds up" in said("graph-lagrangian") and "frozen" in said("ppo-state-augmented")
    assert "one batch late" in said("ppo-pid") and "told the load" in said("ppo-pid", QUEUE_ID) and not said("ppo")


def test_the_stored_settings_of_the_graph_agent_are_its_defaults():
    pytest.importorskip("torch")
    from solvers.agents.graph_lagrangian import Settings

    assert asdict(Settings()) == GRAPH_SETTINGS | {"num_envs": RECIPES["graph-lagrangian"].num_envs}
    assert Recipe("Graph-Lagrangian").to_dict()["settings"] == GRAPH_SETTINGS


@pytest.mark.parametrize("num_envs", [None, 2])
def test_make_env_takes_none_for_no_time_limit(num_envs):
    env = EnvFactory(TASKS[QUEUE_ID], None, None)(num_envs, max_episode_steps=None)
    env.reset(seed=0)
    assert not any(np.any(env.step(env.action_space.sample())[3]) for _ in range(1001))


@pytest.mark.slow
def test_the_model_of_a_refused_run_is_refused_wherever_it_is_loaded(cli):
    def learn(make_env, seed, steps):
        env = make_env()
        upside_down = gym.wrappers.TransformAction(env, lambda levels: 19 - levels, env.action_space)
        return PPO("MlpPolicy", upside_down, n_steps=64).learn(64)

    with pytest.raises(RunsFailedError, match="TransformAction"):
        run_study(Study(ID, [learn], steps=64, references=[]), "study")
    (model,) = Path("study").rglob("model.zip")
    assert "could not be scored" in cli("evaluate", model)[2]
    with pytest.raises(ValueError, match="trained behind TransformAction"):
        solvers.evaluate(ID, PPO.load(model))


def test_an_agent_that_needs_unknown_multipliers_is_not_trained_without_them(tmp_path):
    task = TASKS["MassiveMIMO-Traffic-v0"].replace(roaming=True)
    (run,) = run_study(Study({"roaming": task}, "ppo", steps=1, references=[]), tmp_path).runs
    assert "needs the optimal multipliers" in run.skipped
