"""What release 1.2.0 wrote, in `data/release-1.2.0`."""

import json
import pickle
import shutil
import sys

import numpy as np
import pytest
from support import DATA, ID, INTERFERENCE_ID, SMALL_TRAFFIC, read_csv, seeded_rollouts

import solvers
from massive_mimo_env import TASKS, Scenario
from solvers.agents.saved import load_model
from solvers.migrations import load_pickle
from solvers.study import Study, read_runs, run_study

RELEASE = DATA / "release-1.2.0"
ROLLOUTS = json.loads((RELEASE / "rollouts-with-keywords.json").read_text())
SCORES = json.loads((RELEASE / "scores.json").read_text())

pytestmark = pytest.mark.usefixtures("shared_optima")
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open what NumPy 2 pickled")
needs_its_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds the bytecode of Python 3.11")


def assert_as_stored(name, result, fields=None):
    for field in fields or SCORES[name]:
        assert result.to_dict()[field] == pytest.approx(SCORES[name][field], rel=1e-5), field


@pytest.mark.parametrize("name", ROLLOUTS)
def test_seeded_rollouts_are_what_they_were(name):
    pytest.importorskip("pettingzoo")
    stored = ROLLOUTS[name]
    for face, found in seeded_rollouts(stored["id"], **stored["keywords"]).items():
        assert found["observations"] == stored["faces"][face]["observations"], face
        assert found["rewards"] == pytest.approx(stored["faces"][face]["rewards"], rel=1e-10), face


@pytest.mark.slow
@needs_numpy_2
def test_the_shared_models_load_and_act_as_they_did():
    pytest.importorskip("stable_baselines3")
    on_off = solvers.evaluate(
        TASKS[INTERFERENCE_ID].replace(cells=6), load_model(RELEASE / "shared-on-off.zip"), samples=4000
    )
    assert_as_stored("shared-on-off.zip", on_off)
    queues = solvers.evaluate(SMALL_TRAFFIC, load_model(RELEASE / "shared-queues.zip"), samples=4000)
    assert_as_stored("shared-queues.zip", queues, ["energy_efficiency", "rates"])
    low, high = queues.score_interval  # the scale of this task's scores is sampled
    assert low < SCORES["shared-queues.zip"]["score"] < high


@pytest.mark.slow
@needs_numpy_2
def test_a_pickled_bracket_opens_whole_and_its_policy_acts_as_it_did():
    stored = load_pickle(RELEASE / "results.pickle")
    assert stored["bracket_as_dict"].items() <= stored["bracket"].to_dict().items()
    again = solvers.evaluate(SMALL_TRAFFIC, stored["bracket"], samples=4000)
    assert again.delays_slots == pytest.approx(stored["evaluation"].delays_slots)
    assert again.energy_efficiency == pytest.approx(stored["evaluation"].energy_efficiency)
    assert "Score" in str(stored["evaluation"]) and stored["evaluation"].to_dict()["verdict"] == again.verdict


def test_a_policy_whose_state_outlasts_episodes_scores_as_it_did():
    scenario = Scenario(cells=3, roaming=True, min_rate=10)
    policy = solvers.drift_plus_penalty_policy(scenario, warm_up=1000)
    low, high = solvers.evaluate(scenario, policy, samples=2000).score_interval  # it is played in other runs today
    old_low, old_high = SCORES["drift-plus-penalty"]["score_interval"]
    assert max(low, old_low) < min(high, old_high) and high - low < 0.2


@pytest.mark.slow
@needs_its_python
def test_a_study_of_unchanged_own_methods_resumes(tmp_path):
    own = shutil.copytree(RELEASE / "own", tmp_path / "own")
    folder = own / "study"
    runs = {path: path.read_bytes() for path in folder.glob("runs/*/*seed*/*")}
    rows = read_csv(folder / "results.csv")
    for _ in range(2):
        run_study(Study.from_toml(own / "study.toml"), folder, resume=True)
        assert {path: path.read_bytes() for path in folder.glob("runs/*/*seed*/*")} == runs
    for old, new in zip(rows, read_csv(folder / "results.csv"), strict=True):
        assert (new["policy"], float(new["score"])) == (old["policy"], pytest.approx(float(old["score"])))

    edited = shutil.copytree(RELEASE / "own", tmp_path / "edited")
    (edited / "helper.py").write_text("LEVEL = 14\n")
    run_study(Study(ID, f"{edited / 'mine.py'}:by_seed", steps=2048, references=[]), edited / "study")
    scores = {run.policy: run.result.score for run in read_runs(edited / "study")}
    assert scores["by_seed"] == pytest.approx(scores["packaged"])  # which plays level 14 too


@needs_its_python
@needs_numpy_2
def test_a_studys_pickled_policies_open_without_their_files():
    stored = RELEASE / "own" / "study" / "runs" / ID / "packaged-seed0" / "policy.pickle"
    assert pickle.loads(stored.read_bytes())(np.zeros((1, 4))).tolist() == [[14, 14]]
