"""Finding the `Method` for each kind of task."""

from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.targets import Target, as_task
from solvers.errors import InfeasibleError, SlowMixingError, TooLargeError
from solvers.optimum import cache
from solvers.optimum.large_queues import method as traffic
from solvers.optimum.large_queues.method import REFERENCE_POLICY, TrafficMethod
from solvers.optimum.method import ExactMethod, Method
from solvers.optimum.per_slot import optimum as per_slot
from solvers.optimum.per_slot.method import PerSlotMethod
from solvers.optimum.per_slot.solver import SLOT_SEARCH
from solvers.optimum.queues.method import QueueMethod
from solvers.optimum.recorded.method import SampleMethod
from solvers.optimum.sampled import SampledOptimum
from solvers.optimum.score_reference import Scorer, ScoreReference
from solvers.optimum.solution import Solution
from solvers.optimum.suitability import (
    BINS,
    EXACT_SUMS,
    FULL_BUFFERS,
    LISTED_SLOTS,
    LISTED_STATES,
    QUEUES,
    SOLVABLE,
    Need,
    only_where,
    suits,
)
from solvers.optimum.tabular.method import TabularMethod
from solvers.progress import track

_EXACT_METHODS: tuple[ExactMethod, ...] = (TabularMethod(), QueueMethod(), SampleMethod())
METHODS: tuple[Method, ...] = (*_EXACT_METHODS, PerSlotMethod(), TrafficMethod())
"""The first that covers a task is its method."""


def method_for(task: Task) -> Method:
    """The method of a task."""
    return next(method for method in METHODS if method.covers(task))


def exact_method_for(task: Task) -> ExactMethod:
    """The method of a task whose states can be listed. Otherwise it raises `TooLargeError`."""
    SOLVABLE.require(task, "An exact method")
    EXACT_SUMS.require(task, "An exact method")
    return next(method for method in _EXACT_METHODS if method.covers(task))


@suits("The exact solver", SOLVABLE, EXACT_SUMS, finds_optimum=True, any_model=True)
def solve(scenario: Target, *, use_cache: bool = True) -> Solution:
    """The optimum of the finite-state model or of a recording, certified to a relative 1e-6 by an upper bound.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        use_cache: Read optima from the user's cache folder, and keep them there.

    Returns:
        The optimal policy, its exact metrics and the optimal multipliers. Without queues, the policy randomises in
        at most as many states as there are users. That of a recording may in more, and is certified only as far as
        its samples are proved: see `proved_share`.

    Raises:
        InfeasibleError: No policy meets `min_rate` and `max_delay_slots`.
        SlowMixingError: Queues settle too slowly for their long run to be computed.
        TooLargeError: The states cannot be listed.

    Example:
        >>> round(solve("MassiveMIMO-v0").energy_efficiency, 4)
        1.1517
    """
    task = as_task(scenario)
    return exact_method_for(task).solve(task.scenario, use_cache)


@suits(
    "The sampled optimum",
    SOLVABLE,
    *only_where(FULL_BUFFERS, *SLOT_SEARCH),
    *only_where(QUEUES, *REFERENCE_POLICY),
    finds_optimum=True,
    command="solve --sampled",
    any_model=True,
)
def estimate_optimum(
    scenario: Target,
    samples: int | None = None,
    seed: int = 0,
    *,
    multipliers: ArrayLike | None = None,
    max_boxes: int | None = None,
) -> SampledOptimum:
    """The optimum of a task at any size, with 95% intervals. With queues, a policy below it and a bound above it.

    The multipliers are found on one sample of slots, unless they are given, and the result is measured on another.
    Without queues, each slot is solved exactly. On a channel with bins that gives the optimum of the finite-state
    model, as for `solve`. With queues, the task needs one fixed drop on the block channel.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        samples: The slots on which the optimum, or with queues its bound, is measured. By default up to 20,000.
            With queues, 8,000 or more bring a tighter and much slower bound, if that is twice the default.
        seed: For all samples.
        multipliers: One number, or one per cost. If they are not optimal, the result describes their policy.
        max_boxes: Without queues, as for `lagrangian_policy`. By default fewer, where a trial's proofs do not end.

    Returns:
        The policy, its objective, the multipliers and the upper bound. With queues it is a `BracketedOptimum`.

    Raises:
        InfeasibleError: No policy meets the limits or, with queues, none was found. The message says which.
        TooLargeError: The scenario is past the method's size limits.
    """
    task = as_task(scenario)
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**9)
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    given = None if multipliers is None else per_slot.checked_multipliers(task, multipliers)
    if FULL_BUFFERS.is_met_by(task):
        return per_slot.estimate(task, samples, seed, given, max_boxes)
    if max_boxes is not None:
        raise ValueError(f"max_boxes={checks.show(max_boxes)} has no effect with queues: leave it out.")
    return traffic.estimate(task, samples, seed, given)


def highest_common_rate(scenario: Target) -> float:
    """The largest `min_rate` that can be met for all users at once, within any delay limits.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. Its own `min_rate` is ignored.

    Returns:
        The highest common rate, in bit/s/Hz.

    Raises:
        InfeasibleError: The delay limits cannot be met at any rate.
        TooLargeError: The states cannot be listed.
    """
    task = as_task(scenario)
    return exact_method_for(task).highest_common_rate(task.scenario)


def why_not_exact(task: Task) -> str | None:
    """The reason why no policy can be evaluated exactly on a task, if there is one."""
    if LISTED_SLOTS.is_met_by(task) and SOLVABLE.is_met_by(task):
        return None
    if not BINS.is_met_by(task):
        return "the gains are continuous"
    if not SOLVABLE.is_met_by(task):
        return "its traffic or its objective is not one that the solvers know"
    if not method_for(task).follows_model(task):
        return f"the finite-state model is not exact for the {task.channel} channel in this scenario"
    return None if LISTED_STATES.is_met_by(task) else "the scenario is too large to list"


def _why_no_optimum(task: Task) -> str | None:
    reason = SOLVABLE.why_unmet(task, "the optimum is not known, since each solver")
    return reason.rstrip(".") if reason else method_for(task).why_no_score_reference(task)


def _why_no_reference(task: Task, title: str) -> str | None:
    reason = _why_no_optimum(task)
    if reason is None:
        return None
    return f"{title} needs the multipliers of the score, but {reason}."


SCORE_REFERENCE = Need(_why_no_reference, TooLargeError)
"""The optimum of the task's model is within reach."""
OPTIMAL_MULTIPLIERS = Need(
    lambda task, title: _why_no_reference(task, title) if task.scenario.constrained else None, TooLargeError
)
"""The optimum is within reach, or else the task has no limits, so that its multipliers are zero."""


def model_score_reference(task: Task) -> ScoreReference | None:
    """The scale of the task's model, exact for its channel or not, if it is within reach. Raises `InfeasibleError`."""
    return method_for(task).score_reference(task) if SCORE_REFERENCE.is_met_by(task) else None


def required_score_reference(target: Target) -> ScoreReference:
    """As `model_score_reference`, but it raises `TooLargeError` where that gives `None`."""
    task = as_task(target)
    SCORE_REFERENCE.require(task, "This")
    return method_for(task).score_reference(task)


def find_multipliers(task: Task) -> Floats:
    """The optimal multipliers, for an env's reward. Of several workers one solves, and the others read the cache.

    Raises:
        ValueError: The optimum is out of reach, or no policy meets the limits.
    """
    if reason := _why_no_optimum(task):
        raise TooLargeError(f"{reason[0].upper()}{reason[1:]}.")
    with track("Finding the optimal multipliers"), cache.one_process_at_a_time(cache.task_entry(task, "multipliers")):
        reference = method_for(task).score_reference(task)
    if not reference.certified:
        raise ValueError("The optimum could not be certified.")
    return reference.multipliers.copy()


def scorer_for(task: Task) -> Scorer:
    """How policies are scored on a task."""
    method = method_for(task)
    if reason := _why_no_optimum(task):
        return Scorer.without_optimum(reason)
    if not method.follows_model(task):
        why = (
            f", since a delay on the {task.channel} channel is not the model's" if task.scenario.csi_delay_slots else ""
        )
        return Scorer.without_optimum(f"the optimum is not known{why}")
    try:
        return Scorer.of(method.score_reference(task), task.optimum_knows_more)
    except (InfeasibleError, SlowMixingError) as error:
        return Scorer.without_optimum(str(error))
