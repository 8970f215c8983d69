"""What release 1.1.0 wrote, in `data/release-1.1.0`."""

import json
import shutil

import numpy as np
import pytest
from support import DATA, figures, queued, read_csv

import solvers
from massive_mimo_env import Scenario, Task
from solvers.migrations import load_pickle
from solvers.study import Study, run_study

RELEASE = DATA / "release-1.1.0"
SCORES = json.loads((RELEASE / "scores.json").read_text())
THREE_CELLS = Scenario(cells=3, roaming=True, min_rate=8.0)

needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open what NumPy 2 pickled")


def site_task():
    return Task(Scenario.from_toml(RELEASE / "site" / "scenario.toml"))


def assert_scores_as_stored(name, found):
    for field, stored in SCORES[name].items():
        assert found[field] == pytest.approx(stored, rel=1e-5, abs=1e-8), field


def test_a_saved_queue_policy_scores_as_it_did(cli):
    assert_scores_as_stored("queue-policy.npz", json.loads(cli("evaluate", RELEASE / "queue-policy.npz", "--json")[1]))


@needs_numpy_2
@pytest.mark.parametrize(
    ("name", "options"), [("ordered.zip", []), ("shared.zip", ["--scenario", RELEASE / "site" / "scenario.toml"])]
)
def test_saved_models_load_and_score_as_they_did(cli, name, options):
    pytest.importorskip("stable_baselines3")
    _, output, _ = cli("evaluate", RELEASE / name, "--json", "--samples", 2000, *options)
    assert_scores_as_stored(name, json.loads(output))


@pytest.mark.slow
def test_a_sites_study_resumes_with_its_rows(tmp_path):
    folder = shutil.copytree(RELEASE / "site", tmp_path / "site")
    runs = {path: path.read_bytes() for path in folder.glob("runs/*/*/*")}
    rows = read_csv(folder / "results.csv")
    run_study(Study({"survey.csv": site_task()}, agents=[]), folder)
    assert all(path.read_bytes() == content for path, content in runs.items())
    now = {row["policy"]: row for row in read_csv(folder / "results.csv")}
    assert all(old.items() <= now.pop(old["policy"]).items() for old in rows)
    assert now.keys() == {"open-loop", "closed-loop"}


@needs_numpy_2
def test_pickled_results_and_policies_open():
    stored = load_pickle(RELEASE / "results.pickle")
    assert stored["site"] == site_task()
    solution = stored["queue_solution"]
    assert solution.to_dict()["converged"]
    assert figures(solvers.evaluate(queued(), solution)) == pytest.approx(figures(stored["queue_evaluation"]))
    assert solvers.evaluate(queued(), stored["max_weight"]).score == pytest.approx(0.80898, abs=1e-5)
    for name in ("queue_evaluation", "sampled_evaluation"):
        assert stored[name].to_dict()["score"] == stored[name].score and "Score" in str(stored[name])

    optimum = stored["sampled_optimum"]
    assert optimum.to_dict()["energy_efficiency"] == solvers.estimate_optimum(THREE_CELLS, 500).energy_efficiency
    again = solvers.evaluate(THREE_CELLS, stored["fractional"], samples=500)
    assert again.score == pytest.approx(stored["sampled_evaluation"].score)
    assert solvers.evaluate(THREE_CELLS, stored["wmmse"], samples=500).score == pytest.approx(-104.6824, abs=1e-3)
    for policy in (optimum, stored["drift"]):
        assert solvers.evaluate(THREE_CELLS, policy, samples=500).score > 0.95


@needs_numpy_2
def test_pickled_baselines_and_teams_score_as_they_did():
    stored = load_pickle(RELEASE / "policies.pickle")
    assert len(stored) == 7
    for name, (policy, score) in stored.items():
        assert solvers.evaluate("MassiveMIMO-v0", policy).score == pytest.approx(score, abs=1e-8), name
