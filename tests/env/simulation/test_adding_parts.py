"""The guides to adding a traffic model and an objective: every method is right on their examples, or refuses."""

import re

import gymnasium as gym
import numpy as np
import pytest
from support import ID, ONE_USER, ROOT

import solvers
from massive_mimo_env import Scenario, Task
from massive_mimo_env.objectives import OBJECTIVES, Objective
from massive_mimo_env.traffic.base import ArrivalDistribution
from massive_mimo_env.traffic.models import ARRIVALS
from massive_mimo_env.traffic.poisson import PoissonArrivals
from massive_mimo_env.traffic.queued import QueuedTraffic
from solvers.agents import RECIPES, train
from solvers.agents.recipes import suitable_agents
from solvers.baselines.references import REFERENCES
from solvers.optimum import cache
from solvers.optimum.suitability import STATEMENTS
from solvers.study import Study, run_study

RIGHT_FOR_ANY_MODEL = {"constant_policy", "full_power_policy", "random_policy"}
PLAIN = Scenario(drop_seed=19, link_states=2, power_levels=4)


@pytest.fixture(autouse=True)
def guides(restored_channels):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for heading in ("## Adding a traffic model", "## Adding an objective"):
        exec(re.search(r"```python\n(.*?)```", page.partition(heading)[2], re.S)[1], {"np": np})


def task_of(channel, **fields):
    return Task(PLAIN.replace(link_states=2 if channel == "fsmc" else 1, **fields), channel)


def rollout(task, act, steps, envs=200):
    """The infos of a plain simulation, as arrays by step and env."""
    env = gym.make_vec(ID, envs, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=None)
    observations, _ = env.reset(seed=0)
    infos = []
    for _ in range(steps):
        observations, rewards, _, _, info = env.step(act(observations))
        infos.append(info | {"reward": rewards})
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def full_power(observations):
    return np.full((len(observations), 2), 3)


def assert_only_these_take_it(task, names):
    names = names | {"open_loop_policy", "closed_loop_policy"}  # they are tuned on the env itself
    assert set(solvers.suitable_methods(task)) == names
    others = [getattr(solvers, name) for name in set(STATEMENTS) - names]
    for method in [*others, solvers.highest_common_rate, lambda task: solvers.lagrangian_values(task, 0)]:
        with pytest.raises(ValueError, match=r"needs|no meaning"):
            method(task)
    for name, baseline in REFERENCES.items():
        if f"{name.replace('-', '_')}_policy" not in names:
            with pytest.raises(ValueError, match=r"needs|no meaning"):
                baseline.make(task)
            assert not baseline.is_default_for(task)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["fsmc", "block"])
def test_bursty_arrivals_step_and_get_true_metrics_but_no_poisson_score(channel):
    task = task_of(channel, load=6, buffer_packets=40, arrivals="bursty")
    plain = rollout(task, full_power, 1500)
    sent = plain["rates"] / 4
    arrived = (np.diff(plain["queues"], axis=0) + sent[:-1] + plain["dropped"][:-1]).reshape(1499, -1)
    assert arrived.mean() == pytest.approx(1.5, rel=0.03)
    assert np.corrcoef(arrived[1:].ravel(), arrived[:-1].ravel())[0, 1] == pytest.approx(0.8 * 0.6, abs=0.02)

    result = solvers.evaluate(task, full_power)
    assert result.score is None and "arrivals='bursty'" in result.notes[-1] and not result.exact
    assert result.delays_slots == pytest.approx(plain["queues"][300:].sum((0, 1)) / sent[300:].sum((0, 1)), rel=0.08)
    assert_only_these_take_it(task, RIGHT_FOR_ANY_MODEL)
    assert not {"ppo-shared", "ppo-shared-lagrangian"} & set(suitable_agents(task))


@pytest.mark.parametrize("queues", [{}, {"load": 6}], ids=str)
@pytest.mark.parametrize("channel", ["fsmc", "block"])
def test_a_logarithmic_objective_steps_and_gets_true_metrics_but_no_linear_score(channel, queues):
    task = task_of(channel, objective="log-rate", **queues)
    plain = rollout(task, full_power, 300)
    expected = np.log1p(plain["rates"]).sum(axis=-1)
    assert plain["log_rate"] == pytest.approx(expected) and plain["reward"] == pytest.approx(expected)

    result = solvers.evaluate(task, full_power)
    assert result.score is None and "objective='log-rate'" in result.notes[-1] and "Log rate" in str(result)
    assert result.objective_value == pytest.approx(expected[50:].mean(), rel=0.02)
    need_no_formula = {"wmmse_policy", *["fractional_power_policy"] * task.binned} if not queues else set()
    assert_only_these_take_it(task, RIGHT_FOR_ANY_MODEL | need_no_formula)


@pytest.mark.parametrize(
    "fields", [{"objective": "log-rate"}, {"arrivals": "bursty", "load": 6, "buffer_packets": 3}], ids=str
)
def test_an_agent_learns_on_them(fields):
    task = task_of("fsmc", **fields)
    key = task.objective.info_key
    model = train(task, "q-learning", steps=400_000).model
    learned, random = (
        rollout(task, lambda seen, policy=policy: policy.predict(seen)[0], 200)[key].mean()
        for policy in (model, solvers.random_policy(task))
    )
    assert learned > 1.1 * random


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["fsmc", "block"])
@pytest.mark.parametrize(
    "fields", [{"objective": "log-rate"}, {"arrivals": "bursty", "load": 6, "buffer_packets": 3}], ids=str
)
def test_every_agent_trains_or_is_skipped_in_a_study(fields, channel, tmp_path):
    pytest.importorskip("stable_baselines3")
    task = task_of(channel, **fields)
    report = run_study(Study({"new": task}, list(RECIPES), steps=512), tmp_path)
    trained = {run.policy for run in report.runs if run.seed is not None and not run.skipped}
    assert trained == set(suitable_agents(task)) > {"ppo", "ppo-lagrangian"}
    assert all(run.result.score is None for run in report.runs if not run.skipped)


def test_the_per_cell_env_shares_out_a_logarithmic_objective():
    pytest.importorskip("pettingzoo")
    from massive_mimo_env.multiagent import parallel_env

    env = parallel_env(objective="log-rate", multipliers=0, reward="own")
    env.reset(seed=0)
    _, rewards, _, _, infos = env.step({"cell_0": [3], "cell_1": [9]})
    assert rewards == pytest.approx({cell: np.log1p(info["rates"]).sum() for cell, info in infos.items()})


class _Threes(ArrivalDistribution):
    def exactly(self, counts):
        share = self.means[:, None] / 3
        return share * (counts == 3) + (1 - share) * (counts == 0)


class Batches(QueuedTraffic):
    """Three packets at once, or none."""

    def distribution(self):
        return _Threes(self.scenario.arrival_rates)


@pytest.mark.parametrize("channel", ["fsmc", "block"])
def test_arrivals_with_a_distribution_get_an_optimum_of_their_own(channel, monkeypatch):
    ARRIVALS["batches"] = Batches
    poisson = Task(ONE_USER.replace(load=6, buffer_packets=6, link_states=2 if channel == "fsmc" else 1), channel)
    task = poisson.replace(arrivals="batches")
    best, other = (
        solvers.solve(each) if each.binned else solvers.estimate_optimum(each, 2000) for each in (task, poisson)
    )
    simulated = rollout(task, lambda seen: best.predict(seen)[0], 1000)["energy_efficiency"][100:].mean()
    assert best.energy_efficiency == pytest.approx(simulated, rel=0.005) == best.upper_bound
    assert other.energy_efficiency != pytest.approx(simulated, rel=0.008)
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    assert cache.entry(task.scenario) is None and cache.entry(poisson.scenario)


def test_no_promise_is_inherited_or_taken_on_trust():
    class Doubled(PoissonArrivals):
        def next_arrivals(self, rng, memory):
            return 2 * rng.poisson(self.scenario.arrival_rates / 2, memory.shape), memory

    class WrongMean(QueuedTraffic):
        def distribution(self):
            return _Threes(self.scenario.arrival_rates / 2)

    ARRIVALS.update({"doubled": Doubled, "wrong": WrongMean})
    assert "solve" not in solvers.suitable_methods(PLAIN.replace(load=6, arrivals="doubled"))
    with pytest.raises(ValueError, match="must add up to 1"):
        gym.make(ID, load=6, min_rate=0, arrivals="wrong")
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        Task(PLAIN.replace(load=6, arrivals="poison"))


def test_weights_get_an_optimum_unless_they_rise_with_the_power():
    def register(name, weights):
        OBJECTIVES[name] = Objective(name, name, "bit/s/Hz", "no unit", name, weights=lambda scenario: weights)
        return PLAIN.replace(objective=name)

    favoured = register("favoured", np.array([[3.0] * 4, [1.0] * 4]))
    best = solvers.solve(favoured)
    assert best.objective_value == pytest.approx(best.rates @ [3, 1]) and best.converged
    assert best.objective_value > solvers.solve(PLAIN.replace(objective="sum-rate")).rates @ [3, 1]
    assert "fractional_programming_policy" not in solvers.suitable_methods(favoured)
    assert "solve" not in solvers.suitable_methods(register("rising", np.arange(1.0, 9).reshape(2, 4)))
