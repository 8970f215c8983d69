"""The rates and the link chains, against reference values, closed forms and simulation."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import ID, REFERENCE, reference

import solvers
from massive_mimo_env import Scenario
from massive_mimo_env.radio import chains
from massive_mimo_env.simulation import model
from massive_mimo_env.simulation.model import LinkModel, link_model


@pytest.mark.parametrize("case", REFERENCE["steps_in_slack"])
def test_steps_pay_the_reference_values(case):
    env = gym.make(ID, scenario=reference("slack"), initial_state=case["state"], multipliers=[0.5, 2])
    assert env.reset()[0].tolist() == case["state"]
    _, reward, _, _, info = env.step(case["action"])
    assert info["rates"] == pytest.approx(case["rates"], abs=1e-8)
    assert info["energy_efficiency"] == pytest.approx(case["energy_efficiency"], abs=1e-8)
    assert reward == pytest.approx(case["energy_efficiency"] + np.dot([0.5, 2], case["rates"]), abs=1e-8)


def test_the_link_chain_is_the_reference_matrix():
    expected = np.array(REFERENCE["link_transition_matrix"])
    assert chains.transition_matrix(1, 4, 0.02) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("shape", "bins"), [(1, 4), (1, 16), (128, 4), (4096, 3)])
def test_the_largest_doppler_is_where_a_probability_reaches_zero(shape, bins):
    matrix = chains.transition_matrix(shape, bins, chains.max_doppler(shape, bins))
    assert np.diag(matrix).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("antennas", "rate"), [(10, 3.2817474), (128, 6.8747003)])
def test_the_two_cell_example_of_bjornson_hoydis_and_sanguinetti(antennas, rate):
    gains = [[[-101], [-111]], [[-111], [-101]]]
    scenario = Scenario(
        gains_db=gains, antennas=antennas, link_states=1, power_levels=1, max_power_mw=1, direct_law="gamma"
    )
    assert solvers.solve(scenario).rates == pytest.approx([rate, rate], abs=1e-7)


def test_without_interference_or_fading_the_best_power_is_the_lambert_w_one():
    scenario = Scenario(
        cells=1, antennas=65_536, gains_db=[[[-130]]], link_states=1, power_levels=1000, direct_law="gamma"
    )
    gain = 65_536 * 10 ** ((-130 + 101) / 10)
    t = gain * scenario.circuit_power_mw - 1
    power = (t / special.lambertw(t / np.e).real - 1) / gain
    solution = solvers.solve(scenario)
    assert scenario.powers_mw[solution.policy.actions[0]] == pytest.approx(power, rel=0.005)
    assert solution.energy_efficiency == pytest.approx(np.log2(1 + gain * power) / (power + 10), rel=1e-5)


@pytest.mark.parametrize("snr_db", [-60, -10, 20, 100])
@pytest.mark.parametrize("antennas", [1, 8, 4096])
def test_a_lone_link_matches_direct_integration(snr_db, antennas):
    scenario = Scenario(
        cells=1, antennas=antennas, gains_db=[[[snr_db - 101]]], power_levels=1, max_power_mw=1, direct_law="gamma"
    )

    def rate(share):
        return np.log1p(10 ** (snr_db / 10) * special.gammaincinv(antennas, share)) / np.log(2)

    expected = [4 * integrate.quad(rate, state / 4, (state + 1) / 4, epsabs=0, epsrel=1e-10)[0] for state in range(4)]
    found = link_model(scenario).rates(np.arange(4)[:, None], np.zeros((4, 1), dtype=int))
    assert found[:, 0] == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("law", ["exponential", "gamma"])
def test_rates_are_the_conditional_mean_of_the_sinr_formula(law):
    scenario = Scenario(cells=3, users_per_cell=2, antennas=6, link_states=3, direct_law=law, drop_seed=3)
    rng, draws = np.random.default_rng(0), 40_000
    bins, levels = rng.integers(3, size=scenario.links), rng.integers(10, 20, size=6)
    found, states = link_model(scenario).rates(bins, levels), iter(bins)
    for user in range(6):
        received = 10 ** (scenario.large_scale_gains_db[user // 2].ravel() / 10) * scenario.powers_mw[levels]
        direct = stats.gamma(5) if law == "gamma" else stats.expon(scale=5)
        signal = received[user] * direct.ppf((next(states) + rng.random(draws)) / 3)
        others = [other for other in range(6) if other // 2 != user // 2]
        noise = 10**-10.1 + sum(received[v] * stats.expon.ppf((next(states) + rng.random(draws)) / 3) for v in others)
        samples = np.log2(1 + signal / noise)
        assert found[user] == pytest.approx(samples.mean(), abs=4 * stats.sem(samples))


def test_every_tier_of_tables_pays_the_same(monkeypatch):
    scenario, rng = reference("binding"), np.random.default_rng(0)
    bins, levels = rng.integers(4, size=(50, 4)), rng.integers(20, size=(50, 2))
    expected = LinkModel(scenario).outcomes(bins, levels)
    for limit in ("_OUTCOME_TABLE_ENTRIES", "_RATE_TABLE_ENTRIES", "_FACTOR_TABLE_ENTRIES"):
        monkeypatch.setattr(model, limit, 0)
        assert LinkModel(scenario).outcomes(bins, levels) == pytest.approx(expected, abs=1e-12)
        assert LinkModel(scenario).outcomes(bins[7], levels[7]) == pytest.approx(expected[7], abs=1e-12)


@pytest.mark.parametrize(
    "untabulated", [(), ("_RATE_TABLE_ENTRIES",), ("_RATE_TABLE_ENTRIES", "_FACTOR_TABLE_ENTRIES")]
)
@pytest.mark.parametrize(("cells", "users_per_cell"), [(1, 2), (3, 1), (2, 2)])
def test_rates_at_every_level_equal_a_loop_over_levels(cells, users_per_cell, untabulated, monkeypatch):
    for limit in untabulated:
        monkeypatch.setattr(f"massive_mimo_env.simulation.model.{limit}", 0)
    scenario = Scenario(cells=cells, users_per_cell=users_per_cell, power_levels=5, direct_law="gamma")
    links, rng = LinkModel(scenario), np.random.default_rng(0)
    bins, levels = rng.integers(4, size=(70, scenario.links)), rng.integers(5, size=(70, scenario.users))
    found = links.rates_at_every_level(bins, levels)
    for user, level in np.ndindex(scenario.users, 5):
        changed = levels.copy()
        changed[:, user] = level
        assert found[:, user, level] == pytest.approx(links.rates(bins, changed)[:, user], rel=1e-12)
