"""Users' own policies, recipes and training functions, in commands and studies."""

import dataclasses
import json
import pickle
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import DEFAULT, ID, read_csv, score_of

import solvers
from solvers.agents import Recipe, train
from solvers.cli.options import split_names
from solvers.reports import latex
from solvers.study import RunsFailedError, Study, run_study
from solvers.study.own import stated

pytestmark = pytest.mark.usefixtures("shared_optima")
MINE = """
import numpy as np
from solvers.agents import Recipe

def steady(observations):
    from helper import LEVEL
    return np.full((len(observations), 2), LEVEL)

def broken(observations):
    return 1 // int(observations.sum() < 0)

def by_seed(make_env, seed, steps):
    from helper import LEVEL
    assert steps == 2048 and not make_env().unwrapped.multipliers.any()
    assert make_env(num_envs=3, multipliers="optimal" if seed else 0).multipliers.any() == bool(seed)
    make_env.record(100, steady)
    if seed == 2:
        raise KeyError("my own mistake")
    return lambda observations: np.full((len(observations), 2), LEVEL + seed)

table = Recipe("Q-learning", num_envs=64, dual={"integral_gain": 0.003})
"""


@pytest.fixture
def mine(tmp_path):
    folder = tmp_path / "my code"
    folder.mkdir()
    (folder / "mine.py").write_text(MINE)
    (folder / "helper.py").write_text("LEVEL = 12\n")
    return folder / "mine.py"


def test_evaluate_runs_a_named_policy_and_shows_its_traceback_before_solving(mine, cli, monkeypatch):
    assert json.loads(cli("evaluate", f"{mine}:steady", "--json")[1])["score"] == pytest.approx(score_of(12))
    capitals = shutil.copy(mine, mine.with_name("OTHER.PY"))
    assert json.loads(cli("evaluate", f"{capitals}:steady", "--json")[1])["score"] == pytest.approx(score_of(12))
    monkeypatch.setattr("solvers.scoring.evaluation.scorer_for", None)
    code, _, errors = cli("evaluate", f"{mine}:broken")
    assert code == 1 and "return 1 // int(" in errors and "ZeroDivisionError" in errors and "solvers" not in errors
    assert "suffix" in cli("evaluate", f"{mine}:steady", "--plot", "p.doc")[2]
    assert "Did you mean 'steady'" in cli("evaluate", f"{mine}:stedy")[2]
    assert "has to be trained" in cli("evaluate", f"{mine}:by_seed")[2]
    assert "mine.py:NAME" in cli("evaluate", mine)[2]
    assert "no module nowhere" in cli("evaluate", "nowhere.else:steady")[2]


def test_a_package_is_found_in_the_working_folder(cli):
    Path("lab/rules").mkdir(parents=True)
    Path("lab/rules/levels.py").write_text("LEVEL = 13\n")
    Path("lab/rules/flat.py").write_text("from .levels import LEVEL\nrule = lambda seen: 0 * seen[:, :2] + LEVEL\n")
    assert json.loads(cli("evaluate", "lab.rules.flat:rule", "--json")[1])["score"] == pytest.approx(score_of(13))


@pytest.mark.slow
def test_a_study_runs_them_fails_alone_resumes_and_starts_afresh(mine, cli):
    study = mine.with_name("study.toml")
    study.write_text('agents = "mine.py:by_seed"\nreferences = ["mine.py:steady", "mine.py:broken"]\nsteps = 2048\n')
    code, _, errors = cli("compare", "--study", study, "--seeds", 3)
    assert code == 1 and 'raise KeyError("my own mistake")' in errors and "return 1 // int(" in errors
    rows = read_csv(Path("results/results.csv"))
    assert [(row["policy"], row["given_multipliers"]) for row in rows] == [
        ("steady", "False"),
        ("by_seed", "False"),
        ("by_seed", "True"),
    ]
    assert [float(row["score"]) for row in rows] == pytest.approx([score_of(12), score_of(12), score_of(13)])
    run = Path("results/runs") / ID
    stored = sorted(run.glob("by_seed*/run.json"))
    assert [point["steps"] for point in json.loads(stored[0].read_text())["curve"]] == [100, 2048]

    again = ["compare", "--study", study, "--references", f"{mine}:steady"]
    scored = cli("evaluate", stored[1].with_name("policy.pickle"), "--json")
    assert "runs pickle" in scored[2] and json.loads(scored[1])["score"] in map(pytest.approx, map(score_of, (12, 13)))
    times = [path.stat().st_mtime_ns for path in stored]
    assert cli(*again, "--resume")[0] == 0 and [path.stat().st_mtime_ns for path in stored] == times

    mine.with_name("helper.py").write_text("LEVEL = 14\n")
    code, _, errors = cli(*again)
    assert code == 0 and "the earlier runs of steady, by_seed have moved" in errors
    assert [float(row["score"]) for row in read_csv(Path("results/results.csv"))] == pytest.approx([score_of(14)] * 2)
    assert len(list(Path("results/outdated").rglob("run.json"))) == 3


@pytest.mark.slow
def test_objects_run_with_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    level = 13
    agents = {
        "closure": lambda make_env, seed, steps: lambda seen: np.full((len(seen), 2), level),
        "table": Recipe("Q-learning", num_envs=64, dual={"integral_gain": 0.003}),
    }
    report = run_study(Study(ID, agents, steps=2048, references=[solvers.solve(ID).policy]), tmp_path, tensorboard=True)
    scores = {run.policy: run.result.score for run in report.runs}
    assert (scores["closure"], scores["TablePolicy"]) == pytest.approx((score_of(13), 1)) and scores["table"] < 0
    events = EventAccumulator(str(tmp_path / "runs" / ID / "table-seed0/tensorboard/evaluation")).Reload()
    logged = [(event.step, event.value) for event in events.Scalars("evaluation/score")]
    assert np.array(logged) == pytest.approx(np.array([(point.steps, point.score) for point in report.runs[-1].curve]))
    saved = pickle.loads((tmp_path / "runs" / ID / "closure-seed0/policy.pickle").read_bytes())
    assert saved(np.zeros((1, 4))).tolist() == [[13, 13]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"agents": [lambda seen: seen]}, "give it in references"),
        ({"references": [lambda make_env, seed, steps: None]}, "has to be trained"),
        ({"references": {"ppo": lambda seen: seen}}, "second method called 'ppo'"),
        ({"agents": [3]}, "agents=3"),
    ],
)
def test_a_method_in_the_wrong_place_is_refused_at_once(keywords, message):
    with pytest.raises(ValueError, match=message):
        Study(ID, **keywords)


def test_a_study_can_be_copied_with_changes():
    study = Study(ID, {"mine": lambda make_env, seed, steps: None}, references=[])
    assert dataclasses.replace(study, seeds=3).own == study.own


def test_a_function_that_returns_nothing_fails_with_the_fix(tmp_path):
    with pytest.raises(RunsFailedError, match="return policy") as failure:
        run_study(Study(ID, {"mine": lambda make_env, seed, steps: None}, references=[]), tmp_path)
    assert "Traceback" not in str(failure.value)  # it has no frame of the user's


ALGORITHMS = ["SAC", "QRDQN", "MaskablePPO"]
OTHERS = ["TD3", "DDPG", "TQC", "CrossQ", "ARS", "TRPO", "RecurrentPPO"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This env has no action_masks")
@pytest.mark.parametrize("name", [*ALGORITHMS, *(pytest.param(name, marks=pytest.mark.largest) for name in OTHERS)])
def test_a_recipe_takes_any_algorithm_and_its_tensorboard_log(name, tmp_path):
    pytest.importorskip("sb3_contrib")
    settings = {"n_steps": 16, "batch_size": 32} if "PO" in name else {}
    recipe = Recipe(
        name, steps=256, num_envs=1 if name == "ARS" else 16, settings={"tensorboard_log": str(tmp_path), **settings}
    )
    model = train(DEFAULT, recipe).model
    assert type(model).__name__ == name and solvers.evaluate(ID, model, samples=200).score < 1
    assert max(path.stat().st_size for path in tmp_path.rglob("events.*")) > 100


@pytest.mark.filterwarnings("ignore:Glyph")
def test_users_text_stays_text_in_latex(tmp_path):
    name = r"50% of_a & b^2 #1 {x} ~ \input{/etc/passwd} <é> $α$ 基站 [--]"
    run_study(Study({name: DEFAULT}, [], references={"[*mine_2": lambda seen: 0 * seen[:, :2]}), tmp_path)
    text = (tmp_path / "report.tex").read_text()
    assert text.isascii() and r"\toprule" in text and r"\input" not in text and r"{[}{*}mine\_2 & $-$" in text
    assert latex.escaped("a_b & 5% é") == r"a\_b \& 5\% \'{e}"
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "report.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_a_recipe_that_cannot_work_is_refused_as_it_is_made():
    with pytest.raises(ValueError, match=r"ARS does not pass.*leave dual out"):
        Recipe("ARS", dual={"integral_gain": 0.003})
    with pytest.raises(ValueError, match="add ent_coef"):
        Recipe("PPO", final_entropy=0.01)
    assert Recipe("ARS").dual is None and Recipe("PPO", settings={"ent_coef": 0.1}, final_entropy=0.01)


@pytest.mark.parametrize("label", ["exact ", " exact", "exact\u200b", "\uff45xact", " "])
def test_a_label_that_reads_as_another_or_as_nothing_is_refused(label):
    with pytest.raises(ValueError, match=r"rows would mix|would not show"):
        Study(ID, [], references=["exact", {label: lambda seen: seen}])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("import sys; sys.exit(0)", "sys.exit(0)"),
        ("import argparse; argparse.ArgumentParser().parse_args()", "parse_args"),
    ],
)
def test_a_file_that_runs_as_a_script_gets_the_cause_and_a_fix_that_works(top, cause, cli, monkeypatch):
    monkeypatch.setattr("sys.argv", ["massive-mimo", "compare"])
    rule = "rule = lambda seen: 0 * seen[:, :2] + 13\n"
    Path("script.py").write_text(f"{rule}{top}\n")
    for command in (["evaluate", "script.py:rule"], ["compare", "--agents=none", "--references=script.py:rule"]):
        code, _, errors = cli(*command)
        assert code == 1 and cause in errors and "line 2" in errors
    guard = re.search(r"under (if .*)", errors)[1]
    Path("script.py").write_text(f"{rule}{guard} {top}\n")
    assert json.loads(cli("evaluate", "script.py:rule", "--json")[1])["score"] == pytest.approx(score_of(13))


def test_a_relative_import_gets_a_name_that_works(cli):
    Path("lab").mkdir()
    Path("lab/levels.py").write_text("LEVEL = 13\n")
    Path("lab/flat.py").write_text("from .levels import LEVEL\nrule = lambda seen: 0 * seen[:, :2] + LEVEL\n")
    advised = re.search(r"name it as (\S+), from the folder (.*)\.", cli("evaluate", "lab/flat.py:rule")[2])
    assert Path(advised[2]).samefile(".")
    assert json.loads(cli("evaluate", advised[1], "--json")[1])["score"] == pytest.approx(score_of(13))


def test_a_comma_in_a_path_does_not_split_it(mine, monkeypatch):
    monkeypatch.chdir(mine.parent.parent)
    mine.parent.rename("one, two")
    names = split_names(["ppo,one, two/mine.py:by_seed, dqn,gone.py:learn"], [])
    assert names == ["ppo", "one, two/mine.py:by_seed", "dqn", "gone.py:learn"]


def test_a_partial_states_what_is_set_on_itself_or_on_its_function():
    def learn(make_env, seed, steps, width): ...

    wide = partial(learn, width=64)
    wide.pretrained = True
    learn.track = "model-free"
    assert stated(wide, "pretrained") is True and stated(partial(wide), "track") == "model-free"
    assert stated(learn, "pretrained") is None
