"""The optimum of a task without queues at any size: each slot of a sample is solved on its own."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.objectives import maximises_efficiency
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.targets import Target, as_task
from solvers.errors import NoteWarning
from solvers.optimum.per_slot.multipliers import sample_multipliers
from solvers.optimum.per_slot.solver import SLOT_SEARCH, SlotSolver, SolvedSlots, slot_solver
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.sampled import SampledOptimum, unproved_note
from solvers.optimum.sampling import SCORING, TUNING, RateHistogram, RunningMean, sample_links, sample_slots, stream
from solvers.optimum.suitability import suits
from solvers.policies.base import Policy

MAX_BOXES = 20_000
_TRIAL_SLOTS = 32
_TRIAL_BOXES = 100
_HOPELESS_BOXES = 20
_WORK = 3e7  # of a default sample, in the units of `SlotSolver.cost`
_TUNING_ENTRIES = 2**25
_FALSE_ALARMS = 1e-3  # the probability that optimal multipliers are taken for others
_CLIMBING_LOSS = 0.005  # the share of the reward that a climb may lose, if it is to stand in for the search
_SEARCHED_TUNING_SLOTS = 1000
_FEW_USERS = 8  # up to here, the search for multipliers can afford to prove its slots


class SlotPolicy(Policy):
    """Takes the action with the highest reward in each slot.

    Args:
        task: What it is for.
        multipliers: The multipliers of the reward, one per user.
        max_boxes: The most that the search of one slot may take.

    Attributes:
        slots: How many slots it has decided.
        unproved: How many of them without a proof.
    """

    def __init__(self, task: Task, multipliers: Floats, max_boxes: int) -> None:
        super().__init__(task)
        self.multipliers = multipliers
        self.max_boxes = max_boxes
        self.slots = self.unproved = 0

    @property
    def proved_share(self) -> float:
        """The share of its slots whose action is proved to be the best."""
        return 1 - self.unproved / max(self.slots, 1)

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        solved = slot_solver(self.task).best(observations, self.multipliers, self.max_boxes)
        if solved.unproved.any() and not self.unproved:
            warnings.warn(
                f"A slot was not proved within max_boxes={self.max_boxes:,}, so it takes the best action found. "
                "The policy's proved_share counts such slots.",
                NoteWarning,
                stacklevel=3,
            )
        self.slots += len(observations)
        self.unproved += int(solved.unproved.sum())
        return solved.levels


@suits("The optimum of a single slot", *SLOT_SEARCH, any_model=True)
def lagrangian_policy(scenario: Target, multipliers: ArrayLike, *, max_boxes: int = MAX_BOXES) -> SlotPolicy:
    """The policy that maximises objective + multipliers·rates in each slot, by branch and bound.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It must have no queues.
        multipliers: One number, or one per user.
        max_boxes: A slot that is not proved within so many boxes of the search gets the best action found.

    Returns:
        The policy. Its `proved_share` says how many of its slots were proved.

    Raises:
        TooLargeError: The slots are too large to search.
    """
    task = as_task(scenario)
    chosen = checked_multipliers(task, multipliers)
    return SlotPolicy(task, chosen, checks.integer("max_boxes", max_boxes, 1, 2**62))


def checked_multipliers(task: Task, multipliers: ArrayLike) -> Floats:
    """One for each cost. An objective that is no sum has no limits, and so no price on any rate."""
    chosen = checks.multipliers(multipliers, len(task.scenario.cost_offsets))
    if chosen.any() and not task.objective.is_sum:
        raise ValueError(
            f"multipliers={checks.show(multipliers)} is not valid with objective={task.scenario.objective!r}, which "
            "takes no limits: give 0."
        )
    return chosen


class Effort(NamedTuple):
    """A default sample, and the boxes that each of its slots may take."""

    slots: int
    boxes: int


def tuning_observations(solver: SlotSolver, count: int, seed: int = 0) -> Observations:
    """Slots that no score uses."""
    return sample_links(solver.task, count, stream(seed, TUNING))


def slots_for(solver: SlotSolver, boxes: float) -> int:
    """The size of a default sample, if a slot takes so many boxes."""
    return int(np.clip(round(_WORK / solver.cost / boxes, -3), 1000, 16_000))


def effort_for(solver: SlotSolver, multipliers: Floats) -> Effort:
    """From a trial, counted in boxes and not in seconds, so that every machine draws the same sample."""
    trial = solver.best(tuning_observations(solver, _TRIAL_SLOTS), multipliers, _TRIAL_BOXES)
    if trial.unproved.mean() > 0.25:
        return Effort(slots=1000, boxes=_HOPELESS_BOXES)
    mean_boxes = float(np.where(trial.unproved, _TRIAL_BOXES, trial.boxes).mean())
    return Effort(slots=slots_for(solver, mean_boxes), boxes=500 if trial.unproved.any() else MAX_BOXES)


def boxes_beyond_climbing(solver: SlotSolver) -> int:
    """Zero if climbing alone comes near each slot's best action. Under strong interference it does not."""
    observations = tuning_observations(solver, _TRIAL_SLOTS)
    # Where power has a price, nobody transmits without a price on the rates too.
    multipliers = np.full(solver.scenario.users, solver.model.usual_power_cost / solver.scenario.users)
    climbed, searched = (
        solver.metrics(observations, solver.best(observations, multipliers, boxes).levels).reward(multipliers).sum()
        for boxes in (0, _HOPELESS_BOXES)
    )
    return 0 if searched - climbed <= _CLIMBING_LOSS * abs(searched) else _HOPELESS_BOXES


def found_multipliers(solver: SlotSolver, samples: int | None = None, seed: int = 0) -> Floats:
    """The optimal multipliers on a sample that no score uses."""
    if not solver.scenario.constrained:
        return np.zeros(solver.scenario.users)
    count, boxes = tuning_effort(solver, samples)
    return sample_multipliers(solver, tuning_observations(solver, count, seed), boxes)


def tuning_effort(solver: SlotSolver, samples: int | None = None) -> Effort:
    """The sample and the boxes that the search for the multipliers gets."""
    count = min(max(samples or slots_for(solver, 6), 200), max(1000, _TUNING_ENTRIES // solver.scenario.links))
    boxes = _TRIAL_BOXES
    if solver.scenario.users > _FEW_USERS:
        boxes = boxes_beyond_climbing(solver)
        count = min(count, samples or _SEARCHED_TUNING_SLOTS) if boxes else count
    return Effort(count, boxes)


def scoring_observations(solver: SlotSolver, count: int, seed: int = 0) -> Iterator[Observations]:
    """The slots that scores use, in batches."""
    return (channel.observations for channel in sample_slots(solver.task, count, stream(seed, SCORING)))


class OptimumStatistics:
    """The means and the intervals of slots that were solved at some multipliers."""

    def __init__(self, solver: SlotSolver, multipliers: Floats) -> None:
        self._solver = solver
        self._multipliers = multipliers
        self._classes = classes_of(solver.scenario, multipliers)
        self._lagrangian = RunningMean()
        self._bound = RunningMean()
        self._gap = RunningMean()
        self._objective = RunningMean()
        self._efficiency = RunningMean()
        self._power = RunningMean()
        self._rates = RunningMean()
        self._histogram = RateHistogram()
        self._slots = 0
        self._unproved = 0

    def add(self, observations: Observations, solved: SolvedSlots) -> None:
        """Add a batch of slots, with the best levels found."""
        metrics = self._solver.metrics(observations, solved.levels)
        lagrangian = metrics.lagrangian(self._solver.scenario, self._multipliers)
        self._lagrangian.add(lagrangian)
        self._bound.add(lagrangian + solved.gaps)
        self._gap.add(solved.gaps)
        self._efficiency.add(metrics.energy_efficiency)
        self._power.add(metrics.power_mw)
        self._objective.add(metrics.objective)
        self._rates.add(class_means(self._classes, metrics.rates)[:, self._classes])
        self._histogram.add(metrics.rates)
        self._slots += len(observations)
        self._unproved += int(solved.unproved.sum())

    @property
    def gap(self) -> float:
        """See `ScoreReference.gap`."""
        return float(self._gap.interval[1])

    def may_be_optimal(self) -> bool:
        """Whether, within the sampling error, all rates are met, and none that has a price is exceeded."""
        spare_rates = self._rates.value - self._solver.scenario.min_rates
        widening = ndtri(_FALSE_ALARMS / 2 / (self._classes.max() + 1)) / ndtri(0.025)
        errors = widening * self._rates.half_width
        return bool((spare_rates >= -errors).all() and (spare_rates <= errors)[self._multipliers > 0].all())

    def result(self, policy: SlotPolicy, optimal: bool = True) -> SampledOptimum:
        """The estimate. At `optimal` multipliers, the Lagrangian is the optimum, with little noise."""
        objective = self._lagrangian if optimal else self._objective
        efficiency = objective if maximises_efficiency(self._solver.scenario) else self._efficiency
        scenario = self._solver.scenario
        means = Metrics.without_queues(objective.value, self._rates.value, efficiency.value, self._power.value)
        means = means.with_objective(scenario, objective.value)
        return SampledOptimum(
            mean_power_mw=float(means.power_mw) / scenario.users,
            network_efficiency=float(means.network_efficiency(scenario)),
            policy=policy,
            multipliers=self._multipliers,
            energy_efficiency=float(efficiency.value),
            confidence_interval=efficiency.interval,
            objective_value=float(objective.value),
            objective_interval=objective.interval,
            rates=self._rates.value,
            rate_intervals=self._rates.interval,
            fifth_percentile_rate=self._histogram.fifth_percentile,
            proved_share=1 - self._unproved / self._slots,
            samples=self._slots,
            optimal=optimal,
            upper_bound=float(self._bound.value),
            upper_bound_interval=self._bound.interval,
        )


def estimate(
    task: Task, samples: int | None, seed: int, multipliers: Floats | None, max_boxes: int | None
) -> SampledOptimum:
    """`solvers.estimate_optimum` without queues, for checked arguments."""
    solver = slot_solver(task)
    chosen = found_multipliers(solver, samples, seed) if multipliers is None else multipliers
    effort = effort_for(solver, chosen)
    policy = lagrangian_policy(task, chosen, max_boxes=effort.boxes if max_boxes is None else max_boxes)
    statistics = OptimumStatistics(solver, chosen)
    for observations in scoring_observations(solver, samples or effort.slots, seed):
        solved = solver.best(observations, chosen, policy.max_boxes)
        statistics.add(observations, solved)
    result = statistics.result(policy, optimal=multipliers is None or statistics.may_be_optimal())
    if result.proved_share < 1:
        warnings.warn(unproved_note(result.proved_share, result.upper_bound), NoteWarning, stacklevel=4)
    return result
