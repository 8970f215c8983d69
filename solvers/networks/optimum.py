"""`lagrangian_policy` and `estimate_optimum`."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.basics.sampling import SCORING, TUNING, LowRate, Mean, sample_slots, stream
from solvers.basics.targets import Target, as_task
from solvers.networks.multipliers import sample_multipliers
from solvers.networks.solver import SlotSolver, slot_solver
from solvers.networks.symmetry import class_means, classes_of
from solvers.policies.base import Policy

MAX_BOXES = 20_000
_TRIAL_SLOTS, _TRIAL_BOXES, _HOPELESS_BOXES = 32, 100, 20
_WORK = 3e7  # of a default sample, in the units of `SlotSolver.cost`
_TUNING_ENTRIES = 2**25
_FALSE_ALARMS = 1e-3  # the probability that optimal multipliers are taken for others
_FEW_USERS = 8  # up to here, the search for multipliers can afford to prove its slots


class SlotPolicy(Policy):
    """Maximises each slot's Lagrangian. `slots` counts those that it has played, and `unproved` those without proof."""

    def __init__(self, task: Task, multipliers: Floats, max_boxes: int) -> None:
        super().__init__(task)
        self.multipliers, self.max_boxes = multipliers, max_boxes
        self.slots = self.unproved = 0

    @property
    def proved_share(self) -> float:
        return 1 - self.unproved / max(self.slots, 1)

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        levels, boxes = slot_solver(self.task).best(bins, self.multipliers, self.max_boxes)
        if (boxes < 0).any() and not self.unproved:
            warnings.warn(
                f"A slot was not proved within max_boxes={self.max_boxes:,}, so it plays the best action found. "
                "The policy's proved_share counts such slots.",
                stacklevel=3,
            )
        self.slots, self.unproved = self.slots + len(boxes), self.unproved + int((boxes < 0).sum())
        return levels


def lagrangian_policy(scenario: Target, multipliers: ArrayLike, *, max_boxes: int = MAX_BOXES) -> SlotPolicy:
    """The policy that maximises EE + multipliers·rates in each slot, for any task without queues.

    A slot that is not proved within `max_boxes` boxes of the search gets the best action found, and is counted.
    """
    task = as_task(scenario)
    slot_solver(task)
    prices = checks.multipliers(multipliers, task.scenario.users)
    return SlotPolicy(task, prices, checks.integer("max_boxes", max_boxes, 1, 2**62))


@dataclass(frozen=True, eq=False)
class SampledOptimum:
    """The optimum under the long-run constraints, measured on `samples` independent slots."""

    policy: SlotPolicy = field(repr=False)
    multipliers: Floats
    energy_efficiency: float
    """The optimal EE, which by duality is `upper_bound`. If the multipliers are not `optimal`, the policy's own."""
    confidence_interval: tuple[float, float]
    rates: Floats
    """The policy's. Users that the scenario makes interchangeable are pooled."""
    rate_intervals: Floats
    fifth_percentile_rate: float
    """Of a user's rate in one slot."""
    proved_share: float
    samples: int
    optimal: bool = True
    """False if the multipliers were given, and the sample shows that they are not the optimal ones."""
    upper_bound: float | None = None
    """The mean of the best Lagrangian, less multipliers·min_rate. No feasible policy has more EE."""
    upper_bound_interval: tuple[float, float] | None = None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Ints, Any]:
        """That of `policy`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    @property
    def notes(self) -> list[str]:
        """What a reader of these figures should know."""
        notes = [_unproved_note(self.proved_share)] if self.proved_share < 1 else []
        if not self.optimal:
            notes.append(
                "These multipliers are not the optimal ones, so this is not the optimum. The EE and the rates are "
                f"those of their policy, and {self.upper_bound:.5g} only bounds the optimal EE from above. "
                "Leave multipliers out to find it."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return checks.plain(
            {name: value for name, value in vars(self).items() if name != "policy"} | {"notes": self.notes}
        )


def _unproved_note(proved_share: float) -> str:
    return f"{1 - proved_share:.2%} of the slots were not proved, so the optimum may be higher."


class Effort(NamedTuple):
    """A default sample, and the boxes that each of its slots may take."""

    slots: int
    boxes: int


def tuning_states(solver: SlotSolver, count: int, seed: int = 0) -> Any:
    return np.vstack([slots.bins for slots in sample_slots(solver.task, count, stream(seed, TUNING))])


def slots_for(solver: SlotSolver, boxes: float) -> int:
    return int(np.clip(round(_WORK / solver.cost / boxes, -3), 1000, 16_000))


def effort_for(solver: SlotSolver, multipliers: Floats) -> Effort:
    """From a trial, counted in boxes and not in seconds, so that every machine draws the same sample."""
    boxes = solver.best(tuning_states(solver, _TRIAL_SLOTS), multipliers, _TRIAL_BOXES)[1]
    if (boxes < 0).mean() > 0.25:
        return Effort(1000, _HOPELESS_BOXES)
    return Effort(
        slots_for(solver, np.where(boxes < 0, _TRIAL_BOXES, boxes).mean()), 500 if (boxes < 0).any() else MAX_BOXES
    )


def found_multipliers(solver: SlotSolver, samples: int | None = None, seed: int = 0) -> Floats:
    count = min(max(samples or slots_for(solver, 6), 200), max(1000, _TUNING_ENTRIES // solver.scenario.links))
    limit = _TRIAL_BOXES if solver.scenario.users <= _FEW_USERS else 0
    return sample_multipliers(solver, tuning_states(solver, count if solver.scenario.constrained else 1, seed), limit)


def scoring_states(solver: SlotSolver, count: int, seed: int = 0) -> Iterator[Any]:
    return (slots.bins for slots in sample_slots(solver.task, count, stream(seed, SCORING)))


class Measure:
    """Sums the optimum's slots."""

    def __init__(self, solver: SlotSolver, multipliers: Floats) -> None:
        self._solver = solver
        self._multipliers = multipliers
        self._classes = classes_of(solver.scenario, multipliers)
        self._own_efficiency = Mean()
        self._mean, self._low, self._slots, self._unproved = Mean(), LowRate(), 0, 0

    def add(self, states: Any, levels: Ints, boxes: Ints) -> None:
        figures = self._solver.figures(states, levels)
        value = figures[:, 0] + (figures[:, 1:] - self._solver.scenario.min_rates) @ self._multipliers
        self._mean.add(np.column_stack([value, class_means(self._classes, figures[:, 1:])[:, self._classes]]))
        self._own_efficiency.add(figures[:, 0])
        self._low.add(figures[:, 1:])
        self._slots, self._unproved = self._slots + len(boxes), self._unproved + int((boxes < 0).sum())

    def may_be_optimal(self) -> bool:
        """Whether, within the sampling error, all rates are met, and none that has a price is exceeded."""
        spare_rates = self._mean.value[1:] - self._solver.scenario.min_rates
        widening = ndtri(_FALSE_ALARMS / 2 / (self._classes.max() + 1)) / ndtri(0.025)
        errors = widening * self._mean.half_width[1:]
        return bool((spare_rates >= -errors).all() and (spare_rates <= errors)[self._multipliers > 0].all())

    def result(self, policy: SlotPolicy, optimal: bool = True) -> SampledOptimum:
        means = self._mean.value
        intervals = means[:, None] + self._mean.half_width[:, None] * [-1, 1]
        efficiency = float(means[0] if optimal else self._own_efficiency.value)
        half_width = float(self._mean.half_width[0] if optimal else self._own_efficiency.half_width)
        return SampledOptimum(
            policy=policy,
            multipliers=self._multipliers,
            energy_efficiency=efficiency,
            confidence_interval=(efficiency - half_width, efficiency + half_width),
            rates=means[1:],
            rate_intervals=intervals[1:],
            fifth_percentile_rate=self._low.value,
            proved_share=1 - self._unproved / self._slots,
            samples=self._slots,
            optimal=optimal,
            upper_bound=float(means[0]),
            upper_bound_interval=(float(intervals[0, 0]), float(intervals[0, 1])),
        )


def estimate_optimum(
    scenario: Target,
    samples: int | None = None,
    seed: int = 0,
    *,
    multipliers: ArrayLike | None = None,
    max_boxes: int | None = None,
) -> SampledOptimum:
    """The optimum of a task without queues, at any size, with a 95% interval.

    The multipliers are found on one sample of slots, unless they are given, and the optimum is measured on another.
    On a channel with bins it is that of the finite-state model, as for `solve`.

    Args:
        samples: the slots of the second sample and, within bounds, of the first. By default 1,000 to 16,000.
        multipliers: if the sample shows that they are not optimal, the result describes their policy, and says so.
        max_boxes: as for `lagrangian_policy`. By default fewer, where a trial shows that slots do not close.

    Raises:
        InfeasibleError: no policy meets `min_rate` on the first sample.
    """
    task = as_task(scenario)
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**9)
    seed, solver = checks.integer("seed", seed, 0, 2**63 - 1), slot_solver(task)
    given = None if multipliers is None else checks.multipliers(multipliers, task.scenario.users)
    prices = found_multipliers(solver, samples, seed) if given is None else given
    effort = effort_for(solver, prices)
    policy = lagrangian_policy(task, prices, max_boxes=effort.boxes if max_boxes is None else max_boxes)
    measure = Measure(solver, prices)
    for states in scoring_states(solver, samples or effort.slots, seed):
        measure.add(states, *solver.best(states, prices, policy.max_boxes))
    result = measure.result(policy, optimal=given is None or measure.may_be_optimal())
    if result.proved_share < 1:
        warnings.warn(_unproved_note(result.proved_share), stacklevel=2)
    return result
