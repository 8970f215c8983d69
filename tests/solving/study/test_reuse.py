"""A row is never another method's, nor that of older code."""

import base64
import functools
import hashlib
import json
import shutil
import sys
import types
import zipfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from support import DATA, ID, ROOT, score_of

from solvers.study import Report, RunsFailedError, Study, join_studies, run_study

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
    for level in (5, 13):
        settings.level = holder.level = level
        helper.cache_clear()
        assert scores(run_study(study, tmp_path)) == pytest.approx(dict.fromkeys(policies, score_of(level)))
    assert scores(Report(tmp_path / "outdated" / "1")) == pytest.approx(dict.fromkeys(policies, score_of(5)))

    holder.level = "no level"
    with pytest.raises(RunsFailedError) as failure:
        run_study(Study(ID, [], references={"network": holder}), tmp_path)
    assert (
        "network" not in scores(failure.value.report) and "tuple, cache are from an earlier" in capsys.readouterr().err
    )


LEARNER = """
import os, pathlib, h5py
HERE = pathlib.Path(__file__).parent

def learn(make_env, seed, steps, offset=0):
    assert os.environ["MY_DB_PASSWORD"]
    with (HERE / "log.txt").open("a") as log:
        log.write("x")
    with h5py.File(HERE / "level.h5") as file:
        level = int(file["level"][()]) + int((HERE / ".config" / "level.txt").read_text()) + offset
    return lambda seen: 0 * seen[:, :2] + level

def model(make_env, seed, steps):
    from stable_baselines3 import PPO
    return PPO("MlpPolicy", make_env(), lambda left: 1e-3 * left, tensorboard_log=str(HERE / "events"))

def broken(make_env, seed, steps):
    (HERE / "missing.txt").read_text()
"""
SECRET = "correct horse battery"


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_DB_PASSWORD", SECRET)
    folder = tmp_path / "private_project"
    (folder / ".config").mkdir(parents=True)
    (folder / "mine.py").write_text(LEARNER)
    set_levels(folder, 8, 0)
    return folder


def set_levels(project, in_hdf5, in_hidden_file):
    with h5py.File(project / "level.h5", "w") as file:
        file["level"] = in_hdf5
    (project / ".config" / "level.txt").write_text(str(in_hidden_file))


@pytest.mark.slow
def test_a_users_method_is_trained_afresh_unless_the_user_says_resume(project, cli):
    command = ["compare", "--agents", f"{project / 'mine.py'}:learn,q-learning", "--steps=1024", "--references=none"]

    def run(*flags):
        assert cli(*command, *flags)[0] == 0
        return scores(Report("results"))["learn"], len((project / "log.txt").read_text())

    assert run() == (pytest.approx(score_of(8)), 1)
    (ours,) = Path("results").glob("runs/*/q-learning*/run.json")
    written = ours.stat().st_mtime_ns
    for count, levels in enumerate([(9, 0), (9, 1)], 1):
        set_levels(project, *levels)
        assert run() == (pytest.approx(score_of(8 + count)), 1 + count)
        assert cli("report", f"results/outdated/{count}")[0] == 0
        assert scores(Report(f"results/outdated/{count}")) == pytest.approx({"learn": score_of(7 + count)})
    assert run("--resume", "--seeds=2") == (pytest.approx(score_of(10)), 4) and ours.stat().st_mtime_ns == written

    (project / "mine.py").write_text(LEARNER.replace("+ offset", "+ offset + 1"))
    code, _, errors = cli(*command, "--resume")
    assert code == 1 and "learn has changed" in errors and len(Report("results").runs) == 4
    assert run() == (pytest.approx(score_of(11)), 5) and len(Report("results").runs) == 3


@pytest.mark.slow
def test_all_variants_of_a_method_give_way_together(project):
    study = Study(ID, f"{project / 'mine.py'}:learn", references=[])
    for offset, resume, rows in ((0, False, 1), (1, True, 2), (2, False, 1)):
        report = run_study(study.varied({"learn": {"offset": [offset]}}), project / "out", resume=resume)
        assert len(report.runs) == rows


@pytest.mark.slow
def test_a_results_folder_holds_no_variable_and_no_absolute_path(project, tmp_path):
    pytest.importorskip("stable_baselines3")
    agents = [f"{project / 'mine.py'}:{name}" for name in ("learn", "model", "broken")]
    with pytest.raises(RunsFailedError, match=r"missing\.txt"):
        run_study(Study(ID, agents, references=[]), tmp_path / "out")
    contents = {path.name: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}
    with zipfile.ZipFile(next((tmp_path / "out").rglob("model.zip"))) as model:
        contents["data"] = model.read("data")
    pickles = [each[":serialized:"] for each in json.loads(contents["data"]).values() if ":serialized:" in str(each)]
    everything = b"".join([*contents.values(), *map(base64.b64decode, pickles)])
    assert b'File "mine.py"' in contents["error.log"] and "policy.pickle" in contents
    hashed = hashlib.sha256(SECRET.encode()).hexdigest()[:16]
    for private in (SECRET, hashed, "MY_DB_PASSWORD", "private_project", str(tmp_path), sys.prefix, str(ROOT)):
        assert private.encode() not in everything, private


@pytest.mark.slow
def test_a_function_in_python_is_resumed_only_with_the_same_definition(tmp_path):
    def first(make_env, seed, steps):
        return lambda seen: 0 * seen[:, :2] + 12

    def second(make_env, seed, steps):
        return lambda seen: 0 * seen[:, :2] + 13

    for folder, learn in (("a", first), ("b", second)):
        run_study(Study(ID, {"mine": learn}, references=[]), tmp_path / folder)
    run_study(Study(ID, {"mine": first}, references=[]), tmp_path / "a", resume=True)
    assert not (tmp_path / "a" / "outdated").exists()
    with pytest.raises(ValueError, match="mine has changed"):
        run_study(Study(ID, {"mine": second}, references=[]), tmp_path / "a", resume=True)
    with pytest.raises(ValueError, match="other code"):
        join_studies([tmp_path / "a", tmp_path / "b"], tmp_path / "both")


def test_an_interrupted_command_prints_the_command_that_resumes_it(cli, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("solvers.cli.commands.run_study", interrupted)
    for flags in ([], ["--resume"]):
        code, _, errors = cli("compare", "--out", "my results", *flags)
        assert (code, errors.splitlines()[-1]) == (130, "massive-mimo compare --out 'my results' --resume")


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
