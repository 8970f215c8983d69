"""The method for tasks without queues whose slots are listed."""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.tasks import origin_of_limits
from solvers.errors import InfeasibleError, NoteWarning, TooLargeError
from solvers.optimum import cache
from solvers.optimum.method import ExactMethod
from solvers.optimum.per_slot.constant import best_constant_in
from solvers.optimum.per_slot.solver import SEARCHABLE_SLOTS, slot_solver
from solvers.optimum.recorded import expectation
from solvers.optimum.recorded.policy import Choices, SamplePolicy
from solvers.optimum.recorded.search import RecordedSearch
from solvers.optimum.sampled import unproved_note
from solvers.optimum.sampling import Sampled
from solvers.optimum.score_reference import ScoreReference
from solvers.optimum.solution import ExactMetrics, Solution, certified, why_not_certified
from solvers.optimum.suitability import LISTED_SLOTS
from solvers.optimum.tabular.method import TabularScoreReference
from solvers.policies.base import Policy
from solvers.progress import track

_FORMAT = 1  # of the cache's entries
_CONSTANT_SLOTS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleSolution(Solution):
    """What `solve` returns for a recording. Its means are exact sums over the samples."""

    policy: SamplePolicy  # type: ignore[assignment]
    """A look-up table from samples to power levels."""
    proved_share: float
    """The share of samples whose best action is proved. `upper_bound` allows for the others."""
    settled: bool
    """Whether the search ended by itself. All that `upper_bound` then allows for is the unproved samples."""

    @override
    def to_dict(self) -> dict[str, object]:
        return super().to_dict() | {"proved_share": self.proved_share}


def _infeasible(task: Task, search: RecordedSearch) -> InfeasibleError:
    scenario = task.scenario
    highest = _highest_common_rate(task)
    is_proved = search.bound < task.model.lowest_objective
    finding = "cannot be met" if is_proved else "was not met, though it is not proved that no policy can"
    return InfeasibleError(
        f"min_rate={checks.show(scenario.min_rate)} {finding}. The highest rate that was found for all users at once "
        f"is {checks.round_down(highest, 6)} bit/s/Hz: lower min_rate to that or less.{origin_of_limits(scenario)} "
        f"{scenario.samples_note}",
        highest,
    )


def _highest_common_rate(task: Task) -> float:
    with track("Finding the highest common rate") as bar:
        search = RecordedSearch(task.replace(objective="sum-rate"), common=True).run(bar)
    assert search.best is not None  # it has no limits to miss
    return search.value_of(search.best)


def _searched(task: Task) -> dict[str, ArrayLike]:
    with track("Solving") as bar:
        search = RecordedSearch(task).run(bar)
    if search.best is None:
        raise _infeasible(task, search)
    centre = search.centre
    return search.choices(search.best)._asdict() | {
        "multipliers": centre.multipliers,
        "max_boxes": search.max_boxes,
        "bound": search.bound,
        "settled": search.settled,
        "proved_share": round(1 - centre.unproved, 12),
        "sweeps": len(search.sweeps),
    }


def _solution(task: Task, arrays: Mapping[str, np.ndarray]) -> SampleSolution:
    choices = Choices(*(arrays[name] for name in Choices._fields))
    policy = SamplePolicy(task, arrays["multipliers"], int(arrays["max_boxes"]), choices)
    bound = float(arrays["bound"])
    proved_share = float(arrays["proved_share"])
    notes = (*task.scenario.samples_notes, *([unproved_note(proved_share, bound)] if proved_share < 1 else []))
    metrics = expectation.exact_metrics(task, policy, greedy=False)
    found = certified(policy, metrics, policy.multipliers.copy(), bound, int(arrays["sweeps"]), notes)  # type: ignore[arg-type]
    fields = {each.name: getattr(found, each.name) for each in dataclasses.fields(found)}
    return SampleSolution(**fields, proved_share=proved_share, settled=bool(arrays["settled"]))


def _solve(task: Task, use_cache: bool) -> SampleSolution:
    path = cache.task_entry(task, "samples", _FORMAT) if use_cache else None
    arrays = cache.read_entry(path)
    if arrays is None:
        arrays = {name: np.asarray(values) for name, values in _searched(task).items()}
        cache.write_entry(path, arrays)
    return _solution(task, arrays)


@dataclass(frozen=True, eq=False)
class SampleScoreReference(TabularScoreReference):
    """The best action of each slot is looked up in the optimum's table."""

    optimum: SamplePolicy = field(kw_only=True, repr=False)

    @cached_property
    @override
    def paired_costs(self) -> Sampled[Floats]:
        costs = expectation.exact_metrics(self.task, self.optimum, greedy=True).costs(self.task.scenario)
        return Sampled(costs, np.zeros_like(costs))

    @override
    def policy(self) -> Policy:
        return copy.copy(self.optimum)


def _best_constant(task: Task, multipliers: Floats) -> Ints:
    """Of all joint actions if they are few, and otherwise by an ascent that is not proved."""
    scenario = task.scenario
    if expectation.can_list_actions(task):
        best = expectation.constant_metrics(task).reward(multipliers).argmax()
        return digits(best, scenario.power_levels, scenario.users)
    samples = expectation.samples_of(task)
    return best_constant_in(slot_solver(task), multipliers, samples[:: 1 + (len(samples) - 1) // _CONSTANT_SLOTS])


@lru_cache(maxsize=4)
def _score_reference(task: Task) -> ScoreReference:
    solution = _solve(task, use_cache=True)
    levels = _best_constant(task, solution.multipliers)
    constant = expectation.constant_metrics(task, levels[None])[0]
    return SampleScoreReference(
        task=task,
        multipliers=solution.multipliers,
        metrics=solution.metrics,
        constant_levels=levels,
        constant_value=float(constant.lagrangian(task.scenario, solution.multipliers)),
        certified=solution.feasible and solution.settled,
        proved_share=solution.proved_share,
        gap=0.0 if solution.converged else max(solution.upper_bound - solution.objective_value, 0.0),
        optimum=solution.policy,
    )


class SampleMethod(ExactMethod):
    """Column generation over sweeps of all samples, each of which is solved by the slot search."""

    has_queues = False

    @override
    def covers(self, task: Task) -> bool:
        return LISTED_SLOTS.is_met_by(task)

    @override
    def why_no_score_reference(self, task: Task) -> str | None:
        reason = SEARCHABLE_SLOTS.why_unmet(task, "the optimum is not known, and the slot search")
        return reason and reason.rstrip(".")

    @override
    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        solution = _solve(Task(scenario), use_cache)
        if not solution.converged and solution.settled and solution.proved_share < 1:
            warnings.warn(solution.notes[-1], NoteWarning, stacklevel=4)
        elif not solution.converged:
            warnings.warn(why_not_certified(solution), stacklevel=4)
        return solution

    @override
    def highest_common_rate(self, scenario: Scenario) -> float:
        return _highest_common_rate(Task(scenario))

    @override
    def constant_metrics(self, scenario: Scenario) -> Metrics:
        if not expectation.can_list_actions(Task(scenario)):
            raise TooLargeError("The joint actions are too many to try each on every sample: reduce power_levels.")
        return expectation.constant_metrics(Task(scenario))

    @override
    def score_reference(self, task: Task) -> ScoreReference:
        return _score_reference(task)

    @override
    def can_evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> bool:
        return expectation.can_sum(Task(scenario), policy, greedy)

    @override
    def evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactMetrics:
        return ExactMetrics(expectation.exact_metrics(Task(scenario), policy, greedy))
