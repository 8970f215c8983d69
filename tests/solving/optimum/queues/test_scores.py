"""Scores, baselines, commands and studies on a task with queues."""

import json

import gymnasium as gym
import numpy as np
import pytest
from dense_queues import DenseQueues
from support import DEFAULT, ID, QUEUE_ID, holds, queued, read_csv

import solvers
from massive_mimo_env import Task
from massive_mimo_env.simulation.model import link_model
from solvers.agents import train
from solvers.optimum.dispatch import scorer_for
from solvers.plots import plot_power_by_queue
from solvers.study import Study, run_study

SMALL = queued()


@pytest.fixture(scope="module")
def dense():
    return DenseQueues(SMALL)


def by_queue(states):
    return np.minimum(1 + states[:, 4:], 3)


def long_run(result):
    return [result.energy_efficiency, *result.rates, *(result.delays_slots * result.rates / SMALL.packet_size)]


def test_sums_equal_a_dense_solution(dense):
    chances = np.eye(25)[by_queue(dense.states) @ [5, 1]]
    for policy, law in ((by_queue, chances), (solvers.random_policy(SMALL), 0 * chances + 1 / 25)):
        result = solvers.evaluate(SMALL, policy)
        assert result.exact and long_run(result) == pytest.approx(dense.long_run(law), rel=1e-8)
        assert result.losses == pytest.approx(1 - result.rates / 6)
        assert result.worst_excess_delay == pytest.approx(max(result.delays_slots.max() - 1.45, 0))


def test_zero_is_the_best_constant_and_the_mean_regret_is_what_a_policy_loses(dense):
    score_reference = scorer_for(Task(SMALL)).reference
    rates, queues = dense.figures[..., 1:3], dense.figures[..., 3:]
    worth = (
        dense.figures[..., :1]
        - np.dstack([5.6 - rates, queues - 1.45 * rates / 4]) @ score_reference.multipliers[:, None]
    )
    actions = np.array(np.divmod(np.arange(25), 5)).T
    regret = np.column_stack(
        [score_reference.regrets(dense.states, None, np.tile(each, (400, 1))).values for each in actions]
    )
    priced = DenseQueues.__new__(DenseQueues)
    priced.moves, priced.figures = dense.moves, np.dstack([worth, regret])
    values, regrets = np.transpose([priced.long_run(np.tile(one, (400, 1))) for one in np.eye(25)])
    assert (score_reference.constant_levels @ [5, 1], score_reference.constant_value) == (
        values.argmax(),
        pytest.approx(values.max()),
    )
    assert regrets == pytest.approx(score_reference.value - values, abs=1e-6)


@pytest.mark.slow
def test_played_intervals_hold_the_exact_figures():
    truth = solvers.evaluate(SMALL, by_queue)
    env = gym.wrappers.vector.TransformAction(
        gym.make_vec(ID, 50, scenario=SMALL, multipliers=0, max_episode_steps=300), np.array
    )
    results = [solvers.evaluate(env, by_queue, samples=15_000, seed=seed) for seed in range(60)]
    intervals = np.array([[each.score_interval, each.confidence_interval, *each.delay_intervals] for each in results])
    exact = [truth.score, truth.energy_efficiency, *truth.delays_slots]
    covered = ((intervals[..., 0] <= exact) & (exact <= intervals[..., 1])).mean(axis=0)
    assert covered.min() >= 0.85 and covered.mean() < 0.995


def test_a_scorecard_and_a_policy_with_memory_are_scored():
    card, truth = (
        solvers.Scorecard(gym.make_vec(QUEUE_ID, 40, scenario=SMALL, multipliers=0)),
        solvers.evaluate(SMALL, by_queue),
    )
    states, _ = card.reset(seed=0)
    for _ in range(1000):
        states = card.step(by_queue(states))[0]
    assert holds(card.result(), truth.score)

    class Stale:
        def predict(self, observations, state=None):
            return by_queue(observations if state is None else state), observations

    stale = solvers.evaluate(SMALL, Stale(), samples=40_000)
    assert stale.score_interval[1] < truth.score and "Delay of user 1" in str(stale)


def test_real_antennas_and_large_networks_get_figures_but_no_score():
    for task in (Task(SMALL, "rayleigh"), Task(SMALL.replace(cells=5, gains_db=None))):
        result = solvers.evaluate(task, solvers.full_power_policy(task), samples=2000)
        assert result.score is None and result.delays_slots.min() >= 0.9 and "optimum is not known" in result.notes[-1]


def test_the_baselines_maximise_what_they_say(dense):
    rho, mu = np.split(solvers.solve(SMALL).multipliers, 2)
    reward = dense.figures[..., 0] + dense.figures[..., 1:3] @ (rho + 1.45 * mu / 4)
    pairs = np.broadcast_arrays(dense.states[:, None, :2], np.array(np.divmod(np.arange(25), 5)).T)
    capacity = link_model(SMALL).rates(np.repeat(dense.states[:, None, :4], 25, axis=1), pairs[1].copy())
    weighed = dense.figures[..., 0] + (capacity * dense.states[:, None, 4:]) @ [0.02, 0.03]
    for policy, aim in (
        (solvers.myopic_policy(SMALL), reward),
        (solvers.max_weight_policy(SMALL, [0.02, 0.03]), weighed),
    ):
        assert aim[np.arange(400), policy.actions] == pytest.approx(aim.max(axis=1))
    with pytest.raises(ValueError, match=r"needs queues.*set load"):
        solvers.max_weight_policy(DEFAULT)


def test_tuned_max_weight_beats_every_feasible_weight_of_a_grid():
    tuned = solvers.evaluate(SMALL, solvers.max_weight_policy(SMALL))
    grid = [solvers.evaluate(SMALL, solvers.max_weight_policy(SMALL, each)) for each in np.geomspace(1e-4, 1, 25)]
    assert tuned.feasible
    assert tuned.energy_efficiency >= max(each.energy_efficiency for each in grid if each.feasible) * (1 - 1e-3)


def test_the_plot_shows_power_against_queue_length():
    line = plot_power_by_queue(SMALL, by_queue).axes[1].lines[0]
    assert line.get_ydata() == pytest.approx(SMALL.powers_mw[[2, 3, 3, 3]])


def test_the_commands_show_delays_and_losses(cli):
    SMALL.to_toml("small.toml")
    code, table, _ = cli("solve", "--scenario", "small.toml", "--save", "best.npz", "--plot", "best.png")
    assert code == 0 and "Share lost" in table and "1.45" in table
    result = json.loads(cli("evaluate", "best.npz", "--json")[1])
    assert result["delays_slots"] == pytest.approx([1.45, 1.45]) and result["worst_excess_delay"] == 0
    assert "Worst excess delay" in cli("evaluate", "max-weight", "--scenario", "small.toml", "--full")[1]


@pytest.mark.slow
def test_a_study_trains_every_agent_and_reports_the_queues(tmp_path):
    pytest.importorskip("stable_baselines3")
    for agent in ("a2c", "dqn", "ppo-gamma0"):
        assert solvers.evaluate(SMALL, train(SMALL, agent, steps=8192).model).exact
    agents = ["ppo-lagrangian", "q-learning"]
    report = run_study(Study({"small": SMALL}, agents, steps=8192), tmp_path, workers=1)
    rows = {row["policy"]: row for row in read_csv(tmp_path / "results.csv")}
    assert {*agents, "exact", "myopic", "max-weight"} <= set(rows) and "ergodic" not in rows
    assert float(rows["exact"]["worst_delay"]) == pytest.approx(1.45)
    assert all(row["worst_loss"] and row["worst_excess_delay"] for row in rows.values())
    assert "Worst excess delay (slots)" in report.table("small")
