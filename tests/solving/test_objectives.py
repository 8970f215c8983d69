"""The sum rate, switching off and delay, through every env, solver and table."""

import gymnasium as gym
import numpy as np
import plain_slots
import pytest
from dense import Dense
from dense_queues import DenseQueues
from support import DEFAULT, ID, INTERFERENCE_ID, OBJECTIVE_CASES, figures, read_csv, rollout_means

import solvers
from massive_mimo_env import TASKS, ScalarCost, Scenario, Task
from massive_mimo_env.multiagent import parallel_env
from solvers.baselines.references import REFERENCES
from solvers.study import Study, run_study

STRONG = Scenario(**OBJECTIVE_CASES["objectives"][1]["scenario"])
QUEUED = STRONG.replace(
    link_states=1, power_levels=3, load=2.5, packet_size=2, buffer_packets=3, min_rate=0, max_delay_slots=2
)
INTERFERENCE = TASKS[INTERFERENCE_ID]
LATE = {"channel": "gauss-markov", "doppler": 0.2, "csi_delay_slots": 1}


@pytest.mark.parametrize("case", OBJECTIVE_CASES["objectives"], ids=lambda case: str(case["objective_value"]))
def test_the_optimum_equals_a_dense_linear_program(case):
    scenario = Scenario(**case["scenario"])
    optimum = solvers.solve(scenario)
    assert optimum.converged and optimum.objective_value == pytest.approx(case["objective_value"], abs=2e-8)
    assert optimum.rates == pytest.approx(case["rates"], abs=2e-6)
    dense = Dense(scenario)
    assert figures(optimum) == pytest.approx(dense.figures(dense.chances(optimum.policy)))
    sampled = solvers.estimate_optimum(scenario, 4000)
    assert abs(sampled.objective_value - optimum.objective_value) < np.ptp(sampled.objective_interval)
    assert sampled.energy_efficiency == pytest.approx(optimum.energy_efficiency, rel=0.1)


@pytest.mark.parametrize("case", OBJECTIVE_CASES["delays"], ids=lambda case: str(case["csi_delay_slots"]))
def test_the_optimum_under_delay_is_exact(case):
    optimum = solvers.solve(DEFAULT.replace(csi_delay_slots=case["csi_delay_slots"]))
    assert optimum.converged and optimum.energy_efficiency == pytest.approx(case["energy_efficiency"], abs=2e-9)
    assert optimum.multipliers == pytest.approx(case["multipliers"], abs=2e-6)


def test_ignoring_the_delay_costs_score_and_rate():
    with pytest.warns(UserWarning, match="csi_delay_slots was 0"):
        result = solvers.evaluate(DEFAULT.replace(csi_delay_slots=5), solvers.solve(ID))
    assert result.exact and result.score == pytest.approx(0.84, abs=0.005) and (result.rates < 9.5).all()


@pytest.mark.parametrize("objective", ["sum-rate", "energy-efficiency"])
def test_with_queues_it_equals_a_dense_linear_program(objective):
    scenario = QUEUED.replace(objective=objective)
    optimum = solvers.solve(scenario)
    dense = DenseQueues(scenario)
    assert figures(optimum) == pytest.approx(dense.long_run(dense.chances(optimum.policy))[:3])
    if objective == "sum-rate":
        dense.figures[..., 0] = dense.figures[..., 1:3].sum(axis=-1)
    assert optimum.converged and optimum.objective_value == pytest.approx(dense.optimum(0, 2), rel=1e-6)


@pytest.mark.parametrize("scenario", [STRONG, QUEUED], ids=["full buffers", "queues"])
def test_every_suitable_baseline_has_the_metrics_that_the_env_gives_it(scenario):
    task = Task(scenario)
    envs = gym.make_vec(ID, 300, scenario=scenario, multipliers=0, max_episode_steps=None)
    rng = np.random.default_rng(0)
    for name, reference in REFERENCES.items():
        if reference.is_default_for(task) and name not in ("value-iteration", "best-feasible-constant"):
            made = reference.make(task)
            result = solvers.evaluate(task, made)
            assert result.objective_value == pytest.approx(result.rates.sum()) and result.score <= 1, name
            policy = getattr(made, "policy", made)
            means, errors = rollout_means(envs, lambda seen, policy=policy: policy.act(seen, rng), 100)
            assert (np.abs(means - figures(result)) <= 5 * errors + 0.02 * means).all(), name


@pytest.mark.parametrize(
    "fields", [{}, {"channel": "rayleigh"}, {"channel": "block"}, {"load": 40}, {"cells": 5}], ids=str
)
def test_a_user_that_is_off_sends_and_spends_nothing(fields):
    keywords = {"objective": "sum-rate", "power_off": True, "circuit_power_mw": 0, "min_rate": 0, **fields}
    env = gym.make(ID, **keywords, multipliers=0.5, render_mode="ansi")
    users = env.unwrapped.scenario.users
    assert env.unwrapped.scenario.powers_mw[[0, 1, -1]].tolist() == [0, 0.01, 100]
    env.reset(seed=0)
    for _ in range(5):
        _, reward, _, _, info = env.step([0] * (users - 1) + [19])
    assert not info["rates"][:-1].any() and info["sum_rate"] == info["rates"][-1] > 0
    assert info["energy_efficiency"] == pytest.approx(info["sum_rate"] / 100)
    assert reward == pytest.approx(1.5 * info["sum_rate"])
    assert env.render().startswith(f"Sum rate {info['sum_rate']:.4f} bit/s/Hz\n")


def test_cells_and_safe_rl_get_the_objective():
    team = parallel_env(INTERFERENCE_ID, cells=3, reward="own")
    team.reset(seed=0)
    _, rewards, _, _, infos = team.step({"cell_0": [1], "cell_1": [0], "cell_2": [1]})
    for cell, info in infos.items():
        assert rewards[cell] == info["sum_rate"] == info["rates"][0] == pytest.approx(11 * info["energy_efficiency"])
    env = ScalarCost(gym.make(ID, scenario=STRONG, multipliers=1))
    env.reset(seed=0)
    _, reward, _, _, info = env.step([5, 5])
    assert reward == pytest.approx(info["rates"].sum())


def test_the_interference_task_is_pinned():
    """The sum rates are those of the literature's trials: 1.44 at full power, and 3.65 for WMMSE."""
    observations, _ = gym.make_vec(INTERFERENCE_ID, 3000).reset(seed=0)
    assert (10**observations).mean(axis=0) == pytest.approx(np.ones(400), abs=0.09)

    def sum_rate(policy, count):
        levels = policy.act(observations[:count])
        return np.array(
            [plain_slots.rates(INTERFERENCE.scenario, *slot).sum() for slot in zip(observations, levels, strict=False)]
        )

    assert sum_rate(solvers.full_power_policy(INTERFERENCE), 400).mean() == pytest.approx(1.44, abs=0.05)
    optimum = solvers.lagrangian_policy(INTERFERENCE, 0)
    best = sum_rate(optimum, 400)
    for make in (solvers.wmmse_policy, solvers.fractional_programming_policy):
        rates = sum_rate(make(INTERFERENCE), 400)
        assert rates.mean() == pytest.approx(3.65, abs=0.09) and (rates <= best + 1e-9).all()
    assert optimum.proved_share == 1


def test_the_best_constant_silences_equal_users_where_that_pays():
    assert solvers.best_constant_policy(INTERFERENCE.replace(cells=4)).predict(np.zeros(16))[0].sum() == 4
    assert (
        solvers.best_constant_policy(INTERFERENCE.replace(cells=4, noise_dbm=-120)).predict(np.zeros(16))[0].sum() == 1
    )


def test_a_late_policy_is_scored_against_the_optimum_that_knows_the_present(tmp_path):
    fresh = INTERFERENCE.replace(cells=4)
    late = fresh.replace(**LATE)
    policy = solvers.lagrangian_policy(late, 0)
    result = solvers.evaluate(late, policy)
    present = solvers.evaluate(fresh, solvers.wmmse_policy(fresh)).optimal_objective_value
    assert result.optimal_objective_value == pytest.approx(present, abs=0.02)  # each is from its policy's own slots
    assert "no policy can reach it" in str(result) and "present gains" in solvers.estimate_optimum(late, 100).notes[0]

    envs = gym.make_vec(INTERFERENCE_ID, 400, scenario=late.scenario, channel=late.channel)
    card = solvers.Scorecard(envs)
    plain = rollout_means(card, policy.act, 50)[0][1:].sum()
    constant = solvers.evaluate(fresh, solvers.full_power_policy(fresh)).objective_value
    expected = (plain - constant) / (result.optimal_objective_value - constant)
    assert result.score == pytest.approx(expected, abs=0.04) == card.result().score and result.score < 0.5

    report = run_study(Study({"late": late}, agents=[], references=["slot-optimum", "wmmse"]), tmp_path)
    assert "Sum rate (bit/s/Hz)" in report.columns("late") and "not optimal here" in str(report)
    assert float(read_csv(tmp_path / "results.csv")[0]["objective_value"]) == result.objective_value


@pytest.mark.parametrize(
    ("task", "reason"),
    [
        (
            TASKS["MassiveMIMO-Rayleigh-v0"].replace(csi_delay_slots=1, antennas=2, min_rate=0),
            "a delay on the rayleigh",
        ),
        (INTERFERENCE.replace(cells=2, channel="gauss-markov", doppler=0.2, load=0.2), "independent from slot to slot"),
    ],
    ids=["antennas", "queues"],
)
def test_a_combination_without_a_sound_score_gets_none(task, reason):
    result = solvers.evaluate(task, solvers.full_power_policy(task), samples=3000)
    assert result.score is None and reason in result.notes[-1]


@pytest.mark.largest
@pytest.mark.parametrize("delay", [0, 1])
def test_queues_on_the_block_channel_have_a_bound_on_the_sum_rate(delay):
    task = Task(QUEUED.replace(max_delay_slots=None, load=4, csi_delay_slots=delay), "block")
    found = solvers.estimate_optimum(task, 1000)
    assert (
        found.objective_value == pytest.approx(found.rates.sum(), rel=0.01)
        and found.objective_value < found.upper_bound
    )
    result = solvers.evaluate(task, found.policy)
    assert result.objective_value == pytest.approx(result.rates.sum())
    if delay:
        assert result.score < 0.9 and "no policy can reach it" in str(result)
    else:
        assert result.score == pytest.approx(1, abs=0.1)
        assert result.energy_efficiency == pytest.approx(found.energy_efficiency, rel=0.02)


@pytest.mark.largest
def test_multipliers_are_found_under_strong_interference():
    task = INTERFERENCE.replace(cells=10, min_rate=[0.5] + [0] * 9)
    found = solvers.estimate_optimum(task, 3000)
    assert found.multipliers[0] > 0.1 and found.rates[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"objective": "throughput"}, "objective='throughput'.*sum-rate"),
        ({"power_off": True, "power_levels": 1}, "no way to transmit"),
        ({"csi_delay_slots": -1}, "csi_delay_slots=-1"),
    ],
)
def test_bad_values_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields)
