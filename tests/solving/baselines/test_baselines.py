import numpy as np
import pytest
from dense import Dense
from scipy import stats
from support import DEFAULT, figures, random_scenario, reference

import solvers


@pytest.mark.parametrize("seed", range(16))
def test_the_ergodic_policy_equals_a_plain_loop(seed):
    base = random_scenario(seed)
    dense = Dense(base)
    floor = 0.95 * dense.highest_common_rate()
    policy, outage = solvers.ergodic_policy(base.replace(min_rate=floor)), 0
    for state, action in enumerate(policy.actions):
        shortfall = np.maximum(floor - dense.rates[state], 0).sum(axis=1)
        assert shortfall[action] == pytest.approx(shortfall.min(), abs=1e-7)
        best = dense.efficiency[state][shortfall == shortfall.min()].max()
        assert dense.efficiency[state, action] >= best * (1 - 1e-7)
        outage += dense.visits[state] * (shortfall.min() > 0)
    assert policy.outage == pytest.approx(outage)


def test_without_a_minimum_rate_the_ergodic_policy_is_optimal():
    policy = solvers.ergodic_policy(reference("slack"))
    assert policy.outage == 0
    assert solvers.evaluate(reference("slack"), policy).energy_efficiency == pytest.approx(1.172160184, abs=1e-8)


@pytest.mark.parametrize("name", ["binding", "fixed-start"])
def test_blind_baselines(name):
    scenario = reference(name)
    dense, optimum = Dense(scenario), solvers.solve(scenario)
    constants = np.array([dense.figures(row) for row in np.eye(400)])

    def result(policy):
        return solvers.evaluate(scenario, policy)

    assert figures(result(solvers.random_policy(scenario))) == pytest.approx(constants.mean(axis=0))
    assert figures(result(solvers.full_power_policy(scenario))) == pytest.approx(constants[-1])
    best = result(solvers.best_constant_policy(scenario))
    assert figures(best) == pytest.approx(constants[(constants @ np.append(1, optimum.multipliers)).argmax()])
    assert best.score == pytest.approx(0, abs=1e-9)
    feasible = constants[(constants[:, 1:] >= scenario.min_rate).all(axis=1)]
    if len(feasible):
        found = result(solvers.best_constant_policy(scenario, feasible=True))
        assert found.energy_efficiency == pytest.approx(feasible[:, 0].max())
    else:
        with pytest.raises(ValueError, match="No constant power"):
            solvers.best_constant_policy(scenario, feasible=True)


def test_full_compensation_evens_out_the_received_power():
    scenario = DEFAULT.replace(power_levels=1000)
    policy = solvers.fractional_power_policy(scenario, reference_dbm=0, compensation=1)
    edges = stats.expon.ppf(np.linspace(0, 1, 5))
    means = np.array([stats.expon.expect(lb=edges[i], ub=edges[i + 1], conditional=True) for i in range(4)])
    powers = scenario.powers_mw[policy.predict(np.repeat(np.arange(4)[:, None], 4, axis=1))[0]]
    received = powers * means[:, None] * 10 ** (np.diagonal(scenario.large_scale_gains_db[..., 0]) / 10)
    assert received / received.mean() == pytest.approx(1, rel=0.01)
    assert stats.gmean(powers, axis=None) == pytest.approx(1, rel=0.01)


def test_tuned_fractional_power_beats_other_feasible_settings():
    tuned = solvers.evaluate(DEFAULT, solvers.fractional_power_policy(DEFAULT))
    grid = [(dbm, share) for dbm in range(5, 20) for share in (0, 0.3, 0.7, 1)]
    others = [solvers.evaluate(DEFAULT, solvers.fractional_power_policy(DEFAULT, *each)) for each in grid]
    assert tuned.feasible
    assert tuned.energy_efficiency >= max(other.energy_efficiency for other in others if other.feasible)


def test_no_user_gains_by_leaving_the_best_response():
    dense = Dense(DEFAULT)
    own = dense.own_efficiency.reshape(256, 20, 20, 2)
    for state, (first, second) in enumerate(solvers.best_response_policy(DEFAULT).predict(dense.states)[0]):
        assert (own[state, :, second, 0].argmax(), own[state, first, :, 1].argmax()) == (first, second)
