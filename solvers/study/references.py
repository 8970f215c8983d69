"""The policies that a study shows beside its agents. None of them is trained."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from massive_mimo_env import Task
from solvers import baselines
from solvers.baselines.drift import DriftPlusPenalty
from solvers.baselines.ergodic import ErgodicPolicy, ergodic_policy
from solvers.basics.size import why_too_large
from solvers.basics.targets import without_queues
from solvers.exact.value_iteration import value_iteration
from solvers.networks.optimum import MAX_BOXES, lagrangian_policy
from solvers.optima import method_for, required_yardstick, solve
from solvers.policies.base import Policy
from solvers.programs.solution import Solution


@dataclass(frozen=True)
class Reference:
    """`make` returns a policy or a `Solution`, and raises `ValueError` where there is none."""

    make: Callable[[Task], Any]
    given_multipliers: bool = False
    suits: Callable[[Task], bool] = lambda _: True
    """Whether a study shows it unasked."""


def _queued(task: Task) -> bool:
    return task.scenario.queues > 0


def _binned(task: Task) -> bool:
    return task.binned and not _queued(task)


def _large(task: Task) -> bool:
    return not _queued(task) and why_too_large(task) is not None


def _listed(task: Task) -> bool:
    return not (_queued(task) or _large(task))


def _not_large(task: Task) -> bool:
    return not _large(task)


def _searched(task: Task) -> bool:
    return _large(task) and not method_for(task).why_no_yardstick(task)


def _slot_optimum(task: Task) -> Policy:
    without_queues(task, "The optimum of a single slot", binned=False)
    scale = required_yardstick(task)
    return lagrangian_policy(task, scale.multipliers, max_boxes=getattr(scale, "max_boxes", MAX_BOXES))


REFERENCES: Mapping[str, Reference] = {
    "exact": Reference(solve, suits=_not_large),
    "value-iteration": Reference(value_iteration, suits=_listed),
    "ergodic": Reference(ergodic_policy, suits=_listed),
    "fractional-power": Reference(baselines.fractional_power_policy, suits=_binned),
    "best-response": Reference(baselines.best_response_policy, suits=_binned),
    "best-constant": Reference(baselines.best_constant_policy, given_multipliers=True),
    "best-feasible-constant": Reference(partial(baselines.best_constant_policy, feasible=True), suits=_not_large),
    "full-power": Reference(baselines.full_power_policy),
    "random": Reference(baselines.random_policy),
    "myopic": Reference(baselines.myopic_policy, given_multipliers=True, suits=_queued),
    "max-weight": Reference(baselines.max_weight_policy, suits=_queued),
    "slot-optimum": Reference(_slot_optimum, given_multipliers=True, suits=_large),
    "wmmse": Reference(baselines.wmmse_policy, suits=_large),
    "fractional-programming": Reference(baselines.fractional_programming_policy, given_multipliers=True, suits=_large),
    "drift-plus-penalty": Reference(baselines.drift_plus_penalty_policy, suits=_searched),
}
OPTIMA = ("exact", "slot-optimum")


def remarks(made: Any) -> list[str]:
    """What a reader should know of a reference, beyond its figures."""
    if isinstance(made, ErgodicPolicy):
        return [f"In {made.outage:.1%} of the slots, no action meets every minimum rate."]
    if isinstance(made, Solution):
        if made.multiplier_history is None:
            return [] if made.converged else [f"Certified only to a relative {made.gap:.1e}."]
        ending = "Stopped by its rule" if made.converged else "Had not converged"
        return [f"{ending} after {made.iterations:,} updates, with a gap of {made.gap:.3%} to the optimal EE."]
    if isinstance(made, DriftPlusPenalty):
        return [f"V is {made.parameters['weight']:g}, and its virtual queues were filled before the score began."]
    tuned = ", ".join(f"{name}={value:.3g}" for name, value in made.parameters.items())
    return [f"Tuned to {tuned}."] if tuned else []
