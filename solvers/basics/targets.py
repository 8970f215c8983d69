"""Finding the task behind the first argument of every public function."""

from typing import Any, TypeAlias

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.tasks import task_of

Target: TypeAlias = Any
"""A `Scenario`, a `Task`, a registered id, or an env of any kind: single, vector, SB3 or PettingZoo."""


def as_task(target: Target) -> Task:
    """The scenario and channel of a target. A bare scenario means the finite-state channel."""
    if isinstance(target, Task):
        return target
    if isinstance(target, Scenario):
        return Task(target)
    if isinstance(target, str):
        return task_of(target)
    env: Any = getattr(target, "unwrapped", target)
    if isinstance(getattr(env, "scenario", None), Scenario):
        return Task(env.scenario, env.channel)
    gather = getattr(env, "get_attr", None)  # vector envs that hold separate envs
    try:
        tasks = set(map(Task, gather("scenario"), gather("channel"))) if gather else set()
    except AttributeError:
        tasks = set()
    if len(tasks) != 1:
        raise ValueError(
            f"{checks.show(target)} does not hold one massive MIMO task: "
            'pass a Scenario, or an env such as gym.make("MassiveMIMO-v0").'
        )
    return tasks.pop()


def as_scenario(target: Target) -> Scenario:
    return as_task(target).scenario
