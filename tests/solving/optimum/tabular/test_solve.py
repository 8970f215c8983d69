import numpy as np
import pytest
from dense import Dense
from scipy.optimize import linprog
from support import REFERENCE, figures, python, random_scenario, reference

import solvers
from massive_mimo_env import Scenario
from solvers.optimum import simplex
from solvers.optimum.tabular import search, sweep
from solvers.optimum.tabular.factored import factored_model


@pytest.mark.parametrize("name", [name for name, case in REFERENCE["optima"].items() if case["optimum"]])
def test_reference_optima(name):
    expected, solution = REFERENCE["optima"][name]["optimum"], solvers.solve(reference(name))
    for figure, value in expected.items():
        assert getattr(solution, figure) == pytest.approx(value, abs=1e-6)
    assert solution.converged and solution.feasible
    assert solution.upper_bound == pytest.approx(expected["energy_efficiency"], rel=1e-6)
    assert solution.discounted_return == pytest.approx(10 * expected["energy_efficiency"])


def test_an_infeasible_rate_names_the_highest_that_can_be_met():
    scenario = reference("infeasible")
    with pytest.raises(solvers.InfeasibleError, match=r"min_rate=9.0.*8\.12022") as caught:
        solvers.solve(scenario)
    highest = caught.value.highest_rate
    assert solvers.solve(scenario.replace(min_rate=highest)).feasible
    with pytest.raises(solvers.InfeasibleError):
        solvers.solve(scenario.replace(min_rate=highest * (1 + 1e-7)))


def test_the_unconstrained_three_cell_check():
    gains = reference("three-cells-small").gains_db
    assert solvers.solve(Scenario(cells=3, gains_db=gains)).energy_efficiency == pytest.approx(1.95341757, abs=1e-8)


@pytest.mark.parametrize("path", ["small", "large"])
@pytest.mark.parametrize("seed", range(48))
def test_solve_equals_a_dense_linear_program(seed, path, monkeypatch):
    if path == "large":  # the sample, the near ties and their overflow, on a problem small enough to check
        monkeypatch.setattr(search, "_LARGE_PAIRS", 0)
        monkeypatch.setattr(search, "_FEWEST_SAMPLE_BLOCKS", 1)
        monkeypatch.setattr(sweep, "NEAR_TIES", 16)
    base = random_scenario(seed)
    dense = Dense(base)
    highest = dense.highest_common_rate()
    assert solvers.highest_common_rate(base) == pytest.approx(highest, rel=1e-7)
    uneven = np.random.default_rng(seed).uniform(0.8, 1.1, base.users)
    for min_rate in (0, 0.9 * highest, 0.999 * highest, uneven * highest, 1.001 * highest):
        scenario, expected = base.replace(min_rate=min_rate), dense.optimum(min_rate)
        if expected is None:
            with pytest.raises(solvers.InfeasibleError):
                solvers.solve(scenario)
            continue
        solution = solvers.solve(scenario)
        assert solution.converged and solution.feasible
        assert solution.energy_efficiency == pytest.approx(expected, rel=1e-6)
        assert len(solution.policy.randomised) <= scenario.users
        assert figures(solution) == pytest.approx(dense.figures(dense.chances(solution.policy)), rel=1e-9)
        best = (dense.efficiency + dense.rates @ solution.multipliers).max(axis=1)
        bound = dense.visits @ best - solution.multipliers @ scenario.min_rates
        assert solution.upper_bound == pytest.approx(bound, rel=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_the_pruned_sweep_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    cells, users, bins, levels = [(3, 1, 2, 7), (2, 2, 2, 4), (1, 4, 3, 5), (2, 1, 4, 12)][seed % 4]
    scenario = Scenario(cells=cells, users_per_cell=users, link_states=bins, power_levels=levels, drop_seed=seed)
    model = factored_model(scenario)
    scores = (model.rates * (model.objective_weights + rng.random((scenario.users, 1)))[..., None] * 2**30).astype(
        np.int64
    )
    if seed % 3 == 1:
        scores >>= 28  # many ties
    elif seed % 3 == 2:
        scores = rng.integers(-5, 5, size=scores.shape)  # no structure at all
    owns = np.unravel_index(np.arange(scenario.state_count), [model.width] * scenario.users)
    table = sum(scores[user][model.local_actions[user]][:, own].T for user, own in enumerate(owns))
    slack = int(np.ptp(table) // 30 + 1)
    for each in (0, slack):
        swept = sweep.sweep_scores(model, model.states, scores, each)
        assert (swept.actions == table.argmax(axis=1)).all()
    near = table.max(axis=1, keepdims=True) - table < slack
    near[np.arange(len(near)), swept.actions] = False
    assert sorted(zip(swept.near_positions, swept.near_actions, strict=True)) == list(
        zip(*np.nonzero(near), strict=True)
    )


@pytest.mark.slow
def test_the_thread_count_changes_no_bit():
    code = """
import hashlib, solvers
found = solvers.solve("MassiveMIMO-ThreeCell-v0")
print(found.to_dict(), found.policy.randomised, hashlib.sha256(found.policy.actions).hexdigest())
"""
    assert python(code, NUMBA_NUM_THREADS="1") == python(code, NUMBA_NUM_THREADS="3")


def test_reaching_the_sweep_cap_is_reported(monkeypatch):
    monkeypatch.setattr(search, "MAX_SWEEPS", 10)
    with pytest.warns(UserWarning, match="certified only"):
        assert not solvers.solve(reference("binding")).converged
    monkeypatch.setattr(search, "MAX_SWEEPS", 1)
    with pytest.raises(ArithmeticError, match="did not settle"):
        solvers.solve(reference("binding"))


@pytest.mark.parametrize("seed", range(20))
def test_the_exact_simplex_method_equals_highs(seed):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([rng.integers(-3, 4, size=(3, 12)) / (1 if seed % 2 else 7), np.ones(12)])
    costs, targets = rng.normal(size=12), matrix @ (rng.random(12) if seed % 2 else np.eye(12)[0])
    x, prices = simplex.maximise(costs, matrix, targets)
    assert costs @ x == pytest.approx(-linprog(-costs, A_eq=matrix, b_eq=targets).fun)
    assert matrix @ x == pytest.approx(targets)
    assert -prices @ targets == pytest.approx(costs @ x)
    assert (costs + prices @ matrix <= 1e-12).all()
