"""The gap's parts against dense sums, and each piece of advice with an agent that gets it and one that does not."""

import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import DEFAULT, ID, QUEUE_ID

import solvers
from massive_mimo_env import TASKS
from solvers.agents import SB3VecEnv

STATES = np.array(list(itertools.product(range(4), repeat=4)))


def constant(*levels):
    return lambda observations: np.tile(levels, (len(observations), 1))


def back_off(observations):
    return 15 - observations[:, [3, 1]]


def said(policy, words, task=ID):
    return any(words in sentence for sentence in solvers.evaluate(task, policy).advice)


def dense_means(policy):
    """All 256 states are equally likely."""
    rows = TASKS[ID].model.outcomes(STATES, policy(STATES)).mean(axis=0)
    return rows[0], 9.5 - rows[2:4]


@pytest.mark.parametrize("policy", [back_off, constant(19, 10), constant(17, 17)])
def test_the_parts_are_the_dense_sums(policy):
    optimum = solvers.solve(ID)
    rho = optimum.multipliers
    constants = (dense_means(constant(*levels)) for levels in itertools.product(range(20), repeat=2))
    span = optimum.energy_efficiency - max(value - rho @ costs for value, costs in constants)
    value, costs = dense_means(policy)
    choices = (optimum.energy_efficiency - value + rho @ costs) / span
    result = solvers.evaluate(ID, policy)
    assert result.gap == pytest.approx((choices, rho @ costs.clip(0) / span, rho @ (-costs).clip(0) / span), abs=1e-6)
    assert sum(result.gap) == pytest.approx(1 - result.strict_score, abs=1e-12)
    assert result.discounted_return == pytest.approx(value / (1 - DEFAULT.discount))
    assert json.loads(json.dumps(result.to_dict()))["gap"]["spare"] == result.gap.spare


def test_sampled_parts_add_up_and_agree_with_the_exact_ones():
    card = solvers.Scorecard(gym.make(ID, doppler=0.1, multipliers=0))
    observation, _ = card.reset(seed=0)
    for _ in range(20_000):
        observation, _, _, truncated, _ = card.step([19, 10])
        observation = card.reset()[0] if truncated else observation
    sampled, exact = card.result(), solvers.evaluate(ID, constant(19, 10))
    assert not sampled.exact and sum(sampled.gap) == pytest.approx(1 - sampled.strict_score, abs=1e-12)
    assert sampled.gap == pytest.approx(exact.gap, rel=0.1)


@pytest.mark.slow
def test_with_queues_the_parts_add_up_and_a_missed_delay_is_named():
    result = solvers.evaluate(QUEUE_ID, constant(12, 8))
    assert sum(result.gap) == pytest.approx(1 - result.strict_score) and min(result.gap) >= 0
    share = result.delays_slots[1] / result.max_delays_slots[1] - 1
    assert result.worst_miss == (1, "delay limit", pytest.approx(share))
    assert result.discounted_return is None


@pytest.mark.parametrize("task", [ID, QUEUE_ID, "MassiveMIMO-ThreeCell-v0"])
def test_the_optimum_gets_no_advice(task):
    optimum = solvers.solve(task)
    result = solvers.evaluate(task, optimum)
    assert (result.advice, result.worst_miss) == ((), None)
    assert result.discounted_return == pytest.approx(optimum.discounted_return)


def test_a_verdict_gives_its_size():
    result = solvers.evaluate(ID, constant(19, 10))
    share = 1 - result.rates[1] / 9.5
    assert (result.verdict, result.worst_miss) == ("missed", (1, "minimum rate", pytest.approx(share)))
    assert f"{share:.1%}" in next(line for line in str(result).splitlines() if line.startswith("User 1 misses"))
    assert len(result.advice) == 3 and all(sentence in str(result) for sentence in result.advice)


def test_the_largest_cause_comes_first():
    result = solvers.evaluate(ID, constant(12, 12))
    assert result.gap.missed > result.gap.choices and "misses its" in result.advice[0]


@pytest.mark.parametrize(
    ("words", "gets_it", "does_not"),
    [
        ("chose alike for every observation", constant(14, 14), lambda seen: 14 + seen[:, [1, 3]] // 3),
        ("choose lower levels", constant(18, 18), back_off),
        ("choose higher levels", constant(9, 9), back_off),
        ("User 1 misses its minimum rate", constant(16, 12), constant(18, 18)),
        ("to spare on its minimum rate", constant(18, 18), constant(9, 9)),
    ],
)
def test_advice_from_what_was_measured(words, gets_it, does_not):
    assert said(gets_it, words) and not said(does_not, words)


def test_advice_on_the_multipliers_and_that_following_it_helps():
    far, near = (solvers.lagrangian_policy(ID, share * solvers.solve(ID).multipliers) for share in (0.3, 1.02))
    assert said(far, "far from the optimal") and not said(near, "far from the optimal")
    assert said(PPO("MlpPolicy", SB3VecEnv(ID, 2, multipliers=0), seed=0), "multipliers [0.0, 0.0], far from")
    assert not said(PPO("MlpPolicy", SB3VecEnv(ID, 2), seed=0), "far from")
    assert solvers.evaluate(ID, far).strict_score < 0 < solvers.evaluate(ID, near).strict_score


def test_advice_on_the_discount_only_where_no_action_changes_the_next_state():
    def untrained(task, gamma):
        return PPO("MlpPolicy", SB3VecEnv(task, 2), gamma=gamma, seed=0)

    assert said(untrained(ID, 0.99), "gamma=0.99")
    assert not said(untrained(ID, 0), "gamma")
    assert not said(untrained(QUEUE_ID, 0.99), "gamma", QUEUE_ID)


@pytest.mark.slow
def test_following_the_advice_raises_a_trained_agents_score():
    def trained(gamma, **keywords):
        settings = {"n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3, "ent_coef": 0.01}
        agent = PPO("MlpPolicy", SB3VecEnv(ID, 256, **keywords), gamma=gamma, seed=0, **settings)
        return solvers.evaluate(ID, agent.learn(200_000))

    advised, far_sighted, unpriced = trained(0), trained(0.99), trained(0, multipliers=0)
    assert "gamma=0" in far_sighted.advice[0] and "far from the optimal" in unpriced.advice[0]
    assert advised.strict_score > max(far_sighted.strict_score, unpriced.strict_score) + 0.3
