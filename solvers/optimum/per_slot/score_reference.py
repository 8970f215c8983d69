"""The scale of scores where the optimum is sampled: the span is the mean regret of the best constant action."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from massive_mimo_env.tasks import id_of
from solvers.optimum import cache
from solvers.optimum.known import OPTIMAL_COSTS, known_multipliers
from solvers.optimum.per_slot import optimum
from solvers.optimum.per_slot.constant import best_constant
from solvers.optimum.per_slot.solver import SolvedSlots, slot_solver
from solvers.optimum.per_slot.symmetry import classes_of
from solvers.optimum.sampling import RunningMean, Sampled
from solvers.optimum.score_reference import Regrets, ScoreReference
from solvers.policies.base import Policy

_REMEMBERED_LEVELS = 2**23
_FORMAT = 6  # of the cache's entries
_STORED_TUNING_SLOTS = 30_000  # the fewest behind the minimum rates of a registered task with roaming
_STORED_ROUNDING = 0.005  # of those rates


class SlotMemory:
    """Solves batches of slots at fixed multipliers, and remembers them by a checksum of their observations."""

    def __init__(self, task: Task, multipliers: Floats, max_boxes: int) -> None:
        self._task = task
        self._multipliers = multipliers
        self.max_boxes = max_boxes
        self.batches: dict[str, SolvedSlots] = {}

    def best(self, observations: Observations) -> SolvedSlots:
        """As `SlotSolver.best`."""
        key = hashlib.sha256(np.ascontiguousarray(observations).data).hexdigest()[:32]
        solved = self.batches.get(key)
        if solved is None:
            solved = slot_solver(self._task).best(observations, self._multipliers, self.max_boxes)
            if sum(batch.levels.size for batch in self.batches.values()) < _REMEMBERED_LEVELS:
                self.batches[key] = solved._replace(levels=solved.levels.astype(np.int16))
        return solved._replace(levels=solved.levels.astype(np.int64))


@dataclass(frozen=True, eq=False)
class SlotScoreReference(ScoreReference):
    """A slot's regret takes a search for its best action."""

    memory: SlotMemory = field(kw_only=True, repr=False)
    """The solved slots. At first it holds the reference's own sample, which every policy meets by default."""
    rate_errors: Floats = field(kw_only=True, repr=False)
    """Half the 95% interval of each rate that the multipliers give, since they come from a sample too."""

    @property
    @override
    def paired_costs(self) -> Sampled[Floats]:
        """Unless they are stored, a limit with a price is taken to bind, and the mean of any other is not known."""
        if stored := OPTIMAL_COSTS.get(id_of(self.task) or ""):
            classes = classes_of(self.task.scenario, self.multipliers)
            costs, half_widths = np.array(stored)
            return Sampled(costs[classes], half_widths[classes])
        return Sampled(np.zeros_like(self.multipliers), np.where(self.multipliers > 0, self.rate_errors, np.inf))

    @override
    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        compute_outcomes = partial(self.task.channel_type.compute_outcomes, self.task.model, gains)
        best = self.memory.best(observations)
        best_outcomes = compute_outcomes(best.levels)
        regret = full_buffer_metrics(best_outcomes - compute_outcomes(levels)).reward(self.multipliers)
        return Regrets(regret, int(best.unproved.sum()), float(best.gaps.sum()), full_buffer_metrics(best_outcomes))

    @override
    def policy(self) -> Policy:
        return optimum.SlotPolicy(self.task, self.multipliers, self.memory.max_boxes)


def _measured(task: Task) -> SlotScoreReference:
    solver = slot_solver(task)
    stored = known_multipliers(task)
    multipliers = optimum.found_multipliers(solver) if stored is None else np.array(stored)
    effort = optimum.effort_for(solver, multipliers)
    constant_levels = best_constant(solver, multipliers, max(250, effort.slots // 8))
    memory = SlotMemory(task, multipliers, effort.boxes)
    statistics = optimum.OptimumStatistics(solver, multipliers)
    span = RunningMean()
    for observations in optimum.scoring_observations(solver, effort.slots):
        best = memory.best(observations)
        statistics.add(observations, best)
        constant = solver.metrics(observations, np.tile(constant_levels, (len(observations), 1)))
        span.add((solver.metrics(observations, best.levels) - constant).reward(multipliers))
    found = statistics.result(optimum.SlotPolicy(task, multipliers, effort.boxes))
    rate_errors = np.ptp(found.rate_intervals, axis=1) / 2 * math.sqrt(effort.slots)  # from a single slot
    if stored is not None and task.scenario.roaming:
        rate_errors = np.hypot(rate_errors / math.sqrt(_STORED_TUNING_SLOTS), _STORED_ROUNDING)
    elif multipliers.any():
        rate_errors /= math.sqrt(optimum.tuning_effort(solver).slots)
    power_mw = found.mean_power_mw and found.mean_power_mw * task.scenario.users
    return SlotScoreReference(
        task=task,
        multipliers=multipliers,
        metrics=Metrics.without_queues(found.objective_value, found.rates, found.energy_efficiency, power_mw),
        constant_levels=constant_levels,
        constant_value=float(found.objective_value - span.value),
        certified=True,
        proved_share=found.proved_share,
        span_error=float(span.half_width / np.maximum(span.value, 1e-300)),
        slots=effort.slots,
        gap=statistics.gap,
        rate_errors=rate_errors,
        memory=memory,
    )


def _to_arrays(reference: SlotScoreReference) -> dict[str, ArrayLike]:
    arrays: dict[str, ArrayLike] = {
        "multipliers": reference.multipliers,
        "metrics": reference.metrics.to_array(),
        "constant_levels": reference.constant_levels,
        "constant_value": reference.constant_value,
        "proved_share": reference.proved_share,
        "span_error": reference.span_error,
        "gap": reference.gap,
        "rate_errors": reference.rate_errors,
        "slots": reference.slots or 0,
        "max_boxes": reference.memory.max_boxes,
        "batches": list(reference.memory.batches),
    }
    for key, batch in reference.memory.batches.items():
        arrays[f"levels_{key}"] = batch.levels
        arrays[f"boxes_{key}"] = batch.boxes
        arrays[f"gaps_{key}"] = batch.gaps
    return arrays


def _from_arrays(task: Task, arrays: Mapping[str, np.ndarray]) -> SlotScoreReference:
    memory = SlotMemory(task, arrays["multipliers"], int(arrays["max_boxes"]))
    for key in arrays["batches"].tolist():
        memory.batches[key] = SolvedSlots(arrays[f"levels_{key}"], arrays[f"boxes_{key}"], arrays[f"gaps_{key}"])
    return SlotScoreReference(
        task=task,
        multipliers=arrays["multipliers"],
        metrics=Metrics.from_array(arrays["metrics"], task.scenario.users),
        constant_levels=arrays["constant_levels"],
        constant_value=float(arrays["constant_value"]),
        certified=True,
        proved_share=float(arrays["proved_share"]),
        span_error=float(arrays["span_error"]),
        slots=int(arrays["slots"]),
        gap=float(arrays["gap"]),
        rate_errors=arrays["rate_errors"],
        memory=memory,
    )


@lru_cache(maxsize=8)
def score_reference(task: Task) -> SlotScoreReference:
    """A task's scale of scores, from the cache or else measured."""
    path = cache.task_entry(task, "slots", _FORMAT, known_multipliers(task))
    if arrays := cache.read_entry(path):
        return _from_arrays(task, arrays)
    reference = _measured(task)
    cache.write_entry(path, _to_arrays(reference))
    return reference
