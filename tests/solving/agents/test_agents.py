import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from dense import Dense
from support import DEFAULT, ID, ROOT, queued

import solvers
from massive_mimo_env import Scenario
from solvers.agents import PrimalDualQLearning, Recipe, train
from solvers.agents.dual import DualAscent
from solvers.agents.learners import LEARNERS, Learner
from solvers.agents.recipes import recipe_for


def test_the_pid_terms():
    ascent = DualAscent(integral_gain=1, proportional_gain=10, derivative_gain=100, margin=1)
    assert ascent.update(np.array([0.0, -3])).tolist() == [11, 0]
    assert ascent.update(np.array([1.0, -1])).tolist() == [3 + 20 + 100, 200]


def test_q_learning_finds_the_multipliers_without_the_solver(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("solvers.optimum.tabular.optimum._solve", None)
        trained = train(ID, "q-learning", seed=0)
    result = solvers.evaluate(ID, trained.model)
    assert trained.multipliers == pytest.approx(solvers.solve(ID).multipliers, rel=0.06)
    assert result.score > 0.99
    assert result.worst_shortfall < 0.03


def test_discounted_q_values_approach_a_linear_solve():
    scenario = DEFAULT.replace(link_states=2, power_levels=3, min_rate=0, discount=0.3, doppler=0.2)
    dense, learner = Dense(scenario), PrimalDualQLearning(scenario, seed=0, gamma=0.3, num_envs=64, exploration=0.8)
    values = dense.discounted(dense.efficiency.max(axis=1))
    expected = dense.efficiency + 0.3 * (dense.moves @ values)[:, None]
    assert learner.learn(100_000).tables[..., 0] == pytest.approx(expected, abs=0.02)


ROAMING = Scenario(cells=3, roaming=True, min_rate=10.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "agent", "changes", "least"),
    [
        (DEFAULT, "ppo", {"steps": 120_000}, 0.8),
        (DEFAULT, "ppo-lagrangian", {"steps": 300_000}, 0.3),
        (DEFAULT, "ppo-gamma0", {"steps": 50_000}, 0.4),
        (DEFAULT, "a2c", {"steps": 40_000}, 0.2),
        (DEFAULT, "dqn", {"steps": 150_000}, 0.6),
        (queued(), "ppo", {"steps": 100_000}, 0.4),
        (queued(), "ppo-lagrangian", {"steps": 150_000}, 0.3),
        (queued(), "ppo-gamma0", {"steps": 80_000}, 0.3),
        (queued(), "a2c", {"steps": 100_000, "num_envs": 16}, 0.3),
        (queued(), "dqn", {"steps": 150_000}, 0.6),
        (queued(), "q-learning", {"steps": 8_000_000}, 0.4),
        (ROAMING, "ppo", {"steps": 80_000}, -0.2),
        (ROAMING, "ppo-shared", {"steps": 20_000}, 0.8),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_tuned_learner_learns(task, agent, changes, least):
    """Each threshold is well above the untrained learner's score."""
    pytest.importorskip("stable_baselines3")
    trained = train(task, replace(recipe_for(agent, task), **changes), seed=0)
    assert solvers.evaluate(task, trained.model, samples=1000).score > least


@pytest.mark.slow
def test_the_readmes_agent_scores_what_it_says_at_its_real_budget(capsys):
    pytest.importorskip("stable_baselines3")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    least, code = re.search(r"This scores above ([\d.]+) .*?```python\n(.*?)```", readme, re.S).groups()
    exec(code.replace('PPO("MlpPolicy", envs,', 'PPO("MlpPolicy", envs, seed=0,'), {})
    assert float(re.search(r"^Score +(\S+)", capsys.readouterr().out, re.M)[1]) > float(least) == 0.9


def test_a_recipe_names_its_parts_and_stores_only_the_unusual_ones():
    named = Recipe("PPO", learner="per-user")
    assert (named.dual_rule, named.to_dict()["learner"]) == ("per-user", "per-user") and "rule" not in named.to_dict()
    assert (
        replace(named, learner="shared").dual_rule == "ascent" and replace(Recipe("PPO"), learner="per-user") == named
    )
    assert replace(Recipe("PPO"), algorithm="Q-learning").learner == "table"
    pooled = Recipe("PPO", rule="pooled")
    assert replace(pooled, steps=5).to_dict()["rule"] == "pooled" == Recipe("PPO", episode_steps=2).dual_rule
    with pytest.raises(ValueError, match="Did you mean 'shared'"):
        Recipe("PPO", learner="share")
    with pytest.raises(ValueError, match="cannot train Q-learning"):
        Recipe("Q-learning", learner="shared")


def test_a_new_learner_is_one_entry_and_one_function(monkeypatch):
    module = SimpleNamespace(learn=lambda make_env, seed, steps, recipe: solvers.full_power_policy(make_env.task))
    monkeypatch.setitem(sys.modules, "solvers.agents.loud", module)
    monkeypatch.setitem(LEARNERS, "loud", Learner("loud", (lambda task: "no" if task.scenario.load else None,)))
    recipe = Recipe("PPO", 7, learner="loud")
    assert train(ID, recipe).model.predict([0, 0, 0, 0])[0].tolist() == [19, 19] and recipe.why_unfit(queued()) == "no"


@pytest.mark.slow
def test_seven_cells_train():
    pytest.importorskip("stable_baselines3")
    task = "MassiveMIMO-SevenCell-v0"
    trained = train(task, "ppo-lagrangian", steps=1)
    assert trained.multipliers.shape == (28,) and trained.multipliers.any()
    assert trained.model.predict(gym.make(task, multipliers=0).reset(seed=0)[0])[0].shape == (28,)


def test_what_cannot_be_trained_is_refused():
    with pytest.raises(solvers.TooLargeError, match="q-learning does not fit"):
        train("MassiveMIMO-ThreeCell-v0", "q-learning")
    with pytest.raises(ValueError, match="learns its own"):
        train(ID, "q-learning", multipliers=1)
