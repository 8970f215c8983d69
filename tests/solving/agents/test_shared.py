"""The policy whose weights are shared among users."""

import numpy as np
import pytest
from support import ID, ROAMING_ID

import solvers
from massive_mimo_env import TASKS, Scenario, Task
from solvers.optimum.sampling import some_observations

sb3 = pytest.importorskip("stable_baselines3")
from solvers.agents import SB3VecEnv, SharedPolicy, train, transfer  # noqa: E402

SMALL = Task(Scenario(cells=3, roaming=True, min_rate=10.8))


@pytest.mark.slow
def test_it_learns_saves_and_moves_to_another_size(cli):
    trained = train(SMALL, "ppo-shared-lagrangian", steps=60_000, seed=100)
    result = solvers.evaluate(SMALL, trained.model, samples=2000)
    assert result.score > 0.5 and trained.model.policy.prices.tolist() == pytest.approx(trained.multipliers)
    trained.model.save("agent.zip")
    assert f"{result.score:.4f}" in cli("evaluate", "agent.zip", "--samples", 2000)[1]
    larger = SMALL.replace(cells=4, min_rate=10.3)
    assert solvers.evaluate(larger, transfer(trained.model, larger), samples=1000).score > 0.3
    with pytest.raises(ValueError, match="does not fit"):
        solvers.evaluate(larger, trained.model)


def test_swapping_two_users_swaps_their_actions():
    policy = sb3.PPO(SharedPolicy, SB3VecEnv(ID, 1, channel="block", multipliers=0), seed=0).policy
    seen = np.float32([[3, -1, 1, 0.5], [1, 0.5, 3, -1]])
    chances = policy.get_distribution(policy.obs_to_tensor(seen)[0]).distribution.probs.detach().numpy()
    assert (
        chances[0] == pytest.approx(chances[1, ::-1], abs=1e-6) and np.abs(chances[0, 0] - chances[0, 1]).max() > 1e-4
    )
    drawn = policy.predict(np.tile(seen[0], (20_000, 1)))[0]
    assert np.bincount(drawn[:, 0], minlength=20) / 20_000 == pytest.approx(chances[0, 0], abs=0.012)


@pytest.mark.parametrize("changes", [{}, {"receiver": "mr"}, {"pilot_power_mw": 5}], ids=str)
def test_it_tells_the_links_from_the_spaces(changes):
    envs = SB3VecEnv(ROAMING_ID, 1, multipliers=0, **changes)
    guessed, told = (
        sb3.PPO(SharedPolicy, envs, policy_kwargs=each).policy for each in ({}, SharedPolicy.keywords(envs))
    )
    assert (guessed.edges == told.edges).all()


def test_on_bins_it_needs_its_keywords_and_is_summed_exactly():
    envs = SB3VecEnv(ID, 2)
    with pytest.raises(ValueError, match=r"SharedPolicy\.keywords"):
        sb3.PPO(SharedPolicy, envs)
    model = sb3.PPO(SharedPolicy, envs, policy_kwargs=SharedPolicy.keywords(envs))
    assert all(solvers.evaluate(envs, model, deterministic=greedy).exact for greedy in (True, False))


@pytest.mark.slow
def test_the_on_off_network_learns_and_moves_to_another_size():
    task = TASKS["MassiveMIMO-Interference-v0"].replace(cells=8)
    states = some_observations(task, 400, np.random.default_rng(0))

    def share_of_optimum(model, task=task, states=states):
        own, best = (
            task.model.outcomes(states, policy.predict(states, deterministic=True)[0])[:, 0].mean()
            for policy in (model, solvers.lagrangian_policy(task, 0))
        )
        return own / best

    before = []
    model = train(
        task, "ppo-shared", steps=12_000, watch=lambda done, model: done or before.append(share_of_optimum(model))
    ).model
    assert share_of_optimum(model) > max(before[0] + 0.01, 0.975)
    larger = task.replace(cells=12)
    assert (
        share_of_optimum(transfer(model, larger, 0), larger, some_observations(larger, 200, np.random.default_rng(1)))
        > 0.96
    )
