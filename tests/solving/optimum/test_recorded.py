"""The optimum and the scores on a recording, against a dense linear program and plain loops."""

import gymnasium as gym
import numpy as np
import pytest
from recordings import all_rates, made_up
from scipy import sparse
from scipy.optimize import linprog
from support import ID, holds, read_csv

import solvers
from massive_mimo_env import RecordedGains, Scenario, Task, link_gains
from solvers.baselines.references import REFERENCES
from solvers.study import Study, run_study

ARRAYS = made_up(samples=20)
SCENARIO = Scenario(recorded_gains=RecordedGains(*ARRAYS), power_levels=4, min_power_mw=0.3, min_rate=3.6)
PER_RATE = {"energy-efficiency": lambda powers: 1 / (powers + 10), "sum-rate": np.ones_like, "min-power": np.zeros_like}


def dense_problem(arrays, scenario):
    """The objective by sample and joint action, and the rates."""
    powers, rates = all_rates(arrays, scenario.powers_mw)
    objective = (rates * PER_RATE[scenario.objective](powers)).sum(axis=2)
    return objective - powers.sum(axis=1) * (scenario.objective == "min-power"), rates


def dense_optimum(arrays, scenario):
    objective, rates = dense_problem(arrays, scenario)
    samples, actions, users = rates.shape
    shares = sparse.kron(sparse.eye(samples), np.ones((1, actions)))
    mean_rates = rates.reshape(-1, users).T / samples
    found = linprog(-objective.ravel() / samples, -mean_rates, -scenario.min_rates, shares, np.ones(samples))
    return -found.fun if found.success else None


@pytest.mark.parametrize("objective", PER_RATE)
@pytest.mark.parametrize(("samples", "repeats", "min_rate"), [(1, 1, 2), (7, 3, (3.8, 0, 3)), (300, 1, 3.9)])
def test_the_optimum_is_that_of_a_dense_program(objective, samples, repeats, min_rate):
    rows = np.append(np.arange(samples), np.zeros(repeats - 1, int))
    arrays = [each[rows] for each in made_up(samples, seed=samples)]
    scenario = SCENARIO.replace(recorded_gains=RecordedGains(*arrays), objective=objective, min_rate=min_rate)
    solution = solvers.solve(scenario)
    assert solution.converged and solution.feasible and solution.proved_share == 1
    assert solution.objective_value == pytest.approx(dense_optimum(arrays, scenario), rel=1e-5)
    result = solvers.evaluate(scenario, solution)
    assert result.exact and result.verdict == "met" and result.objective_value == solution.objective_value


def test_the_highest_common_rate_is_the_edge_of_the_feasible():
    highest = solvers.highest_common_rate(SCENARIO)
    assert dense_optimum(ARRAYS, SCENARIO.replace(min_rate=highest - 1e-4)) is not None
    assert dense_optimum(ARRAYS, SCENARIO.replace(min_rate=highest + 1e-4)) is None
    assert solvers.solve(SCENARIO.replace(min_rate=highest - 1e-4)).converged
    with pytest.raises(solvers.InfeasibleError, match="cannot be met") as error:
        solvers.solve(SCENARIO.replace(min_rate=highest + 0.01))
    assert error.value.highest_rate == pytest.approx(highest)


def test_scores_are_exact_sums():
    objective, rates = dense_problem(ARRAYS, SCENARIO)
    optimum = solvers.solve(SCENARIO)
    values = objective + (rates - SCENARIO.min_rates) @ optimum.multipliers
    best, constant = values.max(axis=1).mean(), values.mean(axis=0).max()

    def loud_if_strong(observations):
        return 1 + 2 * (link_gains(SCENARIO, observations).signal > 5)

    actions = (1 + 2 * (ARRAYS[0] / ARRAYS[2] > 5)) @ [16, 4, 1]
    for policy, value in (
        (loud_if_strong, values[np.arange(20), actions].mean()),
        (solvers.random_policy(SCENARIO), values.mean()),
        (optimum, best),
    ):
        result = solvers.evaluate(SCENARIO, policy)
        assert result.exact and result.recorded_part == "all" and "all 20 recorded samples" in result.notes[0]
        assert result.score == pytest.approx((value - constant) / (best - constant), abs=1e-4)
    behind_wrapper = gym.wrappers.TransformReward(gym.make(ID, scenario=SCENARIO, multipliers=0), abs)
    behind_wrapper = gym.wrappers.TransformAction(behind_wrapper, np.array, None)
    exact = solvers.evaluate(SCENARIO, loud_if_strong).score
    assert holds(solvers.evaluate(behind_wrapper, loud_if_strong, samples=3000), exact)


def test_the_optimums_draws_give_its_rates_and_it_is_saved(tmp_path):
    solution = solvers.solve(SCENARIO)
    solvers.save_policy(solution, tmp_path / "policy.npz")
    policy = solvers.load_policy(tmp_path / "policy.npz")
    slots = np.repeat(SCENARIO.recorded_gains.array, 1000, axis=0)
    levels = policy.act(slots, np.random.default_rng(0))
    rates = dense_problem(ARRAYS, SCENARIO)[1][np.arange(len(slots)) // 1000, levels @ [16, 4, 1]]
    assert 0 < len(policy.randomised) <= 3
    np.testing.assert_allclose(rates.mean(axis=0), solution.rates, atol=0.01)

    policy.to_csv(tmp_path / "powers.csv")
    rows = read_csv(tmp_path / "powers.csv")
    assert sum(float(row["probability"]) * float(row["rate_u1"]) for row in rows) / 20 == pytest.approx(
        solution.rates[1]
    )
    unseen = RecordedGains(*made_up(seed=1)).array
    assert (policy.act(unseen) == solvers.lagrangian_policy(SCENARIO, solution.multipliers).act(unseen)).all()


def test_a_policy_that_draws_among_many_actions_is_sampled():
    scenario = SCENARIO.replace(power_levels=30)
    result = solvers.evaluate(scenario, solvers.random_policy(scenario), samples=2000)
    assert not result.exact and result.score_interval and "too many joint actions" in " ".join(result.notes)


def test_unproved_samples_are_reported(monkeypatch):
    monkeypatch.setattr("solvers.optimum.recorded.search.RecordedSearch._affordable_boxes", lambda _: 1)
    scenario = Scenario(recorded_gains=RecordedGains(*made_up(users=8)), objective="sum-rate", power_levels=6)
    with pytest.warns(Warning, match="not proved"):
        rough = solvers.solve(scenario)
    result = solvers.evaluate(scenario, solvers.full_power_policy(scenario))
    monkeypatch.undo()
    assert not rough.converged and result.proved_share == rough.proved_share < 1 < result.score_ceiling
    assert rough.objective_value <= solvers.solve(scenario).objective_value <= rough.upper_bound


@pytest.mark.slow
def test_a_study_trains_on_one_part_and_scores_on_the_other(tmp_path):
    def learn(make_env, seed, steps):
        scenario = make_env().unwrapped.scenario
        level = {range(16): 2}[scenario.recorded_rows]
        return solvers.constant_policy(scenario, [level] * 3)

    scenario = SCENARIO.replace(min_rate=2.5)
    report = run_study(Study({"mine": scenario}, learn, references=["exact", "open-loop"]), tmp_path)
    runs = {run.policy: run for run in report.runs}
    tested = [each[16:] for each in ARRAYS]
    assert runs["exact"].result.objective_value == pytest.approx(dense_optimum(tested, scenario), rel=1e-5)
    np.testing.assert_allclose(runs["learn"].rates, dense_problem(tested, scenario)[1][:, 42].mean(axis=0), rtol=1e-5)
    assert "This is on the test part: the last 4 of 20 recorded samples." in report.notes("mine")
    assert not any("another scenario" in note for note in report.notes("mine"))
    assert REFERENCES["open-loop"].made_for(Task(scenario).tested_task).scenario.recorded_part == "train"
    assert Study({"whole": scenario.replace(test_share=0)}).tasks["whole"].scenario.recorded_part is None


def test_the_command_shows_what_it_read_and_scores_the_baselines(cli):
    np.savez("gains.npz", s=ARRAYS[0], g=ARRAYS[1])
    code, _, errors = cli("recorded", "gains.npz")
    assert code == 1 and "--signal is not given" in errors and "s (20, 3), g (20, 3, 3)" in errors
    axes = ("--signal", "s[sample,user]", "--interference", "g[sample,receiver,transmitter]", "--noise", "2")
    code, out, errors = cli("recorded", "gains.npz", *axes, "--set", "objective=max-min", "--set", "power_levels=5")
    assert code == 0, errors
    full_power = all_rates([*ARRAYS[:2], np.full((20, 3), 2)], [100])[1].mean(axis=(0, 1))
    assert f"{full_power[2]:.4f}"[:5] in out and "test part" in out and "wmmse" not in out
    code, out, errors = cli("solve", "--scenario", "recorded/scenario.toml", "--csv", "best.csv", "--plot", "best.png")
    assert code == 0 and "20 samples, 5^3 actions" in out, errors


@pytest.mark.slow
def test_queues_have_a_reference_and_a_bound():
    scenario = SCENARIO.replace(min_rate=0, power_levels=8, load=2.5, packet_size=2.5, max_delay_slots=2.5)
    found = solvers.estimate_optimum(scenario)
    assert found.lagrangian < found.upper_bound and (found.delays_slots < 1.02 * 2.5).all()
    assert holds(solvers.evaluate(scenario, solvers.adp_policy(scenario)), 1)
    with pytest.raises(solvers.TooLargeError, match="estimate_optimum"):
        solvers.solve(scenario)


@pytest.mark.slow
def test_the_graph_agent_learns_from_a_recording(tmp_path):
    pytest.importorskip("torch")
    scenario = Scenario(recorded_gains=RecordedGains(*made_up(2000, users=4)), min_rate=2.5)
    report = run_study(Study({"mine": scenario}, "graph-lagrangian", steps=200_000, references=[]), tmp_path)
    assert report.runs[0].result.score > 0.7
