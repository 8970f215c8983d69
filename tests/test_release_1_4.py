"""What release 1.4.0 wrote, in `data/release-1.4.0`."""

import json
import shutil

import numpy as np
import pytest
from support import DATA, ID, read_csv

import solvers
from massive_mimo_env import Scenario
from solvers.agents import RECIPES
from solvers.benchmark import Ranking
from solvers.migrations import load_pickle
from solvers.study import Study, read_runs, run_study, write_report
from solvers.study.folder import Folder
from solvers.study.plan import conflict, settings_of, tasks_in

RELEASE = DATA / "release-1.4.0"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
MODELS = sorted(path for path in RELEASE.glob("*/runs/*/*/*") if path.stem in ("model", "policy"))
pytestmark = pytest.mark.usefixtures("shared_optima")
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot open what NumPy 2 pickled")


@pytest.mark.parametrize("name", ["study", "queues", "on-off", "benchmark", "live"])
def test_a_report_keeps_every_cell_of_every_run(name, tmp_path, monkeypatch):
    monkeypatch.setattr("solvers.study.report._write_pictures", lambda report: {})
    folder = shutil.copytree(RELEASE / name, tmp_path / name)
    write_report(folder)
    for old, new in zip(read_csv(RELEASE / name / "results.csv"), read_csv(folder / "results.csv"), strict=True):
        assert old.items() <= new.items()


@pytest.mark.parametrize(
    ("suite", "name", "metric"), [("small", "benchmark", "strict_score"), ("live", "live", "live_score")]
)
def test_a_ranking_keeps_its_scores(suite, name, metric):
    rows = {row["policy"]: row for row in read_csv(RELEASE / name / "ranking.csv")}
    entries = Ranking(suite, RELEASE / name).run_here
    assert entries and all(entry.aggregate.value == float(rows[entry.policy][metric]) for entry in entries)


@needs_numpy_2
@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parts[-5]}-{path.parent.name}")
def test_every_kind_of_model_scores_as_it_did(path, cli):
    stored = json.loads(path.with_name("run.json").read_text())["curve"][-1]
    assert json.loads(cli("evaluate", path, "--json")[1])["score"] == pytest.approx(stored["score"], abs=1e-4)


@needs_numpy_2
def test_pickled_results_open():
    results = load_pickle(RELEASE / "results.pickle")
    assert all(str(each) for each in results.values())
    assert results["evaluation"].to_dict()["strict_score"] == EXPECTED["strict score"]
    assert results["live"].live_score == EXPECTED["live score"]
    assert results["env"].step([5, 6])[1] == EXPECTED["env step"]
    assert solvers.evaluate(ID, results["solution"]).score == pytest.approx(1)
    assert results["savings"].against("open-loop").power.value > 0
    assert results["recipe"].learner == "ordered"


@pytest.mark.parametrize("name", ["recording", "map", "gains"])
def test_a_scenario_that_would_be_refused_today_opens_and_has_its_optimum(name):
    scenario = Scenario.from_toml(RELEASE / "doubtful" / f"{name}.toml")
    assert solvers.solve(scenario).energy_efficiency == pytest.approx(EXPECTED[name], rel=1e-6)


def test_so_does_a_policy_for_such_a_scenario():
    policy = solvers.load_policy(RELEASE / "doubtful" / "gains-policy.npz")
    assert solvers.evaluate(policy.task, policy).energy_efficiency == pytest.approx(EXPECTED["gains"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("name", ["study", "queues", "on-off"])
def test_a_short_seeded_run_of_each_agent_gives_what_it_gave(name, tmp_path, monkeypatch):
    # With AVX-512, PyTorch rounds otherwise than in the stored runs, and training makes much of that.
    monkeypatch.setenv("ATEN_CPU_CAPABILITY", "avx2")
    monkeypatch.setenv("MKL_ENABLE_INSTRUCTIONS", "AVX2")
    settings = Folder(RELEASE / name).settings()
    stored = {run.policy: run for run in read_runs(RELEASE / name) if run.policy in RECIPES and not run.skipped}
    (steps,) = {run.settings["steps"] for run in stored.values()}
    study = Study(tasks_in(settings, settings["tasks"]), list(stored), steps=steps, references=[])
    assert conflict(settings, settings_of(study)) is None
    runs = run_study(study, tmp_path).runs
    assert sorted(run.policy for run in runs) == sorted(stored)
    for run in runs:
        old = stored[run.policy]
        assert (run.steps, run.given_multipliers, run.settings) == (old.steps, old.given_multipliers, old.settings)

    if any(torch_release(run) != torch_release(stored[run.policy]) for run in runs):
        pytest.skip("another release of PyTorch gives other numbers from the same seed")
    for run in runs:
        old = stored[run.policy]
        assert [*run.rates, *run.multipliers] == pytest.approx([*old.rates, *old.multipliers], rel=1e-4), run.policy


def torch_release(run):
    return run.versions["torch"].partition("+")[0]
