"""The gap's parts against dense sums, and each sentence of advice: it is followed, and the strict score rises."""

import itertools
import json
import re

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import DEFAULT, ID, QUEUE_ID, ROAMING_ID

import solvers
from massive_mimo_env import TASKS, RecordedGains, ScalarCost, Scenario
from solvers.agents import SB3VecEnv
from solvers.optimum.dispatch import required_score_reference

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
    assert result.advice and all(sentence in str(result) for sentence in result.advice)


def dense_strict_score(value, costs):
    optimum = solvers.solve(ID)
    span = optimum.energy_efficiency - required_score_reference(ID).constant_value
    return 1 + (value - 2 * optimum.multipliers @ costs.clip(0) - optimum.energy_efficiency) / span


def shift_in(advice):
    """The users, the step, the share of slots and the promised gain, as a reader gets them from the sentence."""
    pattern = r"Let (all users|user \d+) send one level (\w+) in (every|\d+).*rises by about ([\d.]+)\."
    if found := re.search(pattern, " ".join(advice)):
        users = slice(None) if found[1] == "all users" else int(found[1].split()[1])
        return (
            users,
            {"higher": 1, "lower": -1}[found[2]],
            1 if found[3] == "every" else int(found[3]) / 100,
            float(found[4]),
        )
    return None


def shifted(policy, users, step, top=19):
    def act(observations):
        levels = np.array(policy(observations))
        levels[:, users] += step
        return levels.clip(0, top)

    return act


def gain_from_following(policy, advice):
    """By dense sums, on the default task."""
    users, step, share, _ = shift_in(advice)
    before, after = dense_means(policy), dense_means(shifted(policy, users, step))
    mixed = [(1 - share) * old + share * new for old, new in zip(before, after, strict=True)]
    return dense_strict_score(*mixed) - dense_strict_score(*before)


def rule_near_the_optimum(seed):
    rng = np.random.default_rng(seed)
    return solvers.lagrangian_policy(ID, solvers.solve(ID).multipliers * rng.uniform(0.9, 1.1, 2)).act


RULES = [back_off, *(constant(*levels) for levels in itertools.product((0, 9, 13, 14, 19), repeat=2))]


def test_every_advised_change_of_levels_raises_the_strict_score_as_promised():
    advised = 0
    for policy in [*RULES, *map(rule_near_the_optimum, range(12))]:
        advice = solvers.evaluate(ID, lambda seen, policy=policy: policy(seen)).advice
        assert "multiplier" not in " ".join(advice)
        if shift := shift_in(advice):
            advised += 1
            assert 0.02 < gain_from_following(policy, advice) == pytest.approx(shift[3], rel=0.25, abs=0.02)
    assert advised >= 35


def test_full_power_is_not_lowered_where_it_is_the_best_constant():
    rng = np.random.default_rng(0)
    gains = RecordedGains(rng.exponential(0.05, (200, 3)), rng.exponential(0.01, (200, 3, 3)))
    task = Scenario(recorded_gains=gains, objective="max-min", power_levels=12)
    result = solvers.evaluate(task, constant(11, 11, 11))
    assert result.score == pytest.approx(0, abs=1e-9) and shift_in(result.advice) is None


@pytest.mark.slow
def test_a_sampled_result_gets_advice_that_holds_and_names_only_what_is_beyond_its_error():
    policy = solvers.lagrangian_policy(ID, solvers.solve(ID).multipliers * [0.98, 1.05]).act
    true_spare = -dense_means(policy)[1] / 9.5
    assert true_spare[0] < 0 < true_spare[1]
    for seed in range(24):
        unknown = gym.wrappers.vector.TransformAction(gym.make_vec(ID, 100), np.array)
        result = solvers.evaluate(unknown, lambda seen: policy(seen), seed=seed)
        assert not result.exact and gain_from_following(policy, result.advice) > 0.02
        for user, spare in re.findall(r"User (\d) has ([\d.]+)%", " ".join(result.advice)):
            assert float(spare) / 100 == pytest.approx(true_spare[int(user)], abs=0.005)


@pytest.mark.slow
def test_in_a_large_network_the_advised_change_helps():
    users, step, share, _ = shift_in((result := solvers.evaluate(ROAMING_ID, constant(*[8] * 28))).advice)
    assert share == 1
    assert solvers.evaluate(ROAMING_ID, shifted(constant(*[8] * 28), users, step)).strict_score > result.strict_score


@pytest.mark.slow
def test_with_queues_every_advised_rise_helps():
    task = TASKS[QUEUE_ID].replace(link_states=2, buffer_packets=7, min_rate=7.8, max_delay_slots=1.6)
    advised = 0
    for base, slope in itertools.product(itertools.product(range(2, 18, 3), repeat=2), (0, 1)):

        def policy(seen, base=base, slope=slope):
            return (base + slope * seen[:, 4:] // 2).clip(0, 19)

        result = solvers.evaluate(task, policy)
        for user in re.findall(r"Let user (\d) send one level higher", " ".join(result.advice)):
            advised += 1
            assert solvers.evaluate(task, shifted(policy, int(user), 1)).strict_score > result.strict_score
    assert advised > 20


def test_a_policy_for_other_multipliers_gains_from_the_optimal_ones():
    optimal = solvers.solve(ID).multipliers
    for share in (0.3, 0.85, 1.2, 3):
        far = solvers.evaluate(ID, solvers.lagrangian_policy(ID, share * optimal))
        assert "far from the optimal" in far.advice[0]
        assert far.strict_score < solvers.evaluate(ID, solvers.lagrangian_policy(ID, optimal)).strict_score - 0.3


def test_nothing_is_read_from_the_name_of_an_attribute():
    def rule(observations):
        return back_off(observations)

    rule.gamma, rule.multipliers = 900, np.zeros(2)
    assert solvers.evaluate(ID, rule).advice == solvers.evaluate(ID, back_off).advice


def test_a_reward_that_a_wrapper_edits_is_not_taken_for_the_envs():
    class Priced(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, truncated, info = self.env.step(action)
            return observation, reward + info["rates"] @ [0.166, 0.194], terminated, truncated, info

    assert said(PPO("MlpPolicy", gym.make(ID, multipliers=0), seed=0), "multipliers [0.0, 0.0], far from")
    for wrap in (Priced, ScalarCost, lambda env: gym.wrappers.TransformReward(env, np.sqrt)):
        assert not said(PPO("MlpPolicy", wrap(gym.make(ID, multipliers=0)), seed=0), "multipliers")


def test_advice_on_the_discount_only_where_no_action_changes_the_next_state():
    def untrained(task, gamma):
        return PPO("MlpPolicy", SB3VecEnv(task, 2), gamma=gamma, seed=0)

    assert said(untrained(ID, 0.99), "gamma=0.99")
    assert not said(untrained(ID, 0), "gamma")
    assert not said(untrained(QUEUE_ID, 0.99), "gamma", QUEUE_ID)


def test_a_task_on_which_no_limit_binds_says_so():
    assert "No limit binds" in str(solvers.evaluate(DEFAULT.replace(drop_seed=3), back_off))
    assert "No limit binds" not in str(solvers.evaluate(ID, back_off))


@pytest.mark.slow
def test_following_the_advice_on_training_raises_the_strict_score():
    def trained(gamma=0, steps=200_000, **keywords):
        settings = {"n_steps": 16, "batch_size": 1024, "n_epochs": 4, "learning_rate": 3e-3, "ent_coef": 0.01}
        agent = PPO("MlpPolicy", SB3VecEnv(ID, 256, **keywords), gamma=gamma, seed=0, **settings)
        return solvers.evaluate(ID, agent.learn(steps))

    mistakes = {
        "gamma=0": trained(gamma=0.99),
        "far from the optimal": trained(multipliers=0),
        "train for longer": trained(steps=8000),
    }
    advised = trained()
    for words, result in mistakes.items():
        assert words in result.advice[0] and advised.strict_score > result.strict_score + 0.3


@pytest.mark.slow
def test_the_advice_alone_leads_from_the_defaults_of_ppo_to_a_good_score():
    """As in the tutorial."""
    env = gym.make(ID)
    (sentence,) = solvers.evaluate(env, PPO("MlpPolicy", env, seed=0).learn(4096)).advice
    assert sentence.endswith("train with gamma=0.")
    agent = PPO("MlpPolicy", env, gamma=0, seed=0).learn(50_000)
    result = solvers.evaluate(env, agent)
    assert "optimal multipliers, so keep them" in result.advice[0]
    gain = gain_from_following(lambda seen: agent.predict(seen, deterministic=True)[0], result.advice)
    assert gain > 0.02 and result.strict_score + gain > 0.8
