"""`lagrangian_policy` and `estimate_optimum`."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    """The mean of the best Lagrangian, less multipliers·min_rate: by duality, the optimal EE."""
    confidence_interval: tuple[float, float]
    rates: Floats
    """The policy's. Users that the scenario makes interchangeable are pooled."""
    rate_intervals: Floats
    fifth_percentile_rate: float
    """Of a user's rate in one slot."""
    proved_share: float
    samples: int

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Ints, Any]:
        """That of `policy`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    @property
    def notes(self) -> list[str]:
        unproved = f"{1 - self.proved_share:.2%} of the slots were not proved, so the optimum may be higher."
        return [unproved] if self.proved_share < 1 else []

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return checks.plain(
            {name: value for name, value in vars(self).items() if name != "policy"} | {"notes": self.notes}
        )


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
        self._solver, self._multipliers, self._classes = solver, multipliers, classes_of(solver.scenario)
        self._mean, self._low, self._slots, self._unproved = Mean(), LowRate(), 0, 0

    def add(self, states: Any, levels: Ints, boxes: Ints) -> None:
        figures = self._solver.figures(states, levels)
        value = figures[:, 0] + (figures[:, 1:] - self._solver.scenario.min_rates) @ self._multipliers
        self._mean.add(np.column_stack([value, class_means(self._classes, figures[:, 1:])[:, self._classes]]))
        self._low.add(figures[:, 1:])
        self._slots, self._unproved = self._slots + len(boxes), self._unproved + int((boxes < 0).sum())

    def result(self, policy: SlotPolicy) -> SampledOptimum:
        means = self._mean.value
        ends = means[:, None] + self._mean.half_width[:, None] * [-1, 1]
        figures = float(means[0]), tuple(ends[0].tolist()), means[1:], ends[1:], self._low.value
        return SampledOptimum(policy, self._multipliers, *figures, 1 - self._unproved / self._slots, self._slots)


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
    result = measure.result(policy)
    for note in result.notes:
        warnings.warn(note, stacklevel=2)
    return result
