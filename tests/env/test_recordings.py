"""A recording in the envs, its files, and what is refused."""

import json
import pickle
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pytest
from recordings import made_up, plain_rates, save_v73
from scipy.io import savemat
from support import ID, python

from massive_mimo_env import RecordedGains, Scenario, Task, link_gains, read_gain_map, read_recorded_gains
from massive_mimo_env.multiagent import parallel_env

ARRAYS = made_up(samples=10, users=4)
GAINS = RecordedGains(*ARRAYS)
SCENARIO = Scenario(recorded_gains=GAINS)
AS_IN_MATLAB = dict(zip(("bk", "ck", "sigma2"), (each.T for each in ARRAYS), strict=True))
AXES = ("bk[user, sample]", "ck[transmitter, receiver, sample]", "sigma2[user, sample]")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


SAVERS = [save_npz, save_v73, save_hdf5, lambda path, **arrays: savemat(path, arrays, do_compression=True)]


def sample_of(observation):
    signal = link_gains(SCENARIO, observation[:20]).signal
    (sample,) = np.flatnonzero(np.isclose(ARRAYS[0] / ARRAYS[2], signal, rtol=1e-5).all(axis=1))
    return sample


def expected_rates(observation, levels):
    return plain_rates(*(each[sample_of(observation)] for each in ARRAYS), SCENARIO.powers_mw[levels])


def test_each_env_gives_the_rates_of_the_sample_that_it_shows():
    levels = np.array([3, 19, 0, 12])
    env = gym.make(ID, recorded_gains=GAINS, min_rate=0, objective="max-min")
    observation, _ = env.reset(seed=0)
    assert env.unwrapped.channel == "recorded" and observation in env.observation_space
    _, reward, _, _, info = env.step(levels)
    np.testing.assert_allclose(info["rates"], expected_rates(observation, levels), rtol=1e-5)
    assert reward == pytest.approx(info["rates"].min()) == info["lowest_rate"]

    envs = gym.make_vec(ID, 3, scenario=SCENARIO)
    observations, _ = envs.reset(seed=0)
    rates = envs.step(np.tile(levels, (3, 1)))[4]["rates"]
    np.testing.assert_allclose(rates, [expected_rates(each, levels) for each in observations], rtol=1e-5)

    team = parallel_env(ID, scenario=SCENARIO, users_per_cell=2)
    team.reset(seed=0)
    state = team.state()
    infos = team.step({"cell_0": levels[:2], "cell_1": levels[2:]})[4]
    np.testing.assert_allclose(infos["cell_1"]["rates"], expected_rates(state, levels)[2:], rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "samples"),
    [
        ({}, range(10)),
        ({"recorded_part": "train"}, range(8)),
        ({"recorded_part": "test"}, range(8, 10)),
        ({"recorded_part": "test", "test_share": 0.5, "load": 1}, range(5, 10)),
    ],
)
def test_a_part_draws_its_own_samples_equally_often(fields, samples):
    envs = gym.make_vec(ID, 200, scenario=SCENARIO.replace(**fields), max_episode_steps=2)
    seen = [envs.reset(seed=0)[0], *(envs.step(envs.action_space.sample())[0] for _ in range(4))]
    drawn, counts = np.unique([sample_of(each) for each in np.vstack(seen)], return_counts=True)
    assert drawn.tolist() == list(samples)
    assert np.abs(counts - counts.mean()).max() < 4 * np.sqrt(counts.mean())


def test_a_picture_is_drawn():
    env = gym.make(ID, scenario=SCENARIO, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step([19] * 4)
    assert (env.render() != before).any()


@pytest.mark.parametrize("save", SAVERS)
def test_every_format_gives_the_same_recording(save, tmp_path):
    path = tmp_path / "gains.mat"
    save(path, **AS_IN_MATLAB, floor=np.array([[2.0]]), each=ARRAYS[2][:1].T)
    assert read_recorded_gains(path, *AXES) == GAINS
    assert read_recorded_gains(path, "bk(Users Samples)", *AXES[1:]) == GAINS
    assert read_recorded_gains(path, AXES[0], "ck[receiver, transmitter, sample]", AXES[2]) != GAINS
    same_noise = RecordedGains(*ARRAYS[:2], 2)
    assert read_recorded_gains(path, *AXES[:2], "floor") == read_recorded_gains(path, *AXES[:2], 2) == same_noise
    per_user = RecordedGains(*ARRAYS[:2], np.tile(ARRAYS[2][0], (10, 1)))
    assert read_recorded_gains(path, *AXES[:2], "each[user]") == per_user

    save(path, **AS_IN_MATLAB | {"ck": AS_IN_MATLAB["ck"] + 0j})
    with pytest.raises(ValueError, match="ck is complex"):
        read_recorded_gains(path, *AXES)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match=r"could not be read|not in the file"):
        read_recorded_gains(path, *AXES)


def test_matlab_drops_the_axis_of_a_single_sample(tmp_path):
    savemat(tmp_path / "one.mat", {"bk": ARRAYS[0][:1].T, "ck": ARRAYS[1][0].T, "sigma2": ARRAYS[2][:1].T})
    assert read_recorded_gains(tmp_path / "one.mat", *AXES) == RecordedGains(*(each[:1] for each in ARRAYS))


def test_a_gain_map_can_be_in_v73(tmp_path):
    gains_db = np.random.default_rng(0).uniform(-120, -80, (50, 3))
    save_v73(tmp_path / "map.mat", gains=gains_db, title="campus", count=50.0)
    np.testing.assert_array_equal(read_gain_map(tmp_path / "map.mat"), gains_db)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), r"signal is not given.*bk \(4, 10\), ck \(4, 4, 10\)"),
        (AXES[:2], "noise is not given"),
        (("bk", *AXES[1:]), "signal='bk' is not valid"),
        (("bk[user, user]", *AXES[1:]), "is not valid"),
        (("b[user, sample]", *AXES[1:]), "'b', of .* is not in the file"),
        (("bk[sample, user]", *AXES[1:]), r"ck\[transmitter: 4.* and bk\[sample: 4, user: 10\] disagree"),
        (("ck[user, sample]", *AXES[1:]), "states 2 axes"),
        ((*AXES[:2], "sigma2"), "states 0 axes"),
        ((*AXES[:2], "title"), "no plain array of numbers"),
        ((*AXES[:2], -94), "noise=-94 is negative.*dB"),
    ],
)
def test_wrong_names_and_axes_are_refused(options, message, tmp_path):
    save_v73(tmp_path / "gains.mat", **AS_IN_MATLAB, title="cell-free")
    with pytest.raises(ValueError, match=message):
        read_recorded_gains(tmp_path / "gains.mat", *options)


def changed(index, place, value):
    arrays = [each.copy() for each in ARRAYS]
    arrays[index][place] = value
    return arrays


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (changed(1, (7, 2, 1), np.nan), "interference=nan at sample 7, receiver 2, transmitter 1 .* missing"),
        (changed(0, (3, 1), np.inf), "signal=inf at sample 3, user 1"),
        (changed(1, (0, 1, 1), -1e-12), "rounding"),
        (changed(2, (9, 0), 0), "noise=0 at sample 9, user 0"),
        (changed(2, (9, 0), 1e-300), "one scale"),
        ([10 * np.log10(each) for each in ARRAYS], "interference=.* is negative.*dB"),
        ([100 - 10 * np.log10(each) for each in ARRAYS], "look like dB"),
        ([ARRAYS[0] * 1j, *ARRAYS[1:]], "signal is complex"),
        ([np.ma.masked_greater(ARRAYS[0], 10), *ARRAYS[1:]], "missing"),
        ([ARRAYS[0].T, *ARRAYS[1:]], r"interference has the shape \(10, 4, 4\), and signal has 4 samples"),
        ([*ARRAYS[:2], ARRAYS[2][0]], "noise has the shape"),
        ([ARRAYS[0][0], ARRAYS[1][0]], "signal has the shape"),
        ([[[1, 2], [3]], ARRAYS[1]], "differ in length"),
        ([np.ones((1, 257)), 0], "limit is 256"),
    ],
)
def test_wrong_values_are_refused(arrays, message):
    with pytest.raises(ValueError, match=message):
        RecordedGains(*arrays)


def test_likely_mistakes_are_refused():
    with pytest.raises(ValueError, match="diagonal"):
        RecordedGains(ARRAYS[1].diagonal(axis1=1, axis2=2), ARRAYS[1])
    with pytest.raises(ValueError, match="below the noise"):
        Scenario(recorded_gains=RecordedGains(1e-10 * ARRAYS[0], 1e-10 * ARRAYS[1]))


def test_a_file_past_the_limit_is_refused_from_its_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:  # it has no data that could be read
        for name, shape in {"bk": (40, 10**6), "ck": (40, 40, 10**6)}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with pytest.raises(ValueError, match="1,000,000 samples, and with 40 users the limit is 163,680"):
        read_recorded_gains(tmp_path / "huge.npz", *AXES[:2], 1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"noise_dbm": -90}, "noise_dbm=-90.0 has no effect beside recorded_gains"),
        ({"roaming": True}, "roaming"),
        ({"csi_delay_slots": 1}, "csi_delay_slots"),
        ({"cells": 3}, "has 4 users"),
        ({"channel": "block"}, "cannot use recorded_gains"),
        ({"recorded_gains": None, "channel": "recorded"}, "needs samples"),
        ({"recorded_gains": None, "recorded_part": "test"}, "no effect without recorded_gains"),
        ({"recorded_gains": "gains.mat"}, "read_recorded_gains"),
        ({"recorded_part": "test", "test_share": 0}, "has none"),
        ({"recorded_part": "validation"}, "recorded_part"),
        ({"objective": "max-min", "min_rate": 1}, "no limits and no queues"),
        ({"objective": "max-min", "load": 1}, "no limits and no queues"),
    ],
)
def test_settings_that_a_recording_cannot_have_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Task(SCENARIO).replace(**fields)


def test_a_scenario_file_reads_a_recording_and_keeps_a_copy(tmp_path):
    save_v73(tmp_path / "gains.mat", **AS_IN_MATLAB)
    keys = zip(("gains", "signal", "interference", "noise"), ("gains.mat", *AXES), strict=True)
    (tmp_path / "mine.toml").write_text("".join(f'recorded_{key} = "{value}"\n' for key, value in keys))
    assert Scenario.from_toml(tmp_path / "mine.toml") == SCENARIO

    SCENARIO.to_toml(tmp_path / "copy" / "saved.toml")
    assert Task.from_toml(tmp_path / "copy" / "saved.toml") == Task(SCENARIO, "recorded")
    (copy,) = (tmp_path / "copy").glob("*.npy")
    np.save(copy, np.load(copy) + 1)
    with pytest.raises(ValueError, match="checksum"):
        Scenario.from_toml(tmp_path / "copy" / "saved.toml")


def test_a_pickle_carries_the_samples_and_json_their_checksum(tmp_path):
    (tmp_path / "scenario.pickle").write_bytes(pickle.dumps(SCENARIO))
    code = f"""
import pickle, gymnasium as gym
from massive_mimo_env import Scenario
bare = Scenario(**__import__("json").loads({json.dumps(SCENARIO.to_dict())!r}))
try:
    gym.make({ID!r}, scenario=bare)
except ValueError as error:
    print("only the checksum of a recording" in str(error))
whole = pickle.load(open("scenario.pickle", "rb"))
print(whole == bare, bare.recorded_gains.array.sum(dtype=float))
"""
    assert python(code, cwd=tmp_path).split() == ["True", "True", str(GAINS.array.sum(dtype=float))]
