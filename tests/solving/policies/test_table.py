"""`TablePolicy`, its files, and the cache that is built on them."""

import numpy as np
import pytest
from support import DATA, DEFAULT, figures, read_csv, reference

import solvers
from solvers import TablePolicy
from solvers.optimum import cache
from solvers.optimum.tabular import optimum


@pytest.fixture
def policy():
    return TablePolicy(DEFAULT, np.arange(256), {27: {45: 0.25, 399: 0.75}})


def test_predict_takes_one_observation_or_a_batch(policy):
    assert policy.predict([1, 0, 0, 1])[0].tolist() == [3, 5]
    assert policy.predict([[0, 1, 2, 3]] * 2, deterministic=True)[0].tolist() == [[19, 19]] * 2
    policy.seed(0)
    drawn = policy.predict([[0, 1, 2, 3]] * 4000)[0]
    assert (drawn == [2, 5]).all(axis=1).mean() == pytest.approx(0.25, abs=0.03)
    with pytest.raises(ValueError, match="observation"):
        policy.predict([0, 0, 0, 4])


def test_save_and_load(policy, tmp_path):
    policy.save(tmp_path / "policy")
    loaded = TablePolicy.load(tmp_path / "policy")
    assert (loaded.scenario, loaded.randomised) == (DEFAULT, policy.randomised)
    assert (loaded.actions == policy.actions).all()
    assert np.load(tmp_path / "policy", allow_pickle=False)["format_version"] == 1


def test_the_stored_policy_file_still_opens():
    loaded = TablePolicy.load(DATA / "policy-v1.npz")
    assert figures(solvers.evaluate(reference("binding"), loaded)) == pytest.approx([1.117386721, 7, 7], abs=1e-8)


def test_the_csv_is_the_look_up_table(policy, tmp_path):
    policy.to_csv(tmp_path / "t.csv")
    rows = read_csv(tmp_path / "t.csv")
    assert len(rows) == 257
    assert {key: float(value) for key, value in rows[28].items()} == {
        **{"state": 27, "bin_u0_direct": 0, "bin_u0_from_u1": 1, "bin_u1_direct": 2, "bin_u1_from_u0": 3},
        **{"probability": 0.75, "level_u0": 19, "level_u1": 19, "power_mw_u0": 100, "power_mw_u1": 100},
    }


def test_damage_is_refused_or_harmless(policy, tmp_path):
    path = tmp_path / "p.npz"
    policy.save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="truncated"):
            TablePolicy.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = TablePolicy.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert (loaded.scenario, loaded.randomised) == (DEFAULT, policy.randomised)
            assert (loaded.actions == policy.actions).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*upgrade"),
        ({"actions": np.full(256, 400)}, "0 to 399"),
        ({"actions": np.array([None] * 256)}, "damaged"),
        ({"randomised_probabilities": [0.5, 0.6]}, "add up to 1"),
    ],
)
def test_other_archives_are_refused(policy, change, message, tmp_path):
    policy.save(tmp_path / "p.npz")
    np.savez(tmp_path / "q.npz", **{**np.load(tmp_path / "p.npz"), **change})
    with pytest.raises(ValueError, match=message):
        TablePolicy.load(tmp_path / "q.npz")


@pytest.fixture
def solves(monkeypatch, tmp_path):
    """Switches the cache on, and lists the scenarios that are really solved."""
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path / "cache"))
    calls, solve = [], optimum._solve
    monkeypatch.setattr(optimum, "_solve", lambda scenario: calls.append(scenario) or solve(scenario))
    return calls


def test_the_cache_is_keyed_by_scenario_and_model_version(solves, monkeypatch):
    first, second = solvers.solve(DEFAULT), solvers.solve(DEFAULT)
    assert (len(solves), first.to_dict(), first.policy.randomised) == (1, second.to_dict(), second.policy.randomised)
    solvers.solve(DEFAULT.replace(min_rate=9))
    monkeypatch.setattr(cache, "MODEL_VERSION", -1)
    solvers.solve(DEFAULT)
    assert len(solves) == 3


def test_a_damaged_entry_is_recomputed(solves, tmp_path):
    expected = solvers.solve(DEFAULT).to_dict()
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-40])
    assert solvers.solve(DEFAULT).to_dict() == solvers.solve(DEFAULT).to_dict() == expected
    assert len(solves) == 2


def test_the_cache_can_be_off_or_unwritable(solves, tmp_path, monkeypatch):
    solvers.solve(DEFAULT, use_cache=False)
    with monkeypatch.context() as patch:
        patch.setenv("MASSIVE_MIMO_NO_CACHE", "1")
        solvers.solve(DEFAULT)
    assert not list(tmp_path.iterdir())
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert solvers.solve(DEFAULT).converged
