"""Scoring copies nothing of a user's, and leaves what a policy can reach as it was."""

import functools
import gc
import itertools
import queue
import random
import sys
import tempfile
import types
from collections import OrderedDict, deque
from multiprocessing import Pipe
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import ID

import solvers

pytestmark = pytest.mark.usefixtures("shared_optima")


def flat(observations, level):
    return np.full((len(observations), 2), level)


def behind_a_wrapper():
    return gym.wrappers.vector.TransformAction(gym.make_vec(ID, 5), np.array)


@pytest.mark.slow
def test_a_model_trains_on_after_a_function_that_reaches_its_workers_was_scored():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    env = make_vec_env(f"massive_mimo_env:{ID}", 2, vec_env_cls=SubprocVecEnv)
    model = PPO("MlpPolicy", env, n_steps=32)
    greedy = solvers.evaluate(ID, lambda seen: model.predict(seen, deterministic=True)[0])
    sampling = solvers.evaluate(ID, lambda seen: model.predict(seen)[0], samples=2000)
    assert greedy.score == solvers.evaluate(ID, model).score and sampling.score_interval and model.policy.training
    gc.collect()
    assert model.learn(64).num_timesteps == 64
    env.close()


class Owner:
    """Any copy of it, however it is made, leaves a mark."""

    def __init__(self, marks):
        self.marks = marks

    def __reduce_ex__(self, protocol):
        (self.marks / "reduced").touch()
        return Owner, (self.marks,)

    def __del__(self):
        (self.marks / "deleted").touch()


@pytest.mark.parametrize("has_memory", [False, True])
@pytest.mark.parametrize("make_env", [lambda: ID, behind_a_wrapper])
def test_nothing_gets_a_second_owner(has_memory, make_env, tmp_path):
    near, far = Pipe()
    held = {"owner": Owner(tmp_path), "pipe": near, "folder": tempfile.TemporaryDirectory(), "calls": 0}

    def policy(observations):
        held["calls"] += has_memory
        return flat(observations, 13 + held["calls"] // 7 % 2)

    result = solvers.evaluate(make_env(), policy, samples=2000)
    gc.collect()
    near.send("still open")
    assert far.recv() == "still open" and Path(held["folder"].name).exists() and not list(tmp_path.iterdir())
    assert held["calls"] == 0 and ("independent copies" in str(result)) == has_memory


def test_a_live_models_wrappers_are_not_copied_either(tmp_path):
    pytest.importorskip("stable_baselines3")
    from stable_baselines3 import PPO

    class Counting(gym.Wrapper):
        steps = 0

        def step(self, action):
            self.steps += 1
            return super().step(action)

    env = Counting(gym.make(ID))
    env.owner = Owner(tmp_path)
    assert solvers.evaluate(ID, PPO("MlpPolicy", env)).exact
    gc.collect()
    assert env.steps == 0 and not list(tmp_path.iterdir())


COUNT = 0


class Slotted:
    __slots__ = ("count", "unset")
    on_the_class = 0


def test_state_is_put_back_wherever_it_is_kept(monkeypatch, tmp_path):
    module = types.ModuleType("settings")
    vars(module).update(__file__=str(tmp_path / "settings.py"), count=0)
    slotted, array, recent, ordered = Slotted(), np.zeros(3), deque([1], maxlen=2), OrderedDict(a=1, b=2)
    generators = np.random.default_rng(1), random.Random(1)
    space = gym.spaces.Discrete(99, seed=1)
    slotted.count = in_a_cell = 0

    def policy(observations, seen=[], *, met=set()):  # noqa: B006
        global COUNT
        nonlocal in_a_cell
        COUNT += 1
        in_a_cell += 1
        module.count += 1
        slotted.count += 1
        slotted.unset = Slotted.on_the_class = policy.last = COUNT
        array[:] += generators[0].random() + generators[1].random() + space.sample()
        recent.append(COUNT), seen.append(COUNT), met.add(COUNT), ordered.move_to_end("a")
        return flat(observations, 13 + COUNT // 7 % 2)

    assert "independent copies" in str(solvers.evaluate(ID, functools.partial(policy), samples=2000))
    solvers.seconds_per_decision(ID, policy)
    assert (COUNT, in_a_cell, module.count, slotted.count, Slotted.on_the_class) == (0,) * 5
    assert not (hasattr(slotted, "unset") or vars(policy) or array.any() or any(policy.__defaults__))
    assert (list(recent), list(ordered), policy.__kwdefaults__) == ([1], ["a", "b"], {"met": set()})
    assert (generators[0].random(), generators[1].random(), space.sample()) == (
        np.random.default_rng(1).random(),
        random.Random(1).random(),
        gym.spaces.Discrete(99, seed=1).sample(),
    )


def test_a_network_that_learns_as_it_acts_is_put_back_even_after_an_error():
    torch = pytest.importorskip("torch")
    network = torch.nn.Sequential(torch.nn.Linear(4, 1), torch.nn.BatchNorm1d(1))
    optimiser = torch.optim.Adam(network.parameters())
    before = {name: value.clone() for name, value in network.state_dict().items()}

    def policy(observations):
        network(torch.as_tensor(observations).float()).abs().sum().backward()
        optimiser.step()
        assert network[1].num_batches_tracked < 150, "my own mistake"  # after its answers have differed
        return flat(observations, 13 + int(network[1].num_batches_tracked) % 2)

    with pytest.raises(AssertionError, match="my own mistake"):
        solvers.evaluate(ID, policy)
    assert all(torch.equal(before[name], value) for name, value in network.state_dict().items())
    assert not optimiser.state and network[0].weight.grad is None


def counting_with_an_iterator():
    steps = itertools.count()
    return lambda observations: flat(observations, 13 + next(steps) // 50 % 2)


def counting_in_a_queue():
    steps = queue.Queue()

    def policy(observations):
        steps.put(1)
        return flat(observations, 13 + steps.qsize() // 37 % 2)

    return policy


@pytest.mark.parametrize(("build", "holder"), [(counting_with_an_iterator, "count"), (counting_in_a_queue, "Queue")])
def test_a_state_that_cannot_be_put_back_gives_no_interval_until_the_advice_is_followed(build, holder):
    result = solvers.evaluate(ID, build(), samples=4000)
    assert result.score_interval is None and f"in its {holder}" in str(result) and "lambda: MyPolicy()" in str(result)
    low, high = solvers.evaluate(ID, lambda: build(), samples=4000).score_interval
    scores = [solvers.evaluate(ID, functools.partial(flat, level=level)).score for level in (13, 14)]
    assert min(scores) < (low + high) / 2 < max(scores)


def test_a_policy_that_draws_without_a_seed_keeps_its_interval():
    result = solvers.evaluate(ID, lambda seen: np.random.default_rng().integers(20, size=(len(seen), 2)), samples=4000)
    assert abs(result.score - solvers.evaluate(ID, solvers.random_policy(ID)).score) < 2 * np.ptp(result.score_interval)


def test_compiling_while_it_is_scored_does_not_harm_a_policy():
    import numba

    compiled = numba.njit(lambda seen: 0 * seen[:, :2] + 13)
    assert solvers.evaluate(ID, compiled).exact and compiled(np.zeros((1, 4), dtype=np.int64)).tolist() == [[13, 13]]
    assert "numba" in sys.modules and compiled.signatures
