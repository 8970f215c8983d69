"""The shared agents learn with queues, from nothing but what they are said to be told."""

from dataclasses import replace

import numpy as np
import pytest
from support import SMALL_TRAFFIC, TRAFFIC_ID

import solvers
from solvers.agents import train
from solvers.agents.recipes import recipe_for
from solvers.optimum.sampling import some_observations
from solvers.study import Study
from solvers.study.plan import conflict, settings_of

pytest.importorskip("stable_baselines3")
pytestmark = pytest.mark.usefixtures("shared_optima")


@pytest.mark.slow
def test_it_learns_its_values_and_multipliers_without_any_solver_and_is_saved(monkeypatch, tmp_path):
    from solvers.agents.saved import load_model

    recipe = replace(
        recipe_for("ppo-shared-lagrangian", SMALL_TRAFFIC), dual={"integral_gain": 0.6, "min_samples": 1024}
    )
    with monkeypatch.context() as without_solver:
        without_solver.setattr("solvers.optimum.large_queues.method.score_reference", None)
        without_solver.setattr("solvers.optimum.large_queues.method.stored_bracket", None)
        trained = train(SMALL_TRAFFIC, recipe, steps=80_000)
    result = solvers.evaluate(SMALL_TRAFFIC, trained.model, samples=40_000)
    assert result.score > 0.9 and result.delays_slots == pytest.approx([3] * 4, rel=0.08)
    trained.model.save(tmp_path / "model.zip")
    observations = some_observations(SMALL_TRAFFIC, 50, np.random.default_rng(0))
    before, after = (
        model.predict(observations, deterministic=True)[0]
        for model in (trained.model, load_model(tmp_path / "model.zip"))
    )
    assert (before == after).all()


@pytest.mark.slow
def test_it_trains_with_roaming_and_moves_to_another_network():
    from solvers.agents import transfer

    roaming = SMALL_TRAFFIC.replace(roaming=True, buffer_packets=15)
    trained = train(roaming, "ppo-shared-lagrangian", steps=4096)
    assert trained.multipliers[4:].any() and np.isfinite(trained.multipliers).all()
    moved = transfer(trained.model, TRAFFIC_ID)
    assert moved.predict(some_observations(solvers.adp_policy(TRAFFIC_ID).task, 3, np.random.default_rng(0)))[
        0
    ].shape == (3, 28)
    with pytest.raises(ValueError, match="buffer_packets=9"):
        transfer(trained.model, SMALL_TRAFFIC, multipliers=0)


def test_a_study_in_which_they_were_skipped_still_resumes():
    wanted = settings_of(Study("MassiveMIMO-Queue-v0", "ppo-shared"))
    stored = {name: value for name, value in wanted.items() if name != "recipes"}  # as release 1.1.0 wrote it
    assert conflict(stored, wanted) is None
    assert "steps" in conflict(wanted, settings_of(Study("MassiveMIMO-Queue-v0", "ppo-shared", steps=5)))
