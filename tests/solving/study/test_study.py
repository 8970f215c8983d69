import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import COMMAND, DATA, DEFAULT, ID, ROOT, read_csv, wait_until

import solvers
from massive_mimo_env import TASKS
from solvers.agents import RECIPES, Recipe
from solvers.reports import plots
from solvers.reports.statistics import Estimate, interquartile_mean
from solvers.study import Report, RunsFailedError, Study, read_runs, run_study, write_report

SMALL = {"agents": "q-learning", "seeds": 2, "steps": 20_000, "references": ["exact", "random"]}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stored(tmp_path):
    """A copy of the study that format version 1 wrote, with the settings `SMALL`."""
    return shutil.copytree(DATA / "study-v1", tmp_path / "study")


def test_the_interquartile_mean_and_its_interval():
    assert interquartile_mean([100, 1, 2, 3, -50]) == 2
    values = np.random.default_rng(0).exponential(size=21)
    estimate = Estimate.of(values)
    peer = stats.bootstrap(
        [values], lambda x, axis: stats.trim_mean(x, 0.25, axis), method="percentile", random_state=1
    )
    assert estimate.value == pytest.approx(stats.trim_mean(values, 0.25))
    half_width = stats.t(20).ppf(0.975) * np.sqrt(21 / 20) * peer.standard_error
    assert np.subtract(estimate.interval, estimate.value) == pytest.approx([-half_width, half_width], rel=0.03)
    assert Estimate.of([0, 0, 0, 0, 1], lowest=0).interval[0] == 0
    assert Estimate.of([1, 2, 3, 4, np.inf]) == Estimate(3, (1, np.inf), is_range=True)
    assert Estimate.of([3.0]) == Estimate(3.0, None)
    assert Estimate.of([4, 1, 2, 9]) == Estimate(3, (1, 9), is_range=True)


@pytest.mark.slow
@pytest.mark.processes
def test_a_run_stores_its_settings_versions_model_and_curve_and_a_seed_repeats(tmp_path):
    report = run_study(Study(**SMALL), tmp_path / "a")
    run_study(Study(**{**SMALL, "seeds": [1]}), tmp_path / "b", workers=1)
    rows = read_csv(tmp_path / "a" / "results.csv")
    assert [(row["policy"], row["seed"]) for row in rows] == [
        ("exact", ""),
        ("random", ""),
        ("q-learning", "0"),
        ("q-learning", "1"),
    ]
    assert rows[3] == read_csv(tmp_path / "b" / "results.csv")[2]
    assert rows[2]["score"] != rows[3]["score"]
    run = report.runs[3]
    model = solvers.TablePolicy.load(tmp_path / "a" / "runs" / ID / "q-learning-seed1" / "model.npz")
    assert solvers.evaluate(ID, model).score == run.result.score == float(rows[3]["score"])
    assert (run.curve[0].steps, run.curve[-1].steps, len(run.curve)) == (0, 20_480, 21)
    assert (run.settings["steps"], run.versions["numpy"], run.given_multipliers) == (20_000, np.__version__, False)
    intervals = [
        [row["score_low"] for row in read_csv(tmp_path / name / "summary.csv") if row["policy"] == "q-learning"]
        for name in "ab"
    ]
    assert intervals[0] != intervals[1] == [""]


def test_the_stored_study_still_opens_and_its_report_needs_only_the_rows(stored, monkeypatch):
    expected = read_csv(stored / "results.csv")
    (stored / "results.csv").unlink()
    monkeypatch.setattr("solvers.optimum.tabular.optimum._solve", None)
    report = write_report(stored)
    rows = read_csv(stored / "results.csv")
    assert [row.pop("verdict") for row in rows] == [
        "met" if row["feasible"] == "True" else "missed" for row in expected
    ]
    assert [row.pop("track") for row in rows] == [
        "model-based" if row["policy"] == "exact" else "model-free" for row in expected
    ]
    assert rows == expected
    assert [row[0] for row in report.rows(ID)] == ["exact", "q-learning", "random"]
    assert (stored / "learning_curves.png").stat().st_size > 10_000


@pytest.mark.parametrize("change", [{"steps": 5}, {"overrides": {"antennas": 200}}])
def test_a_folder_with_other_settings_is_refused_untouched(stored, change):
    before = contents(stored)
    with pytest.raises(ValueError, match=f"other settings.*{next(iter(change)).replace('overrides', 'antennas')}"):
        run_study(Study(**{**SMALL, **change}), stored)
    assert contents(stored) == before


@pytest.mark.slow
def test_a_study_takes_more_seeds_agents_and_references(stored, monkeypatch, capsys):
    def run(**change):
        report = run_study(Study(**{**SMALL, **change}), stored)
        assert "Unfinished" not in report.markdown()
        return [(run.policy, run.seed) for run in report.runs]

    before = contents(stored / "runs")
    monkeypatch.setitem(RECIPES, "other", RECIPES["q-learning"])
    run(seeds=3)
    everything = run(agents="other", seeds=1, steps=2000, references="full-power")
    assert everything[2:] == [("full-power", None), *(("q-learning", seed) for seed in range(3)), ("other", 0)]
    monkeypatch.setattr("solvers.study.scheduling.run_in_process", None)
    assert run() == everything
    assert before.items() < contents(stored / "runs").items()
    assert "(range, with fewer than five seeds)" in (stored / "report.md").read_text()
    assert {row["low_and_high"] for row in read_csv(stored / "summary.csv")} == {"", "range"}


@pytest.mark.parametrize("name", ["aux", "nul", "com1"])
def test_no_folder_is_named_after_a_windows_device(name, tmp_path):
    run_study(Study({name: DEFAULT}, agents=[], references="exact"), tmp_path)
    (folder,) = (tmp_path / "runs").iterdir()
    assert folder.name != name
    folder.rename(folder.with_name(name))  # as release 1.0.0 named it
    assert len(read_runs(tmp_path)) == 1


def test_a_users_own_files_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="would be overwritten"):
        run_study(Study(**SMALL), tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]


@pytest.mark.parametrize("name", ["study.json", f"runs/{ID}/q-learning-seed0/run.json"])
def test_truncated_and_newer_files_give_a_clear_error(stored, name):
    text = (stored / name).read_text()
    newer, hollow = json.dumps({**json.loads(text), "format_version": 2}), '{"format_version": 1}'
    for key in json.loads(text).keys() - {"seed", "skipped", "confidence_interval", "env_seconds", "model_version"}:
        (stored / name).write_text(json.dumps({**json.loads(text), key: None}))
        with pytest.raises(ValueError, match=f"{name}.*damaged"):
            Report(stored)
    for content, message in [(text[:-30], "truncated"), (hollow, "damaged"), (newer, "format version 2.*upgrade")]:
        (stored / name).write_text(content)
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            Report(stored)


def test_a_failing_run_loses_no_other_and_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES, "broken", Recipe("Q-learning", 1, 8, {"gamma": 7}, dual={}))
    study = Study(agents=["broken", "q-learning"], steps=2000, references=[])
    for _ in range(2):
        with pytest.raises(RunsFailedError, match=r"broken, seed 0, failed.*gamma=7.*error\.log") as caught:
            run_study(study, tmp_path)
        assert [run.policy for run in read_runs(tmp_path)] == ["q-learning"]
    assert "broken: Unfinished runs: 1" in caught.value.report.markdown()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it finds the workers through /proc")
@pytest.mark.parametrize("blow", ["interrupt", "kill a worker"])
def test_an_interrupted_study_resumes(tmp_path, blow):
    command = [
        *COMMAND,
        "compare",
        "--agents=q-learning",
        "--seeds=2",
        "--steps=400000",
        "--references=none",
        "--workers=1",
    ]
    # A shell makes its background jobs ignore Ctrl-C, and a child would inherit that.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    signal.signal(signal.SIGINT, handler)
    first = tmp_path / "results" / "runs" / ID / "q-learning-seed0" / "run.json"
    wait_until(first.exists)

    def workers():
        return [
            int(pid)
            for path in Path(f"/proc/{process.pid}/task").glob("*/children")
            for pid in path.read_text().split()
        ]

    (worker,), finished = wait_until(workers), first.read_bytes()
    if blow == "interrupt":
        os.killpg(process.pid, signal.SIGINT)
    else:
        os.kill(worker, signal.SIGKILL)
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == (130 if blow == "interrupt" else 1)
    assert "--resume" in errors and "Traceback" not in errors
    assert len(read_runs(tmp_path / "results")) == 1
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert [row["seed"] for row in read_csv(tmp_path / "results" / "results.csv")] == ["0", "1"]
    assert first.read_bytes() == finished


def test_ctrl_c_stops_a_run_though_it_does_not_wake_the_main_thread(tmp_path, monkeypatch):
    stopped_early = []

    def run_until_stopped(job, on_point, stopped):
        time.sleep(0.3)  # the main thread is waiting by then
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        stopped_early.append(wait_until(stopped, 20))
        raise OSError

    monkeypatch.setattr("solvers.study.scheduling.run_in_process", run_until_stopped)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_study(Study(ID, "q-learning", references=[]), tmp_path)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stopped_early == [True]


@pytest.mark.slow
def test_what_does_not_fit_is_skipped_with_the_reason(tmp_path):
    task = TASKS[ID].replace(cells=5, min_rate=0, channel="rayleigh", antennas=2)
    report = run_study(Study({"big": task}, "q-learning", references=["exact", "full-power"]), tmp_path)
    assert [(row["policy"], row["score"], row["sampled"]) for row in read_csv(tmp_path / "results.csv")] == [
        ("full-power", "", "True")
    ]
    assert "q-learning: Skipped. It does not fit: its table" in report.markdown()
    assert "exact: Skipped. This scenario has 4^25 states" in report.markdown()


def test_an_infeasible_task_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(solvers.InfeasibleError):
        run_study(Study(**SMALL, overrides={"min_rate": 15}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_tasks_name_stays_text(tmp_path):
    name = "=cmd|'x'!<b>$\\bad{$/../../up"
    run_study(Study({name: DEFAULT}, agents=[], references="exact"), tmp_path / "out")
    assert read_csv(tmp_path / "out" / "results.csv")[0]["task"] == f"'{name}"
    assert "<b>" not in (tmp_path / "out" / "report.md").read_text()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_study_files(tmp_path):
    example = Study.from_toml(ROOT / "examples" / "study.toml")
    assert list(example.tasks) == [f"{name} with circuit_power_mw=12.5" for name in (ID, "scenario.toml")]
    assert (example.seeds, example.steps) == ((0, 1, 2), 500_000)
    (tmp_path / "s.toml").write_bytes("# Größe\r\nsteps = 2e4\r\nagents = 'dqn'\r\n".encode("utf-16"))
    assert Study.from_toml(tmp_path / "s.toml") == Study(agents=["dqn"], steps=20_000)
    assert Study.from_toml(DATA / "study-v1.toml") == Study(**SMALL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agent = ['ppo']", "Did you mean 'agents'"),
        ("agents = ['pop']", "agents='pop'"),
        ("agents = ['ppo', 'ppo']", "twice"),
        ("tasks = ['MassiveMIMO-v9']", "MassiveMIMO-v0"),
        ("tasks = []", "at least one"),
        ("seeds = 0", "seeds=0"),
        ("seeds = [1, -1]", "seeds=-1"),
        ("steps = 1,5", "line 1"),
        ("steps = true", "steps=True"),
        ("format_version = 2", "upgrade"),
        ("[set]\nseeds = 3", "move it above"),
        ("[set]\nantenas = 3", "Did you mean 'antennas'"),
    ],
)
def test_bad_study_files(text, message, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=f"s.toml.*{message}"):
        Study.from_toml(tmp_path / "s.toml")


@pytest.mark.parametrize(("name", "late"), [("interference", False), ("late-interference", True)])
def test_a_report_says_what_a_score_of_one_needs(name, late):
    report = Report(ROOT / "benchmarks" / "leaderboard" / name)
    score, sum_rate = plots.learning_curves(report.summaries).axes  # without limits there is no shortfall to draw
    assert ("present gains" in score.get_ylabel()) == late == ("The optimum scores 1" not in report.legend)
    assert sum_rate.get_ylabel() == "sum rate (bit/s/Hz)"


@pytest.mark.parametrize("folder", ["benchmarks/leaderboard/default-task", "solvers/benchmark/rows"])
def test_no_two_policies_of_a_task_look_alike(folder):
    for task, summaries in Report(ROOT / folder).summaries.items():
        lines, labels = plots.efficiency_against_shortfall({task: summaries}).axes[0].get_legend_handles_labels()
        assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(labels) > 5, task
