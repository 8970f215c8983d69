"""Variants in a study file, and the steps and the track in its tables."""

from pathlib import Path

import numpy as np
import pytest
from support import DATA, ID, QUEUE_ID, read_csv

from solvers.study import Report, Study, run_study
from solvers.study.plan import conflict, joined, on_shared_tasks, recipe_of, settings_of

METHODS = """
import numpy as np
from solvers.agents import Recipe

def constant(make_env, seed, steps, level=0):
    return lambda observations: np.full((len(observations), 2), level)

table = Recipe("Q-learning", 4096, 64, dual={"integral_gain": 0.003}, track="model-free")
"""


def study_file(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def test_settings_of_a_recipe_and_fields_of_a_scenario_give_a_row_for_each_combination(tmp_path):
    text = """agents = ["ppo-lagrangian", "a2c"]
        [variants.ppo-lagrangian]
        ent_coef = [0.1, 0.2]
        dual.margin = [0]
        num_envs = [4]
        [variants.set]
        min_rate = [9, [8, 7]]"""
    study = Study.from_toml(study_file(tmp_path, text))
    assert list(study.tasks) == [f"{ID} with min_rate=9", f"{ID} with min_rate=[8, 7]"]
    assert [task.scenario.min_rates.tolist() for task in study.tasks.values()] == [[9, 9], [8, 7]]
    assert study.agents[1:] == ("ppo-lagrangian with dual.margin=0, ent_coef=0.2, num_envs=4", "a2c")
    recipe = study.recipe(study.agents[1])
    assert (recipe.settings["ent_coef"], recipe.num_envs, recipe.dual) == (
        0.2,
        4,
        {"integral_gain": 0.003, "margin": 0},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("variants = 3", "variants=3"),
        ("[variants]\ngamma = [0, 1]", r"variants\.gamma=.* such as \[variants\.ppo\]"),
        ("[variants.q-lerning]\ngamma = [0]", "q-learning"),
        ("[variants.q-learning]\ngama = [0]", "gama.*gamma"),
        ("[variants.q-learning]\ngamma = 0.5", "list its values"),
        ("[variants.q-learning]\ngamma = []", "list its values"),
        ("[variants.q-learning]\ngamma = [1, 1.0]", "twice"),
        ("[variants.q-learning]\ngamma = [2026-01-01]", "list numbers"),
        ("[variants.q-learning]\nnum_envs = [0]", "num_envs=0"),
        ("[variants.set]\nantenas = [64]", "antennas"),
        ("[variants.set]\nantennas = [-1]", "antennas=-1"),
        ("[set]\nantennas = 32\n[variants.set]\nantennas = [64]", "both"),
        (f"[variants.set]\ndrop_seed = {list(range(100))}\nantennas = {list(range(1, 100))}", "9,900 combinations"),
    ],
)
def test_a_mistake_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=f"study.toml: .*{message}"):
        Study.from_toml(study_file(tmp_path, f'agents = ["q-learning"]\n{text}'))


@pytest.mark.slow
def test_adding_a_value_trains_only_the_new_runs(cli):
    Path("mine.py").write_text(METHODS)
    text = """agents = ["mine.py:constant", "mine.py:table", "q-learning"]
        steps = 2048
        references = []
        [variants.constant]
        level = {}
        [variants.table]
        dual.integral_gain = [0.01]
        [variants.set]
        min_rate = {}"""
    assert cli("compare", "--study", study_file(Path(), text.format([3], [9])))[0] == 0
    first = {path: path.stat().st_mtime_ns for path in Path("results").rglob("run.json")}
    code, _, errors = cli("compare", "--study", study_file(Path(), text.format([3, 19], [9, 8])), "--resume")
    assert code == 0, errors
    assert len(first) == 3 and all(path.stat().st_mtime_ns == time for path, time in first.items())
    rows = {(row["task"], row["policy"]): row for row in read_csv(Path("results/results.csv"))}
    assert len(rows) == 8
    low, high = (rows[f"{ID} with min_rate=8", f"constant with level={level}"] for level in (3, 19))
    assert float(low["worst_shortfall"]) > float(high["worst_shortfall"]) == 0 and low["track"] == "not stated"
    report = Report("results")
    table = next(run for run in report.runs if run.policy == "table with dual.integral_gain=0.01")
    assert (table.settings["dual"], table.track, table.steps) == ({"integral_gain": 0.01}, "model-free", 2048)
    assert "| not counted | not stated |" in report.markdown() and "Unfinished" not in report.markdown()

    chosen = cli("compare", "--study", "study.toml", "--agents", "q-learning", "--set", "min_rate=7", "--out", "other")
    assert chosen[0] == 0 and list(Report("other").summaries) == [f"{ID} with min_rate=7.0"]


def test_a_keyword_that_a_function_lacks_is_refused_before_any_run():
    def learn(make_env, seed, steps, width=1):
        return None

    with pytest.raises(ValueError, match=r"widht.*width"):
        Study(agents=[learn]).varied({"learn": {"widht": [1]}})
    learn.track = "modelfree"
    with pytest.raises(ValueError, match="track='modelfree'"):
        Study(agents=[learn])


def test_tables_show_steps_and_track_also_for_rows_of_earlier_releases(tmp_path):
    report = run_study(Study(ID, "q-learning", steps=300_000, references=["exact"]), tmp_path)
    assert report.columns(ID)[-2:] == ("Steps", "Track")
    assert [row[-2:] for row in report.rows(ID)] == [("0", "model-based"), ("300,032", "model-free")]
    trace = np.array([point.multipliers for point in report.runs[-1].curve])
    assert trace.shape[1] == 2 and trace[0].sum() == 0 < trace[-1].sum()
    assert trace[-1] == pytest.approx(report.runs[-1].multipliers, rel=1e-3)
    old = Report(DATA / "study-v1")
    assert {row[-1] for task in old.summaries for row in old.rows(task)} == {"model-free", "model-based"}


def test_an_agents_recipe_for_a_task_joins_a_study_that_has_that_task_without_it():
    agent_here, task_there, agent_there = (
        settings_of(Study(task, agents, references=["random"]))
        for task, agents in ((ID, "q-learning"), (QUEUE_ID, []), (QUEUE_ID, "q-learning"))
    )
    both = joined(agent_here, task_there, ())
    assert conflict(*on_shared_tasks(both, agent_there)) is None
    for study, task in ((agent_here, ID), (agent_there, QUEUE_ID)):
        assert recipe_of(joined(both, agent_there, ()), "q-learning", task) == recipe_of(study, "q-learning", task)
    assert recipe_of(agent_here, "q-learning", ID) != recipe_of(agent_there, "q-learning", QUEUE_ID)
