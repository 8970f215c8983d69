"""The sampled optimum, and scores against it."""

import json

import gymnasium as gym
import numpy as np
import plain_slots
import pytest
from scipy.optimize import linprog
from support import DEFAULT, ID, ROAMING_ID, URBAN_ID, holds, reference

import solvers
from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from massive_mimo_env.multiagent import parallel_env
from solvers.optimum import cache
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.per_slot import optimum, score_reference
from solvers.optimum.per_slot.multipliers import sample_multipliers
from solvers.optimum.per_slot.solver import SlotSolver, slot_solver
from solvers.optimum.per_slot.symmetry import classes_of
from solvers.study import Study, run_study

SMALL = Task(Scenario(cells=3, power_levels=6, min_power_mw=0.3, roaming=True, min_rate=10.8))


@pytest.mark.slow
def test_its_interval_covers_what_solve_certifies():
    exact = solvers.solve(DEFAULT)
    found = [solvers.estimate_optimum(DEFAULT, 1000, seed) for seed in range(20)]
    assert (
        sum(low <= exact.energy_efficiency <= high for low, high in (each.confidence_interval for each in found)) >= 17
    )
    assert np.mean([each.multipliers for each in found], axis=0) == pytest.approx(exact.multipliers, rel=0.06)
    assert all(each.proved_share == 1 for each in found)


@pytest.mark.parametrize(
    "changes", [{"link_states": 1, "min_rate": 8.7}, {"initial_state": [3, 0, 1, 2]}, {"min_rate": 0}], ids=str
)
def test_kinks_fixed_starts_and_no_constraint(changes):
    scenario = DEFAULT.replace(**changes)
    low, high = solvers.estimate_optimum(scenario, 2000).confidence_interval
    assert abs((low + high) / 2 - solvers.solve(scenario).energy_efficiency) <= high - low + 1e-4


def test_the_multipliers_are_those_of_a_dense_linear_program():
    task = SMALL.replace(roaming=False, min_rate=0)
    states, actions = optimum.tuning_observations(slot_solver(task), 60), plain_slots.all_actions(task.scenario)
    rates = np.array([plain_slots.rates(task.scenario, state, actions) for state in states])
    efficiency, floors = plain_slots.lagrangian(task.scenario, rates, actions, 0), rates[:, -44].mean(axis=0)
    rows = np.kron(np.eye(60), np.ones(len(actions)))
    program = linprog(-efficiency.ravel(), -rates.reshape(-1, 3).T, -floors, rows, np.full(60, 1 / 60))
    found = sample_multipliers(slot_solver(task.replace(min_rate=floors)), states, 100)
    assert found.max() > 0
    assert (efficiency + (rates - floors) @ found).max(axis=1).mean() == pytest.approx(-program.fun, rel=2e-4)


def test_a_rate_that_cannot_be_met_says_what_can():
    scenario = reference("three-cells-small").replace(min_rate=30)
    with pytest.raises(solvers.InfeasibleError, match="min_rate=30") as raised:
        solvers.estimate_optimum(scenario, 1500)
    assert raised.value.highest_rate == pytest.approx(solvers.highest_common_rate(scenario), rel=0.03)


def test_interchangeable_users():
    def sizes(task, **changes):
        return np.bincount(classes_of(TASKS[task].scenario.replace(**changes))).tolist()

    assert (sizes(ROAMING_ID), sizes(URBAN_ID), sizes("MassiveMIMO-Roaming19-v0")) == ([4, 24], [28], [4, 24, 24, 24])
    assert sizes(URBAN_ID, circuit_power_mw=[9, 9, 10, 10, 10, 10, 10]) == [4] * 7
    assert sizes(URBAN_ID, min_rate=[1] + [2] * 27) == sizes(URBAN_ID, roaming=False) == [1] * 28


def louder_when_weak(observations):
    return np.where(observations[:, ::3] < 3.2, 3, 2)


@pytest.mark.slow
def test_scores_are_those_of_a_plain_loop_however_they_are_played():
    reference, scenario = required_score_reference(SMALL), SMALL.scenario
    states = gym.make_vec(ID, 6000, scenario=scenario, channel="block", multipliers=0).reset(seed=0)[0]
    actions = plain_slots.all_actions(scenario)
    rates = np.array([plain_slots.rates(scenario, state, actions) for state in states])
    values, chosen = (
        plain_slots.lagrangian(scenario, rates, actions, reference.multipliers),
        louder_when_weak(states) @ [36, 6, 1],
    )
    best, played = values.max(axis=1).mean(), (np.arange(6000), chosen)
    truth = 1 - (best - values[played].mean()) / (best - values.mean(axis=0).max())
    assert (
        reference.multipliers.min() > 0
        and actions[values.mean(axis=0).argmax()].tolist() == reference.constant_levels.tolist()
    )

    keywords = {"scenario": scenario, "channel": "block", "multipliers": 0}
    card = solvers.Scorecard(gym.make_vec(ID, 400, max_episode_steps=3, **keywords))
    observations, _ = card.reset(seed=1)
    for _ in range(40):
        observations = card.step(louder_when_weak(observations))[0]
    short = gym.make(ID, max_episode_steps=2, **keywords)
    team = parallel_env(ID, **keywords)
    results = [
        solvers.evaluate(SMALL, louder_when_weak),
        solvers.evaluate(gym.wrappers.TransformObservation(short, np.copy, None), louder_when_weak, samples=4000),
        solvers.evaluate(team, solvers.per_cell_policy(team, louder_when_weak)),
        card.result(),
    ]
    for result in results:
        assert holds(result, truth) and result.proved_share == 1
        assert result.fifth_percentile_rate == pytest.approx(np.quantile(rates[played], 0.05), rel=0.03)
        assert any("protects no single" in note for note in result.notes)
    assert solvers.evaluate(SMALL, solvers.lagrangian_policy(SMALL, reference.multipliers)).score == 1
    assert solvers.evaluate(SMALL, solvers.best_constant_policy(SMALL)).score == pytest.approx(0, abs=1e-9)


def test_later_scores_solve_no_slot_and_a_damaged_cache_is_measured_again(monkeypatch, tmp_path):
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path))
    task = SMALL.replace(min_rate=0)
    first = solvers.evaluate(task, solvers.full_power_policy(task)).to_dict()
    score_reference.score_reference.cache_clear()
    with monkeypatch.context() as patch:
        patch.delattr(SlotSolver, "best")
        assert solvers.evaluate(task, solvers.full_power_policy(task)).to_dict() == first
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50])
    score_reference.score_reference.cache_clear()
    assert solvers.evaluate(task, solvers.full_power_policy(task)).to_dict() == first


@pytest.mark.slow
def test_unproved_slots_reach_every_result(monkeypatch):
    task = TASKS[ROAMING_ID].replace(receiver="mr", wrap_around=True, min_rate=0)
    with pytest.warns(UserWarning, match="not proved"):
        assert solvers.estimate_optimum(task, 30, max_boxes=1).proved_share < 0.5
    monkeypatch.setattr(optimum, "effort_for", lambda *_: optimum.Effort(40, 1))
    result = solvers.evaluate(task, solvers.full_power_policy(task))
    assert result.proved_share < 0.5 and "may be too high" in str(result)


def test_queues_with_roaming_are_played_without_a_score():
    task = SMALL.replace(load=6, min_rate=0)
    result = solvers.evaluate(task, solvers.full_power_policy(task), samples=4000)
    assert result.score is None and "one fixed drop" in str(result) and result.delays_slots.min() > 0.99


@pytest.mark.slow
def test_a_study_and_the_command_show_intervals(cli, tmp_path):
    report = run_study(Study({"small": SMALL}, "q-learning", references=["slot-optimum", "wmmse"]), tmp_path / "out")
    (best, other), columns = report.rows("small"), report.columns("small")
    assert best[:2] == ("slot-optimum", "1.000 ± 0.0000") and " ± " in other[1]
    assert float(other[columns.index("Time per decision (ms)")]) > 0 and "needs links in bins" in str(report)
    assert (tmp_path / "out" / "score_time.png").exists() and "score_low" in (
        tmp_path / "out" / "results.csv"
    ).read_text()
    code, output, _ = cli("solve", "--sampled", "--samples", 300, "--json")
    assert code == 0 and json.loads(output) == {"task": ID} | solvers.estimate_optimum(ID, 300).to_dict()
    assert "300 of 300" in cli("solve", "--sampled", "--samples", 300)[1]
    assert "--sampled" in cli("solve", "--env", ROAMING_ID)[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "efficiency"),
    [
        ("Roaming", 20.80),
        *(pytest.param(*case, marks=pytest.mark.largest) for case in (("Roaming19", 52.88), ("Urban", 7.56))),
    ],
)
def test_the_registered_networks_bind_and_are_proved(name, efficiency):
    task = TASKS[f"MassiveMIMO-{name}-v0"]
    reference = required_score_reference(task)
    assert reference.multipliers.tolist() == list(scoring_multipliers(task)) and reference.multipliers.min() > 0
    assert reference.proved_share == 1 and reference.span >= 0.04 * reference.value
    assert reference.value == pytest.approx(efficiency, rel=0.005)
    assert reference.metrics.rates == pytest.approx(task.scenario.min_rates, rel=0.008)


def test_multipliers_that_are_not_optimal_give_their_own_policys_figures():
    scenario = Scenario(cells=1, users_per_cell=2, roaming=True)
    found = solvers.estimate_optimum(scenario, 4000, multipliers=[5, 0])
    played = solvers.evaluate(scenario, found.policy, samples=4000)
    assert found.rates == pytest.approx([17.14, 11.06], abs=0.2) and found.rates == pytest.approx(played.rates)
    assert found.energy_efficiency == pytest.approx(played.energy_efficiency)
    assert found.upper_bound == pytest.approx(86.8, abs=1) and "not the optimum" in found.notes[0]
    best = solvers.estimate_optimum(scenario, 4000, multipliers=0)
    assert best.optimal and not best.notes and best.energy_efficiency == pytest.approx(1.93, abs=0.03)


@pytest.mark.slow
def test_a_damaged_entry_of_the_cache_is_never_used(tmp_path, monkeypatch):

    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("solvers.optimum.per_slot.optimum.slots_for", lambda *_: 2000)
    score_reference.score_reference.__wrapped__(Task(Scenario(cells=2, roaming=True)))
    (path,) = tmp_path.iterdir()
    content, intact = path.read_bytes(), cache.read_entry(path)
    assert intact is not None
    for place in [*range(0, 3000, 3), *range(len(content) - 900, len(content))]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :])
        if (found := cache.read_entry(path)) is not None:
            np.testing.assert_equal(found, intact)
