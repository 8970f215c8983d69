"""The policies that a study shows beside its agents. None of them is trained."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from massive_mimo_env import Scenario
from solvers import baselines
from solvers.baselines.ergodic import ErgodicPolicy, ergodic_policy
from solvers.exact.value_iteration import value_iteration
from solvers.optima import solve
from solvers.programs.solution import Solution


@dataclass(frozen=True)
class Reference:
    """`make` returns a policy or a `Solution`, and raises `ValueError` where there is none."""

    make: Callable[[Scenario], Any]
    given_multipliers: bool = False
    suits: Callable[[Scenario], bool] = lambda _: True
    """Whether a study shows it unasked."""


def _queued(scenario: Scenario) -> bool:
    return scenario.queues > 0


def _unqueued(scenario: Scenario) -> bool:
    return not scenario.queues


REFERENCES: Mapping[str, Reference] = {
    "exact": Reference(solve),
    "value-iteration": Reference(value_iteration, suits=_unqueued),
    "ergodic": Reference(ergodic_policy, suits=_unqueued),
    "fractional-power": Reference(baselines.fractional_power_policy, suits=_unqueued),
    "best-response": Reference(baselines.best_response_policy, suits=_unqueued),
    "best-constant": Reference(baselines.best_constant_policy, given_multipliers=True),
    "best-feasible-constant": Reference(partial(baselines.best_constant_policy, feasible=True)),
    "full-power": Reference(baselines.full_power_policy),
    "random": Reference(baselines.random_policy),
    "myopic": Reference(baselines.myopic_policy, given_multipliers=True, suits=_queued),
    "max-weight": Reference(baselines.max_weight_policy, suits=_queued),
}


def remarks(made: Any) -> list[str]:
    """What a reader should know of a reference, beyond its figures."""
    if isinstance(made, ErgodicPolicy):
        return [f"In {made.outage:.1%} of the slots, no action meets every minimum rate."]
    if isinstance(made, Solution):
        if made.multiplier_history is None:
            return [] if made.converged else [f"Certified only to a relative {made.gap:.1e}."]
        ending = "Stopped by its rule" if made.converged else "Had not converged"
        return [f"{ending} after {made.iterations:,} updates, with a gap of {made.gap:.3%} to the optimal EE."]
    tuned = ", ".join(f"{name}={value:.3g}" for name, value in made.parameters.items())
    return [f"Tuned to {tuned}."] if tuned else []
