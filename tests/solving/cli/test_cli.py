import json
import re
from pathlib import Path

import numba
import pytest
from support import DATA, ID, read_csv, reference, wait_until

from massive_mimo_env import TASKS
from massive_mimo_env.simulation.outcomes import column_starts
from solvers import progress
from solvers.agents import RECIPES
from solvers.baselines.references import REFERENCES
from solvers.cli.options import parse_changes


def test_solve_prints_saves_and_evaluate_reads_it_back(cli):
    reference("slack").to_toml("s.toml")
    code, out, _ = cli(
        "solve", "--scenario=s.toml", "--set", "min_rate=7", "--json", "--save=p.npz", "--csv=p.csv", "--plot=p.png"
    )
    assert code == 0
    assert json.loads(out)["energy_efficiency"] == pytest.approx(1.117386721, abs=1e-8)
    assert Path("p.csv").exists() and Path("p.png").exists()
    assert json.loads(cli("evaluate", "p.npz", "--json")[1])["score"] == pytest.approx(1)
    code, out, _ = cli("evaluate", "p.npz", "--env", ID)
    assert (code, out.count("made for another scenario")) == (0, 1)


def test_tables_give_units(cli):
    assert re.search(r"Energy efficiency \(bit/s/Hz per mW\) +1\.15169648", cli("solve")[1])
    out = cli("evaluate", "ergodic")[1]
    assert "Rate of user 1 (bit/s/Hz)" in out and "27.3% of the slots" in out


def test_solve_does_not_pass_the_model_off_as_the_antennas(cli):
    for form in ([], ["--json"]):
        assert "finite-state model, which only approximates" in cli("solve", "--set", "channel=rayleigh", *form)[1]


def test_list_describes_everything_or_what_suits_a_task(cli):
    everything = cli("list")[1]
    assert all(f"  {name} " in everything for name in (*TASKS, *RECIPES, *REFERENCES))
    said = " ".join(everything.split())
    assert "tuned for these tasks. It is given the" in said and "needs no torch. It is given the" not in said
    suiting = cli("list", "--env", "MassiveMIMO-Traffic-v0")[1]
    assert "  max-weight " in suiting and "  wmmse " not in suiting and "  q-learning " not in suiting


@pytest.mark.parametrize(
    "command", [[], ["list"], ["solve"], ["evaluate"], ["compare"], ["benchmark"], ["site"], ["report"]], ids=str
)
def test_help_has_a_short_flag_and_no_types_on_flags(command, cli):
    code, out, _ = cli(*command, "-h")
    assert code == 0 and "Usage" in out and "bool" not in out.lower()


def test_a_result_starts_with_its_score_sums_up_many_users_and_is_drawn(cli):
    arguments = ["evaluate", "wmmse", "--env", "MassiveMIMO-Interference-v0", "--set", "cells=7", "--samples", 100]
    out = cli(*arguments, "--plot", "p.png")[1]
    assert (
        re.search(r"─\nScore .*\nStrict score .*\nVerdict .*\n(Gap: .*\n){3}Mean rate of 7", out)
        and "Rate of user" not in out
    )
    assert "Mean rate of 7 users" in out and Path("p.png").stat().st_size > 20_000
    assert "Sum rate" not in out and "Sum rate (bit/s/Hz)" in cli(*arguments, "--full")[1]
    assert cli(*arguments, "--all-users")[1].count("Rate of user") == 7


def test_silent_work_and_compiling_show_progress(capsys, monkeypatch):
    monkeypatch.setenv("MASSIVE_MIMO_NO_PROGRESS", "0")
    monkeypatch.setattr(progress._display, "next_line", 0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 1000)
    with progress.track("Thinking", waited=1):
        assert "Thinking" in wait_until(lambda: capsys.readouterr().err)
    with progress.track("Thinking again", waited=2) as bar:  # a loop of such work must not flood a log
        bar.update()
    assert not capsys.readouterr().err

    titles = []
    monkeypatch.setattr(
        progress._display, "open", lambda bar: (titles.append(bar.title), progress._display.bars.append(bar))
    )
    numba.njit(column_starts)(2, 0, 0)
    assert titles == ["Compiling, for this first run only"]


def test_set_reads_every_kind_of_value():
    changes = ["cells=3", "doppler = .01", "direct_law=gamma", "min_rate=[1, 2.5]", "gains_db=none", "noise_dbm=-1e2"]
    assert list(parse_changes(changes).values()) == [3, 0.01, "gamma", [1, 2.5], None, -100]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --set min_rate=15", "highest rate"),
        ("solve --set min_rate=7,5", "decimal point"),
        ("solve --set doppler=0.5", "0.1218"),
        ("solve --set dopler=0.5", "Did you mean 'doppler'"),
        ("solve --set doppler", "field=value"),
        ("solve --set cells=true", "cells=True"),
        ("solve --env MassiveMIMO-SevenCell-v0", "reduce link_states"),
        ("solve --env CartPole-v1", ID),
        ("solve --scenario missing.toml", "missing.toml"),
        (f"solve --scenario a.toml --env {ID}", "one of them"),
        ("solve --plot p.doc", ".png"),
        ("solve --save .", "is a folder"),
        (
            "solve --set cells=3 --set link_states=1 --set power_levels=3 --set antennas=2",
            "it comes from MassiveMIMO-v0",
        ),
        ("evaluate wmse", "Did you mean 'wmmse'"),
        ("evaluate missing.npz", "missing.npz"),
        (f"evaluate {DATA / 'scenario-v1.toml'}", "truncated, damaged or not"),
        (f"evaluate {DATA / 'policy-v1.npz'} --set cells=1 --set gains_db=none", "does not fit"),
        ("compare --agents ppo,sac", "agents='sac'"),
        ("compare --seeds 0", "seeds=0"),
        ("compare --steps -5", "steps=-5"),
        ("report nowhere", "no study.json"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, message):
    code, _, errors = cli(*arguments.split())
    assert code == 1
    assert errors.startswith("Error: ") and errors.count("\n") == 1
    assert message in errors


@pytest.mark.slow
def test_compare_trains_every_network_and_evaluate_scores_the_saved_models(cli):
    pytest.importorskip("stable_baselines3")
    code, out, _ = cli("compare", "--agents", "ppo,a2c", "--agents", "dqn,ppo-default", "--steps", 4096, "--full")
    assert code == 0
    assert re.search(r"Given the *\n.*multipliers +Steps +Track\n", out)
    assert re.search(r"^ppo .* yes +4,096 +model-free$", out, re.M) and re.search(
        r"^exact .* no +0 +model-based$", out, re.M
    )
    rows = {row["policy"]: row for row in read_csv(Path("results/results.csv"))}
    assert {"exact", "value-iteration", "ergodic", "best-constant", "random"} < set(rows)
    assert [float(rows[name]["score"]) for name in ("exact", "best-constant")] == pytest.approx([1, 0], abs=1e-9)
    for agent in ("ppo", "a2c", "dqn", "ppo-default"):
        scored = json.loads(cli("evaluate", f"results/runs/{ID}/{agent}-seed0/model", "--json")[1])
        assert scored["score"] == pytest.approx(float(rows[agent]["score"]))
        assert rows[agent]["given_multipliers"] == "True"
    assert cli("report")[1] == out
    Path("cut.zip").write_bytes(Path(f"results/runs/{ID}/ppo-seed0/model.zip").read_bytes()[:-99])
    assert "truncated" in cli("evaluate", "cut.zip")[2]
