"""The open and the closed loop: the standard's formula, and tuning against a search over all choices."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID, QUEUE_ID, SMALL_TRAFFIC

import solvers
from massive_mimo_env import TASKS, Scenario, Task, link_gains
from massive_mimo_env.traffic.models import ARRIVALS
from massive_mimo_env.traffic.queued import QueuedTraffic

SMALL_QUEUES = TASKS[QUEUE_ID].replace(link_states=2, buffer_packets=7, power_levels=8, min_rate=7.6)
GAINS_DB = [[[-100.0], [-130.0]], [[-135.0], [-120.0]]]
WHOLE_DBM = {"min_power_mw": 0.1, "max_power_mw": 100, "power_levels": 31}  # level k has k − 10 dBm


def observations_of(task, count=200):
    envs = gym.make_vec(ID, count, scenario=task.scenario, channel=task.channel, multipliers=0)
    envs.reset(seed=1)
    return envs.step(envs.action_space.sample())[0]


@pytest.mark.parametrize("channel", ["fsmc", "rayleigh", "block", "gauss-markov"])
def test_the_open_loop_follows_the_path_loss_and_not_the_fading(channel):
    task = Task(Scenario(gains_db=GAINS_DB, antennas=8, **WHOLE_DBM), channel)
    observations = observations_of(task, 20)
    assert (solvers.open_loop_policy(task, -57.3, 0.6).act(observations) == [13, 25]).all()  # 2.7 and 14.7 dBm
    assert (solvers.open_loop_policy(task, -90, 1).act(observations) == [20, 30]).all()  # the second is capped


def test_roaming_users_estimate_their_loss_from_their_own_gain():
    task = Task(Scenario(cells=3, roaming=True, **WHOLE_DBM))
    observations = observations_of(task)
    signal, _ = link_gains(task, observations)
    losses_db = 101 - 10 * np.log10(signal / 128)
    expected = np.clip(np.rint(-60 + 0.7 * losses_db), -10, 20) + 10
    assert np.array_equal(solvers.open_loop_policy(task, -60, 0.7).act(observations), expected) and np.ptp(expected) > 9


@pytest.mark.parametrize("power_off", [False, True])
def test_an_empty_queue_takes_the_lowest_level_and_no_other_is_switched_off(power_off):
    task = SMALL_QUEUES.replace(power_off=power_off)
    observations = observations_of(task)
    waiting = observations[:, -2:] > 0
    assert np.array_equal(solvers.open_loop_policy(task, 20, 0).act(observations), 7 * waiting)
    assert np.array_equal(solvers.open_loop_policy(task, -99, 0).act(observations), int(power_off) * waiting)
    assert np.array_equal(solvers.closed_loop_policy(task).act(observations) > 0, waiting) and not waiting.all()


@pytest.mark.parametrize("changes", [{}, {"objective": "min-power"}, {"min_rate": 0}, {"min_rate": [9, 7]}])
def test_the_tuned_open_loop_is_the_best_of_all_that_meet_the_limits(changes):
    scenario = DEFAULT.replace(**changes)
    actions = itertools.product(range(20), repeat=2)  # with one user a cell, each cell's P0 can give any level
    results = [solvers.evaluate(scenario, solvers.constant_policy(scenario, levels)) for levels in actions]
    tuned = solvers.evaluate(scenario, solvers.open_loop_policy(scenario))
    assert tuned.feasible
    assert tuned.objective_value == pytest.approx(max(each.objective_value for each in results if each.feasible))


@pytest.mark.parametrize("task", [TASKS[ID], SMALL_QUEUES, SMALL_QUEUES.replace(min_rate=0, max_delay_slots=[1.5, 2])])
def test_in_the_closed_loop_each_user_just_meets_its_limit_with_less_power(task):
    closed, opened = (solvers.evaluate(task, f(task)) for f in (solvers.closed_loop_policy, solvers.open_loop_policy))
    assert closed.feasible and closed.mean_power_mw < opened.mean_power_mw
    if task.scenario.min_rates.any():
        assert closed.rates == pytest.approx(closed.min_rates, rel=1e-3)
    else:
        assert closed.delays_slots == pytest.approx(closed.max_delays_slots, rel=1e-3)


@pytest.mark.slow
def test_a_user_without_a_limit_keeps_the_open_loops_power():
    scenario = DEFAULT.replace(min_rate=[9, 0])
    closed, opened = solvers.closed_loop_policy(scenario), solvers.open_loop_policy(scenario)
    assert closed.parameters["p0_dbm_1"] == opened.parameters.get("p0_dbm_cell_1", opened.parameters["p0_dbm"])
    assert solvers.evaluate(scenario, closed).rates[0] == pytest.approx(9, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("task", [SMALL_TRAFFIC, Task(Scenario(cells=3, roaming=True, min_rate=8))])
def test_a_sampled_closed_loop_holds_its_limits_in_a_plain_simulation(task):
    policy = solvers.closed_loop_policy(task)
    steps = 400 if task.scenario.queues else 1
    envs = gym.make_vec(ID, 1000, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=None)
    rng = np.random.default_rng(0)
    infos = []
    for episode in range(1 if task.scenario.queues else 100):
        observations, _ = envs.reset(seed=episode)
        for _ in range(steps):
            observations, *_, info = envs.step(policy.act(observations, rng))
            infos.append(info)
    rates = np.mean([info["rates"] for info in infos[len(infos) // 4 :]], axis=(0, 1))
    if task.scenario.queues:
        queues = np.mean([info["queues"] for info in infos[100:]], axis=(0, 1))
        assert queues / rates * task.scenario.packet_sizes == pytest.approx(task.scenario.max_delays, rel=0.03)
    else:
        assert rates == pytest.approx(8, rel=0.01)


@pytest.mark.slow
def test_a_loop_is_tuned_on_arrivals_that_no_solver_knows(monkeypatch):
    class Steady(QueuedTraffic):
        def next_arrivals(self, rng, memory):
            return np.ones_like(memory), memory

    monkeypatch.setitem(ARRIVALS, "steady", Steady)
    task = Task(Scenario(cells=1, load=4, max_delay_slots=1.2, arrivals="steady", power_levels=8))
    result = solvers.evaluate(task, solvers.closed_loop_policy(task), samples=100_000)
    assert result.delays_slots == pytest.approx(1.2, rel=0.05) and result.score is None


def test_each_cell_gets_its_own_p0():
    task = Task(Scenario(gains_db=GAINS_DB, antennas=8, min_rate=[3, 2], objective="min-power", **WHOLE_DBM))
    assert solvers.open_loop_policy(task, [0, 7], 0).act(np.zeros((1, 4), int)).tolist() == [[10, 17]]
    tuned = solvers.open_loop_policy(task, alpha=1)
    assert tuned.parameters["p0_dbm_cell_0"] != tuned.parameters["p0_dbm_cell_1"]
    least = solvers.evaluate(task, solvers.best_constant_policy(task, feasible=True)).mean_power_mw
    assert solvers.evaluate(task, tuned).mean_power_mw == pytest.approx(least)


@pytest.mark.parametrize("make", [solvers.open_loop_policy, solvers.closed_loop_policy])
def test_a_loop_that_cannot_meet_a_limit_does_not_run_away(make):
    task = Task(Scenario(gains_db=[[[-60.0], [-65.0]], [[-65.0], [-60.0]]], min_rate=12, objective="min-power"))
    result, loudest = (solvers.evaluate(task, policy) for policy in (make(task), solvers.full_power_policy(task)))
    assert result.verdict == "missed" and result.mean_power_mw < 1
    assert result.rates.min() > 0.98 * loudest.rates.min()


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match=r"alpha=1\.5"):
        solvers.open_loop_policy(ID, alpha=1.5)
    with pytest.raises(ValueError, match="p0_dbm=nan"):
        solvers.open_loop_policy(ID, p0_dbm=np.nan)
