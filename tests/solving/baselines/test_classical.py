"""WMMSE, fractional programming and drift-plus-penalty, on cases with known answers."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import lambertw
from support import DEFAULT, ID

import solvers
from massive_mimo_env import Scenario, Task

PAIR = Task(Scenario(), "block")


def test_wmmse_finds_the_binary_optimum_of_two_links():
    """For two links, the best sum rate has each at its lowest or its highest power (Gjendemsjø et al., 2008)."""
    weak, strong = [2, -4, 2, -4], [1, 0.5, -1, 0.5]
    assert solvers.wmmse_policy(PAIR).predict([weak, strong])[0].tolist() == [[19, 19], [19, 0]]


def test_wmmse_takes_the_published_steps():
    task, rng = Task(Scenario(cells=3, min_power_mw=1e-9), "block"), np.random.default_rng(0)
    logs = rng.uniform(-1, 1, 9).astype(np.float32)
    links, h = 10 ** logs.astype(float).reshape(3, 3), np.empty((3, 3))
    for user in range(3):
        h[user, [user, *(other for other in range(3) if other != user)]] = links[user] ** 0.5
    v, own = np.full(3, 10.0), np.diagonal(h)
    for _ in range(5):
        u = own * v / (1 + h**2 @ v**2)
        w = 1 / (1 - u * own * v)
        v = np.clip(w * u * own / (h.T**2 @ (w * u**2)), 1e-9**0.5, 10)
    assert solvers.wmmse_policy(task, 5).powers_mw(logs[None])[0] == pytest.approx(v**2)


def test_fractional_programming_finds_a_single_links_closed_form():
    gain, circuit = 100.0, 10.0
    best = (np.exp(1 + lambertw((gain * circuit - 1) / np.e).real) - 1) / gain
    policy = solvers.fractional_programming_policy(Task(Scenario(cells=1), "block"))
    assert policy.powers_mw(np.float32([[2]]))[0, 0] == pytest.approx(best, rel=5e-3)
    assert policy.predict([2])[0] == np.abs(np.log(policy.scenario.powers_mw / best)).argmin()


def test_fractional_programming_reaches_a_general_optimisers_value():
    logs, multipliers = np.float32([3, -0.5, 2.5, 0]), np.array([0.1, 0.2])
    gains = 10 ** logs.astype(float).reshape(2, 2)

    def loss(x):
        p = np.exp(x)
        return -np.log2(1 + p * gains[:, 0] / (1 + p[::-1] * gains[:, 1])) @ (1 / (p + 10) + multipliers)

    found = solvers.fractional_programming_policy(PAIR, multipliers).powers_mw(logs[None])[0]
    assert loss(np.log(found)) == pytest.approx(minimize(loss, [0, 0]).fun, rel=1e-5)


def test_on_bins_it_comes_near_the_exact_optimum():
    assert solvers.evaluate(ID, solvers.fractional_programming_policy(ID)).score > 0.85


@pytest.mark.slow
def test_drift_plus_penalty_finds_the_certified_optimum_without_its_multipliers():
    policy, exact = solvers.drift_plus_penalty_policy(DEFAULT), solvers.solve(DEFAULT)
    assert policy.queues / policy.parameters["weight"] == pytest.approx(exact.multipliers, rel=0.15)
    result = solvers.evaluate(DEFAULT, policy, samples=100_000)
    assert not result.exact and result.score > 0.98
    assert all(low < DEFAULT.min_rate < high < low + 0.15 for low, high in result.rate_intervals)
