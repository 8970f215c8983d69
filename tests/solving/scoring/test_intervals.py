"""Intervals rest on independent units that have forgotten their start. `make coverage` measures them at length."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID, ONE_USER, holds

import solvers
from massive_mimo_env import Scenario, Task
from solvers.optimum.score_reference import Scorer
from solvers.scoring.verdict import sampled_verdict

SLOW_LINK = ONE_USER.replace(load=8, doppler=2e-4, initial_state=[3], max_delay_slots=2.5)


def constant(level):
    return lambda states: np.full((len(states), 1), level)


def played(scenario, policy, **options):
    envs = gym.make_vec(ID, 100, scenario=scenario, multipliers=0, max_episode_steps=1000)
    return solvers.evaluate(gym.wrappers.vector.TransformAction(envs, np.array), policy, samples=100_000, **options)


def recorded(task, level, envs, seed=0):
    keywords = {"scenario": task.scenario, "channel": task.channel, "multipliers": 0, "max_episode_steps": 1000}
    card = solvers.Scorecard(gym.make_vec(ID, envs, **keywords))
    card.reset(seed=seed)
    for _ in range(1000):
        card.step(np.full((envs, task.scenario.users), level))
    return card.result()


def has_no_verdict(result, reason):
    nothing = (result.score, result.verdict, result.confidence_interval, result.delay_intervals) == (None,) * 4
    return nothing and not result.feasible and reason in str(result)


def test_a_long_buffer_that_has_not_filled_gets_no_verdict(monkeypatch):
    monkeypatch.setattr(
        "solvers.scoring.evaluation.scorer_for", lambda task: Scorer.without_optimum("it is not needed here")
    )
    monkeypatch.setattr(
        "solvers.scoring.scorecard.scorer_for", lambda task: Scorer.without_optimum("it is not needed here")
    )
    scenario = ONE_USER.replace(load=11, buffer_packets=500, max_delay_slots=100)
    exact = solvers.evaluate(scenario, constant(3))
    assert exact.delays_slots == pytest.approx([187.7], abs=0.05) and exact.verdict == "missed"
    assert has_no_verdict(played(scenario, constant(3)), "had not settled")
    assert has_no_verdict(recorded(Task(scenario), 3, envs=2), "had not settled")


def test_a_trap_that_empty_queues_never_reach_is_seen():
    scenario = ONE_USER.replace(load=8, buffer_packets=24)
    result = played(scenario, lambda states: np.where(states[:, 1:] < 14, 5, 0))
    assert has_no_verdict(result, "had not settled")


@pytest.mark.slow
def test_bare_envs_are_played_until_the_queues_settle():
    class Counting:
        def predict(self, observations, state=None):
            return constant(3)(observations), (state or 0) + 1

    scenario = ONE_USER.replace(load=11, buffer_packets=250)
    result = solvers.evaluate(scenario, Counting(), samples=800_000)
    low, high = result.delay_intervals[0]
    assert not has_no_verdict(result, "") and has_no_verdict(played(scenario, constant(3)), "had not settled")
    assert abs(result.delays_slots - solvers.evaluate(scenario, constant(3)).delays_slots) < high - low < 10


def test_a_slow_link_does_not_keep_its_initial_state():
    truth = solvers.evaluate(SLOW_LINK, constant(2)).score
    result = played(SLOW_LINK, constant(2))
    assert truth == pytest.approx(-0.545, abs=1e-3)
    assert abs(result.score - truth) < np.ptp(result.score_interval) < 1
    assert has_no_verdict(recorded(Task(SLOW_LINK), 2, envs=20), "had not forgotten initial_state")


def test_slow_fading_makes_an_episode_one_unit():
    task = Task(Scenario(link_states=1, doppler=0.002, antennas=4, direct_law="gamma", drop_seed=19), "rayleigh")
    truth = solvers.evaluate(task, lambda states: np.full((len(states), 2), 12)).energy_efficiency
    results = [recorded(task, 12, envs=20, seed=seed) for seed in range(10)]
    assert results[0].degrees_of_freedom == pytest.approx(19)
    assert sum(low < truth < high for low, high in (result.confidence_interval for result in results)) >= 8


class Moody:
    """Plays one of two levels for good, chosen by the first link that it ever sees."""

    def __init__(self):
        self.level = None
        self.calls = 0
        self.lock = threading.Lock()

    def predict(self, observations, state=None):
        self.calls += 1
        self.level = self.level or 13 + observations[0, 0] % 2
        return np.full((len(observations), 2), self.level), self.calls


def moody_function():
    model = Moody()
    return lambda observations: model.predict(observations)[0]


@pytest.mark.parametrize("make", [Moody, moody_function])
def test_a_state_that_outlasts_episodes_is_played_in_independent_runs(make):
    env = gym.wrappers.vector.TransformAction(gym.make_vec(ID, 5), np.array)
    scores = [solvers.evaluate(ID, lambda states, n=n: np.full((len(states), 2), n)).score for n in (13, 14)]
    result = solvers.evaluate(env, lambda: make())
    assert "independent runs" in str(result)
    # One shared state would give one of the two scores, with an interval that holds only that.
    assert abs(result.score - np.mean(scores)) < np.ptp(result.score_interval)


def test_a_policy_hears_what_a_wrapper_tells_it():
    told = {"level": 0}

    class Telling(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.told = told

        def reset(self, **options):
            self.told["level"] = 13
            return super().reset(**options)

    model = Moody()

    def policy(observations):
        return 0 * model.predict(observations)[0] + told["level"]

    truth = solvers.evaluate(ID, lambda states: np.full((len(states), 2), 13)).score
    result = solvers.evaluate(Telling(gym.make(ID)), policy, samples=6000)
    assert abs(result.score - truth) < np.ptp(result.score_interval) < 1


@pytest.mark.slow
def test_drift_plus_penalty_is_as_uncertain_as_its_virtual_queues():
    scenario = Scenario(cells=3, roaming=True, min_rate=10)
    policy = solvers.drift_plus_penalty_policy(scenario, warm_up=1000)
    results = [solvers.evaluate(scenario, policy, samples=2000, seed=seed) for seed in range(5)]
    mean = np.mean([result.score for result in results])
    assert all(holds(result, mean) for result in results)


def test_scorecards_can_be_pooled_as_copies():
    cards = [solvers.Scorecard(gym.make_vec(ID, 30)) for _ in range(4)]
    for seed, card in enumerate(cards):
        card.reset(seed=seed)
        for _ in range(100):
            card.step(np.full((30, 2), 12 + seed))
    means = [card.result().energy_efficiency for card in cards]
    interval = solvers.Scorecard.pool(cards, by_card=True).confidence_interval
    assert interval == pytest.approx(np.mean(means) + np.array([-1, 1]) * 3.1824 * np.std(means, ddof=1) / 2, rel=1e-4)


@pytest.mark.parametrize("limits", [1, 28])
def test_a_policy_that_just_meets_its_limits_is_seldom_said_to_miss_them(limits):
    samples = np.random.default_rng(0).normal(size=(1000, 20, limits))
    half_widths = 2.093 * samples.std(axis=1, ddof=1) / 20**0.5
    verdicts = [sampled_verdict(*each, 19) for each in zip(samples.mean(axis=1), half_widths, strict=True)]
    assert 10 < verdicts.count("missed") < 40 and verdicts.count("met") < 40


def test_the_verdict_of_exact_and_sampled_results():
    best = solvers.solve(ID)
    policies = {"met": solvers.full_power_policy(ID), "missed": solvers.random_policy(ID)}
    for verdict, policy in policies.items():
        assert solvers.evaluate(ID, policy).to_dict()["verdict"] == verdict
    assert solvers.evaluate(ID, best).verdict == "met"
    for verdict, policy in (policies | {"within sampling error": best}).items():
        result = played(DEFAULT, policy)
        assert result.verdict == verdict and ("Verdict", verdict, "met", "") in result.rows()


@pytest.mark.slow
def test_a_sampled_optimum_is_not_called_feasible_or_infeasible():
    scenario = Scenario(cells=3, roaming=True, min_rate=10.8)
    result = solvers.evaluate(scenario, solvers.estimate_optimum(scenario), samples=1000)
    assert ("Verdict", "within sampling error", "-", "") in result.rows() and "Feasible" not in str(result)
