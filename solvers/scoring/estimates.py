"""From a policy's exact metrics, or from a Monte Carlo estimate of them, to an `Evaluation`."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.sampling import Sampled, interval_around
from solvers.optimum.score_reference import NO_PRICE, Scorer, ScoreReference
from solvers.optimum.solution import ExactMetrics, Performance
from solvers.scoring.advice import LEAST_GAIN, advice_on_levels
from solvers.scoring.level_shifts import PlayedSlots
from solvers.scoring.result import COMPARED_FIELDS, Evaluation
from solvers.scoring.strict import corrected_costs, exact_strict_score, gap_of, sampled_strict_score
from solvers.scoring.sums import Errors, PolicyMeans
from solvers.scoring.verdict import UNDECIDED, UNDECIDED_NOTE

LATE_NOTE = "A score of 1 needs the present gains."
NO_LIMIT_BINDS_NOTE = (
    "No limit binds on this task: the optimum meets them all with multipliers of zero. To test how an agent keeps "
    "limits, tighten them."
)
_NUDGE = 1e-4  # of a numerical derivative


def exact_evaluation(scenario: Scenario, scorer: Scorer, exact: ExactMetrics, played: PlayedSlots | None) -> Evaluation:
    """Set exact metrics beside the optimum. `played` are some slots of the policy, for advice."""
    result = _beside_optimum(scenario, scorer, exact.metrics)
    if reference := scorer.usable_reference:
        result = dataclasses.replace(
            result, score=reference.score(exact.metrics), strict_score=exact_strict_score(reference, exact.metrics)
        )
        costs = exact.metrics.costs(scenario)
        result = _with_gap(result, reference, Sampled(costs, np.zeros_like(costs)), played)
    return _with_notes(scenario, scorer, result, exact.notes)


def sampled_evaluation(scenario: Scenario, scorer: Scorer, estimate: PolicyMeans, notes: Sequence[str]) -> Evaluation:
    """Set an estimate beside the optimum. `notes` say how it was sampled."""
    result = _beside_optimum(scenario, scorer, estimate.means.metrics, estimate.means.optimum)
    result = dataclasses.replace(
        result,
        feasible=result.feasible and estimate.settled,
        samples=estimate.slots,
        fifth_percentile_rate=estimate.fifth_percentile_rate,
        settled=estimate.settled,
    )
    if estimate.errors is not None:
        result = _with_intervals(scenario, result, estimate.means.metrics, estimate.errors)
    if reference := scorer.usable_reference:
        if estimate.unproved:
            proved_share = min(reference.proved_share, 1 - estimate.unproved / estimate.slots)
            ceiling = reference.ceiling_with(max(reference.gap, estimate.gap))
            result = dataclasses.replace(result, proved_share=proved_share, score_ceiling=ceiling)
        if estimate.settled:
            result = _with_sampled_score(result, reference, estimate)
            result = _with_sampled_strict_score(result, reference, estimate)
            result = _with_gap(result, reference, corrected_costs(reference, estimate), estimate.played)
    return _with_notes(scenario, scorer, result, notes)


def _with_gap(
    result: Evaluation, reference: ScoreReference, costs: Sampled[Floats], played: PlayedSlots | None
) -> Evaluation:
    if result.score is None or result.strict_score is None:
        return result
    gap = gap_of(reference, result.score, result.strict_score, costs.value)
    advice = advice_on_levels(result, reference, played, costs) if sum(gap) > LEAST_GAIN else ()
    return dataclasses.replace(result, gap=gap, advice=advice)


def _beside_optimum(scenario: Scenario, scorer: Scorer, metrics: Metrics, optimum: Metrics | None = None) -> Evaluation:
    result = Evaluation(
        **vars(Performance.of(scenario, metrics)),
        objective=scenario.objective,
        bandwidth_mhz=scenario.bandwidth_mhz,
        slot_ms=scenario.slot_ms,
        recorded_part=None if scenario.recorded_gains is None else scenario.recorded_part or "all",
        min_rates=scenario.min_rates,
        discounted_return=None if scenario.queues else float(metrics.objective) / (1 - scenario.discount),
        max_delays_slots=scenario.max_delays if len(scenario.max_delays) else None,
    )
    if scorer.reference is None:
        return result
    reference = scorer.reference
    is_paired = reference.slots is not None and reference.is_optimum and not scorer.why_no_score
    best = Performance.of(scenario, optimum if optimum is not None and is_paired else reference.metrics)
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
    half_widths = errors.half_widths.metrics
    nudged_means = means + errors.by_unit.metrics.scaled(_NUDGE)
    efficiency = float(means.network_efficiency(scenario))
    efficiency_error = float(np.linalg.norm(nudged_means.network_efficiency(scenario) - efficiency)) / _NUDGE
    delay_intervals = None
    if result.delays_slots is not None:
        nudged = nudged_means.delays_slots(scenario)
        changes = np.subtract(
            nudged, result.delays_slots, out=0 * errors.by_unit.metrics.queues, where=np.isfinite(nudged)
        )
        delay_intervals = interval_around(result.delays_slots, np.linalg.norm(changes, axis=0) / _NUDGE)
    return dataclasses.replace(
        result,
        objective_interval=Sampled(means.objective, half_widths.objective).interval,
        confidence_interval=Sampled(means.energy_efficiency, half_widths.energy_efficiency).interval,
        mean_power_interval=Sampled(means.power_mw / scenario.users, half_widths.power_mw / scenario.users).interval,
        network_efficiency_interval=Sampled(efficiency, efficiency_error).interval,
        rate_intervals=interval_around(means.rates, half_widths.rates),
        delay_intervals=delay_intervals,
        degrees_of_freedom=errors.degrees_of_freedom,
    )


def _with_sampled_score(result: Evaluation, reference: ScoreReference, estimate: PolicyMeans) -> Evaluation:
    score = 1 - float(estimate.means.regret) / reference.span
    ceiling = result.score_ceiling or (1.0 if reference.is_optimum else math.inf)
    if estimate.errors is None:
        return dataclasses.replace(result, score=min(score, ceiling))
    own_error = float(estimate.errors.half_widths.regret) / reference.span
    scale_errors = ((1 - score) * reference.span_error, score * reference.value_error / reference.span)
    half_width = math.hypot(own_error, *scale_errors) + reference.tolerance
    shown = score if score - half_width > ceiling else min(score, ceiling)  # noise is no lead over the optimum
    return dataclasses.replace(result, score=shown, score_interval=(score - half_width, score + half_width))


def _with_sampled_strict_score(result: Evaluation, reference: ScoreReference, estimate: PolicyMeans) -> Evaluation:
    strict = None if reference.why_no_strict_score else sampled_strict_score(reference, estimate)
    if strict is None or result.score is None:
        return result
    interval = strict.interval if math.isfinite(strict.half_width) else None
    return dataclasses.replace(result, strict_score=min(strict.value, result.score), strict_score_interval=interval)


def _with_notes(scenario: Scenario, scorer: Scorer, result: Evaluation, first_notes: Sequence[str]) -> Evaluation:
    notes = [note for note in (*scenario.samples_notes, *first_notes) if note]
    if result.proved_share is not None and result.proved_share < 1:
        percent = 100 * (1 - result.proved_share)
        notes.append(
            f"The best action is not proved in {percent:.3g}% of the slots, so 1 is the score of the best actions "
            f"found, and the score may be too high. {_ceiling_note(result)}"
        )
    if scorer.knows_more and result.score is not None:
        result = dataclasses.replace(result, optimum_knows_more=True)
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
    if result.score is not None and result.strict_score is None:
        reason = scorer.reference and scorer.reference.why_no_strict_score
        notes.append(f"No strict score: {reason or NO_PRICE}.")
    if scenario.constrained and scorer.reference and not scorer.reference.multipliers.any():
        notes.append(NO_LIMIT_BINDS_NOTE)
    if scorer.why_no_score:
        notes.append(f"No score: {scorer.why_no_score}.")
    return dataclasses.replace(result, notes=tuple(notes))


def _ceiling_note(result: Evaluation) -> str:
    if result.score_ceiling is None:
        return "Packets are too rare here for a bound on the highest score."
    return f"No policy can score more than {math.ceil(100 * result.score_ceiling) / 100:.2f}."
