"""Numbers mean what they seem to, and the advice of a message can be followed."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import j0
from support import ID, ONE_USER, ROOT, SMALL_TRAFFIC, read_csv

import solvers
from massive_mimo_env import Scenario, Task, link_gains, write_example_site
from massive_mimo_env.tasks import ModelNotice
from solvers.cli import output
from solvers.reports import plots
from solvers.study import Report, Study, run_study

pytestmark = pytest.mark.usefixtures("shared_optima")
THREE_CELLS = Scenario(cells=3, roaming=True, min_rate=8.0)


@pytest.mark.parametrize("in_episodes", [False, True])
def test_a_sampled_optimum_stands_beside_a_policy_on_the_same_slots(in_episodes):
    best = solvers.estimate_optimum(THREE_CELLS, 100, multipliers=solvers.estimate_optimum(THREE_CELLS).multipliers)
    env = gym.wrappers.vector.TransformAction(
        gym.make_vec(ID, 4, scenario=THREE_CELLS, channel="block", multipliers=0), np.array
    )
    own, other = (
        solvers.evaluate(env if in_episodes else THREE_CELLS, policy, samples=200)
        for policy in (best, solvers.full_power_policy(THREE_CELLS))
    )
    assert own.optimal_energy_efficiency == pytest.approx(own.energy_efficiency)
    assert own.optimal_rates == pytest.approx(own.rates) and other.optimal_rates == pytest.approx(own.rates)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["fsmc", "block"])
def test_a_user_that_never_sends_has_an_infinite_delay(channel, cli):
    task = Task(ONE_USER.replace(load=4, power_off=True, max_delay_slots=3), channel)
    task.to_toml("task.toml")
    Path("mine.py").write_text("silent = lambda seen: [[0]] * len(seen)")
    text = cli("evaluate", "mine.py:silent", "--scenario", "task.toml", "--json")[1]
    result = json.loads(text, parse_constant=pytest.fail)
    assert (result["delays_slots"], result["worst_excess_delay"], result["verdict"]) == ([np.inf], np.inf, "missed")
    assert re.search(
        r"Delay of user 0 \(slots\) +inf ", cli("evaluate", "mine.py:silent", "--scenario", "task.toml")[1]
    )

    def learn(make_env, seed, steps):
        make_env.record(0, silent := lambda seen: [[0]] * len(seen))
        return silent

    study = Study({"task": task}, [learn], references=["full-power", {"silent": lambda seen: [[0]] * len(seen)}])
    assert " inf |" in run_study(study, "out").markdown()
    assert [float(row["worst_delay"]) for row in read_csv(Path("out/results.csv"))][1:] == [np.inf] * 2


@pytest.mark.parametrize("gains", [{}, {"gains_db": [[[-60], [-70]], [[-70], [-60]]]}])
def test_a_noise_in_milliwatts_is_refused_with_its_value_in_dbm(gains):
    with pytest.raises(ValueError, match=r"SNR of -\d+ dB.*set noise_dbm=-101.0"):
        Scenario(noise_dbm=7.9e-11, **gains)
    with pytest.raises(ValueError, match="SNR of -173 dB"):
        Scenario(noise_dbm=100, max_power_mw=80)


def test_a_long_delay_on_gauss_markov_gets_a_notice_whose_advice_gives_jakess_correlation():
    with pytest.warns(ModelNotice, match=r"first-order.*0\.92, where Jakes gives 0\.41") as caught:
        Task(Scenario(csi_delay_slots=10), "gauss-markov")
    doppler = float(re.search(r"doppler=([\d.]+)\.", str(caught[0].message))[1])
    envs = gym.make_vec(ID, 20_000, channel="gauss-markov", doppler=doppler, csi_delay_slots=1, multipliers=0)
    first = link_gains(envs, envs.reset(seed=0)[0]).interference[:, 0, 1]
    second = link_gains(envs, envs.step(np.zeros((20_000, 2), dtype=int))[0]).interference[:, 0, 1]
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(j0(0.4 * np.pi) ** 2, abs=0.03)


def test_the_advice_of_a_baseline_that_needs_bins_works_on_a_site(cli):
    write_example_site("survey.csv")
    gains = ["survey.csv", "harbour", "market"]
    Path("site.toml").write_text(
        f"gain_map = '{gains[0]}'\ngain_map_columns = {gains[1:]}\nroaming = true\npilot_power_mw = 100\n"
    )
    command = ["evaluate", "fractional-power", "--scenario", "site.toml"]
    advice = re.search(r"has none: set (.*?)\. ", cli(*command)[2])[1].split(" and ")
    code, _, errors = cli(*command, *(f"--set={change}" for change in advice))
    assert code == 0, errors


def test_a_scenario_file_names_its_channel(cli):
    Path("s.toml").write_text('channel = "block"\ncells = 2\n')
    assert Study("s.toml", [], references="random").tasks["s.toml"] == Task(Scenario(), "block")
    with pytest.raises(ValueError, match=r"use Task\.from_toml"):
        Scenario.from_toml("s.toml")
    Task.from_toml("s.toml").to_toml("again.toml")
    assert Task.from_toml("again.toml").channel == "block"
    Path("s.toml").write_text('channel = "blok"\n')
    assert re.search(r"s.toml.*Did you mean 'block'", cli("list", "--scenario", "s.toml")[2])


def test_a_task_with_too_many_users_for_a_score_says_what_to_compare_with(cli):
    Scenario(cells=40, users_per_cell=4, roaming=True, power_levels=2).to_toml("s.toml")
    out = cli("evaluate", "full-power", "--scenario", "s.toml", "--samples", 30)[1]
    advised = re.search(r"scores stop at 128 users.*massive-mimo (solve --sampled)", out)[1]
    assert "Energy efficiency" in cli(*advised.split(), "--scenario", "s.toml", "--samples", 30)[1]


def test_a_narrow_terminal_cuts_no_number(capsys, monkeypatch):
    report = Report(ROOT / "benchmarks" / "leaderboard" / "traffic")
    monkeypatch.setenv("COLUMNS", "80")
    (task,) = report.summaries
    output.print_table(task, report.columns(task), report.rows(task))
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    for policy, *cells in report.rows(task):
        own = "|".join(line for line in lines if line.startswith(f"{policy} "))
        assert all(cell in own for cell in cells)


@pytest.mark.skipif(not shutil.which("kpsewhich"), reason="it needs LaTeX")
@pytest.mark.parametrize("name", ["traffic", "default-task", "networks"])
def test_a_table_fits_a_column_of_ieeetran_at_7_points_or_more(name, tmp_path):
    if subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).returncode:
        pytest.skip("it needs IEEEtran")
    text = Report(ROOT / "benchmarks" / "leaderboard" / name).latex()
    text = re.sub(r"\\documentclass.*\n.*geometry}", r"\\documentclass[conference]{IEEEtran}", text)
    text = text.replace(r"\begin{tabular}{l", r"\setbox0\hbox{\begin{tabular}{l")
    text = text.replace(
        "\\bottomrule\n\\end{tabular}", r"\bottomrule\end{tabular}}\typeout{WIDE \the\wd0 OF \the\linewidth}\box0"
    )
    (tmp_path / "paper.tex").write_text(text)
    log = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, text=True)
    widths = re.findall(r"WIDE ([\d.]+)ptOF ([\d.]+)pt", log.stdout)
    assert widths and all(8 * float(line) / float(table) >= 7 for table, line in widths), widths  # its size is 8 pt


@pytest.mark.slow
def test_the_points_of_a_sampled_learning_curve_are_comparable(tmp_path):
    def learn(make_env, seed, steps):
        for done in (0, steps // 2):
            make_env.record(done, steady := lambda seen: np.full((len(seen), 4), 8))
        return steady

    report = run_study(Study({"small": SMALL_TRAFFIC}, [learn], references=[]), tmp_path)
    (axes,) = (axes for axes in plots.learning_curves(report.summaries).axes if "worst delay" in axes.get_ylabel())
    steps, delays = axes.lines[0].get_data()
    assert list(steps) == [0, 500_000, 1_000_000] and len(set(delays)) == 1
    assert report.runs[0].result.worst_delay != delays[0]  # the result has more slots
