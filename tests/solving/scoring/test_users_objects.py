"""The contract for a user's policy: it is played as it stands, and a function that builds it gives new ones."""

import functools
import gc
import itertools
import queue
import sys
import tempfile
from multiprocessing import Pipe
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import DEFAULT, ID

import solvers
from massive_mimo_env import link_gains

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
    assert greedy.score == solvers.evaluate(ID, model).score and sampling.score_interval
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
    assert (held["calls"] > 2000) == ("as it stands" in str(result)) == has_memory


def test_a_live_models_env_is_left_alone(tmp_path):
    pytest.importorskip("stable_baselines3")
    from stable_baselines3 import PPO

    class Counting(gym.Wrapper):
        steps = 0

        def step(self, action):
            self.steps += 1
            return super().step(action)

    env = Counting(gym.make(ID))
    env.owner = Owner(tmp_path)
    env.pipe, far = Pipe()
    assert solvers.evaluate(ID, PPO("MlpPolicy", env)).exact
    gc.collect()
    env.pipe.send("still open")
    assert env.steps == 0 and far.recv() == "still open" and not (tmp_path / "deleted").exists()


class Loop:
    """Moves each user's offset by 0.01 times its shortfall, which it works out from the gains."""

    def __init__(self):
        self.offsets = np.zeros(2)

    def __call__(self, seen):
        levels = np.clip(np.rint(15 - seen[:, [3, 1]] + self.offsets), 0, 19).astype(int)
        signal, interference = link_gains(DEFAULT, seen)
        powers = DEFAULT.powers_mw[levels]
        rates = np.log2(1 + powers * signal / (1 + (interference @ powers[..., None])[..., 0]))
        self.offsets += 0.01 * (9.5 - rates.mean(axis=0))
        return levels


@pytest.mark.slow
def test_a_slow_controller_gets_the_score_of_its_long_run():
    """The truth is from a plain loop, beside the optimum on the same links."""
    env, twin, loop, optimum = gym.make(ID), gym.make(ID), Loop(), solvers.solve(ID)
    losses = []
    for episode in range(600):
        seen, _ = env.reset(seed=episode)
        twin.reset(seed=episode)
        for _ in range(100):
            best_reward = twin.step(optimum.policy.act(seen[None])[0])[1]
            seen, reward, *_ = env.step(loop(seen[None])[0])
            losses.append(best_reward - reward)
    constant = solvers.evaluate(ID, solvers.best_constant_policy(ID))
    span = optimum.energy_efficiency - constant.energy_efficiency - optimum.multipliers @ (constant.rates - 9.5)
    truth = 1 - np.mean(losses[5000:]) / span
    result = solvers.evaluate(ID, lambda: Loop())
    low, high = result.score_interval
    assert not result.exact and low < truth < high < low + 0.4


def test_a_policy_that_is_built_is_simulated_although_its_first_answers_agree():
    def build():
        calls = itertools.count()
        return lambda observations: flat(observations, 13 + (next(calls) > 500))

    result = solvers.evaluate(ID, build, samples=6000)
    later = solvers.evaluate(ID, functools.partial(flat, level=14)).score
    assert not result.exact and abs(result.score - later) < np.ptp(result.score_interval)
    assert result.mean_power_mw == pytest.approx(DEFAULT.powers_mw[14], rel=0.01)


def test_a_policy_that_never_settles_gets_no_score():
    calls = itertools.count()
    result = solvers.evaluate(ID, lambda seen: flat(seen, int(next(calls) ** 0.33)), samples=4000)
    assert result.score is None and "No score" in str(result)


def counting_with_an_iterator():
    steps = itertools.count()
    return lambda observations: flat(observations, 13 + next(steps) // 50 % 2)


def counting_in_a_queue():
    steps = queue.Queue()

    def policy(observations):
        steps.put(1)
        return flat(observations, 13 + steps.qsize() // 37 % 2)

    return policy


@pytest.mark.parametrize("is_built", [False, True])
@pytest.mark.parametrize("build", [counting_with_an_iterator, counting_in_a_queue])
def test_a_memory_is_played_wherever_it_is_kept(build, is_built):
    result = solvers.evaluate(ID, build if is_built else build(), samples=4000)
    low, high = result.score_interval
    assert ("lambda: MyPolicy()" in str(result)) != is_built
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
