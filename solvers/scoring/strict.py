"""The strict score: spare rate earns nothing, and a missed limit loses twice the objective that the miss gained.

    strict score = (objective − Σ_i 2·price_i·max(0, c_i) − V(best constant)) / span = score − penalty / span
    penalty = Σ_i [2·price_i·max(0, c_i) − ρ_i·c_i]

Here c_i is a mean cost, and ρ_i its optimal multiplier. The price is ρ_i too, unless that is zero. The penalty has a
kink at each c_i = 0, which is just where good policies lie, so any noise in a sampled c_i would raise it. Controls with
known means take out most of that noise. The noise that is left still lowers the strict score a little. We estimate
that bias with Stein's lemma, and add it back.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.sampling import Sampled
from solvers.optimum.score_reference import ScoreReference, miss_prices, misses_without_price, penalty_slopes
from solvers.scoring.result import Gap
from solvers.scoring.sums import PolicyMeans, SlotSums

_BIAS_LEFT = 0.28  # the most by which a corrected |c_i| is off on average, in standard errors, under normal noise
_FEWEST_FOR_REGRESSION = 19  # degrees of freedom


class _Costs(NamedTuple):
    """An estimate of each mean cost."""

    values: Floats
    by_unit: Floats
    """Shape (units, costs), as `Errors.by_unit`. It has no rows where the error is not known."""
    control_error: Floats
    """Half the 95% interval of each control's mean. More slots do not narrow it."""


def exact_strict_score(reference: ScoreReference, metrics: Metrics) -> float | None:
    """The strict score of exact metrics, or `None` if they miss a limit that has no price."""
    scenario = reference.task.scenario
    costs = metrics.costs(scenario)
    if misses_without_price(scenario, reference.multipliers, costs):
        return None
    penalty = penalty_slopes(scenario, reference.multipliers, costs) @ costs
    return reference.score(metrics) - float(penalty) / reference.span


def sampled_strict_score(reference: ScoreReference, estimate: PolicyMeans) -> Sampled[float] | None:
    """As `exact_strict_score`, from a sample. Without its errors, the bias stays and the half width is infinite."""
    scenario = reference.task.scenario
    errors = estimate.errors
    costs = _controlled_costs(reference, estimate)
    price = miss_prices(scenario, reference.multipliers)
    half_widths = np.linalg.norm(costs.by_unit, axis=0)
    if misses_without_price(scenario, reference.multipliers, costs.values - half_widths):
        return None

    standard_errors = half_widths / stdtrit(errors.degrees_of_freedom, 0.975) if errors else half_widths
    distances = np.divide(costs.values, standard_errors, out=np.full_like(price, np.inf), where=standard_errors > 0)
    # Noise raises |c| on average. By Stein's lemma, `lift` estimates most of that rise.
    lift = 2 * standard_errors * np.exp(-(distances**2) / 2) / math.sqrt(2 * math.pi)
    slopes = penalty_slopes(scenario, reference.multipliers, costs.values)
    penalty = max(0.0, float(slopes @ costs.values - price @ lift))
    score = 1 - float(estimate.means.regret) / reference.span
    value = score - penalty / reference.span
    if errors is None:
        return Sampled(value, math.inf)

    noise = np.linalg.norm(errors.by_unit.regret + costs.by_unit @ slopes)
    bias = _BIAS_LEFT * price @ np.where(np.abs(distances) < 4, standard_errors, 0)
    fixed_errors = (price @ costs.control_error, score * reference.value_error)
    half_width = math.hypot(noise + bias, *fixed_errors) / reference.span
    return Sampled(value, math.hypot(half_width, (1 - value) * reference.span_error) + reference.tolerance)


def corrected_costs(reference: ScoreReference, estimate: PolicyMeans) -> Sampled[Floats]:
    """The mean costs behind a sampled strict score, with their errors."""
    costs = _controlled_costs(reference, estimate)
    noise = np.inf if estimate.errors is None else np.linalg.norm(costs.by_unit, axis=0)
    return Sampled(costs.values, np.hypot(noise, costs.control_error))


def gap_of(reference: ScoreReference, score: float, strict_score: float, costs: Floats) -> Gap:
    """The parts of 1 − `strict_score`. From a sample, the last two share the penalty after its bias is taken out."""
    scenario = reference.task.scenario
    penalties = penalty_slopes(scenario, reference.multipliers, costs) * costs
    missed_share = float(penalties[costs > 0].sum() / penalties.sum()) if penalties.any() else 0.0
    penalty = score - strict_score
    return Gap(choices=1 - score, missed=missed_share * penalty, spare=(1 - missed_share) * penalty)


def _controlled_costs(reference: ScoreReference, estimate: PolicyMeans) -> _Costs:
    """The sampled costs, less whatever luck they share with a quantity whose mean is known."""
    scenario = reference.task.scenario
    means = estimate.means
    by_unit = estimate.errors.by_unit if estimate.errors else means.without_rows()
    values = means.metrics.costs(scenario)
    changes = by_unit.metrics.costs(scenario) - scenario.cost_offsets
    control_error = np.zeros_like(values)

    if known := reference.paired_costs:  # the optimum has met the same slots
        paired = np.isfinite(known.half_width)
        values = values - paired * (means.optimum.costs(scenario) - known.value)
        changes = changes - paired * (by_unit.optimum.costs(scenario) - scenario.cost_offsets)
        control_error = np.where(paired, known.half_width, 0)
    elif scenario.queues and estimate.errors and estimate.errors.degrees_of_freedom >= _FEWEST_FOR_REGRESSION:
        users = np.arange(len(values)) % scenario.users
        long_run_means = np.column_stack([scenario.arrival_rates, np.zeros(scenario.users)])
        luck = (_luck(scenario, means) - long_run_means)[users]
        luck_by_unit = _luck(scenario, by_unit)[:, users]
        # For each cost, the least-squares slopes on the two measures of its own queue's luck.
        slopes = np.einsum("clu,uc->cl", np.linalg.pinv(luck_by_unit.swapaxes(0, 1)), changes)
        values = values - (slopes * luck).sum(axis=-1)
        freedom = estimate.errors.degrees_of_freedom
        slope_counts = luck_by_unit.any(axis=0).sum(axis=-1)
        widening = np.sqrt(freedom / (freedom - 2 * slope_counts))  # the slopes are sampled too
        changes = (changes - (slopes * luck_by_unit).sum(axis=-1)) * widening
    return _Costs(values, changes, control_error)


def _luck(scenario: Scenario, sums: SlotSums) -> Floats:
    """Shape (..., queues, 2): the packets sent or dropped, whose mean is that of the arrivals; and `queue_luck`."""
    handled = sums.metrics.rates / scenario.packet_sizes + sums.metrics.dropped
    return np.stack([handled, sums.queue_luck], axis=-1)
