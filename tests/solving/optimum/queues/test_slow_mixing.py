"""Queues that settle slowly: an exact figure is right, or refused."""

import numpy as np
import pytest
from plain_chains import long_run
from support import ONE_USER

import solvers
from massive_mimo_env import Scenario
from massive_mimo_env.simulation.model import link_model
from solvers.optimum.queues import chain
from solvers.optimum.score_reference import Scorer
from solvers.optimum.solution import certified, why_not_certified
from solvers.scoring.evaluation import evaluate_with


def threshold(scenario, packets, below, above):
    return lambda states: np.where(states[:, scenario.links :] < packets, below, above)


def measured(result):
    return [result.energy_efficiency, *result.rates, *result.delays_slots]


def test_a_policy_that_gives_up_on_long_queues():
    scenario = ONE_USER.replace(load=6, buffer_packets=60)
    result = solvers.evaluate(scenario, threshold(scenario, 30, 5, 0))
    assert result.exact and not any("no episode" in note for note in result.notes)
    assert [result.energy_efficiency, *result.delays_slots] == pytest.approx([0.054546, 1.0305], rel=5e-5)


def test_a_long_run_that_no_episode_reaches_says_so():
    scenario = ONE_USER.replace(load=8, buffer_packets=60)
    result = solvers.evaluate(scenario, threshold(scenario, 30, 5, 0))
    assert result.exact and result.energy_efficiency == pytest.approx(0.27373, rel=5e-5)
    assert "no episode of 1,000 slots reaches them" in str(result) and "mean EE is 0.07" in str(result)


NO_SCORES = Scorer.without_optimum("none is needed")


def hard_case(seed):
    """A long buffer, a load near the capacity of one level, and a threshold between that level and another."""
    rng = np.random.default_rng(seed)
    cells, bins, room = [(1, 4, 90), (1, 1, 300), (1, 2, 150), (2, 1, 18)][seed % 4]
    radio = Scenario(cells=cells, drop_seed=19, power_levels=6, link_states=bins, doppler=rng.choice([1e-3, 0.02]))
    below, above = rng.integers(6, size=2)
    capacity = link_model(radio).rate_tables()[:, 0 if cells > 1 else rng.choice([below, above])].mean(axis=-1)
    scenario = radio.replace(load=capacity * rng.uniform(0.85, 1.1), buffer_packets=room)
    return scenario, threshold(scenario, rng.integers(1, room), below, above)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_exact_figures_equal_plain_elimination(seed, monkeypatch):
    scenario, rule = hard_case(seed)
    expected = long_run(scenario, rule)
    assert measured(evaluate_with(scenario, rule, NO_SCORES)) == pytest.approx(expected, rel=1e-8)
    monkeypatch.setattr(chain, "MAX_ELIMINATED_STATES", 0)  # as for a chain too large to eliminate
    try:
        iterated = evaluate_with(scenario, rule, NO_SCORES)
    except solvers.SlowMixingError as error:
        assert "reduce buffer_packets" in str(error)
    else:
        assert measured(iterated) == pytest.approx(expected, rel=1e-8)


def test_a_large_chain_is_summed_if_it_mixes_and_refused_if_it_does_not():
    scenario = Scenario(cells=2, gains_db=[[[-100], [-300]], [[-300], [-100]]], link_states=1, power_levels=6)
    capacity = link_model(scenario).rate_tables()[0, 0, 0]
    pair = scenario.replace(load=1.25 * capacity, buffer_packets=90)
    alone = pair.replace(cells=1, gains_db=[[[-100]]])
    assert pair.state_count > chain.MAX_ELIMINATED_STATES
    result = evaluate_with(pair, threshold(pair, 10, 0, 5), NO_SCORES)
    efficiency, rate, delay = long_run(alone, threshold(alone, 10, 0, 5))
    assert measured(result) == pytest.approx([2 * efficiency, rate, rate, delay, delay], rel=1e-8)
    with pytest.raises(solvers.SlowMixingError, match="settle too slowly"):
        evaluate_with(pair, threshold(pair, 45, 5, 0), NO_SCORES)


@pytest.mark.parametrize(
    "changes",
    [
        {"link_states": 1, "load": 14, "buffer_packets": 200, "max_delay_slots": 30},
        {"load": 12, "buffer_packets": 150, "max_delay_slots": 20},
    ],
)
def test_a_certified_policy_has_the_figures_that_it_claims(changes):
    scenario = ONE_USER.replace(**changes)
    found = solvers.solve(scenario)
    assert found.converged and found.feasible
    expected = long_run(scenario, found.policy)
    assert measured(found) == pytest.approx(expected, rel=1e-8)
    assert expected[-1] <= scenario.max_delay_slots * (1 + 1e-8)


def test_a_queue_that_is_almost_always_empty_sends_no_more_than_its_load():
    scenario = Scenario(drop_seed=19, link_states=2, power_levels=4, buffer_packets=5, load=1e-9)
    with pytest.warns(UserWarning, match="certified only"):
        found = solvers.solve(scenario)
    assert found.energy_efficiency == pytest.approx(1.998e-10, rel=1e-4)
    assert found.rates == pytest.approx([1e-9, 1e-9], rel=1e-8, abs=0) and found.iterations < 200


def test_a_bound_below_its_own_policy_is_reported():
    found = solvers.solve(ONE_USER.replace(load=6, buffer_packets=5))
    wrong = certified(found.policy, found.metrics, found.multipliers, 0.9 * found.energy_efficiency, 1)
    assert not wrong.converged and wrong.upper_bound < wrong.energy_efficiency
    assert "one of them is wrong" in why_not_certified(wrong)
