"""The one place that knows the kinds of task: it finds the `Method` for each."""

from massive_mimo_env import Scenario, Task
from solvers.basics.errors import InfeasibleError
from solvers.basics.targets import Target, as_scenario
from solvers.exact.method import Listing
from solvers.programs.method import Method
from solvers.programs.solution import Solution
from solvers.programs.yardstick import Yardstick
from solvers.queues.method import Queueing

METHODS: tuple[Method, ...] = (Listing(), Queueing())


def method_for(scenario: Scenario) -> Method:
    return next(method for method in METHODS if method.covers(scenario))


def solve(scenario: Target, *, use_cache: bool = True) -> Solution:
    """The optimum of the finite-state model, certified to a relative 1e-6 by `upper_bound`.

    Without queues, the policy randomises in at most as many states as there are users. With `use_cache`,
    optima are read from and kept in the user's cache folder.

    Raises:
        InfeasibleError: no policy meets `min_rate` and `max_delay_slots`.
        TooLargeError: the states cannot be listed.
    """
    scenario = as_scenario(scenario)
    return method_for(scenario).solve(scenario, use_cache)


def highest_common_rate(scenario: Target) -> float:
    """The largest `min_rate` that can be met for all users at once, within any delay limits, in bit/s/Hz."""
    scenario = as_scenario(scenario)
    return method_for(scenario).highest_common_rate(scenario)


def why_not_summed(task: Task) -> str | None:
    """The reason why no policy's figures can be summed exactly on a task, if there is one."""
    method = method_for(task.scenario)
    if not method.follows_model(task):
        return f"the finite-state model is not exact for the {task.channel} channel in this scenario"
    return "the scenario is too large to list" if method.why_too_large(task.scenario) else None


def model_yardstick(task: Task) -> Yardstick | None:
    """That of the task's finite-state model, if its states can be listed. Raises `InfeasibleError`."""
    method = method_for(task.scenario)
    return None if method.why_too_large(task.scenario) else method.yardstick(task)


def yardstick_of(task: Task) -> Yardstick | str:
    """The scale of scores on a task, or the reason why its optimum is not known."""
    try:
        return "the optimum is not known" if why_not_summed(task) else method_for(task.scenario).yardstick(task)
    except InfeasibleError as error:
        return str(error).rstrip(".")
