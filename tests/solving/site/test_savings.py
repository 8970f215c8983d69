"""What better power control saves: against exact values, and as `site` writes it."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import DATA, DEFAULT, QUEUE_ID, SMALL_TRAFFIC, read_csv

import solvers
from massive_mimo_env import TASKS, Scenario, Task, write_example_site
from solvers.errors import InfeasibleError
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.sampling import some_observations
from solvers.site import energy_savings, savings
from solvers.site.answer import answer, markdown
from solvers.site.running import Sweep, write_answer

SMALL = DEFAULT.replace(link_states=2, power_levels=8, min_rate=8)
SMALL_QUEUES = TASKS[QUEUE_ID].replace(link_states=2, buffer_packets=7, power_levels=8, min_rate=7.6)
ROAMING = Task(Scenario(cells=3, roaming=True, min_rate=5, power_levels=8))


def least_power_mw(task, **changes):
    return solvers.solve(task.replace(objective="min-power", **changes)).mean_power_mw


def test_without_queues_it_is_the_saving_of_the_exact_optimum():
    found = energy_savings(SMALL)
    closed = solvers.evaluate(SMALL, solvers.closed_loop_policy(SMALL))
    exact = 1 - least_power_mw(SMALL) / closed.mean_power_mw
    saving = found.against("closed-loop")
    assert saving.power.value == pytest.approx(exact) == saving.most_power and exact > 0
    assert found.against("open-loop").power.value > saving.power.value


def test_with_queues_no_policy_that_carries_as_much_passes_the_most():
    found = energy_savings(SMALL_QUEUES)
    optimum = solvers.solve(SMALL_QUEUES)
    assert found.mean("best policy", "mean_power_mw") == pytest.approx(optimum.mean_power_mw)
    assert 0 < found.cases[0].least_power_mw < least_power_mw(SMALL_QUEUES, min_rate=optimum.rates * (1 - 1e-9))


def test_drops_are_pooled_and_those_out_of_reach_are_counted(monkeypatch):
    def case(task):
        if task.scenario.drop_seed == 21:
            raise InfeasibleError("out of reach", 0.0)
        levels = {"best policy": task.scenario.drop_seed - 19, "open-loop": 7, "closed-loop": 4}
        policies = {name: solvers.constant_policy(task, [level] * 2) for name, level in levels.items()}
        return savings.Case(policies["best policy"], {n: savings._measured(p, 0) for n, p in policies.items()}, 0.01)

    monkeypatch.setattr(savings, "_case", case)
    found = energy_savings(SMALL.replace(drop_seed=19), drops=4)
    saving = found.against("open-loop").power
    assert saving.value == pytest.approx(1 - SMALL.powers_mw[[0, 1, 3]].mean() / 100)
    assert saving.interval[0] < saving.value < saving.interval[1] < 1
    text = markdown(answer(found))
    assert "mean over 3 fixed drops" in text and "1 of 4 drops are left out" in text and "misses a limit" in text


def test_there_is_no_headline_against_a_loop_that_misses(tmp_path):
    scenario = SMALL.replace(min_rate=0.995 * solvers.highest_common_rate(SMALL))
    text = markdown(write_answer(Task(scenario), None, None, tmp_path))
    assert "The open loop misses a limit" in text and "Against the open loop" not in text
    row = read_csv(tmp_path / "savings.csv")[0]
    assert (row["power_saving"], row["no_saving_because"]) == ("", "the loop misses a limit")


def test_there_is_no_headline_where_no_limit_binds(tmp_path):
    text = markdown(write_answer(Task(SMALL.replace(min_rate=0.1)), None, None, tmp_path))
    assert "best policy saves" not in text and "least-power open loop" in text
    assert all(words in text for words in ("no limit binds", "--offset-db", "antennas=128", "noise_dbm=-101"))


@pytest.mark.slow
def test_the_advice_to_set_a_limit_can_be_followed(cli):
    write_example_site("survey.csv", 100)
    command = ("site", "survey.csv", "--columns", "harbour,market", "--set", "power_levels=4")
    advice = re.search(r"run it again with (--set min_rate=RATE --out \S+)\.", cli(*command)[1])[1]
    assert cli(*command, *advice.replace("RATE", "3").split())[0] == 0


def test_roaming_users_with_a_load_get_fixed_drops():
    drops = savings.fixed_drops(ROAMING.replace(load=6), None)
    assert [(each.scenario.roaming, each.scenario.drop_seed, each.channel) for each in drops] == [
        (False, seed, "block") for seed in range(5)
    ]
    assert savings.fixed_drops(ROAMING, None) == [ROAMING]
    with pytest.raises(ValueError, match="drops=0"):
        energy_savings(ROAMING, drops=0)
    with pytest.raises(ValueError, match="needs limits"):
        energy_savings(ROAMING.replace(min_rate=0))


@pytest.mark.slow
def test_a_sweep_has_a_row_for_each_value_that_can_be_met(tmp_path):
    parts = write_answer(Task(SMALL), None, Sweep("min_rate", [8, 6, 40]), tmp_path)
    assert [row[0] for row in parts[-1].rows] == ["8", "6", "40"] and parts[-1].rows[-1][1] == "limits not met"
    rows = read_csv(tmp_path / "savings.csv")
    assert [row["min_rate"] for row in rows] == ["8", "8", "6", "6"] and (tmp_path / "savings.png").exists()
    assert float(rows[2]["best_power_mw"]) == pytest.approx(least_power_mw(SMALL, min_rate=6))
    parts = write_answer(Task(SMALL.replace(min_rate=40)), None, None, tmp_path)
    assert "cannot be met" in parts[0].title and "policy.npz, savings.csv, savings.png" in parts[-1].title


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--sweep", "load=1"], "two or more"),
        (["--sweep", "load=1,a"], "two or more"),
        (["--sweep", "lode=1,2"], "Did you mean 'load'"),
        (["--sweep", "load=1,-2"], "load=-2"),
        (["--drops", "0"], "drops=0"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, cli):
    write_example_site("survey.csv", 100)
    code, _, errors = cli("site", "survey.csv", "--columns", "harbour,market,school,depot", *options)
    assert code == 1 and message in errors and not Path("site").exists()


POLICIES = {
    "slot": lambda: solvers.lagrangian_policy(ROAMING, [0.1, 0.2, 0.3], max_boxes=50),
    "ascent": lambda: solvers.max_weight_policy(SMALL_TRAFFIC, 0.01),
    "loop": lambda: solvers.open_loop_policy(ROAMING.replace(bandwidth_mhz=5), -60, 0.6),
    "constant": lambda: solvers.closed_loop_policy(SMALL),
    "table": lambda: solvers.solve(SMALL).policy,
}


@pytest.mark.parametrize("kind", POLICIES)
def test_a_saved_policy_acts_the_same_without_pickle(kind, tmp_path):
    policy = POLICIES[kind]()
    solvers.save_policy(policy, tmp_path / "policy.npz")
    with np.load(tmp_path / "policy.npz", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)
    loaded = solvers.load_policy(tmp_path / "policy.npz")
    assert (loaded.task, loaded.scenario.units, loaded.parameters) == (
        policy.task,
        policy.scenario.units,
        policy.parameters,
    )
    observations = some_observations(policy.task, 200, np.random.default_rng(0))
    levels = [each.act(observations, np.random.default_rng(1)) for each in (policy, loaded)]
    assert np.array_equal(*levels) and np.ptp(levels[0]) > 0


def test_what_cannot_be_saved_or_loaded_is_refused(tmp_path):
    path = tmp_path / "policy.npz"
    with pytest.raises(ValueError, match="cannot be saved"):
        solvers.save_policy(solvers.wmmse_policy(ROAMING), path)
    values = POLICIES["ascent"]().values
    solvers.save_policy(AscentPolicy(SMALL_TRAFFIC, values._replace(backlog=values.backlog[:, :3])), path)
    with pytest.raises(ValueError, match="backlog does not hold"):
        solvers.load_policy(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated"):
        solvers.load_policy(path)


def test_stored_policies_of_format_version_1_open():
    slot = solvers.load_policy(DATA / "slot-policy-v1.npz")
    assert slot.multipliers.tolist() == [0.1, 0.2] and slot.max_boxes == 50 and slot.scenario.roaming
    ascent = solvers.load_policy(DATA / "ascent-policy-v1.npz")
    observations = some_observations(ascent.task, 50, np.random.default_rng(0))
    assert np.array_equal(ascent.act(observations), solvers.max_weight_policy(ascent.task, 0.01).act(observations))
