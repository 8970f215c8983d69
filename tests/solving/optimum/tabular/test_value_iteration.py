import numpy as np
import pytest
from dense import Dense
from support import figures, random_scenario, reference

import solvers


@pytest.mark.parametrize("seed", range(16))
def test_values_equal_a_direct_linear_solve(seed):
    scenario = random_scenario(seed)
    dense, multipliers = Dense(scenario), np.random.default_rng(seed).random(scenario.users)
    _, values = solvers.lagrangian_values(scenario, multipliers, epsilon=1e-7)
    assert values == pytest.approx(
        dense.discounted((dense.efficiency + dense.rates @ multipliers).max(axis=1)), abs=1e-7
    )


def test_algorithm_1_follows_the_repaired_update_and_reports_its_true_gap():
    scenario = reference("binding")
    dense, found = Dense(scenario), solvers.value_iteration(scenario)
    multipliers = np.ones(2)
    for update, recorded in enumerate(found.multiplier_history, start=1):
        assert recorded == pytest.approx(multipliers, abs=1e-9)
        lagrangian = dense.efficiency + dense.rates @ multipliers
        played = dense.figures(np.eye(400)[lagrangian.argmax(axis=1)])
        multipliers = np.maximum(multipliers + (7 - played[1:]) / (1 - 0.9) / update, 0)
    assert found.converged
    assert np.linalg.norm(multipliers - found.multipliers) < 1e-4
    assert found.values == pytest.approx(dense.discounted(lagrangian.max(axis=1)), abs=1e-4)
    assert figures(found) == pytest.approx(played)
    assert found.gap == pytest.approx(1 - played[0] / 1.117386721, abs=1e-8)
    assert abs(found.gap) < 1e-3
    assert found.feasible == (played[1:] >= 7).all()
    assert not found.policy.randomised


def test_reaching_the_cap_is_reported():
    with pytest.warns(UserWarning, match="not converged after 50 updates"):
        found = solvers.value_iteration(reference("binding"), initial_multipliers=1000, max_updates=50)
    assert not found.converged
    assert found.gap > 0.5


@pytest.mark.parametrize("keywords", [{"epsilon": 0}, {"initial_multipliers": -1}, {"max_updates": 0}])
def test_bad_arguments(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        solvers.value_iteration(reference("binding"), **keywords)
