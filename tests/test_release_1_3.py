"""What release 1.3.0 wrote, in `data/release-1.3.0`."""

import json
import pickle
import shutil

import numpy as np
import pytest
from support import DATA, ID, read_csv

import solvers
from massive_mimo_env import Task
from solvers.benchmark import Ranking, run_benchmark
from solvers.migrations import load_pickle
from solvers.study import Study, read_runs, run_study, write_report

RELEASE = DATA / "release-1.3.0"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())

pytestmark = pytest.mark.usefixtures("shared_optima")
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open what NumPy 2 pickled")


def stored_runs(folder):
    return {path: path.read_bytes() for path in folder.glob("runs/*/*/*")}


@pytest.mark.parametrize("kind", ["samples", "slot", "loop", "constant", "ascent"])
def test_a_saved_policy_acts_as_it_did(kind):
    policy = solvers.load_policy(RELEASE / "policies" / f"{kind}.npz")
    assert policy.predict(EXPECTED[kind]["observations"], deterministic=True)[0].tolist() == EXPECTED[kind]["levels"]


def test_a_recording_has_the_optimum_that_it_had():
    optimum = solvers.solve(Task.from_toml(RELEASE / "recording" / "scenario.toml"))
    assert optimum.energy_efficiency == pytest.approx(EXPECTED["recording"]["energy_efficiency"], rel=1e-6)


def test_a_studys_report_keeps_every_cell(tmp_path):
    folder = shutil.copytree(RELEASE / "study", tmp_path / "study")
    write_report(folder)
    for name in ("results.csv", "summary.csv"):
        for old, new in zip(read_csv(RELEASE / "study" / name), read_csv(folder / name), strict=True):
            assert old.items() <= new.items()


@pytest.mark.slow
def test_a_study_resumes_without_training_again(tmp_path):
    pytest.importorskip("stable_baselines3")
    folder = shutil.copytree(RELEASE, tmp_path / "all") / "study"
    before = stored_runs(folder)
    agents = [f"{folder.parent / 'mine.py'}:learn", "graph-lagrangian"]
    run_study(Study(ID, agents, steps=2560, references=["exact", "open-loop"]), folder, resume=True)
    assert stored_runs(folder) == before


@pytest.mark.slow
def test_a_benchmark_resumes_and_keeps_its_scores(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "all") / "benchmark"
    before = stored_runs(folder)
    run_benchmark(f"{folder.parent / 'mine.py'}:learn", folder, seeds=2, resume=True)
    assert stored_runs(folder) == before
    rows = {row["policy"]: row for row in read_csv(folder / "ranking.csv")}
    # The other rows are the package's own, and not the user's. They are run again whenever their method changes.
    (old,) = (row for row in read_csv(RELEASE / "benchmark" / "ranking.csv") if row["stored"] == "False")
    assert {name for name, value in old.items() if rows["learn"][name] != value} <= {"place"}


def test_a_benchmarks_folder_is_ranked():
    (entry,) = Ranking("small", RELEASE / "benchmark").run_here
    assert (entry.policy, entry.steps, entry.track) == ("learn", 80, "model-free")


@needs_numpy_2
def test_pickles_open_and_the_graph_policy_scores_as_it_did():
    pytest.importorskip("torch")
    evaluation = load_pickle(RELEASE / "evaluation.pickle")
    assert evaluation.to_dict()["verdict"] == "met" and "Strict score" in str(evaluation)
    path = RELEASE / "study" / "runs" / ID / "graph-lagrangian-seed0" / "policy.pickle"
    policy = pickle.loads(path.read_bytes())
    (run,) = (run for run in read_runs(RELEASE / "study") if run.policy == "graph-lagrangian")
    assert solvers.evaluate(ID, policy).score == pytest.approx(run.result.score)
    assert policy(np.array([0, 1, 2, 3])).tolist() == policy(np.array([[0, 1, 2, 3]]))[0].tolist()
    with pytest.raises(ValueError, match="trained on 2 users"):
        policy(np.zeros((1, 9)))
    with pytest.raises(ValueError, match=r"is a pickle.*load_pickle"):
        solvers.load_policy(path)
