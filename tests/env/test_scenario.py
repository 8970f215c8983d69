import codecs
import dataclasses
import pickle
import re

import numpy as np
import pytest
from support import DATA, DEFAULT, ROOT, reference

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import files
from massive_mimo_env.radio import geometry
from massive_mimo_env.scenario import FIELDS

GAINS = [[[-96.0], [-98.0]], [[-99.0], [-97.0]]]


def test_lists_tuples_arrays_and_numpy_scalars_make_the_same_frozen_scenario():
    plain = Scenario(gains_db=GAINS, min_rate=[1, 2], antennas=64, doppler=0.03125, initial_state=(0, 1, 2, 3))
    arrays = Scenario(
        gains_db=np.array(GAINS, dtype=np.float32),
        min_rate=np.array([1, 2]),
        antennas=np.int16(64),
        doppler=np.float32(0.03125),
        initial_state=np.arange(4),
    )
    assert plain == arrays == pickle.loads(pickle.dumps(plain))
    assert hash(plain) == hash(arrays)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plain.cells = 3


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("value", [float("nan"), float("inf"), True, np.True_, "3", 1j, -1e9, {}])
def test_every_field_refuses_nonsense_by_name(name, value):
    if name in ("roaming", "wrap_around", "power_off", "allow_unusual") and isinstance(value, bool | np.bool_):
        value = 1
    if name == "gain_map" and isinstance(value, str):  # it would be a path
        value = [value]
    with pytest.raises(ValueError, match=name):
        Scenario(**{name: value})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"cells": 2.5}, "cells=2.5.*whole number from 1 to 127"),
        ({"discount": 1}, r"discount=1.*\[0, 1\)"),
        ({"doppler": 0.13}, r"doppler=0.13.*0\.1218"),
        ({"users_per_cell": 4, "antennas": 3}, "antennas=3.*users_per_cell=4"),
        ({"min_power_mw": 200}, "min_power_mw=200.*max_power_mw=100"),
        ({"min_distance_m": 450}, "min_distance_m=450.*433"),
        ({"min_rate": [1, 2, 3]}, "min_rate.*3 entries.*2"),
        ({"min_rate": [1, float("nan")]}, r"min_rate\[1\]=nan"),
        ({"initial_state": [0, 0, 0, 4]}, "initial_state.*0 to 3"),
        ({"direct_law": "gama"}, "Did you mean 'gamma'"),
        ({"gains_db": [[[-96], [-98]], [[-99]]]}, r"gains_db\[1\].*\(2, 2, 1\)"),
        ({"gains_db": [[-96, -98], [-99, -97]]}, r"gains_db.*\(2, 2, 1\)"),
        ({"gains_db": 10 ** (np.array(GAINS) / 10)}, "gains_db.*linear"),
        ({"gains_db": -np.array(GAINS)}, "gains_db.*path loss"),
        ({"antenas": 4}, "Did you mean 'antennas'"),
        ({"cells": 127, "users_per_cell": 100}, "links.*limit"),
    ],
)
def test_errors_name_the_value_and_the_fix(fields, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**fields)


def test_powers_are_log_spaced_with_both_ends():
    assert Scenario(power_levels=5).powers_mw == pytest.approx([0.01, 0.1, 1, 10, 100])
    assert Scenario(power_levels=1).powers_mw == [100]


def test_cells_tile_the_plane_and_users_fill_their_own_hexagon():
    drop = geometry.drop_users(19, 200, 500, 35, seed=1)
    apart = np.linalg.norm(drop.stations_m[:, None] - drop.stations_m, axis=-1)
    assert np.sort(apart, axis=1)[:, 1] == pytest.approx(500 * 3**0.5)
    distance = np.linalg.norm(drop.users_m[:, :, None] - drop.stations_m, axis=-1)
    assert (distance.argmin(axis=-1) == np.arange(19)[:, None]).all()
    own = distance.min(axis=-1)
    assert 35 <= own.min() < own.max() <= 500
    share_within_250_m = np.pi * (250**2 - 35**2) / (1.5 * 3**0.5 * 500**2 - np.pi * 35**2)
    assert (own < 250).mean() == pytest.approx(share_within_250_m, abs=0.025)


def test_gains_are_path_loss_plus_shadowing_of_the_stated_variance():
    scenario = Scenario(cells=7, users_per_cell=100, path_gain=0.1)
    drop = scenario.drop
    distance = np.array([np.linalg.norm(drop.users_m - station, axis=-1) for station in drop.stations_m])
    shadowing = scenario.large_scale_gains_db - 10 * np.log10(0.1 / distance**3.7)
    assert shadowing.mean() == pytest.approx(0, abs=0.15)
    assert shadowing.var() == pytest.approx(10, rel=0.06)


@pytest.mark.parametrize("scenario", [DEFAULT, reference("two-users-small"), reference("fixed-start")])
def test_toml_round_trip(scenario, tmp_path):
    scenario.to_toml(tmp_path / "s.toml")
    assert Scenario.from_toml(tmp_path / "s.toml") == scenario


def test_the_stored_scenario_file_still_opens():
    assert Scenario.from_toml(DATA / "scenario-v1.toml") == reference("fixed-start")


def test_the_example_mentions_every_field():
    text = (ROOT / "examples" / "scenario.toml").read_text()
    assert set(re.findall(r"^(?:# )?(\w+) = ", text, re.M)) == set(FIELDS)


TEXT = '# Größe: 10 µW\nantennas = 64\nnoise_dbm = -100\ndirect_law = "gamma"\n'


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
        TEXT.replace("Größe: 10 µW", "表示").encode("shift-jis"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("64", "64.0").encode(),
    ],
)
def test_files_are_read_as_people_save_them(content, tmp_path):
    (tmp_path / "s.toml").write_bytes(content)
    assert Scenario.from_toml(tmp_path / "s.toml") == Scenario(antennas=64, noise_dbm=-100.0, direct_law="gamma")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cells = 2\ndiscount = 0,9\n", "line 2.*with a point"),
        ("min_rate = [7,5, 7,5]\n", "min_rate.*points for decimals"),
        ("direct_law = gamma\n", "line 1.*double quotes"),
        ("cells = 2\ncells = 3\n", "line 2.*once"),
        ("dopler = 0.01\n", "Did you mean 'doppler'"),
        ("[scenario]\ncells = 2\n", "flat keys"),
        ("#" * 2**23 + "\n", "8 MiB"),
        ("", "no keys"),
        ("# cut off after its first comment", "no keys"),
    ],
    ids=range(9),
)
def test_unsure_files_are_refused_with_the_place_and_the_fix(text, message, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=f"s.toml.*{message}"):
        Scenario.from_toml(tmp_path / "s.toml")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    files.write_text(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), files.atomic_write(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
