"""`graph-lagrangian`: what it is told, that it learns, and that its network exports."""

import ast
import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID, QUEUE_ID, SMALL_TRAFFIC, URBAN_ID

import solvers
from massive_mimo_env import TASKS, RecordedGains, Scenario, Task, link_gains, link_transmitters
from solvers.agents import train
from solvers.errors import TooLargeError

torch = pytest.importorskip("torch")
from solvers.agents import graph_lagrangian  # noqa: E402

AGENT = "graph-lagrangian"


def observations_of(task, count):
    envs = gym.make_vec(ID, count, scenario=task.scenario, channel=task.channel, multipliers=0)
    envs.reset(seed=1)
    return envs.step(envs.action_space.sample())[0]


def test_it_takes_only_the_links_users_from_this_package():
    tree = ast.parse(inspect.getsource(graph_lagrangian))
    modules = {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    names = {
        (node.module, alias.name) for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    ours = {pair for pair in names if pair[0].startswith(("massive_mimo_env", "solvers"))}
    assert modules == {"numpy", "torch"}
    assert ours == {("massive_mimo_env", "MassiveMIMOVectorEnv"), ("massive_mimo_env", "link_transmitters")}
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert not attributes & {"scenario", "task", "massive_mimo_task", "unwrapped", "spec"}


def test_link_transmitters_say_where_each_gain_stands_in_an_observation():
    observation = observations_of(TASKS[URBAN_ID], 1)[0]
    signal, interference = link_gains(URBAN_ID, observation)
    transmitters = link_transmitters(URBAN_ID)
    gains = 10.0 ** observation.astype(float).reshape(transmitters.shape)
    assert (transmitters[:, 0] == np.arange(28)).all() and np.allclose(gains[:, 0], signal)
    assert np.allclose(gains[:, 1:], np.take_along_axis(interference, transmitters[:, 1:], axis=1), atol=1e-19)


@pytest.mark.parametrize(
    "task",
    [
        Task(Scenario(cells=1, link_states=1, power_levels=1)),
        Task(Scenario(users_per_cell=2, objective="sum-rate", power_off=True, power_levels=2), "block"),
        Task(Scenario(load=8, min_rate=7, buffer_packets=1)),
        Task(Scenario(load=1e-6, max_delay_slots=3)),
        SMALL_TRAFFIC,
    ],
)
def test_unusual_tasks_train_within_the_budget_and_repeat(task):
    first, second = (train(task, AGENT, seed=3, steps=128 * 40 + 5) for _ in range(2))
    assert first.steps == 128 * 40 and first.multipliers.shape == task.scenario.cost_offsets.shape
    assert all(parameter.isfinite().all() for parameter in first.model.parameters())
    assert np.array_equal(first.multipliers, second.multipliers)
    observations = observations_of(task, 9)
    levels = pickle.loads(pickle.dumps(first.model))(observations)
    assert (
        torch.equal(levels, second.model(observations))
        and 0 <= levels.min() <= levels.max() < task.scenario.power_levels
    )


def test_a_fixed_start_is_refused():
    with pytest.raises(TooLargeError, match="initial_state"):
        train(DEFAULT.replace(initial_state=[0, 0, 0, 0]), AGENT)


@pytest.mark.slow
@pytest.mark.parametrize("task", [TASKS[QUEUE_ID], TASKS[URBAN_ID]])
@pytest.mark.filterwarnings("ignore:.*get_attr:UserWarning")  # torch 2.3 warns of its own way to keep constants
@pytest.mark.filterwarnings("ignore:Node .* does not reference an nn.Module:UserWarning")
def test_its_network_exports_at_any_batch_size(task, tmp_path):
    policy = train(task, AGENT, steps=20_000).model
    example = torch.as_tensor(observations_of(task, 4))
    batch = {0: torch.export.Dim("batch")}
    torch.export.save(torch.export.export(policy, (example,), dynamic_shapes=(batch,)), tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    for count in (1, 2, 300):
        observations = torch.as_tensor(observations_of(task, count))
        assert torch.equal(exported(observations), policy(observations))
    assert len(policy(observations).unique()) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "strict_score"), [(ID, 0.9), (QUEUE_ID, 0.85)])
def test_it_ends_near_the_optimum_and_on_its_limits(env_id, strict_score):
    assert solvers.evaluate(env_id, train(env_id, AGENT, seed=100).model).strict_score > strict_score


@pytest.mark.slow
def test_it_learns_where_the_signal_hardly_varies():
    rng = np.random.default_rng(0)
    signal = 1 + 0.01 * rng.normal(size=(300, 3))
    interference = 10 ** rng.uniform(-2.5, 0.5, (300, 3, 3)) * (1 - np.eye(3))
    scenario = Scenario(recorded_gains=RecordedGains(signal, interference, 1), objective="sum-rate")
    assert solvers.evaluate(scenario, train(scenario, AGENT, seed=100, steps=400_000).model).score > 0.75


class AnotherRadio(gym.vector.VectorWrapper):
    """The real links, with rates that are a root of the gain, and that the strongest interferer alone holds down."""

    task = Task(Scenario(cells=3, roaming=True, power_levels=10))
    min_rate = 2.6

    @classmethod
    def outcomes(cls, observations, levels):
        signal, interference = link_gains(cls.task, observations)
        powers = cls.task.scenario.powers_mw[levels]
        rates = (signal * powers) ** 0.125 / (1 + (interference * powers[..., None, :]).max(axis=-1)) ** 0.1
        return rates, np.log(rates) - 0.2 * np.sqrt(powers)

    massive_mimo_task = task

    def reset(self, **keywords):
        self.observations, info = self.env.reset(**keywords)
        return self.observations, info

    def step(self, levels):
        rates, terms = self.outcomes(self.observations, levels)
        self.observations, _, ended, truncated, _ = self.env.step(levels)
        info = {"rates": rates, "objective_terms": terms, "costs": self.min_rate - rates}
        return self.observations, terms.sum(axis=1), ended, truncated, info


class MakeAnotherRadio:
    def __call__(self, num_envs, **keywords):
        return AnotherRadio(
            gym.make_vec(ID, num_envs, scenario=AnotherRadio.task.scenario, channel="block", multipliers=0, **keywords)
        )

    def record(self, steps, policy):
        pass


@pytest.mark.slow
def test_it_learns_when_the_rates_follow_another_formula():
    policy = graph_lagrangian.learn(MakeAnotherRadio(), seed=100, steps=300_000)
    observations = observations_of(AnotherRadio.task, 3000)
    assert policy.multipliers.min() > 0.02  # the limits bind

    def lagrangian(levels):
        rates, terms = AnotherRadio.outcomes(observations, np.broadcast_to(levels, (len(observations), 3)))
        return terms.sum(axis=1) + rates @ policy.multipliers

    every_action = np.array([lagrangian(np.array(levels)) for levels in np.ndindex(10, 10, 10)])
    best, best_constant = every_action.max(axis=0).mean(), every_action.mean(axis=1).max()
    levels = policy(observations).numpy()
    assert (lagrangian(levels).mean() - best_constant) / (best - best_constant) > 0.85
    assert AnotherRadio.outcomes(observations, levels)[0].mean(axis=0) == pytest.approx(AnotherRadio.min_rate, abs=0.06)
