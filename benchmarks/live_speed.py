"""What the live suite adds to plain stepping, and what advice adds to scoring."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from comparing import Row, versus
from measuring import race, timed

import solvers
from massive_mimo_env import Task
from solvers.benchmark import live_task, run_benchmark
from solvers.benchmark.live import LIVE
from solvers.live.network import LiveEnvFactory, LiveNetwork
from solvers.live.twin import twin_of

_STEPS = LIVE.budget


def idle(make_env: Callable[..., Any], seed: int, steps: int) -> None:
    """A method that does nothing but keep to the middle level."""
    env = make_env(max_episode_steps=None)
    env.reset(seed=seed)
    levels = env.action_space.nvec // 2
    for _ in range(steps):
        env.step(levels)


def _bare(task: Task) -> Callable[..., gym.Env]:
    return partial(gym.make, "MassiveMIMO-v0", scenario=task.scenario, channel=task.channel, multipliers=0)


def _live_steps(task: Task) -> None:
    idle(LiveEnvFactory(LiveNetwork(task, 0, _STEPS), np.zeros(0), 0), 0, _STEPS)


def _bare_suite() -> None:
    """The method and the twin on every test network, in plain envs. Roaming users are not drawn anew here."""
    for family in LIVE.suites["live"]:
        for number in LIVE.seeds:
            task = live_task(family, number)
            idle(_bare(task), number, LIVE.budget)
            twin = twin_of(task, number, 1).policy
            env = _bare(task)(max_episode_steps=None)
            observation, _ = env.reset(seed=number)
            for _ in range(LIVE.budget):
                observation, *_ = env.step(twin.act(observation[None])[0])


def _scoring_without_advice(policy: Callable[[np.ndarray], np.ndarray]) -> None:
    with patch("solvers.scoring.estimates._with_gap", lambda result, *_: result):
        _scoring(policy)


def _scoring(policy: Callable[[np.ndarray], np.ndarray]) -> None:
    for _ in range(20):
        solvers.evaluate("MassiveMIMO-v0", policy)


def beside_bare_loops() -> Iterator[Row]:
    for family in ("Default", "Traffic"):
        task = live_task(family, 0)
        ours, theirs = race(21, partial(_live_steps, task), partial(idle, _bare(task), 0, _STEPS))
        yield versus(f"one live step, `{family}`", ours / _STEPS, "a plain step", theirs / _STEPS)

    def constant(observations: np.ndarray) -> np.ndarray:
        return np.full((len(observations), 2), 12)

    ours, theirs = race(21, partial(_scoring, constant), partial(_scoring_without_advice, constant))
    yield versus("scoring with the gap and advice", ours / 20, "the same without", theirs / 20)
    with tempfile.TemporaryDirectory() as folder:
        ours = timed(lambda: run_benchmark([f"{__file__}:idle"], Path(folder, "out"), "live"))[0]
    yield versus("the live suite, for a method that does nothing", ours, "bare loops", timed(_bare_suite)[0])
