"""The block channel, roaming and the receivers."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import plain_slots
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from support import ID, NETWORKS, ROAMING_ID, URBAN_ID

from massive_mimo_env import TASKS, BoxObservation, FlatObservation, Scenario, Task
from massive_mimo_env.multiagent import parallel_env
from massive_mimo_env.radio import geometry
from massive_mimo_env.simulation.model import link_model

RECEIVERS = NETWORKS["receivers"]
RADIOS = [(case["receiver"], case["pilot_power_mw"]) for case in RECEIVERS["cases"]]


def mean_rates(scenario, levels, envs=60_000):
    env = gym.make_vec(ID, envs, scenario=scenario, channel="block")
    env.reset(seed=0)
    rates = env.step(np.tile(levels, (envs, 1)))[4]["rates"]
    return rates.mean(axis=0), rates.std(axis=0) / envs**0.5


@pytest.mark.parametrize("case", RECEIVERS["cases"], ids=str)
def test_mean_rates_are_the_reference_values(case):
    scenario = Scenario(**RECEIVERS["scenario"], receiver=case["receiver"], pilot_power_mw=case["pilot_power_mw"])
    means, errors = mean_rates(scenario, RECEIVERS["action"])
    assert (np.abs(means - case["rates"]) < 4 * np.hypot(errors, case["standard_error"])).all()


@pytest.mark.parametrize(("receiver", "pilots"), RADIOS)
def test_mean_rates_are_those_of_simulated_pilots_and_antennas(receiver, pilots):
    rng, draws, antennas, levels = np.random.default_rng(1), 20_000, 5, [3, 0, 2, 1, 3, 2]
    gains = -106 + 9 * np.eye(3)[..., None] + rng.uniform(-3, 3, (3, 3, 2))
    scenario = Scenario(gains_db=gains, antennas=antennas, receiver=receiver, pilot_power_mw=pilots, power_levels=4)
    powers, simulated = scenario.powers_mw[levels], []

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    for station, beta in enumerate(10 ** ((gains + 101) / 10)):
        estimates, error = beta[..., None] ** 0.5 * normal(draws, 3, 2, antennas), 0 * beta
        if pilots:
            channels, energy = estimates, 2 * pilots
            received = energy**0.5 * channels.sum(axis=1, keepdims=True) + normal(draws, 1, 2, antennas)
            estimates = (energy**0.5 * beta / (1 + energy * beta.sum(axis=0)))[..., None] * received
            error = (np.abs(channels - estimates) ** 2).mean(axis=(0, -1))
        own = estimates[:, station].swapaxes(1, 2)
        rows = np.linalg.pinv(own) if receiver == "zf" else own.swapaxes(1, 2).conj()
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        heard = np.abs(rows @ estimates.reshape(draws, 6, antennas).swapaxes(1, 2)) ** 2 * powers
        signal = heard[:, [0, 1], [2 * station, 2 * station + 1]]
        simulated.append(np.log2(1 + signal / (1 + heard.sum(axis=-1) - signal + error.ravel() @ powers)))
    simulated, (means, errors) = np.hstack(simulated), mean_rates(scenario, levels)
    assert (np.abs(means - simulated.mean(axis=0)) < 4.5 * np.hypot(errors, simulated.std(axis=0) / draws**0.5)).all()


@pytest.mark.parametrize(("receiver", "pilots"), RADIOS)
def test_the_observation_determines_the_reward(receiver, pilots):
    env = gym.make(ROAMING_ID, receiver=receiver, pilot_power_mw=pilots, multipliers=0.3)
    scenario, (observation, _) = env.unwrapped.scenario, env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(3):
        assert observation.dtype == np.float32 and env.observation_space.contains(observation)
        expected = plain_slots.rates(scenario, observation, action := env.action_space.sample())
        observation, reward, _, _, info = env.step(action)
        assert info["rates"] == pytest.approx(expected, rel=1e-10, abs=1e-14)
        assert reward == pytest.approx(plain_slots.lagrangian(scenario, expected, action, 0.3), rel=1e-10)


def test_gains_follow_the_true_laws_afresh_in_each_slot():
    env = gym.make_vec(ID, 2000, channel="block", multipliers=0)
    first, second = env.reset(seed=0)[0], env.step(np.zeros((2000, 2), dtype=int))[0]
    beta = 10 ** ((TASKS[ID].scenario.large_scale_gains_db.ravel() + 101) / 10)
    for seen in (first, second):
        assert stats.kstest(10 ** seen[:, 0] / beta[0], stats.gamma(128).cdf).pvalue > 0.01
        assert stats.kstest(10 ** seen[:, 1] / beta[1], stats.expon.cdf).pvalue > 0.01
    assert abs(np.corrcoef(first[:, 1], second[:, 1])[0, 1]) < 0.08


def test_roaming_keeps_a_drop_for_an_episode_and_for_no_longer():
    env, action = gym.make_vec(ROAMING_ID, 3, drop_seed=5), np.zeros((3, 28), dtype=int)
    start = env.reset(seed=0)[0]
    assert (start == gym.make_vec(ROAMING_ID, 3).reset(seed=0)[0]).all()
    env.reset(options={"reset_mask": np.array([False, True, False])})
    for _ in range(3):
        moved = np.abs(env.step(action)[0] - start)[:, ::25].mean(axis=1)  # of the direct links, which harden
        assert moved[[0, 2]].max() < 0.1 < 0.3 < moved[1]


@pytest.mark.parametrize("keywords", [{}, {"load": 4, "min_rate": 0}, {"box_observation": True}], ids=str)
def test_every_face_keeps_its_contract(keywords):
    env = gym.make(URBAN_ID, multipliers=0, **keywords).unwrapped
    check_env(env, skip_render_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)
    seen, action = env.reset(seed=3)[0], np.full(28, 12)
    team = parallel_env(URBAN_ID, multipliers=0, **keywords)
    parts = team.reset(seed=3)[0]
    assert (team.state() == seen).all() and team.observation_space("cell_6").contains(parts["cell_6"])
    twins, (following, reward, *_) = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)], env.step(action)
    assert team.step(dict.fromkeys(team.agents, action[:4]))[1]["cell_0"] == reward
    assert all((twin.step(action)[0] == following).all() for twin in twins)
    following[:] = 0
    assert env.step(action)[1] == twins[0].step(action)[1]
    assert BoxObservation(env).observation_space == env.observation_space
    with pytest.raises(ValueError, match="no flat index"):
        FlatObservation(env)


def test_frames_show_each_episodes_drop():
    env = gym.make(URBAN_ID, render_mode="rgb_array")
    frames = [(env.reset(seed=seed), env.render())[1][60:400, :400] for seed in (0, 0, 1)]
    assert (frames[0] == frames[1]).all() and (frames[0] != frames[2]).any()
    text = gym.make(ROAMING_ID, render_mode="ansi")
    assert f"  {10 * text.reset(seed=0)[0][0]:.0f} | " in text.render()


@pytest.mark.parametrize("cells", [7, 19])
def test_wrapping_gives_every_station_the_same_neighbours(cells):
    stations = geometry.station_positions(cells, 100)
    drop = geometry.Drop(stations, stations[:, None] + [3, 1], np.zeros((cells, cells, 1)))
    distances = np.sort(
        10 ** (-geometry.large_scale_gains_db(drop, 1, 1, 0, geometry.wrap_shifts(cells, 100)) / 10)[..., 0]
    )
    assert np.ptp(distances, axis=0).max() < 1e-9
    rings = np.repeat([0, 3**0.5, 3, 2 * 3**0.5], [1, 6, 6, 6])[:cells]
    assert np.abs(distances[0] - 100 * rings).max() < 3.2


def test_the_urban_setting_has_3gpps_loss_and_the_strongest_station():
    scenario = TASKS[URBAN_ID].scenario
    fixed = scenario.replace(roaming=False, shadowing_variance_db=0, wrap_around=False)
    kilometres = np.linalg.norm(fixed.drop.users_m - fixed.drop.stations_m[:, None, None], axis=-1) / 1000
    assert -fixed.large_scale_gains_db == pytest.approx(148.1 + 37.6 * np.log10(kilometres), abs=1e-3)
    assert np.linalg.norm(fixed.drop.stations_m[1]) == pytest.approx(500, abs=1e-3)
    homes, uniform = np.arange(28) // 4, np.random.default_rng(0).random
    assert (scenario.replace(roaming=False).large_scale_gains_db.reshape(7, 28).argmax(axis=0) == homes).all()
    kept, free = (each.terrain.roam(1000, uniform)[0] for each in (scenario, scenario.replace(association="cell")))
    assert (kept.argmax(axis=1) == homes).all()
    # Redrawing gives the law of a free drop, given that it is associated so.
    assert stats.ks_2samp(kept.max(axis=1).ravel(), free.max(axis=1)[free.argmax(axis=1) == homes]).pvalue > 0.01


def test_roaming_users_are_uniform_in_their_hexagons():
    places = TASKS[ROAMING_ID].scenario.terrain.roam(2000, np.random.default_rng(0).random)[1][:, :4].reshape(-1, 2)
    distances = np.linalg.norm(places, axis=1)
    inner = np.pi * (300**2 - 35**2) / (1.5 * 3**0.5 * 500**2 - np.pi * 35**2)
    assert distances.min() >= 35 and np.abs(places[:, 0]).max() <= 433.02
    assert (distances < 300).mean() == pytest.approx(inner, abs=0.02)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"roaming": True}, "channel='fsmc' cannot model roaming=True"),
        ({"receiver": "mr", "channel": "rayleigh"}, "'rayleigh' cannot model receiver='mr'.*block"),
        ({"pilot_power_mw": 1}, "pilot_power_mw=1"),
        ({"pilot_power_mw": 0, "channel": "block"}, "pilot_power_mw=0"),
        ({"initial_state": [0] * 4, "channel": "block"}, "initial_state"),
        ({"wrap_around": True}, "cells=2: use 7 or 19"),
        ({"roaming": "yes"}, "roaming='yes'"),
        ({"association": "nearest"}, "association='nearest'"),
        ({"roaming": True, "channel": "block", "gains_db": [[[-90]]]}, "roaming=True has no effect beside gains_db"),
    ],
)
def test_what_a_channel_cannot_model_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **keywords)


def test_the_finite_state_model_is_never_built_for_a_radio_that_it_lacks():
    assert Task(Scenario(receiver="mr")).channel == "block"
    with pytest.raises(ValueError, match="receiver='mr'"):
        link_model(Scenario(receiver="mr"))


@pytest.mark.parametrize("changes", [{"doppler": 0.2}, {"doppler": 0, "load": 4}, {"link_states": 2}], ids=str)
@pytest.mark.parametrize("keywords", [{"channel": "block"}, {"roaming": True, "channel": "block"}], ids=str)
def test_settings_of_the_bins_are_not_ignored_in_silence_or_refused_for_bins(changes, keywords):
    with pytest.raises(ValueError, match=f"{next(iter(changes))}=.* has no effect on channel='block'"):
        gym.make("MassiveMIMO-v0", min_rate=0, **keywords, **changes)
    assert gym.make("MassiveMIMO-v0", min_rate=0, allow_unusual=True, **keywords, **changes).reset()


def test_the_kernels_logarithm_is_the_librarys():
    import numba

    from massive_mimo_env.radio.kernels import ln

    values = np.append(10 ** np.linspace(-300, 300, 1001), [1, 1 + 1e-9, 2**0.5, 0.5**0.5])
    logarithm = numba.njit(lambda value: ln(value))
    np.testing.assert_allclose([logarithm(value) for value in values], np.log(values), rtol=1e-13, atol=1e-15)
