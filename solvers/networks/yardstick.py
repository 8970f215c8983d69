"""The scale of scores where the optimum is sampled: the span is the mean regret of the best constant action."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from massive_mimo_env import Task, scoring_multipliers
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.inputs.files import atomic_write
from massive_mimo_env.simulation.channels import CHANNELS
from solvers.basics.archives import DAMAGE, read_arrays
from solvers.basics.sampling import Mean
from solvers.networks import optimum
from solvers.networks.solver import SlotSolver, slot_solver
from solvers.networks.symmetry import class_means, classes_of
from solvers.policies.base import Policy
from solvers.programs import cache
from solvers.programs.yardstick import Yardstick

_REMEMBERED_LEVELS = 2**23
_FORMAT = 2  # of the cache's entries


@dataclass(frozen=True, eq=False)
class SlotYardstick(Yardstick):
    """It remembers the batches that it has solved, its own sample first, which every policy meets by default."""

    max_boxes: int = optimum.MAX_BOXES
    solved: dict[str, Any] = field(default_factory=dict, repr=False)
    """By a batch's checksum: its best levels, and in a last column whether each slot lacks a proof."""

    def judge(self, states: Any, gains: np.ndarray, levels: Ints) -> tuple[Floats, int]:
        solver, pay = slot_solver(self.task), CHANNELS[self.task.channel].pay
        best, unproved = _best(solver, states, self.multipliers, self.max_boxes, self.solved)
        lost = pay(solver.model, gains, best) - pay(solver.model, gains, levels)
        regret = lost[:, : 1 + solver.scenario.users] @ np.append(1.0, self.multipliers)
        return np.where(unproved, np.maximum(regret, 0), regret), int(unproved.sum())

    def regret(self, states: Ints, gains: np.ndarray, levels: Ints) -> Floats:
        return self.judge(states, gains, levels)[0]

    def policy(self) -> Policy:
        return optimum.SlotPolicy(self.task, self.multipliers, self.max_boxes)


def _best(solver: SlotSolver, states: Any, multipliers: Floats, limit: int, solved: dict[str, Any]) -> tuple[Ints, Any]:
    key = hashlib.sha256(np.ascontiguousarray(states).data).hexdigest()[:32]
    found = solved.get(key)
    if found is None:
        levels, boxes = solver.best(states, multipliers, limit)
        found = np.column_stack([levels, boxes < 0]).astype(np.int16)
        if sum(each.size for each in solved.values()) < _REMEMBERED_LEVELS:
            solved[key] = found
    return found[:, :-1].astype(np.int64), found[:, -1] > 0


def best_constant(solver: SlotSolver, multipliers: Floats, slots: int) -> Ints:
    """Coordinate ascent over the classes of users, from the optimum's mean levels. It is not proved."""
    states, classes = optimum.tuning_states(solver, slots), classes_of(solver.scenario)
    known: dict[bytes, float] = {}

    def value(levels: Ints) -> float:
        if levels.tobytes() not in known:
            figures = solver.figures(states, np.tile(levels[classes], (slots, 1))).mean(axis=0)
            known[levels.tobytes()] = float(figures[0] + figures[1:] @ multipliers)
        return known[levels.tobytes()]

    levels = np.rint(class_means(classes, solver.best(states, multipliers, 0)[0].mean(axis=0))).astype(np.int64)
    moves, before = [np.ones_like(levels), *np.eye(len(levels), dtype=np.int64)], -np.inf
    while value(levels) > before:
        before = value(levels)
        for move in moves:
            levels = max(
                (np.clip(levels + size * move, 0, solver.scenario.power_levels - 1) for size in (0, 1, -1)), key=value
            )
    return levels[classes]


def _measured(task: Task) -> dict[str, Any]:
    solver, stored = slot_solver(task), scoring_multipliers(task)
    multipliers = optimum.found_multipliers(solver) if stored is None else np.array(stored)
    slots, boxes = optimum.effort_for(solver, multipliers)
    blind, weights = best_constant(solver, multipliers, max(250, slots // 8)), np.append(1.0, multipliers)
    measure, span = optimum.Measure(solver, multipliers), Mean()
    solved: dict[str, Any] = {}
    for states in optimum.scoring_states(solver, slots):
        best, unproved = _best(solver, states, multipliers, boxes, solved)
        measure.add(states, best, -unproved.astype(int))
        span.add((solver.figures(states, best) - solver.figures(states, np.tile(blind, (len(best), 1)))) @ weights)
    found = measure.result(optimum.SlotPolicy(task, multipliers, boxes))
    return {
        "multipliers": multipliers,
        "figures": np.append(found.energy_efficiency, found.rates),
        "blind_levels": blind,
        "blind_value": found.energy_efficiency - span.value,
        "proved_share": found.proved_share,
        "span_error": span.half_width / np.maximum(span.value, 1e-300),
        "slots": slots,
        "max_boxes": boxes,
        **{f"solved_{key}": levels for key, levels in solved.items()},
    }


def _stored(path: Path | None) -> dict[str, Any] | None:
    """A cache entry, unless it is missing, damaged or another task's."""
    if path is not None:
        with suppress(*DAMAGE), path.open("rb") as file:
            fields = read_arrays(file)
            if fields.pop("contents").tolist() == [path.name, *sorted(fields)]:
                return fields
    return None


@lru_cache(maxsize=8)
def yardstick(task: Task) -> SlotYardstick:
    path = cache.entry(task.scenario, "slots", _FORMAT, task.binned, scoring_multipliers(task))
    fields = _stored(path)
    if fields is None:
        fields = _measured(task)
        if path is not None:
            with suppress(OSError), atomic_write(path) as written:
                np.savez(written, contents=np.array([path.name, *sorted(fields)]), **fields)
    solved = {name.removeprefix("solved_"): fields.pop(name) for name in list(fields) if name.startswith("solved_")}
    plain: dict[str, Any] = {
        name: value if np.ndim(value) else np.asarray(value).item() for name, value in fields.items()
    }
    return SlotYardstick(task, certified=True, solved=solved, **plain)
