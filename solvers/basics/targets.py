"""Finding the task behind the first argument of every public function."""

from typing import Any, TypeAlias

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.tasks import task_of

Target: TypeAlias = Any
"""A `Scenario`, a `Task`, a registered id, or an env of any kind: single, vector, SB3 or PettingZoo."""


def call_each(envs: Any, method: str, *arguments: Any) -> list[Any]:
    """Call a method of each env in a vector env of Gymnasium or Stable-Baselines3, in whichever process it is."""
    return list((envs.env_method if hasattr(envs, "env_method") else envs.call)(method, *arguments))


def all_have(envs: Any, name: str) -> bool:
    """Whether this is an open vector env whose envs have an attribute. Just asking for it would kill a worker."""
    if not hasattr(envs, "get_attr") or getattr(envs, "closed", False):
        return False
    try:
        return bool(
            envs.has_attr(name) if hasattr(envs, "has_attr") else all(call_each(envs, "has_wrapper_attr", name))
        )
    except (AttributeError, NotImplementedError):
        return False


def as_task(target: Target) -> Task:
    """The scenario and channel of a target. A bare scenario means the finite-state channel, if that can model it."""
    if isinstance(target, Task):
        return target
    if isinstance(target, Scenario):
        return Task(target)
    if isinstance(target, str):
        return task_of(target)
    env: Any = getattr(target, "unwrapped", target)
    if isinstance(getattr(env, "scenario", None), Scenario):
        return Task(env.scenario, env.channel)
    tasks = set(env.get_attr("massive_mimo_task")) if all_have(env, "massive_mimo_task") else set()
    if len(tasks) != 1:
        raise ValueError(
            f"{checks.show(target)} does not hold one massive MIMO task: "
            'pass a Scenario, or an env such as gym.make("MassiveMIMO-v0").'
        )
    return tasks.pop()


def as_scenario(target: Target) -> Scenario:
    return as_task(target).scenario


def with_bins(target: Target, what: str) -> Scenario:
    """The scenario, for work on the finite-state model."""
    task = as_task(target)
    if not task.binned:
        raise ValueError(
            f"{what} needs links in bins, and channel={task.channel!r} has none: use another channel or, "
            "without queues, estimate_optimum and the policies for large networks."
        )
    return task.scenario


def without_queues(target: Target, what: str, binned: bool = True) -> Scenario:
    """The scenario, for work that takes each slot by itself and, if `binned`, needs bins."""
    scenario = with_bins(target, what) if binned else as_scenario(target)
    if scenario.queues:
        raise ValueError(
            f"{what} has no meaning with queues, and this scenario has load={checks.show(scenario.load)}: "
            "use solve, max_weight_policy or myopic_policy, or leave load unset."
        )
    return scenario
