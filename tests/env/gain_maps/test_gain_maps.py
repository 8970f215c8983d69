"""Gain maps, as people really save them, and what a scenario does with one."""

import gc
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import ID, python, read_csv

import solvers
from massive_mimo_env import Scenario, read_gain_map, write_example_site
from massive_mimo_env.inputs import limits
from solvers.study import Study, run_study

GAINS = np.round(np.random.default_rng(0).uniform(-125, -80, (40, 3)), 2)
GAINS[[0, 5, 39], [2, 0, 1]] = -np.inf
NAMES = ["Nord", "Süd", "West"]


def text(gains=GAINS, separator=",", point=".", unheard="", before=(), end="\n", extra=None):
    rows = [[unheard if np.isinf(x) else repr(x).replace(".", point) for x in row] for row in gains.tolist()]
    rows = [extra(index, row) if extra else row for index, row in enumerate(rows)]
    return "".join(separator.join(row) + end for row in [*before, *rows])


def saved(tmp_path, content, name="map.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


TEXTS = {
    "bare": text(),
    "a comment between rows": text(GAINS[:9]) + "# day two\n" + text(GAINS[9:]),
    "header": text(before=[NAMES]),
    "pandas": text(before=[["", *NAMES]], unheard="-inf", extra=lambda index, row: [str(index), *row]),
    "pandas, no names": text(before=[["", "0", "1", "2"]], extra=lambda index, row: [str(index), *row]),
    "pandas, no index": text(before=[["0", "1", "2"]]),
    "R": text(
        before=[[f'"{name}"' for name in NAMES]], separator=" ", unheard="NA", extra=lambda i, row: [f'"{i + 1}"', *row]
    ),
    "savetxt": text(separator=" ", unheard="-inf", before=[["# made on 3 May 2024"], ["#", *NAMES]]),
    "MATLAB": text(separator="   ", unheard="-Inf", extra=lambda _, row: ["", *row]),
    "German Excel": text(separator=";", point=",", before=[["Messung, Mai 2024", "", ""], NAMES], end="\r\n").encode(
        "cp1252"
    ),
    "Unicode text": text(separator="\t", point=",", before=[NAMES], end="\r\n").encode("utf-16"),
    "sep line": text(separator=";", point=",", before=[["sep=;"], NAMES, ["dB"] * 3]).encode("utf-8-sig"),
    "quoted commas": text(point=",", extra=lambda _, row: [f'"{cell}"' for cell in row]),
    "spaces and commas": text(separator=" ", point=",", unheard="nan"),
    "title and blanks": text(before=[["Survey 2024"], [], NAMES, []], separator=", ") + ",,\n\n",
    "trailing separator": text(end=",\n", before=[NAMES]),
    "old Mac, real minus": text(end="\r").replace("-", "−"),
    "Shift JIS": text(before=[["北", "南", "西"]]).encode("shift_jis"),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(kind, tmp_path):
    assert np.array_equal(read_gain_map(saved(tmp_path, TEXTS[kind])), GAINS)


def test_binary_files(tmp_path):
    np.save(tmp_path / "a.npy", np.where(np.isinf(GAINS), np.nan, GAINS))
    np.savez_compressed(tmp_path / "a.npz", gains=GAINS, frequency=3.5)
    savemat(tmp_path / "a.mat", {"G": GAINS, "note": "May", "fc": 3.5})
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("gains")
    for row in [
        [None, "Survey"],
        [],
        [None, *NAMES],
        *([None, *(x if x > -999 else None for x in row)] for row in GAINS.tolist()),
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    for path in list(tmp_path.iterdir()):
        assert np.array_equal(read_gain_map(path), GAINS), path
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(ValueError, match="save it again"):
            read_gain_map(path)
    savemat(tmp_path / "two.mat", {"G": GAINS, "places": np.ones((40, 2))})
    with pytest.raises(ValueError, match="table= with one of 'G', 'places'"):
        read_gain_map(tmp_path / "two.mat")
    assert np.array_equal(read_gain_map(tmp_path / "two.mat", table="G"), GAINS)


def test_units_columns_and_offset(tmp_path):
    assert read_gain_map(saved(tmp_path, text(10 ** (GAINS / 10))), "linear") == pytest.approx(GAINS)
    assert np.array_equal(read_gain_map(saved(tmp_path, text(-GAINS)), "loss-db"), GAINS)
    path = saved(tmp_path, text(GAINS + 101, before=[["time", *NAMES]], extra=lambda _, row: ["12:00", *row]))
    assert read_gain_map(path, columns=["West", 1], offset_db=-101) == pytest.approx(GAINS[:, [2, 0]])


def beside(value, name=None):
    return text(before=[[*NAMES, name]] if name else (), extra=lambda index, row: [*row, str(value(index))])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (beside(lambda i: -111.8 - i % 7 / 300), r"column 3 looks like a coordinate.*columns=\[0, 1, 2\]"),
        (
            beside(lambda i: -90 - i * 7 % 30, "tx_y_coord"),
            r"'tx_y_coord' looks like coordinates.*'Nord', 'Süd', 'West'",
        ),
        (beside(lambda i: i + 1), "column 3 looks like row numbers"),
        (beside(lambda i: i * 37 % 90 - 60), "column 3 looks like time, coordinates"),
        (beside(lambda i: -50 - 2.5 * i), "even steps"),
        (beside(lambda i: 1.7e9 + i * i), "column 3 looks like time"),
        (beside(lambda i: f"2024-05-01 10:00:{i:02}"), "column 3 looks like text"),
        (text(-GAINS), 'unit="loss-db"'),
        (text(10 ** (GAINS / 10)), 'unit="linear"'),
        (text(GAINS.T), "transposed"),
        (text(point=","), "cells where the others have"),
        (text(separator=" "), "write -inf"),
        (text(unheard="-999"), "-999 at position 0.*no signal"),
        (text(before=[["11", "12", "17"]]), "first row.*number the stations"),
        (text().replace(repr(GAINS[0, 0].item()), "-9O.5"), "'-9O.5' in row 1"),
        (text().replace(repr(GAINS[0, 0].item()), "#DIV/0!"), "'#DIV/0!' in row 1"),
        ("", "no numbers"),
        (b"MATLAB 7.3 MAT-file", "could not be read as a .mat file"),
        (b"\x1f\x8b\x08\0\0", "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_could_be_misread_is_refused_with_the_fix(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_gain_map(saved(tmp_path, content))


def test_a_map_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAP_POSITIONS", 39)
    np.save(tmp_path / "a.npy", GAINS)
    for path in (tmp_path / "a.npy", saved(tmp_path, text())):
        with pytest.raises(ValueError, match="limit of 39 positions"):
            read_gain_map(path)


def test_a_drop_is_distinct_positions_of_each_strongest_station():
    scenario = Scenario(gain_map=GAINS, users_per_cell=3, roaming=True)
    drops = scenario.terrain.roam(3000, np.random.default_rng(0).random)[0].swapaxes(1, 2)
    rows = (drops[:, :, None] == GAINS).all(axis=-1).argmax(axis=-1)
    homes = GAINS.argmax(axis=1)
    assert scenario.cells == 3 and (homes[rows] == np.arange(9) // 3).all()
    assert (np.diff(np.sort(rows)) > 0).all()
    assert np.bincount(rows.ravel()) / 3000 == pytest.approx(3 / np.bincount(homes)[homes], abs=0.03)
    with pytest.raises(ValueError, match=f"Station {np.bincount(homes).argmin()} .*users_per_cell=14"):
        scenario.replace(users_per_cell=14)
    with pytest.raises(ValueError, match="cells=2 does not fit gain_map"):
        scenario.replace(cells=2)


@pytest.mark.parametrize("channel", ["fsmc", "rayleigh", "block"])
def test_unheard_links_interfere_with_nothing(channel):
    apart = [[-95, -np.inf], [-np.inf, -97]]
    env = gym.make(ID, gain_map=apart, min_rate=0, channel=channel)
    rates = [(env.reset(seed=0), env.step([10, other]))[1][4]["rates"][0] for other in (0, 19)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-9) and rates[0] > 3
    assert json.loads(env.spec.to_json())["kwargs"]["gain_map"] == apart


@pytest.mark.slow
def test_stored_things_carry_the_map_or_its_checksum(tmp_path):
    path = saved(tmp_path, text(before=[NAMES]))
    saved(tmp_path, 'gain_map = "map.csv"\ngain_map_columns = ["Nord", "Süd"]\npower_levels = 4', "site.toml")
    scenario = Scenario.from_toml(tmp_path / "site.toml")
    assert scenario == Scenario(gain_map=GAINS[:, :2], power_levels=4)
    optimum = solvers.solve(scenario)
    optimum.policy.save(tmp_path / "policy.npz")
    scenario.to_toml(tmp_path / "copy" / "site.toml")
    (tmp_path / "sent").write_bytes(pickle.dumps(scenario))
    run_study(Study(tmp_path / "site.toml", agents=[], references=["exact"]), tmp_path / "study")

    path.write_text(text(GAINS - 0.01, before=[NAMES]), encoding="utf-8")
    with pytest.raises(ValueError, match="gain_map"):
        run_study(Study(tmp_path / "site.toml", agents=[], references=["exact"]), tmp_path / "study")
    with pytest.warns(UserWarning, match="another scenario: gain_map"):
        solvers.evaluate(Scenario.from_toml(tmp_path / "site.toml"), optimum)
    path.unlink()
    code = """
import gc, pickle, solvers, massive_mimo_env as m
for load in (lambda: solvers.TablePolicy.load("policy.npz").scenario, lambda: pickle.load(open("sent", "rb")),
             lambda: m.Scenario.from_toml("copy/site.toml")):
    print(load().large_scale_gains_db.sum(), gc.collect() * 0)
"""
    assert python(code, tmp_path).splitlines() == [f"{scenario.large_scale_gains_db.sum()} 0"] * 3


def test_a_checksum_alone_says_what_is_missing():
    fields = json.dumps(Scenario(gain_map=GAINS - 1).to_dict())
    gc.collect()
    with pytest.raises(ValueError, match="only the checksum"):
        gym.make(ID, scenario=json.loads(fields))


@pytest.mark.slow
def test_one_command_gives_a_sites_optimum_and_baselines(cli, monkeypatch):
    monkeypatch.setattr("solvers.optimum.per_slot.optimum.slots_for", lambda *_: 500)
    write_example_site("survey.csv", 300)
    code, _, errors = cli("site", "survey.csv")
    assert code == 1 and '--columns "harbour,market,school,depot"' in errors
    code, output, _ = cli("site", "survey.csv", "--columns", "harbour,market,school,depot", "--set", "min_rate=5")
    assert code == 0 and all(name in output for name in ("slot-optimum", "closed-loop", "drift-plus-penalty"))
    assert (
        "wmmse" not in output and "random" not in output and "path_gain" not in Path("site/scenario.toml").read_text()
    )
    assert (
        output.index("Read 300 positions")
        < output.index("Not heard")
        < output.index("best policy saves")
        < output.index("slot-optimum")
    )
    assert cli("report", "site")[0] == 0
    assert (
        Path("site/report.md").read_text(encoding="utf-8").startswith("# Results\n\n## What better power control saves")
    )
    saved = json.loads(cli("evaluate", "site/policy.npz", "--json")[1])
    assert saved["mean_power_mw"] == pytest.approx(
        float(read_csv(Path("site/savings.csv"))[0]["best_power_mw"]), rel=0.1
    )
    assert "(gain_map.png)" in Path("site/report.md").read_text() and Path("site/gain_map.png").exists()
    code, output, _ = cli("evaluate", "slot-optimum", "--scenario", "site/scenario.toml", "--json")
    assert json.loads(output)["score"] == 1


TWO_BY_TWO = np.array([[[-92, -97], [-110, -115]], [[-112, -108], [-95, -99]]])


@pytest.mark.slow
def test_gains_give_their_size_and_odd_ones_are_refused():
    scenario = Scenario(gains_db=TWO_BY_TWO, link_states=2, power_levels=8)
    assert solvers.solve(scenario).energy_efficiency == pytest.approx(2.813, abs=5e-4)
    assert gym.make(ID, gains_db=TWO_BY_TWO, min_rate=0).action_space.shape == (4,)
    with pytest.raises(ValueError, match=r"3 of 4 users are stronger.*np.transpose\(gains_db, \(2, 1, 0\)\)"):
        Scenario(gains_db=TWO_BY_TWO.T)
    with pytest.raises(ValueError, match=r"SNR of 126 dB.*over the noise already"):
        Scenario(gains_db=TWO_BY_TWO + 101)
    assert Scenario(gains_db=TWO_BY_TWO + 101, noise_dbm=0).users == 4
    for keywords in (
        {"gains_db": np.full((4, 7, 7), -99.5)},
        {"gains_db": np.full((7, 7, 4), -99.5).tolist(), "cells": 3},
    ):
        with pytest.raises(ValueError, match="has the shape") as raised:
            Scenario(**keywords)
        assert "99.5" not in str(raised.value)


def test_the_textbooks_order_is_refused_though_only_half_of_the_users_stray():
    with pytest.raises(ValueError, match=r"2 of 4 users.*np.transpose\(gains_db, \(2, 1, 0\)\)"):
        Scenario(gains_db=[[[-90, -116], [-113, -93]], [[-99, -111], [-109, -96]]])


@pytest.mark.parametrize("suffix", ["npy", "mat"])
def test_a_ray_tracers_grid_is_read_with_zeros_as_no_path(suffix, tmp_path):
    from scipy.io import savemat

    rng = np.random.default_rng(0)
    grid = (10 ** rng.normal(-10, 1, (3, 20, 30)) * (rng.random((3, 20, 30)) < 0.6)).astype(np.float32)
    path = tmp_path / f"map.{suffix}"
    np.save(path, grid) if suffix == "npy" else savemat(path, {"path_gain": grid})
    heard = [grid[:, y, x] for y in range(20) for x in range(30) if grid[:, y, x].any()]
    np.testing.assert_allclose(10 ** (read_gain_map(path, "linear") / 10), heard, rtol=1e-6)
    with pytest.raises(ValueError, match="look linear"):
        read_gain_map(path)
    np.save(tmp_path / "last.npy", np.moveaxis(grid, 0, -1))
    with pytest.raises(ValueError, match="put the stations first"):
        read_gain_map(tmp_path / "last.npy", "linear")
