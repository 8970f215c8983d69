"""What must hold over the whole range of scenarios. For a long run: pytest --hypothesis-profile long."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import solvers
from massive_mimo_env import Scenario
from massive_mimo_env.radio.chains import max_doppler
from massive_mimo_env.simulation.model import link_model

SHAPES = [(1, 1, 4), (1, 3, 2), (2, 1, 1), (2, 1, 2), (2, 1, 3), (3, 1, 1), (2, 2, 1)]  # cells, users, bins
SEEDS = st.integers(0, 2**32)
SHARES = st.sampled_from([0, 0.5, 0.9, 0.999, 1 - 1e-7, 1]) | st.floats(0, 1)  # of the highest common rate


@st.composite
def scenarios(draw, stationary=False):
    cells, users, bins = draw(st.sampled_from(SHAPES))
    count = cells * cells * users
    centre, spread = draw(st.floats(-60, 100)), draw(st.sampled_from([0, 10, 160]))
    offsets = draw(st.lists(st.floats(-1, 1), min_size=count, max_size=count))
    snr_db = np.clip(centre + spread * np.reshape(offsets, (cells, cells, users)), -60, 100)  # at 1 mW
    scenario = Scenario(
        cells=cells,
        users_per_cell=users,
        link_states=bins,
        power_levels=draw(st.integers(1, 5)),
        antennas=max(users, draw(st.sampled_from([1, 2, 128, 4096]) | st.integers(1, 4096))),
        gains_db=snr_db - 101,
        allow_unusual=True,
        direct_law=draw(st.sampled_from(["exponential", "gamma"])),
        doppler=draw(st.sampled_from([0, 0.02, 0.99 * min(max_doppler(shape, 8) for shape in (1, 4096))])),
        discount=draw(st.sampled_from([0, 0.9, 0.999])),
        circuit_power_mw=draw(st.sampled_from([0, 10, 1000])),
    )
    if stationary or draw(st.booleans()):
        return scenario
    return scenario.replace(initial_state=np.random.default_rng(draw(SEEDS)).integers(bins, size=scenario.links))


def constrained(scenario, share):
    return scenario.replace(min_rate=share * solvers.highest_common_rate(scenario))


@given(scenarios(), SEEDS)
def test_rates_are_finite_rise_with_own_power_and_fall_with_interference(scenario, seed):
    rng, model = np.random.default_rng(seed), link_model(scenario)
    bins = rng.integers(scenario.link_states, size=(20, scenario.links))
    levels = rng.integers(scenario.power_levels, size=(20, scenario.users))
    rates = model.rates(bins, levels)
    assert np.isfinite(rates).all() and (rates > 0).all()
    for own in np.eye(scenario.users, dtype=bool):
        raised = np.minimum(levels + own, scenario.power_levels - 1)
        change = model.rates(bins, raised) / rates - 1
        assert (change[raised > levels] > 0).all()
        assert (change[:, ~own] <= 1e-10).all()


@given(scenarios(), SHARES, SEEDS)
def test_no_policy_beats_the_bound_or_scores_above_one(base, share, seed):
    scenario = constrained(base, share)
    optimum, rng = solvers.solve(scenario), np.random.default_rng(seed)
    assert optimum.converged and optimum.feasible
    assert len(optimum.policy.randomised) <= scenario.users
    nearby = optimum.policy.actions.copy()
    nearby[rng.integers(len(nearby))] = rng.integers(scenario.action_count)
    policies = [
        optimum,
        solvers.TablePolicy(scenario, nearby),
        solvers.lagrangian_values(scenario, optimum.multipliers, 1e6)[0],
    ]
    policies += [make(scenario) for make in (solvers.ergodic_policy, solvers.full_power_policy, solvers.random_policy)]
    for policy in policies:
        result = solvers.evaluate(scenario, policy)
        assert result.score is None or result.score <= 1
        if (result.rates >= scenario.min_rates).all():
            assert result.energy_efficiency <= optimum.upper_bound * (1 + 1e-9)


@given(scenarios(), SHARES, SHARES)
def test_the_optimum_falls_as_the_minimum_rate_rises(base, one, other):
    low, high = (solvers.solve(constrained(base, share)) for share in sorted([one, other]))
    assert high.energy_efficiency <= low.energy_efficiency * (1 + 1e-6)


@given(scenarios(stationary=True), SHARES)
def test_the_optimum_rises_when_the_bins_are_split(base, share):
    coarse = constrained(base, min(share, 1 - 1e-7))
    fine = coarse.replace(link_states=2 * base.link_states)
    assert solvers.solve(fine).energy_efficiency >= solvers.solve(coarse).energy_efficiency * (1 - 1e-6)


@pytest.mark.slow
@given(scenarios(stationary=True), SHARES, SEEDS)
def test_relabelling_the_users_relabels_the_answer(base, share, seed):
    rng = np.random.default_rng(seed)
    cells, within = rng.permutation(base.cells), rng.permutation(base.users_per_cell)
    order = (cells[:, None] * base.users_per_cell + within).ravel()
    base = base.replace(circuit_power_mw=rng.uniform(1, 20, base.cells))
    scenario = base.replace(min_rate=constrained(base, share).min_rates * rng.uniform(0.9, 0.999, base.users))
    relabelled = scenario.replace(
        gains_db=scenario.large_scale_gains_db[np.ix_(cells, cells, within)],
        min_rate=scenario.min_rates[order],
        circuit_power_mw=np.array(scenario.circuit_power_mw)[cells],
    )
    first, second = solvers.solve(scenario), solvers.solve(relabelled)
    assert second.energy_efficiency == pytest.approx(first.energy_efficiency, rel=1e-6, abs=0)
    # Optima can tie, so move the first policy across instead of comparing the two.
    ours, theirs = (link_model(each).transmitters for each in (scenario, relabelled))
    places = {(user, sender): user * ours.shape[1] + i for user, row in enumerate(ours) for i, sender in enumerate(row)}
    links = np.argsort([places[order[user], order[sender]] for user, row in enumerate(theirs) for sender in row])
    moved = solvers.evaluate(relabelled, lambda bins: first.policy.act(bins[:, links])[:, order])
    assert moved.rates == pytest.approx(
        solvers.evaluate(scenario, first, deterministic=True).rates[order], rel=1e-9, abs=0
    )
