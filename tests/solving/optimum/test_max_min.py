"""Max-min fairness, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import all_rates, made_up
from support import ID

import solvers
from massive_mimo_env import TASKS, RecordedGains, Scenario, Task, link_gains
from solvers.agents.recipes import suitable_agents
from solvers.optimum.sampling import sample_links


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 6), st.booleans(), st.sampled_from([1e-3, 1, 100]))
def test_a_recordings_optimum_is_that_of_brute_force(seed, users, levels, power_off, noise):
    signal, interference, _ = made_up(samples=3, users=users, seed=seed)
    interference[0] = 0.3  # ties
    signal[0] = 5
    interference[1] *= np.random.default_rng(seed).integers(2, size=(users, users))
    arrays = (signal, interference, np.full(signal.shape, noise))
    scenario = Scenario(
        recorded_gains=RecordedGains(*arrays), objective="max-min", power_levels=levels, power_off=power_off
    )
    solution = solvers.solve(scenario)
    assert solution.converged
    best = all_rates(arrays, scenario.powers_mw)[1].min(axis=2).max(axis=1).mean()
    assert solution.objective_value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("channel", ["block", "gauss-markov"])
def test_each_slot_of_a_simulated_channel_is_that_of_brute_force(channel):
    task = Task(Scenario(users_per_cell=2, antennas=4, power_levels=5, objective="max-min"), channel)
    observations = sample_links(task, 15, np.random.default_rng(0))
    rates = all_rates((*link_gains(task, observations), np.ones((15, 4))), task.scenario.powers_mw)[1].min(axis=2)
    policy = solvers.lagrangian_policy(task, 0)
    np.testing.assert_allclose(rates[np.arange(15), policy.act(observations) @ [125, 25, 5, 1]], rates.max(axis=1))
    assert solvers.evaluate(task, policy, samples=500).score == 1
    assert solvers.evaluate(task, solvers.full_power_policy(task), samples=500).score < 0.2
    assert solvers.estimate_optimum(task, 500).proved_share == 1


def test_what_needs_a_sum_or_has_bins_refuses_it():
    task = Task(Scenario(objective="max-min"))
    assert task.channel == "block"
    for method in (solvers.fractional_programming_policy, solvers.drift_plus_penalty_policy):
        with pytest.raises(ValueError, match="objective='max-min'"):
            method(task)
    with pytest.raises(ValueError, match="takes no limits"):
        solvers.lagrangian_policy(task, 0.1)
    with pytest.raises(ValueError, match="cannot model objective='max-min'"):
        TASKS[ID].replace(objective="max-min", min_rate=0)
    agents = set(suitable_agents(task))
    assert "ppo" in agents and not {"graph-lagrangian", "ppo-shared"} & agents
