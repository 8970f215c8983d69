"""What the best policy saves against the open and the closed loop, and the most that any policy could save."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario.rules import QUEUE_FIELDS
from massive_mimo_env.targets import Target, as_task
from solvers.baselines import closed_loop_policy, constant_policy, open_loop_policy
from solvers.errors import InfeasibleError, SlowMixingError
from solvers.optimum.dispatch import estimate_optimum, solve
from solvers.optimum.large_queues.bracket import reference_fit
from solvers.optimum.large_queues.method import REFERENCE_POLICY
from solvers.optimum.sampling import TUNING, stream
from solvers.optimum.score_reference import Scorer
from solvers.optimum.suitability import EXACT_SUMS, LISTED_STATES
from solvers.policies.base import Policy
from solvers.progress import track
from solvers.scoring.evaluation import evaluate_with
from solvers.scoring.result import Evaluation
from solvers.scoring.verdict import MET, MISSED

BEST = "best policy"
BASELINES = ("open-loop", "closed-loop")
NO_LIMIT_BINDS = "no limit binds"
LOOP_MISSES = "the loop misses a limit"
DROPS = 5
"""How many fixed drops stand for roaming users who have a load."""
_MOST_DROPS = 1000
_SLOTS = 50_000
_MOST_LINKS = 2**24  # in a sample of slots that are solved one by one
_FLOOR_SLOTS = 8000


class Share(NamedTuple):
    """A relative change, such as 0.25."""

    value: float
    interval: tuple[float, float] | None
    """The 95% interval of the change, or `None` where there is nothing to take one over."""


class Saving(NamedTuple):
    """The best policy against one baseline."""

    power: Share
    """The share of the baseline's transmit power that it saves."""
    efficiency: Share
    """The share by which it raises the network efficiency."""
    most_power: float
    """No policy saves a larger share of the transmit power, with 95% confidence. With queues: none that carries as
    much for every user, on these drops."""


class Case(NamedTuple):
    """The three policies on one task."""

    policy: Policy
    """The best one."""
    results: Mapping[str, Evaluation]
    """By `BEST` and the names in `BASELINES`."""
    least_power_mw: float
    """The low end of the interval of a bound on a user's mean transmit power."""
    limits_bind: bool = True
    """False if every limit is met even with all users at the lowest level."""


@dataclass(frozen=True, eq=False)
class Savings:
    """What `energy_savings` returns."""

    task: Task
    """As it was asked about."""
    cases: Sequence[Case]
    """One, or one for each fixed drop on which the limits could be met."""
    failed_drops: int
    """On how many drops no policy was found that meets the limits."""

    @property
    def policy(self) -> Policy:
        """The best policy of the first case. Its `task` says which drop that is."""
        return self.cases[0].policy

    def mean(self, policy: str, field: str) -> float:
        """A field of `Evaluation`, as the mean over the cases and over any users.

        Args:
            policy: "best policy", "open-loop" or "closed-loop".
            field: Such as "mean_power_mw".
        """
        return float(np.mean([getattr(case.results[policy], field) for case in self.cases]))

    def misses(self, policy: str) -> int:
        """In how many of the cases a policy misses a limit.

        Args:
            policy: "best policy", "open-loop" or "closed-loop".
        """
        return sum(case.results[policy].verdict == MISSED for case in self.cases)

    def why_no_saving(self, baseline: str) -> str | None:
        """The reason why `against` is no saving at equal service, if there is one: `NO_LIMIT_BINDS` or `LOOP_MISSES`.

        Args:
            baseline: "open-loop" or "closed-loop".
        """
        if not any(case.limits_bind for case in self.cases):
            return NO_LIMIT_BINDS
        return LOOP_MISSES if self.misses(checks.choice("baseline", baseline, BASELINES)) else None

    def against(self, baseline: str) -> Saving:
        """What the best policy saves. Quote it only where `why_no_saving` gives `None`.

        Args:
            baseline: "open-loop" or "closed-loop".
        """
        checks.choice("baseline", baseline, BASELINES)
        power, power_ends = self._ratio(baseline, "mean_power_mw", "mean_power_interval")
        efficiency, efficiency_ends = self._ratio(baseline, "network_efficiency", "network_efficiency_interval")
        highest_mw = sum(_highest_power_mw(case.results[baseline]) for case in self.cases)
        return Saving(
            power=Share(1 - power, power_ends and (1 - power_ends[1], 1 - power_ends[0])),
            efficiency=Share(efficiency - 1, efficiency_ends and (efficiency_ends[0] - 1, efficiency_ends[1] - 1)),
            most_power=1 - sum(case.least_power_mw for case in self.cases) / highest_mw,
        )

    def _ratio(self, baseline: str, field: str, interval_field: str) -> Share:
        pairs = [(case.results[BEST], case.results[baseline]) for case in self.cases]
        values = np.array([[getattr(result, field) for result in pair] for pair in pairs])
        if len(pairs) > 1:
            return ratio_over_drops(*values.T)
        ratio = float(values[0, 0] / values[0, 1])
        intervals = [(0.0, 0.0) if result.exact else getattr(result, interval_field) for result in pairs[0]]
        if None in intervals or self.failed_drops:
            return Share(ratio, None)
        return _with_log_error(ratio, float(np.linalg.norm(np.ptp(intervals, axis=1) / 2 / values[0])))


def _highest_power_mw(result: Evaluation) -> float:
    return result.mean_power_interval[1] if result.mean_power_interval else result.mean_power_mw or 0.0


def ratio_over_drops(numerators: Floats, denominators: Floats) -> Share:
    """A ratio of two means, with the larger of two errors.

    One drop may outweigh the rest. Leaving out one drop at a time shows that only if the heavy drop happens to differ
    from the others. So the second error takes the spread of the drops' own ratios, and weighs it as the ratio does.
    """
    others = len(numerators) - 1
    without_one = np.log((numerators.sum() - numerators) / (denominators.sum() - denominators))
    jackknife_error = math.sqrt(others * without_one.var())
    weights = denominators / denominators.sum()
    weighted_error = np.log(numerators / denominators).std(ddof=1) * np.linalg.norm(weights)
    half_width = stdtrit(others, 0.975) * max(jackknife_error, float(weighted_error))
    return _with_log_error(float(numerators.mean() / denominators.mean()), float(half_width))


def _with_log_error(ratio: float, half_width: float) -> Share:
    return Share(ratio, (ratio * math.exp(-half_width), ratio * math.exp(half_width)))


def energy_savings(scenario: Target, drops: int | None = None) -> Savings:
    """What better power control saves against the open and the closed loop, under a task's limits.

    Without queues the best policy is the optimum of "min-power". With queues it is the exact optimum, or else the
    reference policy, of the energy efficiency. The loops are tuned for the least power, with a P0 for each
    cell. The task's own objective plays no part.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs a limit.
        drops: How many fixed drops to take, from `drop_seed` up. By default the task is taken as it is, unless its
            users roam and have a load: then five.

    Returns:
        The three policies' results, and the savings.

    Raises:
        InfeasibleError: No policy was found that meets the limits, on any drop.
        ValueError: There is no limit, or no method suits the task.
    """
    task = as_task(scenario)
    if not task.scenario.constrained:
        raise ValueError("A saving needs limits to hold equal: set min_rate or, with a load, max_delay_slots.")
    cases = []
    failures = []
    tasks = fixed_drops(task, drops)
    with track("Finding the savings", len(tasks)) as bar:
        for each in tasks:
            try:
                cases.append(_case(each))
            except (InfeasibleError, SlowMixingError) as error:
                failures.append(error)
            bar.update(1)
    if not cases:
        raise failures[0]
    return Savings(task, cases, len(failures))


def fixed_drops(task: Task, drops: int | None) -> list[Task]:
    """The tasks that stand for one. The reference policy of queues holds for one drop alone."""
    scenario = task.scenario
    if drops is None and not (scenario.roaming and task.traffic.has_queues):
        return [task]
    count = DROPS if drops is None else checks.integer("drops", drops, 1, _MOST_DROPS)
    if count > 1 and scenario.given_gains not in (None, "gain_map"):
        raise ValueError(
            f"drops={count} is not valid beside {scenario.given_gains}, which has no other: leave drops out."
        )
    return [task.replace(roaming=False, drop_seed=scenario.drop_seed + number) for number in range(count)]


def _case(task: Task) -> Case:
    least_power = task.replace(objective="min-power")
    if task.traffic.has_queues:
        policy = _planning_policy(task.replace(objective="energy-efficiency"))
    else:
        policy, least_mw = _least_power(least_power)
    policies = dict(zip(BASELINES, (open_loop_policy(least_power), closed_loop_policy(least_power)), strict=True))
    # Each has slots of its own, so their errors are independent.
    results = {name: _measured(each, seed) for seed, (name, each) in enumerate({BEST: policy, **policies}.items(), 1)}
    if task.traffic.has_queues:  # no policy sends more than the channel carries, so its delays can only add to this
        without_queues = {name: getattr(Scenario, name) for name in ("load", *QUEUE_FIELDS)}
        _, least_mw = _least_power(least_power.replace(**without_queues, min_rate=results[BEST].rates), _FLOOR_SLOTS)
    at_lowest_level = _measured(constant_policy(task, [0] * task.scenario.users), seed=0)
    return Case(policy, results, least_mw, limits_bind=at_lowest_level.verdict != MET)


def _least_power(task: Task, slots: int | None = None) -> tuple[Policy, float]:
    """The optimum of a task without queues, and a bound on a user's mean power.

    Where there are few states the optimum has to randomise, and no policy that solves slots meets the limits closely.
    """
    if EXACT_SUMS.is_met_by(task):
        exact = solve(task)
        return exact.policy, -exact.upper_bound / task.scenario.users
    sampled = estimate_optimum(task, slots)
    assert sampled.upper_bound_interval is not None
    return sampled.policy, max(0.0, -sampled.upper_bound_interval[1]) / task.scenario.users


def _measured(policy: Policy, seed: int) -> Evaluation:
    """A policy's metrics, without a score. If queues do not settle in the usual sample, a larger one is taken."""
    task = policy.task
    unscored = Scorer.without_optimum("none is needed here")
    slots = _SLOTS if task.traffic.has_queues else min(_SLOTS, max(2000, _MOST_LINKS // task.scenario.links))
    result = evaluate_with(task, policy, unscored, samples=slots, seed=seed)
    return result if result.settled else evaluate_with(task, policy, unscored, seed=seed)


def _planning_policy(task: Task) -> Policy:
    if LISTED_STATES.is_met_by(task):
        return solve(task).policy
    for need in REFERENCE_POLICY:
        need.require(task, "The best policy for queues")
    return reference_fit(task.solved_task, stream(0, TUNING)).policy(task)
