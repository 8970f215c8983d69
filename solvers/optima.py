"""The one place that knows the kinds of task: it finds the `Method` for each."""

from massive_mimo_env import Task
from solvers.basics.errors import InfeasibleError, SlowMixingError
from solvers.basics.size import require_listable, why_too_large
from solvers.basics.targets import Target, as_task
from solvers.exact.method import Listing
from solvers.networks.method import Slotwise
from solvers.programs.method import ListingMethod, Method
from solvers.programs.solution import Solution
from solvers.programs.yardstick import Yardstick
from solvers.queues.method import Queueing

_LISTING: tuple[ListingMethod, ...] = (Listing(), Queueing())
METHODS: tuple[Method, ...] = (*_LISTING, Slotwise())


def method_for(task: Task) -> Method:
    return next(method for method in METHODS if method.covers(task))


def listing_for(task: Task) -> ListingMethod:
    """Raises `TooLargeError` if the task's states cannot be listed."""
    require_listable(task)
    return next(method for method in _LISTING if method.covers(task))


def solve(scenario: Target, *, use_cache: bool = True) -> Solution:
    """The optimum of the finite-state model, certified to a relative 1e-6 by `upper_bound`.

    Without queues, the policy randomises in at most as many states as there are users. With `use_cache`,
    optima are read from and kept in the user's cache folder.

    Raises:
        InfeasibleError: no policy meets `min_rate` and `max_delay_slots`.
        SlowMixingError: queues settle too slowly for their long run to be computed.
        TooLargeError: the states cannot be listed. `estimate_optimum` needs no list.
    """
    task = as_task(scenario)
    return listing_for(task).solve(task.scenario, use_cache)


def highest_common_rate(scenario: Target) -> float:
    """The largest `min_rate` that can be met for all users at once, within any delay limits, in bit/s/Hz."""
    task = as_task(scenario)
    return listing_for(task).highest_common_rate(task.scenario)


def why_not_summed(task: Task) -> str | None:
    """The reason why no policy's figures can be summed exactly on a task, if there is one."""
    if not task.binned:
        return "the gains are continuous"
    if not method_for(task).follows_model(task):
        return f"the finite-state model is not exact for the {task.channel} channel in this scenario"
    return "the scenario is too large to list" if why_too_large(task) else None


def model_yardstick(task: Task) -> Yardstick | None:
    """That of the task's model, exact for its channel or not, if it is within reach. Raises `InfeasibleError`."""
    method = method_for(task)
    return None if method.why_no_yardstick(task) else method.yardstick(task)


def required_yardstick(target: Target) -> Yardstick:
    """As `model_yardstick`, but it raises `TooLargeError` too."""
    task = as_task(target)
    return method_for(task).yardstick(task)


def yardstick_of(task: Task) -> Yardstick | str:
    """The scale of scores on a task, or the reason why its optimum is not known."""
    method = method_for(task)
    unknown = method.why_no_yardstick(task) or (None if method.follows_model(task) else "the optimum is not known")
    try:
        return unknown or method.yardstick(task)
    except (InfeasibleError, SlowMixingError) as error:
        return str(error).rstrip(".")
