"""The policies that a study shows beside its agents. None of them is trained."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from massive_mimo_env import Task
from solvers import baselines
from solvers.baselines.drift import DriftPlusPenalty
from solvers.baselines.ergodic import ErgodicPolicy, ergodic_policy
from solvers.optimum.dispatch import SCORE_REFERENCE, required_score_reference, solve
from solvers.optimum.per_slot.optimum import SlotPolicy, lagrangian_policy
from solvers.optimum.per_slot.score_reference import SlotScoreReference
from solvers.optimum.solution import Solution
from solvers.optimum.suitability import EXACT_SUMS, FULL_BUFFERS, KNOWN_MODEL, LISTED_STATES, STATEMENTS, Need
from solvers.optimum.tabular.team import best_team_policy
from solvers.optimum.tabular.value_iteration import value_iteration
from solvers.policies.base import Policy


@dataclass(frozen=True)
class Baseline:
    """One policy that commands and studies know by name."""

    summary: str
    make: Callable[[Task], Policy | Solution]
    """Makes the policy, or raises `ValueError` on a task that has no such policy."""
    given_multipliers: bool = False
    """Whether it is told the optimal ones."""
    shown_with: tuple[Need, ...] = ()
    """A study shows it unasked on the tasks that it suits, if they also meet these needs."""
    track: str = "model-based"
    """One of `recipes.TRACKS`."""

    def made_for(self, task: Task) -> Policy | Solution:
        """The policy. Only the optimum, and what is told the score's multipliers, sees a recording's test samples."""
        return self.make(task if self.given_multipliers or self.make is solve else task.training_task)

    def suits(self, task: Task) -> bool:
        """Whether the task has such a policy, as far as that shows without making the policy."""
        statement = STATEMENTS.get(getattr(self.make, "__name__", ""))
        return statement is None or statement.holds_for(task)

    def is_default_for(self, task: Task) -> bool:
        """Whether a study of this task shows it unasked."""
        return self.suits(task) and all(need.is_met_by(task) for need in self.shown_with)


def _slot_optimum(task: Task) -> Policy:
    STATEMENTS["lagrangian_policy"].require(task)
    reference = required_score_reference(task)
    if isinstance(reference, SlotScoreReference):
        return lagrangian_policy(task, reference.multipliers, max_boxes=reference.memory.max_boxes)
    return lagrangian_policy(task, reference.multipliers)


_MOST_PARAMETERS_SHOWN = 6
_LARGE = Need(lambda task, _: "its exact optimum is known" if LISTED_STATES.is_met_by(task) else None)
_NO_EXACT_OPTIMUM = Need(lambda task, _: "its exact optimum is known" if EXACT_SUMS.is_met_by(task) else None)
_ONLY_IF_ASKED = Need(lambda task, _: "it is shown only on request")
TWIN = "optimum"
_LIMITS = Need(lambda task, _: None if task.scenario.constrained else "without limits it is the open loop")

REFERENCES: Mapping[str, Baseline] = {
    "exact": Baseline("The certified optimum, where the states can be listed, or on a recording.", solve),
    "value-iteration": Baseline("The paper's Algorithm 1.", value_iteration),
    "ergodic": Baseline("Tries to meet the minimum rates in every single state.", ergodic_policy),
    "fractional-power": Baseline(
        "Makes up for a share of each slot's fading. Cellular uplinks do not follow fading.",
        baselines.fractional_power_policy,
    ),
    "best-response": Baseline("Each user maximises its own term of the objective.", baselines.best_response_policy),
    "best-team": Baseline(
        "The best known policy in which each cell sees only its own links.",
        best_team_policy,
        shown_with=(_ONLY_IF_ASKED,),
    ),
    "best-constant": Baseline(
        "The best constant powers. They score 0.", baselines.best_constant_policy, given_multipliers=True
    ),
    "best-feasible-constant": Baseline(
        "The best constant powers that meet every limit.",
        partial(baselines.best_constant_policy, feasible=True),
        shown_with=(KNOWN_MODEL, LISTED_STATES),
    ),
    "full-power": Baseline("Every user at its maximum.", baselines.full_power_policy, track="model-free"),
    "random": Baseline("Uniformly random levels.", baselines.random_policy, track="model-free"),
    "myopic": Baseline(
        "With queues: the best reward in this slot alone.", baselines.myopic_policy, given_multipliers=True
    ),
    "max-weight": Baseline("With queues: weighs each rate by its queue.", baselines.max_weight_policy),
    "slot-optimum": Baseline(
        "Solves each slot exactly. Without queues or delay, it is the optimum.",
        _slot_optimum,
        given_multipliers=True,
        shown_with=(_NO_EXACT_OPTIMUM, FULL_BUFFERS, SCORE_REFERENCE),
    ),
    "wmmse": Baseline("WMMSE, for the sum rate.", baselines.wmmse_policy, shown_with=(_LARGE,)),
    "fractional-programming": Baseline(
        "The quadratic transform, on each slot's reward.",
        baselines.fractional_programming_policy,
        given_multipliers=True,
        shown_with=(_LARGE,),
    ),
    "drift-plus-penalty": Baseline(
        "Virtual queues in place of the multipliers.",
        baselines.drift_plus_penalty_policy,
        shown_with=(_LARGE, SCORE_REFERENCE),
    ),
    "adp": Baseline(
        "With queues on the block channel: the reference policy. It scores 1.",
        baselines.adp_policy,
        given_multipliers=True,
        shown_with=(SCORE_REFERENCE,),
    ),
    "selfish-adp": Baseline(
        "As adp, but it ignores the interference that it causes.",
        baselines.selfish_adp_policy,
        given_multipliers=True,
        shown_with=(SCORE_REFERENCE,),
    ),
    "per-cell-adp": Baseline(
        "As adp, but each cell sees only its own links and queues.",
        baselines.per_cell_adp_policy,
        given_multipliers=True,
        shown_with=(SCORE_REFERENCE,),
    ),
    TWIN: Baseline(
        "Whichever policy scores 1: exact, slot-optimum or adp. It is the twin of a live run.",
        lambda task: required_score_reference(task).policy(),
        given_multipliers=True,
        shown_with=(_ONLY_IF_ASKED,),
    ),
    "open-loop": Baseline(
        "What networks use: a P0 for each cell, and a share of the path loss.", baselines.open_loop_policy
    ),
    "closed-loop": Baseline(
        "The open loop, with a tuned offset at which each user just meets its limits.",
        baselines.closed_loop_policy,
        shown_with=(_LIMITS,),
    ),
}
OPTIMA = ("exact", "slot-optimum")


def remarks(made: Policy | Solution) -> list[str]:
    """What a reader should know of a reference, beyond its metrics."""
    if isinstance(made, ErgodicPolicy):
        return [f"In {made.outage:.1%} of the slots, no action meets every minimum rate."]
    if isinstance(made, Solution):
        if made.multiplier_history is None:
            return [] if made.converged else [f"Certified only to a relative {made.gap:.1e}."]
        name = made.policy.task.objective.short_name
        ending = "Stopped by its rule" if made.converged else "Had not converged"
        return [f"{ending} after {made.iterations:,} updates, with a gap of {made.gap:.3%} to the optimal {name}."]
    if isinstance(made, SlotPolicy) and made.task.optimum_knows_more:
        return ["It solves each slot as if the old gains were the present ones, so it is not optimal here."]
    if isinstance(made, DriftPlusPenalty):
        return [f"V is {made.parameters['weight']:g}, and its virtual queues were filled before the score began."]
    tuned = ", ".join(_parameter_texts(made.parameters))
    return [f"Tuned to {tuned}."] if tuned else []


def _parameter_texts(parameters: Mapping[str, float]) -> list[str]:
    """Many that end in the number of a user or of a cell are given as a range."""
    if len(parameters) <= _MOST_PARAMETERS_SHOWN:
        return [f"{name}={value:.3g}" for name, value in parameters.items()]
    kinds: dict[str, list[float]] = {}
    for name, value in parameters.items():
        kinds.setdefault(re.sub(r"_\d+$", "", name), []).append(value)
    return [_range_text(name, values) if values[1:] else f"{name}={values[0]:.3g}" for name, values in kinds.items()]


def _range_text(name: str, values: list[float]) -> str:
    owner = "cell" if name.endswith("_cell") else "user"
    return f"a {name.removesuffix('_cell')} per {owner}, from {min(values):.3g} to {max(values):.3g}"
