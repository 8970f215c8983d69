"""First-order fading, against simulated complex Gaussian processes; and observations that come late."""

import gymnasium as gym
import numpy as np
import plain_slots
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import special, stats
from support import ID, INTERFERENCE_ID

from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from massive_mimo_env.simulation.channels import make_channel
from massive_mimo_env.simulation.model import link_model

DOPPLER = 0.12
R = special.j0(2 * np.pi * DOPPLER)
SMALL = Scenario(users_per_cell=2, antennas=4, link_states=1, doppler=DOPPLER)
MAP = [[-95, -108], [-97, -120], [-109, -98], [-111, -92]]


def gains_over_time(scenario, channel="gauss-markov", envs=20_000, steps=4):
    links = make_channel(scenario, channel, (envs,))
    rng = np.random.default_rng(1)
    links.reset(rng)
    seen = []
    for _ in range(steps):
        seen.append(10 ** links.observations.astype(float))
        links.advance(rng)
    return np.array(seen)


@pytest.mark.parametrize(("link", "antennas"), [(0, 3), (1, 1)])
def test_a_gain_moves_as_the_energy_of_complex_processes(link, antennas):
    ours = gains_over_time(SMALL)[..., link]
    ours *= antennas / ours.mean()
    rng = np.random.default_rng(2)
    noise = rng.normal(scale=0.5**0.5, size=(4, 20_000, antennas, 2)) @ [1, 1j]
    for step in range(1, 4):
        noise[step] = R * noise[step - 1] + np.sqrt(1 - R**2) * noise[step]
    theirs = (np.abs(noise) ** 2).sum(axis=-1)
    assert stats.kstest(ours[3], stats.gamma(antennas).cdf).pvalue > 1e-3
    for lag in (1, 3):
        assert np.corrcoef(ours[0], ours[lag])[0, 1] == pytest.approx(R ** (2 * lag), abs=0.025)
        assert stats.ks_2samp(ours[lag] / ours[0], theirs[lag] / theirs[0]).pvalue > 1e-3
    given_the_last = stats.ncx2.cdf(2 * ours[1] / (1 - R**2), 2 * antennas, 2 * R**2 * ours[0] / (1 - R**2))
    assert stats.kstest(given_the_last, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "fields",
    [
        {"pilot_power_mw": 1},
        {"pilot_power_mw": 1, "receiver": "mr"},
        {"roaming": True},
        {"roaming": True, "gain_map": MAP},
    ],
    ids=str,
)
def test_every_link_has_the_block_channels_distribution(fields):
    ours = gains_over_time(SMALL.replace(**fields), envs=4000)[-1]
    block = gains_over_time(SMALL.replace(**fields, doppler=0.02), "block", envs=5000)[-1]
    for link in range(ours.shape[1]):
        assert stats.ks_2samp(ours[:, link], block[:, link]).pvalue > 1e-4


def test_a_skip_has_the_correlation_of_its_length():
    links = make_channel(SMALL, "gauss-markov", (30_000,))
    rng = np.random.default_rng(0)
    links.reset(rng)
    before = 10 ** links.observations[:, 1]
    slots = np.arange(30_000) % 3
    links.skip(rng, slots)
    for lag in range(3):
        found = np.corrcoef(before[slots == lag], 10 ** links.observations[slots == lag, 1])[0, 1]
        assert found == pytest.approx(R ** (2 * lag), abs=0.03)


@pytest.mark.parametrize("channel", ["block", "gauss-markov"])
def test_a_slot_is_paid_from_the_gains_that_are_observed_later(channel):
    """Some envs restart in the middle, which must not disturb the others."""
    envs = gym.make_vec(INTERFERENCE_ID, 3, cells=4, channel=channel, csi_delay_slots=2)
    scenario = envs.unwrapped.scenario
    observations = [envs.reset(seed=0)[0]]
    rates = []
    for step in range(8):
        if step == 3:
            observations[-1] = envs.reset(options={"reset_mask": np.array([True, False, False])})[0]
        seen, _, _, _, info = envs.step(np.ones((3, 4), dtype=int))
        observations.append(seen)
        rates.append(info["rates"])
    for step in range(7):
        for env in range(3):
            expected = plain_slots.rates(scenario, observations[step + 2][env], [1] * 4)
            crosses_the_restart = env == 0 and step in (1, 2)
            assert np.allclose(rates[step][env], expected, rtol=1e-6) != crosses_the_restart


def test_queue_lengths_are_never_late():
    env = gym.make(ID, channel="block", csi_delay_slots=3, load=30, min_rate=0)
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        queues = observation[-2:]
        observation, _, _, _, info = env.step([0, 0])
        assert info["queues"].tolist() == queues.tolist()
    assert queues.min() > 5


def test_antennas_show_old_bins_after_a_fixed_start_too():
    scenario = Scenario(antennas=2, initial_state=[0, 1, 2, 3], csi_delay_slots=2)
    links = make_channel(scenario, "rayleigh", (200,))
    rng = np.random.default_rng(0)
    links.reset(rng)
    assert (links.observations == [0, 1, 2, 3]).all()
    slots = np.arange(200) % 2 * 500
    links.skip(rng, slots)
    unchanged = (links.observations == [0, 1, 2, 3]).all(axis=1)
    assert unchanged[slots == 0].all() and unchanged[slots > 0].mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("cells", [2, 4])  # from a table, and from the compiled integral
def test_late_bins_pay_the_mean_over_the_present_ones(cells):
    fresh = Scenario(cells=cells, link_states=3, doppler=0.05, power_off=True, direct_law="gamma")
    model = link_model(fresh)
    rng = np.random.default_rng(0)
    observed = rng.integers(3, size=fresh.links)
    levels = np.array([15, 19, 0, 12][:cells])
    late = link_model(fresh.replace(csi_delay_slots=4)).rates(observed, levels)
    for user in range(cells):
        own = np.arange(cells) + user * cells
        present = np.tile(observed, (3**cells, 1))
        present[:, own] = np.indices([3] * cells).reshape(cells, -1).T
        steps = [np.linalg.matrix_power(model.chains[model.link_kinds[link]], 4) for link in own]
        weights = np.prod([step[observed[link], present[:, link]] for step, link in zip(steps, own, strict=True)], 0)
        expected = weights @ model.rates(present, np.tile(levels, (len(present), 1)))[:, user]
        assert late[user] == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("fields", [{}, {"channel": "gauss-markov", "doppler": 0.2, "csi_delay_slots": 1}], ids=str)
def test_the_env_keeps_gymnasiums_contract(fields):
    check_env(gym.make(INTERFERENCE_ID, **fields).unwrapped, skip_render_check=True)


def test_only_a_scenario_with_the_same_optimum_keeps_the_stored_multipliers():
    late = {"channel": "gauss-markov", "doppler": 0.2, "csi_delay_slots": 1}
    assert gym.make("MassiveMIMO-Urban-v0", **late).unwrapped.multipliers.tolist() == [0.08] * 28
    for env_id, fields in ((ID, {"csi_delay_slots": 1}), ("MassiveMIMO-Traffic-v0", late)):
        assert scoring_multipliers(TASKS[env_id].replace(**fields)) is None
    with pytest.raises(ValueError, match="initial_state names bins"):
        Task(Scenario(initial_state=[0] * 4), "gauss-markov")
