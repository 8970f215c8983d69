"""`massive-mimo benchmark`: the stored rows, a user's method beside them, and what is outside the protocol."""

import copy
import json
import multiprocessing
import pickle
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import trim_mean
from support import DEFAULT, ID, QUEUE_ID, read_csv

from massive_mimo_env import TASKS, scoring_multipliers
from solvers.agents import RECIPES, EnvFactory, Recipe
from solvers.agents.recipes import recipe_for
from solvers.benchmark import BUDGET, SEEDS, SUITES, Ranking, protocol, run_benchmark
from solvers.benchmark.files import FILES
from solvers.study import Report, Study, read_runs, run_study
from solvers.study.plan import tasks_in

METHODS = """
import numpy as np

def _constant(make_env, slots, level):
    envs = make_env(num_envs=10)
    envs.reset()
    def policy(observations):
        return np.full((len(observations), envs.single_action_space.shape[0]), level)
    for slot in range(slots):
        envs.set_multipliers(0.01 * (slot + 1))
        make_env.record(10 * slot, policy) if slot == 1 else None
        envs.step(envs.action_space.sample())
    return policy

def careful(make_env, seed, steps):
    return _constant(make_env, steps // 10, 14)

careful.track = "model-free"

def greedy_for_steps(make_env, seed, steps):
    return _constant(make_env, steps // 10 + 1, 19)
"""


@pytest.fixture(scope="module")
def stored():
    return [run for run in read_runs(protocol.V1.stored_rows) if run.skipped is None]


@pytest.mark.slow
def test_the_stored_rows_are_of_todays_tasks_and_agents_and_inside_the_protocol(stored):
    assert tasks_in(Report(protocol.V1.stored_rows).folder.settings(), TASKS) == {
        name: TASKS[name] for name in SUITES["all"]
    }
    for run in (run for run in stored if run.policy in RECIPES):
        assert run.settings == recipe_for(run.policy, run.task).within(BUDGET).to_dict()
        assert run.steps <= BUDGET
    assert all(run.track and run.result.strict_score is not None for run in stored)
    assert not any(entry.departures for entry in Ranking("all").entries)
    agents = {
        suite: {entry.policy for entry in Ranking(suite).entries if entry.trained and entry.covers_suite}
        for suite in SUITES
    }
    assert agents["small"] >= {"graph-lagrangian", "ppo-lagrangian", "ppo-pid", "p3o", "ppo-state-augmented"}
    assert agents["large"] >= {"graph-lagrangian", "ppo-lagrangian", "ppo-shared-lagrangian"}


@pytest.mark.parametrize("suite", SUITES)
def test_the_one_number_is_the_trimmed_mean_of_the_stored_runs(suite, stored):
    ranking = Ranking(suite)
    for entry in (entry for entry in ranking.entries if entry.trained):
        values = [
            max(run.result.strict_score, 0)
            for run in stored
            if run.policy == entry.policy and run.task in SUITES[suite]
        ]
        assert entry.aggregate.value == pytest.approx(trim_mean(values, 0.25))
    places = [ranking.place(entry) for entry in ranking.entries if ranking.place(entry)]
    assert places == sorted(places) and places[0] == 1
    assert not any(
        ranking.place(entry) for entry in ranking.entries if entry.given_multipliers or not entry.covers_suite
    )


def test_without_a_method_it_shows_the_stored_ranking_and_writes_nothing(cli):
    code, output, _ = cli("benchmark", "--suite", "large")
    assert code == 0 and "Suite large, protocol v1" in output and "Given the multipliers" in output
    assert not list(Path().iterdir())
    code, _, errors = cli("benchmark", "--suite", "smal", "--agents", "ppo")
    assert code == 1 and "suite='smal'" in errors and not list(Path().iterdir())


@pytest.mark.slow
def test_without_a_method_a_folder_gets_the_stored_ranking_and_takes_a_policy_later(cli):
    assert cli("benchmark", "--out", "out")[0] == 0
    rows = {row["policy"]: row for row in read_csv(Path("out/ranking.csv"))}
    assert (rows["exact"]["place"], rows["graph-lagrangian"]["place"]) == ("", "1")

    def checkpoint(observations):
        return np.full((len(observations), {4: 2, 9: 3, 6: 2}[observations.shape[1]]), 14)

    ranking = run_benchmark([], "out", references=checkpoint)
    (entry,) = ranking.run_here
    assert ranking.marked(entry) == "checkpoint ‡" and entry.steps is None and "not counted" in entry.departures[0]


def test_the_worst_miss_and_the_mean_show_what_the_aggregate_score_hides(stored):
    runs = [run for run in stored if run.seed is not None and run.task in SUITES["small"]]
    assert (len(runs), sum(protocol.V1.worst_miss(run) > 0 for run in runs)) == (75, 64)
    late = replace(next(run for run in runs if run.task == QUEUE_ID), rates=[7.96, 7.0], delays_slots=[3.0, 2.0])
    assert protocol.V1.worst_miss(late) == pytest.approx(0.2)

    leader = Ranking("all").entries[0]
    zeros = [replace(run, curve=[replace(run.result, strict_score=0)]) for run in leader.runs[QUEUE_ID]]
    failing = replace(leader, runs={**leader.runs, QUEUE_ID: zeros})
    assert failing.aggregate.value == leader.aggregate.value and failing.mean_score < leader.mean_score - 0.15


def test_a_start_of_the_multipliers_is_shown():
    ranking = Ranking("small")
    entry = ranking.entries[1]
    started = replace(entry, runs={ID: [replace(run, start_multipliers=[0.1657, 0.1944]) for run in entry.runs[ID]]})
    ranking.entries[1] = started
    assert ranking.marked(started).endswith("§") and "[0.1657, 0.1944]" in " ".join(ranking.notes())


def test_a_folder_with_another_ranking_is_left_alone(tmp_path):
    (tmp_path / "ranking.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"ranking\.csv would be overwritten"):
        run_benchmark("q-learning", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["ranking.csv"]


def test_another_task_under_an_ids_name_is_not_ranked(tmp_path):
    run_study(Study({ID: DEFAULT.replace(min_rate=1)}, agents=[], references=["full-power"]), tmp_path)
    with pytest.raises(ValueError, match="another task"):
        Ranking("small", tmp_path)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"seed": 7}, "seeds"),
        ({"budget": None}, "budget was not"),
        ({"counted_steps": BUDGET + 1}, "1,000,001"),
        ({"counted_steps": None}, "not counted"),
        ({"given_multipliers": True}, "given the multipliers"),
        ({"reset_states": 10_000_000}, "10,000,000 states"),
        ({"changed_fields": ["doppler"]}, "another doppler"),
    ],
)
def test_one_run_puts_a_method_outside_the_protocol(changes, reason, stored):
    of_function = replace(
        stored[-1], settings={"steps": BUDGET}, budget=BUDGET, counted_steps=BUDGET, given_multipliers=False
    )
    runs = [replace(of_function, seed=seed) for seed in SEEDS]
    assert not protocol.V1.departures({ID: runs}) and protocol.V1.departures({ID: runs[1:]})
    (departure,) = protocol.V1.departures({ID: [replace(runs[0], **changes), *runs[1:]]})
    assert reason in departure


@pytest.mark.slow
def test_own_methods_get_their_place_their_steps_and_every_file(cli):
    Path("mine.py").write_text(METHODS)
    command = ["benchmark", "--agents", "mine.py:careful,mine.py:greedy_for_steps", "--references", "exact"]
    code, output, errors = cli(*command, "--seeds", 1, "--steps", 40, "--out", "out")
    assert code == 0, errors
    assert all(Path("out", name).stat().st_size for name in (*FILES, "report.md", "results.csv"))
    rows = {row["policy"]: row for row in read_csv(Path("out/ranking.csv"))}
    assert set(rows) == {
        "careful",
        "greedy_for_steps",
        "exact (stored)",
        *(entry.policy for entry in Ranking("small").entries),
    }
    assert [rows["careful"][key] for key in ("steps", "track", "stored")] == ["40", "model-free", "False"]
    assert [rows["greedy_for_steps"][key] for key in ("steps", "track", "strict_score")] == ["50", "not stated", "0.0"]
    assert "passed its budget" in rows["greedy_for_steps"]["outside_protocol"]
    assert "seeds" in rows["careful"]["outside_protocol"] and "passed" not in rows["careful"]["outside_protocol"]
    assert float(rows["exact"]["strict_score"]) == pytest.approx(
        float(rows["exact (stored)"]["strict_score"]), abs=1e-5
    )
    assert "careful: 0.000, place " in output and "outside the protocol" in output
    assert "more than its budget of 40 steps" in Path("out/report.md").read_text(encoding="utf-8")

    chances = {
        (row["policy"], row["against"]): float(row["probability"]) for row in read_csv(Path("out/improvement.csv"))
    }
    assert (chances["exact", "p3o"], chances["careful", "random"]) == (1, 0.5) and ("careful", "p3o") not in chances
    assert {row["policy"] for row in read_csv(Path("out/curves.csv"))} == {"careful", "greedy_for_steps"}
    trace = [
        row
        for row in read_csv(Path("out/multipliers.csv"))
        if (row["policy"], row["task"], row["cost"]) == ("careful", QUEUE_ID, "3")
    ]
    assert [(row["steps"], row["multiplier"]) for row in trace] == [("10", "0.02"), ("40", "0.04")]
    assert float(trace[0]["optimal"]) == scoring_multipliers(TASKS[QUEUE_ID])[3]
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "ranking.tex"], cwd="out", check=True, capture_output=True)


@pytest.mark.parametrize(
    "recipe", [Recipe("PPO", 10**7, 3), Recipe("A2C", 10**6, 7), Recipe("DQN", 10**6, 96, {"train_freq": 5})]
)
def test_a_recipe_is_cut_to_whole_rollouts_within_the_budget(recipe):
    rollout = {"PPO": 3 * 2048, "A2C": 7 * 5, "DQN": 96 * 5}[recipe.algorithm]
    steps = Study(ID, {"mine": recipe}, references=[], max_steps=BUDGET).agent_settings("mine")["steps"]
    assert steps % rollout == 0 and BUDGET - rollout < steps <= BUDGET
    assert replace(recipe, steps=1234).within(BUDGET).steps == 1234


def take_steps(make_env, slots):
    env = make_env()
    env.reset()
    for _ in range(slots):
        env.step([0, 0])


def test_make_env_counts_the_steps_of_every_kind_of_env(tmp_path):
    make_env = EnvFactory(TASKS[ID], None, tmp_path)
    take_steps(make_env, 3)
    take_steps(pickle.loads(pickle.dumps(make_env)), 4)
    assert make_env.steps == 7
    for mode in ("vector_entry_point", "sync"):
        envs = make_env(5, vectorization_mode=mode, max_episode_steps=2)
        envs.reset()
        for _ in range(4):  # the third only resets
            envs.step(np.zeros((5, 2), int))
    assert make_env.steps == 7 + 2 * 15
    env = make_env()
    env.reset()
    for other in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        other.step([0, 0])
    assert make_env.steps == 39
    shutil.rmtree(tmp_path)
    pickle.loads(pickle.dumps(env)).step([0, 0])  # a policy may hold an env, and outlive its run
    assert not tmp_path.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]
)
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_steps_in_other_processes_count_too(method, tmp_path):
    make_env = EnvFactory(TASKS[ID], None, tmp_path)
    take_steps(make_env, 1)
    envs = make_env(2, vectorization_mode="async", vector_kwargs={"context": method})
    envs.reset()
    for _ in range(10):
        envs.step(np.zeros((2, 2), int))
    envs.close(terminate=True)
    assert make_env.steps == 21


def test_old_strict_scores_beside_new_ones_get_a_note(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    roaming = "MassiveMIMO-Roaming-v0"
    shutil.copytree(protocol.V1.stored_rows, "rows")
    rows = [json.loads(line) for line in Path("rows/runs.jsonl").read_text().splitlines()]

    def notes_if_old(policies):
        for row in rows:
            row["versions"]["massive-mimo-env"] = "1.4.0" if row["policy"] in policies else "2.0.0"
        Path("rows/runs.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return " ".join(Report("rows").notes(roaming))

    assert "before release" not in notes_if_old([]) + notes_if_old([row["policy"] for row in rows])
    assert f"On {roaming}, the strict scores of wmmse are from before release 2.0.0" in notes_if_old(["wmmse"])
    beside_stored = Ranking("large", "rows").notes()
    assert any(roaming in note and "wmmse" in note and "before release" in note for note in beside_stored)
