"""`massive-mimo report A B --out C`, and the strict score in a study's tables."""

import json
import shutil

import pytest

import solvers
from solvers.study import Report, Study, join_studies, run_study
from solvers.study.folder import pack
from tests.support import DATA, DEFAULT, ID, read_csv


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def first(tmp_path):
    run_study(Study(ID, agents="q-learning", steps=20_000, references=["exact"]), tmp_path / "first")
    return tmp_path / "first"


def test_a_study_ranks_by_the_strict_score(tmp_path):
    report = run_study(Study(ID, agents=[], references=["best-response", "ergodic"]), tmp_path)
    ergodic, best_response = report.summaries[ID]
    assert ergodic.policy == "ergodic" and ergodic.score.value < best_response.score.value
    assert report.columns(ID)[1:3] == ("Score", "Strict score") and "Feasible runs" not in report.columns(ID)
    stored = {row["policy"]: float(row["strict_score"]) for row in read_csv(tmp_path / "results.csv")}
    assert stored["ergodic"] == solvers.evaluate(ID, solvers.ergodic_policy(ID)).strict_score
    assert "Strict score" in report.latex()


@pytest.mark.slow
def test_joined_studies_are_one_study_that_resumes_and_the_sources_stay(first, tmp_path, cli):
    run_study(Study(ID, agents="q-learning", seeds=[1], steps=20_000, references=["exact", "random"]), tmp_path / "b")
    pack(tmp_path / "b", tmp_path / "packed")
    before = files(first)
    assert cli("report", first, "packed", "--out", "both")[0] == 0
    assert files(first) == before and (tmp_path / "both/runs" / ID / "q-learning-seed0/model.npz").exists()

    whole = Study(ID, agents="q-learning", seeds=2, steps=20_000, references=["exact", "random"])
    assert Report("both").table(ID) == run_study(whole, tmp_path / "whole").table(ID)
    runs = files(tmp_path / "both/runs")
    run_study(whole, "both")
    assert files(tmp_path / "both/runs") == runs


@pytest.mark.slow
def test_other_tasks_join_with_their_own_budgets(first, tmp_path):
    other = Study({"easy": DEFAULT.replace(min_rate=9)}, agents="q-learning", steps=40_000, references=[])
    run_study(other, tmp_path / "other")
    report = join_studies([first, tmp_path / "other"], tmp_path / "both")
    assert [summary.policy for summary in report.summaries["easy"]] == ["q-learning"]
    assert report.folder.settings()["recipes"]["q-learning"]["easy"]["steps"] == 40_000
    assert "Unfinished" not in report.markdown()
    more = run_study(Study({ID: DEFAULT, **other.tasks}, agents=[], references=["exact"]), tmp_path / "both")
    assert [summary.policy for summary in more.summaries["easy"]] == ["exact", "q-learning"]


def test_a_released_study_joins(tmp_path):
    old = Report(DATA / "study-v1")
    assert join_studies([DATA / "study-v1"], tmp_path / "copy").markdown() == old.markdown()


def test_what_would_mix_is_refused_and_nothing_is_written(first, tmp_path, cli):
    run_study(Study(ID, agents="q-learning", steps=40_000, references=[]), tmp_path / "longer")
    run_study(Study({ID: DEFAULT.replace(min_rate=9)}, agents=[], references=["random"]), tmp_path / "renamed")
    row = shutil.copytree(first, tmp_path / "edited") / "runs" / ID / "exact" / "run.json"
    row.write_text(json.dumps(json.loads(row.read_text()) | {"rates": [9.0, 9.0]}))
    for other, cause in [
        ("longer", "steps"),
        ("renamed", "min_rate"),
        ("edited", "different results"),
        ("x", "no study"),
    ]:
        code, _, errors = cli("report", first, other, "--out", "both")
        assert code and cause in errors and not (tmp_path / "both").exists()
    assert "add --out" in cli("report", first, "longer")[2]
    assert "not empty" in cli("report", first, "--out", "longer")[2]
