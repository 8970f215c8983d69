import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from support import DEFAULT, ID, figures, random_scenario, reference, rollout_means

import solvers
from massive_mimo_env import FlatAction, FlatObservation, Scenario


def rule(bins):
    return 15 - bins[:, [3, 1]]


@pytest.mark.parametrize("seed", range(16))
def test_figures_and_score_equal_the_dense_sums(seed):
    base = random_scenario(seed)
    dense = Dense(base)
    scenario = base.replace(min_rate=0.95 * dense.highest_common_rate())
    table = solvers.TablePolicy(
        scenario, np.random.default_rng(seed).integers(base.action_count, size=base.state_count)
    )
    expected, optimum = dense.figures(dense.chances(table)), solvers.solve(scenario)

    def value(each):
        return each[0] + optimum.multipliers @ (each[1:] - scenario.min_rate)

    blind = max(value(dense.figures(row)) for row in np.eye(base.action_count))
    span = optimum.energy_efficiency - blind
    for policy in (table, lambda bins: table.predict(bins)[0]):
        result = solvers.evaluate(scenario, policy)
        assert result.exact
        assert figures(result) == pytest.approx(expected)
        assert result.worst_shortfall == pytest.approx(max(0, scenario.min_rate - expected[1:].min()))
        assert result.feasible == (result.worst_shortfall == 0)
        assert result.score == (pytest.approx((value(expected) - blind) / span) if span > 1e-5 else None)


@pytest.mark.parametrize("make", [lambda env: solvers.solve(env).policy, solvers.ergodic_policy, solvers.random_policy])
def test_rollouts_agree(make):
    env = gym.make_vec(ID, 5000)
    policy = make(env)
    policy.seed(0)
    means, errors = rollout_means(env, lambda bins: policy.predict(bins)[0], steps=100)
    assert (np.abs(means - figures(solvers.evaluate(env, policy))) < 4 * errors).all()


def test_discounted_rollouts_from_a_fixed_start_agree():
    env = gym.make_vec(ID, 5000, scenario=reference("fixed-start"), multipliers=0)
    bins, total = env.reset(seed=0)[0], 0
    for step in range(100):
        bins, rewards, *_ = env.step(rule(bins))
        total += 0.1 * 0.9**step * rewards
    assert total.mean() == pytest.approx(solvers.evaluate(env, rule).energy_efficiency, abs=4 * total.std() / 5000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binding", "fixed-start"])
def test_a_function_with_its_own_randomness_is_sampled_and_its_intervals_cover(name):
    scenario, rng = reference(name), np.random.default_rng(0)
    truth = solvers.evaluate(scenario, solvers.random_policy(scenario))
    results = [
        solvers.evaluate(scenario, lambda bins: rng.integers(20, size=(len(bins), 2)), samples=400, seed=seed)
        for seed in range(200)
    ]
    assert "as it stands, in one long run" in str(results[0])
    covered = [low <= truth.energy_efficiency <= high for low, high in (each.confidence_interval for each in results)]
    assert 0.9 <= np.mean(covered) <= 0.99
    assert np.mean([each.score for each in results]) == pytest.approx(truth.score, rel=0.02)


def test_every_kind_of_target_gives_the_same_result():
    targets = [DEFAULT, gym.make(ID), gym.make_vec(ID, 2), gym.make_vec(ID, 2, vectorization_mode="sync")]
    expected = solvers.evaluate(ID, rule).score
    assert [solvers.evaluate(target, rule).score for target in targets] == [expected] * 4
    flat = FlatObservation(FlatAction(gym.make(ID)))
    assert (
        solvers.evaluate(flat, lambda s: rule(np.column_stack(np.unravel_index(s, [4] * 4))) @ [20, 1]).score
        == expected
    )
    with pytest.raises(ValueError, match="massive MIMO task"):
        solvers.evaluate(gym.make("CartPole-v1"), rule)


def test_where_there_is_no_score_it_says_why():
    blind = solvers.evaluate(Scenario(link_states=1), lambda bins: bins[:, :2])
    assert blind.score is None
    assert "constant power is already optimal" in str(blind)
    infeasible = solvers.evaluate(reference("infeasible"), rule)
    assert (infeasible.score, infeasible.feasible) == (None, False)
    assert "cannot be met" in str(infeasible)


def test_a_policy_of_another_scenario_is_scored_with_a_notice_if_it_fits():
    policy = solvers.solve(DEFAULT.replace(antennas=200)).policy
    with pytest.warns(UserWarning, match="antennas was 200 and is 128"):
        assert solvers.evaluate(ID, policy).score < 1
    with pytest.raises(ValueError, match="does not fit"):
        solvers.evaluate(DEFAULT.replace(power_levels=10), policy)


@pytest.mark.parametrize(
    "policy", [lambda bins: [1, 2], lambda bins: bins[:, :2] + 17, lambda bins: bins[:, :2] / 2, 3]
)
def test_what_is_not_a_policy_is_refused(policy):
    with pytest.raises(ValueError, match="policy"):
        solvers.evaluate(ID, policy)
