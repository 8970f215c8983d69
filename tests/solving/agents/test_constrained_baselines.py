"""`ppo-pid`, `p3o` and `ppo-state-augmented`."""

from dataclasses import replace

import numpy as np
import pytest
from support import ID, QUEUE_ID, TRAFFIC_ID

import solvers
from solvers.agents import Recipe, train
from solvers.agents.recipes import recipe_for
from solvers.agents.saved import load_model
from solvers.agents.variants import changed_recipe
from solvers.errors import TooLargeError

torch = pytest.importorskip("torch")
pytest.importorskip("stable_baselines3")

from solvers.agents.p3o import Limits, penalised_loss  # noqa: E402
from solvers.agents.state_augmented import fix_inputs  # noqa: E402

AGENTS = ("ppo-pid", "p3o", "ppo-state-augmented")


def test_the_penalised_loss_is_that_of_a_plain_loop():
    rng = np.random.default_rng(0)
    ratios, advantages, of_costs = rng.uniform(0.5, 1.5, 50), rng.normal(size=50), rng.normal(size=(50, 3))
    of_costs -= of_costs.mean(axis=0)
    means, penalties = np.array([0.3, -5.0, 0.0]), np.array([2.0, 3.0, 4.0])
    clipped = [min(max(ratio, 0.8), 1.2) for ratio in ratios]
    expected = -np.mean([min(r * a, c * a) for r, c, a in zip(ratios, clipped, advantages, strict=True)])
    for mean, penalty, column in zip(means, penalties, of_costs.T, strict=True):
        rise = np.mean([max(r * a, c * a) for r, c, a in zip(ratios, clipped, column, strict=True)])
        expected += penalty * max(0, mean + rise)
    limits = Limits(*map(torch.tensor, (of_costs, means, penalties)))
    assert float(penalised_loss(torch.tensor(ratios), torch.tensor(advantages), limits, 0.2)) == pytest.approx(expected)


def test_a_network_with_fixed_inputs_gives_what_the_larger_one_gave():
    large, small = (torch.nn.Sequential(torch.nn.Linear(n, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)) for n in (5, 3))
    fix_inputs(large, small, np.array([0.5, -2.0]))
    inputs = torch.linspace(-1, 1, 18).view(6, 3)
    assert torch.allclose(small(inputs), large(torch.cat([inputs, torch.tensor([[0.5, -2.0]] * 6)], dim=1)), atol=1e-6)


@pytest.mark.parametrize("env_id", [ID, QUEUE_ID])
@pytest.mark.parametrize("agent", AGENTS)
def test_they_keep_to_a_budget_and_save_a_plain_model(agent, env_id, tmp_path):
    recipe = changed_recipe(recipe_for(agent, env_id), {"num_envs": 8, "n_steps": 8, "batch_size": 64}).within(700)
    trained = train(env_id, recipe)
    assert trained.steps == 640
    trained.model.save(tmp_path / "model.zip")
    observations = np.array([trained.model.observation_space.sample() for _ in range(20)])
    loaded, own = (
        model.predict(observations, deterministic=True)[0]
        for model in (load_model(tmp_path / "model.zip"), trained.model)
    )
    assert np.array_equal(loaded, own)


def test_what_they_cannot_do_is_refused():
    with pytest.raises(TooLargeError, match="links in bins"):
        train(TRAFFIC_ID, "p3o")
    with pytest.raises(ValueError, match="penalty"):
        train(ID, Recipe("PPO", learner="p3o", dual={"penalti": 1}))


@pytest.mark.slow
@pytest.mark.parametrize("agent", AGENTS)
def test_they_learn_to_respect_the_rates(agent):
    """Without the limits, the best policy misses a rate by more than 1 bit/s/Hz, and scores below −1."""
    result = solvers.evaluate(ID, train(ID, agent, seed=100, steps=400_000).model)
    assert result.score > 0.5 and result.worst_shortfall < 0.15


@pytest.mark.parametrize("agent", ["p3o", "ppo-state-augmented"])
def test_a_checkpoint_from_the_start_of_training_holds_its_task(agent, cli):
    def save_the_first(done, model):
        if not done:
            model.save("first.zip")

    train(ID, replace(recipe_for(agent, ID), num_envs=2).with_settings(batch_size=16), steps=32, watch=save_the_first)
    assert cli("evaluate", "first.zip")[0] == 0


@pytest.mark.parametrize("env_id", [ID, TRAFFIC_ID])
def test_the_ordered_policy_takes_bins_and_continuous_gains(env_id):
    recipe = Recipe("PPO", 8, 2, {"n_steps": 4, "batch_size": 8}, learner="ordered")
    model = train(env_id, recipe).model
    logits = model.policy.action_net(torch.randn(1, 64)).view(-1, 20)
    assert (logits.diff(n=2) < 0).all()  # a bell
