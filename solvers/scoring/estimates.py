"""From a policy's exact metrics, or from a Monte Carlo estimate of them, to an `Evaluation`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.score_reference import Scorer, ScoreReference
from solvers.optimum.solution import ExactMetrics, Standing
from solvers.scoring.result import COMPARED_FIELDS, Evaluation
from solvers.scoring.verdict import UNDECIDED, UNDECIDED_NOTE
from solvers.utils.sampling import interval_around

LATE_NOTE = "A score of 1 needs the present gains."
_NUDGE = 1e-4  # of a numerical derivative


class Errors(NamedTuple):
    """The sampling errors of an `Estimate`."""

    half_widths: Metrics
    """Of each mean's 95% interval."""
    regret_half_width: float
    degrees_of_freedom: float
    by_unit: Metrics | None = None
    """A row per independent unit, whose norms are the half widths. They give those of any smooth function too."""


class Estimate(NamedTuple):
    """The sampled means of a policy."""

    means: Metrics
    regret: float
    """The mean per slot."""
    slots: int
    fifth_percentile_rate: float
    unproved: int
    """In how many slots the best action is not proved."""
    gap: float
    """The most that better actions could add to the reward of a mean slot."""
    errors: Errors | None = None
    """`None` where no interval can be given."""
    settled: bool = True
    """Whether any queues had forgotten their start."""
    optimum: Metrics | None = None
    """The optimum's means on the same slots, where it is sampled."""


def exact_evaluation(scenario: Scenario, scorer: Scorer, exact: ExactMetrics) -> Evaluation:
    """Set exact metrics beside the optimum."""
    result = _beside_optimum(scenario, scorer, exact.metrics)
    if reference := scorer.usable_reference:
        result = dataclasses.replace(result, score=reference.score(exact.metrics))
    return _with_notes(scenario, scorer, result, exact.notes)


def sampled_evaluation(scenario: Scenario, scorer: Scorer, estimate: Estimate, notes: Sequence[str]) -> Evaluation:
    """Set an estimate beside the optimum. `notes` say how it was sampled."""
    result = _beside_optimum(scenario, scorer, estimate.means, estimate.optimum)
    result = dataclasses.replace(
        result,
        feasible=result.feasible and estimate.settled,
        samples=estimate.slots,
        fifth_percentile_rate=estimate.fifth_percentile_rate,
        settled=estimate.settled,
    )
    if estimate.errors is not None:
        result = _with_intervals(scenario, result, estimate.means, estimate.errors)
    if reference := scorer.usable_reference:
        if estimate.unproved:
            proved_share = min(reference.proved_share, 1 - estimate.unproved / estimate.slots)
            ceiling = reference.ceiling_with(max(reference.gap, estimate.gap))
            result = dataclasses.replace(result, proved_share=proved_share, score_ceiling=ceiling)
        if estimate.settled:
            result = _with_sampled_score(result, reference, estimate)
    return _with_notes(scenario, scorer, result, notes)


def _beside_optimum(scenario: Scenario, scorer: Scorer, metrics: Metrics, optimum: Metrics | None = None) -> Evaluation:
    result = Evaluation(
        **vars(Standing.of(scenario, metrics)),
        objective=scenario.objective,
        min_rates=scenario.min_rates,
        max_delays_slots=scenario.max_delays if len(scenario.max_delays) else None,
    )
    if scorer.reference is None:
        return result
    reference = scorer.reference
    best = Standing.of(scenario, reference.metrics if optimum is None else optimum)
    prefix = "optimal" if reference.is_optimum else "reference"
    result = dataclasses.replace(
        result,
        **{f"{prefix}_{name}": getattr(best, name) for name in COMPARED_FIELDS},
        optimum_is_sampled=reference.slots is not None,
    )
    if scorer.why_no_score:
        return result
    proved_share = reference.proved_share if reference.is_optimum else None
    return dataclasses.replace(result, proved_share=proved_share, score_ceiling=reference.ceiling)


def _with_intervals(scenario: Scenario, result: Evaluation, means: Metrics, errors: Errors) -> Evaluation:
    delay_intervals = None
    if result.delays_slots is not None and errors.by_unit is not None:
        nudged = (means + errors.by_unit.scaled(_NUDGE)).delays_slots(scenario)
        changes = np.subtract(nudged, result.delays_slots, out=0 * errors.by_unit.queues, where=np.isfinite(nudged))
        delay_intervals = interval_around(result.delays_slots, np.linalg.norm(changes, axis=0) / _NUDGE)
    return dataclasses.replace(
        result,
        objective_interval=tuple(interval_around(means.objective, errors.half_widths.objective).tolist()),
        confidence_interval=tuple(
            interval_around(means.energy_efficiency, errors.half_widths.energy_efficiency).tolist()
        ),
        rate_intervals=interval_around(means.rates, errors.half_widths.rates),
        delay_intervals=delay_intervals,
        degrees_of_freedom=errors.degrees_of_freedom,
    )


def _with_sampled_score(result: Evaluation, reference: ScoreReference, estimate: Estimate) -> Evaluation:
    score = 1 - estimate.regret / reference.span
    ceiling = result.score_ceiling or (1.0 if reference.is_optimum else math.inf)
    if estimate.errors is None:
        return dataclasses.replace(result, score=min(score, ceiling))
    own_error = estimate.errors.regret_half_width / reference.span
    scale_errors = ((1 - score) * reference.span_error, score * reference.value_error / reference.span)
    half_width = math.hypot(own_error, *scale_errors) + reference.tolerance
    shown = score if score - half_width > ceiling else min(score, ceiling)  # noise is no lead over the optimum
    return dataclasses.replace(result, score=shown, score_interval=(score - half_width, score + half_width))


def _with_notes(scenario: Scenario, scorer: Scorer, result: Evaluation, first_notes: Sequence[str]) -> Evaluation:
    notes = list(first_notes)
    if result.proved_share is not None and result.proved_share < 1:
        percent = 100 * (1 - result.proved_share)
        notes.append(
            f"The best action is not proved in {percent:.3g}% of the slots, so 1 is the score of the best actions "
            f"found, and the score may be too high. {_ceiling_note(result)}"
        )
    if scorer.knows_more and result.score is not None:
        notes.append(
            f"{LATE_NOTE} With csi_delay_slots={scenario.csi_delay_slots} a policy sees old ones, "
            "so no policy can reach it."
        )
    if result.worst_shortfall and result.rate_intervals is not None and result.verdict == UNDECIDED:
        notes.append(UNDECIDED_NOTE)
    if scenario.roaming and scenario.constrained:
        notes.append(
            "min_rate bounds a user's mean over all drops, and protects no single one: see the 5th percentile."
        )
    if result.score is not None and result.reference_rates is not None:
        notes.append(
            f"A score of 1 is that of the reference policy, which is strong but not optimal. {_ceiling_note(result)}"
        )
    if scorer.why_no_score:
        notes.append(f"No score: {scorer.why_no_score}.")
    return dataclasses.replace(result, notes=tuple(notes))


def _ceiling_note(result: Evaluation) -> str:
    if result.score_ceiling is None:
        return "Packets are too rare here for a bound on the highest score."
    return f"No policy can score more than {math.ceil(100 * result.score_ceiling) / 100:.2f}."
