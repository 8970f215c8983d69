"""What release 1.0.0 wrote, in `data/release-1.0.0`."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import DATA, ID, figures, read_csv, reference, seeded_rollouts

import solvers
from massive_mimo_env import TASKS
from solvers.migrations import load_pickle
from solvers.study import Study, run_study

RELEASE = DATA / "release-1.0.0"
ROLLOUTS = {
    env_id: rollout
    for path in sorted(DATA.glob("release-*/rollouts.json"))
    for env_id, rollout in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("env_id", ROLLOUTS)
def test_seeded_rollouts_are_what_they_were(env_id):
    pytest.importorskip("pettingzoo")
    old_reward = {"multipliers": 0} if "SevenCell" in env_id else {}  # the changelog's upgrade step
    for face, found in seeded_rollouts(env_id, **old_reward).items():
        assert found["observations"] == ROLLOUTS[env_id][face]["observations"], face
        assert found["rewards"] == pytest.approx(ROLLOUTS[env_id][face]["rewards"], rel=1e-10), face


def test_stored_specs_make_the_same_envs():
    env = gym.make(EnvSpec.from_json((RELEASE / "spec.json").read_text()))
    assert env.unwrapped.scenario == reference("binding").replace(antennas=64)
    assert env.unwrapped.multipliers.tolist() == [0.1, 0.2]
    assert (env.observation_space.n, env.action_space.n, env.spec.max_episode_steps) == (256, 400, 7)
    envs = gym.make_vec(EnvSpec.from_json((RELEASE / "vector-spec.json").read_text()))
    assert (envs.num_envs, envs.scenario.antennas, envs.multipliers.tolist()) == (3, 64, [0.5, 0.5])


def test_a_pickled_scenario_is_todays():
    scenario = load_pickle(RELEASE / "scenario.pickle")
    assert {scenario, scenario.replace()} == {reference("fixed-start")}


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open a generator that NumPy 2 pickled")
def test_pickled_policies_and_results_open():
    solution, evaluation, random, ergodic, task = load_pickle(RELEASE / "results.pickle")
    assert task == TASKS[ID]
    assert figures(solvers.evaluate(ID, solution)) == pytest.approx(figures(evaluation))
    assert solution.to_dict()["feasible"] and evaluation.to_dict()["exact"] and "Score" in str(evaluation)
    assert [solvers.evaluate(ID, each).score for each in (random, ergodic)] == pytest.approx(
        [-25.655, -3.642], abs=1e-3
    )


def test_a_stored_study_resumes_without_training_and_its_models_load(cli, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    if np.__version__ < "2":
        pytest.skip("Stable-Baselines3 pickled NumPy 2 arrays into the models")
    folder = shutil.copytree(RELEASE / "study", tmp_path / "study")
    runs, rows = {path: path.read_bytes() for path in folder.glob("runs/*/*/*")}, read_csv(folder / "results.csv")
    monkeypatch.setattr("solvers.study.scheduling.run_in_process", None)
    run_study(Study(ID, ["ppo-lagrangian", "dqn"], 1, 8192, ["exact"], {"power_levels": 6}), folder)
    assert {path: path.read_bytes() for path in folder.glob("runs/*/*/*")} == runs
    assert all(old.items() <= new.items() for old, new in zip(rows, read_csv(folder / "results.csv"), strict=True))
    for row in rows[1:]:
        (model,) = folder.glob(f"runs/*/{row['policy']}-seed0/model.zip")
        assert json.loads(cli("evaluate", model, "--json")[1])["score"] == pytest.approx(float(row["score"]))
