"""The live suite: its networks, its stored rows, and a user's method beside them."""

import itertools
import json

import numpy as np
import pytest
from scipy.stats import trim_mean
from support import ROOT, read_csv

import solvers
from solvers.agents.live_settings import LIVE_SETTINGS, live_setting
from solvers.agents.recipes import RECIPES, recipe_for
from solvers.benchmark import Ranking, live_task, run_benchmark
from solvers.benchmark.live import LIVE, LiveProtocol
from solvers.benchmark.networks import FAMILIES, drawn_task
from solvers.live.twin import twin_of
from solvers.optimum.known import stored_networks
from solvers.study import RunsFailedError, read_runs

METHODS = """
def steady(make_env, seed, steps):
    env = make_env()
    env.reset()
    for _ in range(steps):
        env.step(env.action_space.nvec // 2)

steady.track = "model-free"
steady.pretrained = True

def fragile(make_env, seed, steps):
    if seed == 1:
        raise RuntimeError("it broke")
    steady(make_env, seed, steps)
"""
DEFAULT_ONLY = LiveProtocol(**vars(LIVE) | {"suites": {"live": ("Default",)}})


def test_the_test_networks_are_those_that_the_rule_draws():
    for number in range(2):
        assert drawn_task("Default", number) == live_task("Default", number)
    assert len({live_task(family, number) for family in FAMILIES for number in range(5)}) == 20
    assert live_task("Default", 10**12).scenario.constrained
    with pytest.raises(ValueError, match="family='Rural'"):
        live_task("Rural", 0)


@pytest.mark.parametrize("name", ["Default-3", pytest.param("Queue-1", marks=pytest.mark.slow)])
def test_a_stored_twin_is_the_optimum(name):
    task = LIVE.task_named(name)
    twin = twin_of(task, 0, 1)
    assert twin.multipliers == pytest.approx(solvers.solve(task).multipliers, rel=1e-3)
    assert solvers.evaluate(task, twin.policy).strict_score == pytest.approx(1, abs=1e-3)
    assert min(stored_networks()[name]["multipliers"]) > 0


@pytest.mark.parametrize(
    "family", ["Default", "Queue", *(pytest.param(f, marks=pytest.mark.slow) for f in ("Urban", "Traffic"))]
)
def test_one_networks_optimum_does_not_carry_over(family):
    optimum = twin_of(live_task(family, 0), 0, 1).policy
    assert solvers.play_live(live_task(family, 1), lambda seen: optimum.act(seen), slots=1000).live_score < 0.8


def test_the_stored_ranking_has_every_method_inside_the_protocol():
    ranking = Ranking("live")
    entries = {entry.policy: entry for entry in ranking.entries}
    learners = {"replay-lagrangian", "feedback-loop", "ppo-pid", "graph-lagrangian", "drift-plus-penalty"}
    assert entries.keys() == learners | {"optimum", "best-constant"}
    for name, entry in entries.items():
        scores = [run.result.value("live_score") for run in entry.all_runs]
        assert (len(scores), entry.departures) == (20, [])
        assert entry.aggregate.value == pytest.approx(trim_mean(scores, 0.25))  # nothing is clipped
        assert (ranking.place(entry) is not None) == (name in learners)
    assert entries["optimum"].mean_score == 1
    assert ranking.place(entries["replay-lagrangian"]) == ranking.place(entries["drift-plus-penalty"]) == 1  # by track


def test_each_baseline_had_the_same_search_and_its_rows_have_the_winners(monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import live_search

    monkeypatch.delattr(live_search, "live_task")  # every run must be stored already
    searched = [json.loads(line) for line in live_search.RUNS.read_text().splitlines()]
    assert min(run["network"] for run in searched) == 100
    assert LIVE_SETTINGS.keys() == {"feedback-loop", "ppo-pid", "graph-lagrangian", "drift-plus-penalty"}
    for name, family in itertools.product(LIVE_SETTINGS, FAMILIES):
        assert sum((run["baseline"], run["family"], run["network"]) == (name, family, 100) for run in searched) == 24
        assert live_search.search(live_search.RUNS, name, family)[0] == live_setting(name, live_task(family, 0))
    for run in (run for run in read_runs(LIVE.stored_rows) if run.policy in RECIPES):
        recipe = recipe_for(run.policy, LIVE.task_named(run.task), live=True)
        assert run.settings == recipe.within(10_000).to_dict()


def test_a_stored_row_repeats():
    (stored,) = (run for run in read_runs(LIVE.stored_rows) if (run.task, run.policy) == ("Queue-2", "feedback-loop"))
    again = solvers.play_live(live_task("Queue", 2), "feedback-loop", seed=2)
    assert again.live_score == pytest.approx(stored.result.value("live_score"), abs=1e-6)


@pytest.mark.slow
def test_a_crash_keeps_the_finished_runs_and_the_same_call_does_only_the_rest(tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    settings = {"suite": "live", "steps": 200, "protocol": DEFAULT_ONLY}
    with pytest.raises(RunsFailedError, match="seed 1, failed on Default-1: RuntimeError: it broke"):
        run_benchmark([f"{tmp_path}/mine.py:fragile"], tmp_path / "out", seeds=2, **settings)
    (kept,) = (tmp_path / "out").glob("runs/*/*/run.json")
    written = kept.stat().st_mtime_ns
    run_benchmark([f"{tmp_path}/mine.py:fragile"], tmp_path / "out", seeds=[0], resume=True, **settings)
    assert kept.stat().st_mtime_ns == written
    alone = solvers.play_live(live_task("Default", 0), lambda seen: np.full((1, 2), 10), slots=200)
    assert json.loads(kept.read_text())["curve"][0]["further"]["live_score"] == alone.live_score
    with pytest.raises(ValueError, match="live slots"):
        run_benchmark([], tmp_path / "out", references=["random"], seeds=1, **settings | {"steps": 300})


@pytest.mark.slow
def test_the_command_ranks_a_users_method_and_writes_the_papers_files(cli, tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    agents = f"mine.py:steady,{ROOT}/examples/my_live_learner.py:learn"
    code, out, _ = cli("benchmark", "--suite", "live", "--agents", agents, "--seeds", 1, "--steps", 1000)
    assert code == 0 and "steady ‡ (pretrained)" in out
    rows = {row["policy"]: row for row in read_csv(tmp_path / "benchmark" / "ranking.csv")}
    assert rows["learn"]["protocol"] == "live-v1" and "budget was not 10,000" in rows["learn"]["outside_protocol"]
    alone = solvers.play_live(
        live_task("Queue", 0),
        lambda seen: np.full((1, 2), live_task("Queue", 0).scenario.power_levels // 2),
        slots=1000,
    )
    assert float(rows["steady"]["Queue"]) == alone.live_score
    curve = [
        row
        for row in read_csv(tmp_path / "benchmark" / "regret.csv")
        if (row["policy"], row["family"]) == ("steady", "Queue")
    ]
    assert [float(row["regret"]) for row in curve] == pytest.approx(alone.regret, rel=1e-3)
    assert (tmp_path / "benchmark" / "regret.pdf").read_bytes().startswith(b"%PDF")
    assert "Live score" in (tmp_path / "benchmark" / "ranking.tex").read_text()


def test_a_part_of_the_suite_cuts_every_stored_row_to_the_same_networks(cli):
    ranking = Ranking("live", tasks=["Queue", "Default"], seeds=2)
    assert ranking.title.endswith("only on Default, Queue with seeds 0, 1") and len(ranking.entries) > 5
    stored = read_runs(ranking.protocol.stored_rows)
    networks = {"Default-0", "Default-1", "Queue-0", "Queue-1"}
    for entry in ranking.entries:
        runs = [run for run in stored if run.policy == entry.policy and run.task in networks and not run.skipped]
        assert {run.task for run in entry.all_runs} == {run.task for run in runs} and not entry.departures
        assert entry.mean_score == pytest.approx(np.mean([run.result.value("live_score") for run in runs]))
    assert "only on Queue with seed 0" in cli("benchmark", "--suite=live", "--tasks=Queue", "--seeds=1")[1]
    code, _, errors = cli("benchmark", "--suite=live", "--tasks=Qeue")
    assert code == 1 and ", ".join(ranking.protocol.suites["live"]) in errors


@pytest.mark.slow
def test_a_failed_run_is_named_in_every_table_and_its_method_gets_no_place(tmp_path):
    def without_queues(make_env, seed, steps):
        assert make_env().observation_space.shape == (4,)
        return lambda seen: 0 * seen[:, :2] + 13

    with pytest.raises(RunsFailedError):
        run_benchmark([without_queues], tmp_path, "live", tasks=["Default", "Queue"], seeds=1)
    ranking = Ranking("live", tmp_path)
    assert (ranking.tasks, ranking.seeds, ranking.place(ranking.run_here[0])) == (("Default", "Queue"), (0,), None)
    for text in (ranking.markdown(), (tmp_path / "ranking.tex").read_text()):
        assert "failed, or has no score, on Queue (seed 0)" in text and "only on Default, Queue with seed 0" in text
    ranking = run_benchmark([without_queues], tmp_path, "live", tasks="Default", seeds=1, resume=True)
    assert ranking.place(ranking.run_here[0]) and "failed" not in ranking.markdown()
    assert {run.task for entry in ranking.entries for run in entry.all_runs} == {"Default-0"}


@pytest.mark.slow
def test_a_run_without_a_live_score_does_not_count_as_zero(tmp_path):
    ranking = run_benchmark([], tmp_path, "live", references=["random"], tasks=["Default", "Queue"], seeds=1, steps=200)
    (entry,) = ranking.run_here
    assert entry.on_task("Default") < -1 and entry.on_task("Queue") is None and ranking.place(entry) is None
    assert "random failed, or has no score, on Queue (seed 0)" in ranking.markdown()
