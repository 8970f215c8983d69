"""What the parts of the speed benchmark share."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from measuring import duration, race, timed
from numpy.typing import ArrayLike

import solvers
from massive_mimo_env import Scenario

Row = tuple[str, ...]


def versus(work: str, ours: float, peer: str, theirs: float, *peaks: float) -> Row:
    ratio = theirs / ours
    memory = " / ".join(f"{peak:,.0f}" for peak in peaks)
    return work, duration(ours), peer, duration(theirs), f"{ratio:,.{2 if ratio < 10 else 0}f}×", memory


def agree(what: str, ours: ArrayLike, theirs: ArrayLike, tolerance: float) -> None:
    difference = np.abs(np.subtract(ours, theirs)).max()
    if not difference <= tolerance:
        raise SystemExit(f"{what} differ by {difference:.2e}, more than {tolerance:g}: the timings mean nothing.")


def stepper(env_id: str, envs: int | None, steps: int, overrides: dict[str, Any]) -> Callable[[], None]:
    """Takes `steps` steps, resets included, with actions drawn beforehand."""
    env: Any = gym.make(env_id, **overrides) if envs is None else gym.make_vec(env_id, envs, **overrides)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(steps, 50))]

    def run() -> None:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
            if envs is None and (terminated or truncated):
                env.reset()

    return run


def step_seconds(env_id: str, envs: int | None, steps: int, overrides: dict[str, Any]) -> float:
    return race(5, stepper(env_id, envs, steps, overrides))[0] / steps


def certified(scenario: Scenario) -> tuple[float, solvers.Solution]:
    seconds, solution = timed(lambda: solvers.solve(scenario))
    if not solution.converged:
        raise SystemExit(f"The optimum of {scenario} was not certified.")
    return seconds, solution


def command_seconds(*arguments: str, **variables: str) -> float:
    command = [sys.executable, "-c", "from solvers.cli import main; main()", *arguments]
    return timed(lambda: subprocess.run(command, env=os.environ | variables, check=True, stdout=subprocess.DEVNULL))[0]
