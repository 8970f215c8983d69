"""The two sides of the optimum together, the reference policy and the upper bound, and the best constant."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.tasks import origin_of_limits
from solvers.errors import InfeasibleError
from solvers.optimum import settling
from solvers.optimum.large_queues.bound import Relaxation
from solvers.optimum.large_queues.chains import QueueCounts, jackknife
from solvers.optimum.large_queues.constants import best_constant, constant_counts
from solvers.optimum.large_queues.fitting import Fit, LimitsNotMetError, fit_policy
from solvers.optimum.large_queues.paths import PathRelaxation
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.simulation import ENVS_PER_GROUP, GROUPS, GroupRecord, QueueSimulation
from solvers.optimum.large_queues.tuning import size_effort, worst_misses
from solvers.optimum.sampling import Sampled, sample_links
from solvers.optimum.score_reference import penalty_slopes
from solvers.optimum.solution import CERTIFIED_GAP

_MEASURED_STEPS = 800  # in each env
_WARM_UP_STEPS = 200
_MOST_DEFAULT_BOUND_SLOTS = 20_000
_BOUND_WORK = 70_000  # slots × users, in a default bound
_FEWEST_PATH_SLOTS = 8000  # shorter paths lose too much at their ends
_CONSTANT_LINKS = 2**21  # in each group of the best constant's sample
_CLEAR_SPAN = 5  # times its error
_LARGEST_OWN_PENALTY = 0.03  # by which the reference's own strict score may be below 1, beyond its sampling error
_LARGEST_OWN_MISS = 0.05  # as a share of a limit


@dataclass(frozen=True, eq=False)
class Bracket:
    """All that scores on a task rest on."""

    fit: Fit
    """The reference policy."""
    metrics: Metrics
    """The reference policy's long-run means."""
    reference: Sampled[float]
    """The reference policy's V."""
    constant_levels: Ints
    constant: Sampled[float]
    """The V of those levels."""
    bound: Sampled[float]
    """No policy has a higher V."""
    settled: bool = True
    """Whether the reference's queues had forgotten their start. If not, its means are not those of the long run."""
    cost_errors: Floats | None = None
    """Half the 95% interval of each of the reference's mean costs. `None` where the bracket defines its task."""

    @property
    def span_error(self) -> float:
        """Half the 95% interval of the reference's lead over the best constant."""
        return math.hypot(self.reference.half_width, self.constant.half_width)

    @property
    def why_no_scale(self) -> str | None:
        """The reason why it gives no scores, if there is one."""
        if not self.settled:
            return "the reference's queues did not settle, or saw too few packets. Reduce buffer_packets or packet_size"
        span = self.reference.value - self.constant.value
        if span <= max(_CLEAR_SPAN * self.span_error, CERTIFIED_GAP * abs(self.reference.value)):
            return "a constant power is as good as the reference policy here"
        return None

    def why_off_limits(self, scenario: Scenario) -> str | None:
        """How the reference is clearly not on its limits, if it is not. Its multipliers then cannot price a miss.

        Each cost is first moved towards zero by its sampling error.
        """
        if self.cost_errors is None:
            return None
        costs = self.metrics.costs(scenario)
        clear_costs = np.sign(costs) * np.maximum(np.abs(costs) - self.cost_errors, 0)
        span = self.reference.value - self.constant.value
        penalties = penalty_slopes(scenario, self.fit.multipliers, clear_costs) * clear_costs / span
        shares = np.divide(clear_costs, scenario.cost_scales, out=np.zeros_like(costs), where=scenario.cost_scales > 0)
        if shares.max() > _LARGEST_OWN_MISS:
            worst = int(shares.argmax())
        elif penalties.sum() > _LARGEST_OWN_PENALTY:
            worst = int(penalties.argmax())
        else:
            return None
        side = "misses" if costs[worst] > 0 else "pays for more than"
        return (
            f"the reference policy could not be brought onto its limits. User {worst % scenario.users} {side} its "
            f"{scenario.limit_name(worst)}, by {abs(costs[worst]) / scenario.cost_scales[worst]:.0%}, so the "
            "multipliers are no fair price for a miss"
        )

    @property
    def ceiling(self) -> float | None:
        """The score of the bound's upper end, if there are scores and the bound has an interval."""
        if self.why_no_scale or math.isinf(self.bound.half_width):
            return None
        span = self.reference.value - self.constant.value
        return max(1.0, (self.bound.value + self.bound.half_width - self.constant.value) / span)

    def to_arrays(self) -> dict[str, ArrayLike]:
        """The fields, for a file."""
        return {
            "multipliers": self.fit.multipliers,
            "queue_values": self.fit.queue_values,
            "metrics": self.metrics.to_array(),
            "reference": self.reference,
            "constant_levels": self.constant_levels,
            "constant": self.constant,
            "bound": self.bound,
            "settled": self.settled,
            **({} if self.cost_errors is None else {"cost_errors": self.cost_errors}),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Bracket":
        """The inverse of `to_arrays`."""
        return cls(
            fit=Fit(arrays["multipliers"], arrays["queue_values"]),
            metrics=Metrics.from_array(arrays["metrics"], len(arrays["constant_levels"])),
            reference=Sampled(*arrays["reference"].tolist()),
            constant_levels=arrays["constant_levels"],
            constant=Sampled(*arrays["constant"].tolist()),
            bound=Sampled(*arrays["bound"].tolist()),
            settled=bool(arrays.get("settled", True)),
            cost_errors=arrays.get("cost_errors"),
        )


def default_bound_slots(scenario: Scenario) -> int:
    """The users' errors average out, so a larger network needs fewer slots. Rare packets need more."""
    wanted = max(_BOUND_WORK // scenario.users, settling.fewest_slots(scenario))
    return int(np.clip(wanted, 240, _MOST_DEFAULT_BOUND_SLOTS))


def reference_fit(task: Task, rng: np.random.Generator, multipliers: Floats | None = None, effort: float = 1.0) -> Fit:
    """`fit_policy`, with an `InfeasibleError` that says whether the limits are proved to be out of reach."""
    try:
        return fit_policy(task, rng, multipliers, effort)
    except LimitsNotMetError as error:
        fit = error.fit
        metrics = error.metrics
    scenario = task.scenario
    missed = worst_misses(scenario, metrics) > 0
    users = tuple(np.flatnonzero(missed).tolist())
    simulation = QueueSimulation(task, rng)
    simulation.run(fit.policy(task), _WARM_UP_STEPS)  # the bound holds for any guess at the backlogs
    backlogs = QueueCounts.total([record.counts for record in simulation.run(fit.policy(task), _WARM_UP_STEPS)])
    slots = max(default_bound_slots(scenario) // 4, min(settling.fewest_slots(scenario), _MOST_DEFAULT_BOUND_SLOTS))
    bound = upper_bound(task, fit, backlogs.backlog_distributions(scenario), slots, rng)
    # A policy within the limits would have a Lagrangian above its objective, which is not negative.
    proved = bound.value + 2 * bound.half_width < 0
    finding = (
        "No policy meets the limits" if proved else "No policy that meets the limits was found, though one may exist"
    )
    delays = metrics.delays_slots(scenario)
    listed = ", ".join(f"{user} (rate {metrics.rates[user]:.3g}, delay {delays[user]:.3g})" for user in users[:10])
    more = f" and {len(users) - 10} more" if len(users) > 10 else ""
    asked = f"min_rate={checks.show(scenario.min_rate)} with max_delay_slots={checks.show(scenario.max_delay_slots)}"
    raise InfeasibleError(
        f"{finding}: {asked}. "
        f"The best that was found misses them for user{'s' if len(users) > 1 else ''} {listed}{more}. "
        f"For those users, lower load or min_rate, or raise max_delay_slots.{origin_of_limits(scenario)}",
        highest_rate=float(metrics.rates.min()),
        lowest_delay=float(delays.max()),
        users=users,
    )


def measure(task: Task, policy: AscentPolicy, rng: np.random.Generator, steps: int) -> tuple[list[GroupRecord], bool]:
    """Run a policy in new envs, and record at least so many steps once its queues have settled.

    While they have not, what was recorded joins the warm-up, and as many steps as that follow.

    Returns:
        The records, and whether the queues settled within `settling.MOST_SLOTS`.
    """
    scenario = task.scenario
    envs = GROUPS * ENVS_PER_GROUP
    most_steps = size_effort(scenario) * settling.MOST_SLOTS / envs
    steps = max(steps, math.ceil(min(settling.fewest_slots(scenario) / ENVS_PER_GROUP, most_steps)))
    simulation = QueueSimulation(task, rng)
    warm_up = _WARM_UP_STEPS
    last_steps = warm_up // 2
    simulation.run(policy, warm_up - last_steps)
    last = simulation.run(policy, last_steps)
    while True:
        records = simulation.run(policy, steps)
        phases = _phases([(last, last_steps), (records, steps)], simulation.began_full)
        if steps * envs >= settling.fewest_slots(scenario) and settling.has_settled(scenario, phases, 1, warm_up):
            return records, True
        warm_up += steps
        if 2 * warm_up > most_steps:
            return records, False
        last = records
        last_steps = steps
        steps = warm_up


def _phases(runs: Sequence[tuple[list[GroupRecord], int]], began_full: Bools) -> settling.Phases:
    """Consecutive runs, each with its number of steps, as the phases of each env's episode."""

    def by_env_and_phase(sums_of: Callable[[GroupRecord], Floats]) -> Floats:
        return np.stack([np.concatenate([sums_of(record) for record in records]) for records, _ in runs], axis=1)

    return settling.Phases(
        slots=np.tile([float(steps) for _, steps in runs], (len(began_full), 1)),
        objective=by_env_and_phase(lambda record: record.env_sums.objective),
        queues=by_env_and_phase(lambda record: record.env_sums.queues),
        squared_queues=by_env_and_phase(lambda record: record.squared_queues),
        began_full=began_full,
    )


def upper_bound(task: Task, fit: Fit, backlogs: Floats, slots: int, rng: np.random.Generator) -> Sampled[float]:
    """The bound on independent slots or, given many slots, the lower of that and the bound on whole paths."""
    usual_slots = default_bound_slots(task.scenario)
    fewest_slots = settling.fewest_slots(task.scenario)

    def on_independent_slots(count: int) -> Sampled[float]:
        bound = Relaxation(task, fit, backlogs).bound(count, rng)
        return bound if count >= fewest_slots else bound._replace(half_width=math.inf)

    if slots < max(_FEWEST_PATH_SLOTS, 2 * usual_slots, fewest_slots):
        return on_independent_slots(slots)
    bounds = [
        on_independent_slots(usual_slots),
        PathRelaxation(task, fit, backlogs).bound(slots, rng),
    ]
    return min(bounds, key=lambda bound: bound.value + bound.half_width)


def find_bracket(
    task: Task, fit: Fit, rng: np.random.Generator, bound_slots: int, effort: float = 1.0
) -> tuple[Bracket, list[GroupRecord]]:
    """Measure a reference policy, the best constant and the bound, each on slots of its own.

    Args:
        task: One with queues, on one drop of the block channel.
        fit: The reference policy.
        rng: For all samples.
        bound_slots: The size of the bound's sample.
        effort: A factor on the sizes of the other samples.

    Returns:
        The bracket, and the records of the reference's run.
    """
    scenario = task.scenario

    records, settled = measure(task, fit.policy(task), rng, math.ceil(effort * size_effort(scenario) * _MEASURED_STEPS))
    groups = [record.counts for record in records]
    counts = QueueCounts.total(groups)
    levels = best_constant(task, fit.multipliers, rng)
    slots = math.ceil(effort * np.clip(_CONSTANT_LINKS // scenario.links, 100, 20_000))
    constant_groups = [constant_counts(task, sample_links(task, slots, rng), levels) for _ in range(GROUPS)]
    bound = upper_bound(task, fit, counts.backlog_distributions(scenario), bound_slots, rng)
    bracket = Bracket(
        fit=fit,
        metrics=fit.metrics(scenario, counts),
        reference=jackknife(lambda counts: fit.metrics(scenario, counts).lagrangian(scenario, fit.multipliers), groups),
        constant_levels=levels,
        constant=jackknife(
            lambda counts: counts.metrics(scenario).lagrangian(scenario, fit.multipliers), constant_groups
        ),
        bound=bound,
        settled=settled,
        cost_errors=jackknife(lambda counts: counts.metrics(scenario).costs(scenario), groups).half_width,
    )
    return bracket, records
