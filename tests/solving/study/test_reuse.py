"""A row is never another method's, nor that of older code."""

import functools
import shutil
import sys
import types
from typing import NamedTuple

import numpy as np
import pytest
from support import DATA, ID, score_of

from solvers.study import Report, RunsFailedError, Study, run_study

pytestmark = pytest.mark.usefixtures("shared_optima")


def scores(report):
    return {run.policy: run.result.score for run in report.runs}


@pytest.mark.slow
def test_two_methods_each_import_their_own_helper(tmp_path):
    for folder, level in (("a", 5), ("b", 13)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "helper.py").write_text(f"LEVEL = {level}\n")
        (tmp_path / folder / "p.py").write_text(
            "def rule(seen):\n    import helper\n    return 0 * seen[:, :2] + helper.LEVEL\n"
        )
    references = {name: f"{tmp_path / name / 'p.py'}:rule" for name in "ab"}
    found = scores(run_study(Study(ID, [], references=references), tmp_path / "out"))
    assert found == pytest.approx({"a": -42.626, "b": -0.022}, abs=1e-3) and "helper" not in sys.modules


def test_a_policy_is_scored_afresh_whatever_it_holds(tmp_path, capsys):
    settings = types.ModuleType("settings")

    class WithNetwork:
        policy = types.SimpleNamespace(state_dict=dict)

        def __call__(self, seen):
            return np.full((len(seen), 2), self.level)

    class Tupled(NamedTuple):
        def __call__(self, seen):
            return np.full((len(seen), 2), settings.level)

    holder = WithNetwork()
    helper = functools.cache(lambda: settings.level)
    policies = {"network": holder, "tuple": Tupled(), "cache": lambda seen: np.full((len(seen), 2), helper())}
    study = Study(ID, [], references=policies)
    for level, notices in ((5, 0), (13, 3), (13, 0)):
        settings.level = holder.level = level
        helper.cache_clear()
        assert scores(run_study(study, tmp_path)) == pytest.approx(dict.fromkeys(policies, score_of(level)))
        assert capsys.readouterr().err.count("has changed since it was last scored") == notices
    assert len(list((tmp_path / "outdated").rglob("run.json"))) == 3

    holder.level = "no level"
    with pytest.raises(RunsFailedError) as failure:
        run_study(Study(ID, [], references={"network": holder}), tmp_path)
    assert (
        "network" not in scores(failure.value.report) and "tuple, cache are from an earlier" in capsys.readouterr().err
    )


LEARNER = """
import importlib, json, multiprocessing, os, pathlib
HERE = pathlib.Path(__file__).parent

def in_a_worker():
    return int((HERE / "worker.txt").read_text())

def learn(make_env, seed, steps):
    log = HERE / "log.txt"
    log.write_text((log.read_text() if log.exists() else "") + "x")
    level = json.loads((HERE / "data.json").read_text()) + int(os.environ.get("MY_OFFSET", 0))
    level += importlib.import_module("plug" + "in").OFFSET
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        level += pool.apply(in_a_worker)
    try:
        level += int((HERE / "optional.txt").read_text())
    except FileNotFoundError:
        pass
    return lambda seen: 0 * seen[:, :2] + level
"""


@pytest.mark.slow
def test_a_training_run_is_kept_only_while_all_that_it_read_is_unchanged(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "project"
    folder.mkdir()
    for name, text in {"mine.py": LEARNER, "data.json": "8", "worker.txt": "0", "plugin.py": "OFFSET = 0"}.items():
        (folder / name).write_text(text)

    def run(study):
        found = scores(run_study(study, folder / "out"))["learn"]
        return found, len((folder / "log.txt").read_text())

    assert run(Study(ID, f"{folder / 'mine.py'}:learn", references=[])) == (pytest.approx(score_of(8)), 1)
    folder = folder.rename(tmp_path / "moved")
    (folder / "notes.txt").write_text("no input")
    study = Study(ID, f"{folder / 'mine.py'}:learn", references=[])
    assert run(study) == (pytest.approx(score_of(8)), 1) and "Notice" not in capsys.readouterr().err

    changes = {"data.json": "9", "worker.txt": "1", "plugin.py": "OFFSET = +1", "optional.txt": "1", "MY_OFFSET": "1"}
    for count, (name, text) in enumerate(changes.items(), 1):
        monkeypatch.setenv(name, text) if name.isupper() else (folder / name).write_text(text)
        assert run(study) == (pytest.approx(score_of(8 + count)), 1 + count)
        assert f"{name}), so it is run again" in capsys.readouterr().err


@pytest.mark.slow
def test_an_edit_during_a_study_reaches_none_of_its_runs(tmp_path):
    (tmp_path / "level.txt").write_text("12")
    (tmp_path / "helper.py").write_text("OFFSET = 0\n")
    (tmp_path / "mine.py").write_text(f"""
import pathlib, helper
def learn(make_env, seed, steps):
    pathlib.Path({str(tmp_path / "helper.py")!r}).write_text("OFFSET = +1")
    level = int(pathlib.Path(__file__).with_name("level.txt").read_text()) + helper.OFFSET
    return lambda seen: 0 * seen[:, :2] + level
""")
    study = Study(ID, f"{tmp_path / 'mine.py'}:learn", seeds=2, references=[])
    for level in (12, 13):
        report = run_study(study, tmp_path / "out", workers=1)
        assert [run.result.score for run in report.runs] == pytest.approx([score_of(level)] * 2)
        assert [list(run.inputs) for run in report.runs] == [["level.txt"]] * 2


@pytest.mark.slow
def test_runs_that_were_copied_in_are_named_and_join_only_if_they_were_trained_alike(tmp_path, monkeypatch):
    run = f"runs/{ID}/q-learning-seed1"
    for name, steps in (("alike", 20_000), ("other", 1024)):
        run_study(Study(ID, "q-learning", [0], steps, []), tmp_path / name)
        shutil.copytree(DATA / "study-v1" / run, tmp_path / name / run)
        assert f"does not list them: {run}." in Report(tmp_path / name).markdown()
    monkeypatch.setattr("solvers.study.scheduling.run_in_process", None)
    report = run_study(Study(ID, "q-learning", 2, 20_000, []), tmp_path / "alike")
    assert len(report.runs) == 2 and "Not shown" not in report.markdown()
    with pytest.raises(ValueError, match=r"seed1 holds a run with other settings \(steps"):
        run_study(Study(ID, "q-learning", 2, 1024, []), tmp_path / "other")
