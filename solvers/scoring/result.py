"""`Evaluation`: how good a policy is, beside the optimum."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import ENERGY_EFFICIENCY, OBJECTIVES
from massive_mimo_env.units import Units
from solvers.optimum.objective_fields import InUsersUnits, ObjectiveFields
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.scoring.metrics import METRICS
from solvers.scoring.summary import PerUser, Row, number_text, plus_minus
from solvers.scoring.verdict import MET, MISSED, Verdict, sampled_verdict

COMPARED_FIELDS = (
    "objective_value",
    "energy_efficiency",
    "rates",
    "delays_slots",
    "losses",
    "mean_power_mw",
    "network_efficiency",
)
"""What an evaluation also gives for the optimum, or for the reference policy."""


class Gap(NamedTuple):
    """What a policy lacks of a strict score of 1, in three parts that add up to 1 − `strict_score`."""

    choices: float
    """1 − `score`: its levels are not the best ones for the state."""
    missed: float
    """Σ (2·price − ρ)·max(0, cost) / span: it misses limits."""
    spare: float
    """Σ ρ·max(0, −cost) / span: it pays for more than the limits ask."""


def miss_text(share: float) -> str:
    """A miss as a percentage, which never shows as 0 if it is more. A user who never sends has an endless delay."""
    if share == np.inf:
        return "endless"
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if 0 < share < 1 else f"{share:.0%}"


class Miss(NamedTuple):
    """By how much one user misses one limit."""

    user: int
    limit: str
    """Either "minimum rate" or "delay limit"."""
    share: float
    """As a share of the limit. It is negative if there is something to spare."""

    @property
    def percentage(self) -> str:
        """`share` as text."""
        return miss_text(self.share)

    def __str__(self) -> str:
        quantity = "rate" if self.limit == "minimum rate" else "delay"
        return f"user {self.user}'s {quantity} by {self.percentage}"


def misses_of(rates: ArrayLike, min_rates: Floats, delays: ArrayLike | None, max_delays: Floats | None) -> list[Miss]:
    """Each user's miss of its minimum rate, and then of any delay limit."""
    reached = np.divide(rates, min_rates, out=np.full(len(min_rates), 2.0), where=min_rates > 0)
    misses = [Miss(user, "minimum rate", 1 - float(share)) for user, share in enumerate(reached)]
    if delays is not None and max_delays is not None and len(max_delays):
        misses += [
            Miss(user, "delay limit", float(share) - 1) for user, share in enumerate(np.divide(delays, max_delays))
        ]
    return misses


@dataclass(frozen=True, eq=False)
class Evaluation(ObjectiveFields, InUsersUnits):
    """What `evaluate` returns: a policy's means per slot, beside the optimum's.

    `print` shows the main rows, and `table` all. It is `exact`, or else a Monte Carlo estimate with 95% intervals.

    Most users need only `score`, `strict_score`, `verdict`, `gap` and `advice`. The other fields follow one pattern:
    the policy's mean, the 95% interval of that mean if it was sampled, and the same mean for the policy that scores 1.
    That last one starts with `optimal_` where the optimum is known, and with `reference_` where it is not.

    | The policy's mean | Its interval | Its limit |
    | --- | --- | --- |
    | `objective_value` | `objective_interval` | |
    | `energy_efficiency` | `confidence_interval` | |
    | `rates` | `rate_intervals` | `min_rates` |
    | `delays_slots` | `delay_intervals` | `max_delays_slots` |
    | `losses` | | |
    | `mean_power_mw` | `mean_power_interval` | |
    | `network_efficiency` | `network_efficiency_interval` | |
    """

    _EFFICIENCY_FIELDS = {  # noqa: RUF012
        "objective_value": "energy_efficiency",
        "objective_interval": "confidence_interval",
        "optimal_objective_value": "optimal_energy_efficiency",
        "reference_objective_value": "reference_energy_efficiency",
    }

    energy_efficiency: float
    """In bit/s/Hz per mW."""
    rates: Floats
    """Each user's mean rate, in bit/s/Hz."""
    min_rates: Floats
    """Each user's limit on that."""
    worst_shortfall: float
    """The most by which a user misses its minimum rate, in bit/s/Hz."""
    feasible: bool
    """Whether the means meet every limit. For an estimate, read `verdict`."""
    score: float | None = None
    """1 at the optimum, or at any reference policy, and 0 at the best constant power. If `None`, `notes` says why."""
    optimal_energy_efficiency: float | None = None
    """The optimal policy's EE, if that policy is known."""
    optimal_rates: Floats | None = None
    """The optimal policy's mean rates, in bit/s/Hz."""
    samples: int | None = None
    """How many slots were drawn. `None` for an exact result."""
    confidence_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `energy_efficiency`."""
    rate_intervals: Floats | None = None
    """The 95% intervals of sampled rates, shape (U, 2)."""
    notes: tuple[str, ...] = ()
    """What a reader of these numbers should know."""
    score_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `score`."""
    proved_share: float | None = None
    """The share of slots whose optimum is proved. Below 1, the score may be too high."""
    delays_slots: Floats | None = None
    """Each user's mean delay. Without queues, it and the next six are `None`."""
    losses: Floats | None = None
    """The share of each user's packets that is dropped."""
    worst_excess_delay: float | None = None
    """The most by which a user passes its delay limit, in slots."""
    max_delays_slots: Floats | None = None
    """Each user's delay limit."""
    optimal_delays_slots: Floats | None = None
    """The delays of the optimum."""
    optimal_losses: Floats | None = None
    """The losses of the optimum."""
    delay_intervals: Floats | None = None
    """The 95% intervals of sampled delays, shape (users, 2)."""
    fifth_percentile_rate: float | None = None
    """Of a user's rate in one slot, where slots were sampled. `min_rate` bounds only the mean."""
    settled: bool = True
    """False if simulated queues, or the policy's memory, had not forgotten their start. There is then no score,
    interval or verdict, and the policy does not count as `feasible`."""
    degrees_of_freedom: float | None = None
    """The degrees of freedom of the intervals, which are Student's."""
    optimum_is_sampled: bool = False
    """Whether the optimum's EE and rates are sampled too. Without queues, they are from the policy's own slots."""
    score_ceiling: float | None = None
    """No policy's score is higher: 1 where the optimum is proved, and more where 1 is only the best that was found."""
    reference_energy_efficiency: float | None = None
    """The reference policy's EE, where the optimum is not known. Elsewhere it and the next three are `None`."""
    reference_rates: Floats | None = None
    """The reference policy's mean rates, in bit/s/Hz."""
    reference_delays_slots: Floats | None = None
    """The reference policy's mean delays."""
    reference_losses: Floats | None = None
    """The share of each user's packets that the reference policy drops."""
    objective: str = "energy-efficiency"
    """The name of the task's objective."""
    objective_value: float = None  # type: ignore[assignment]
    """The objective's mean, which by default is `energy_efficiency`."""
    objective_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `objective_value`."""
    optimal_objective_value: float | None = None
    """The optimal policy's objective, if that policy is known."""
    reference_objective_value: float | None = None
    """The reference policy's objective, where the optimum is not known."""
    optimum_knows_more: bool = False
    """Whether a score of 1 needs the present gains, while the policy saw old ones."""
    strict_score: float | None = None
    """The score that counts the limits. Spare rate earns nothing. If a user's rate is too low, the score loses twice
    the objective that this shortfall gained."""
    strict_score_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `strict_score`."""
    mean_power_mw: float | None = None
    """The mean transmit power of a user."""
    network_efficiency: float | None = None
    """All users' mean rates over all their mean consumed power, in bit/s/Hz per mW. It counts bits per joule."""
    mean_power_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `mean_power_mw`."""
    network_efficiency_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `network_efficiency`."""
    optimal_mean_power_mw: float | None = None
    """The optimal policy's, if that policy is known."""
    optimal_network_efficiency: float | None = None
    """The optimal policy's. It is the highest only if the objective is "min-power" and all minimum rates bind."""
    reference_mean_power_mw: float | None = None
    """The reference policy's, where the optimum is not known."""
    reference_network_efficiency: float | None = None
    """The reference policy's, where the optimum is not known."""
    bandwidth_mhz: float | None = None
    """The scenario's bandwidth, for results in Mbit/s and Mbit/J."""
    slot_ms: float | None = None
    """The scenario's slot length, for delays in ms."""
    recorded_part: str | None = None
    """With a recording, the samples that it is on: "all", "train" or "test"."""
    gap: Gap | None = None
    """Where the policy loses against a strict score of 1. It is `None` where there is no strict score."""
    advice: tuple[str, ...] = ()
    """What to change for a higher strict score. The optimum gets none."""
    discounted_return: float | None = None
    """The paper's criterion, as `Solution` has it: `objective_value` / (1−λ). With queues it is `None`."""
    team_score: float | None = None
    """For a per-cell policy: the strict score with the best known team as 1. If `None` for one, `notes` says why."""
    is_per_cell: bool = False
    """Whether each cell chose its levels from its own links alone, as in `per_cell_policy`."""

    def misses(self) -> list[Miss]:
        """One for each entry of `info["costs"]`. A minimum rate of zero has the share −1."""
        return misses_of(self.rates, self.min_rates, self.delays_slots, self.max_delays_slots)

    @property
    def worst_miss(self) -> Miss | None:
        """The size of a "missed" `verdict`: which user misses which limit by the largest share. Otherwise `None`."""
        return max(self.misses(), key=lambda miss: miss.share) if self.verdict == MISSED else None

    @property
    def units(self) -> Units:
        """The units in which the result's table is shown."""
        return Units(self.bandwidth_mhz, self.slot_ms)

    @property
    def scores_one(self) -> str:
        """What the policy is set beside: "optimum" or "reference"."""
        return "optimum" if self.reference_rates is None else "reference"

    @property
    def verdict(self) -> Verdict | None:
        """Whether the limits on rates and delays are `"met"` or `"missed"`, or that is `"within sampling error"`.

        The intervals are widened so that all limits are judged at once with 95% confidence. It is `None` if the
        queues had not `settled`.
        """
        if not self.settled:
            return None
        if self.exact:
            return MET if self.feasible else MISSED
        limited = self.min_rates > 0
        limits = self.min_rates[limited]
        slacks = self.rates[limited] - limits
        half_widths = _half_widths(self.rate_intervals, len(self.rates))[limited]
        if self.max_delays_slots is not None and self.delays_slots is not None:
            limits = np.append(limits, self.max_delays_slots)
            slacks = np.append(slacks, self.max_delays_slots - self.delays_slots)
            half_widths = np.append(half_widths, _half_widths(self.delay_intervals, len(self.rates)))
        return sampled_verdict(slacks + RATE_TOLERANCE * limits, half_widths, self.degrees_of_freedom)

    @property
    def exact(self) -> bool:
        """Whether the means were computed over all states, and not sampled."""
        return self.samples is None

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for JSON."""
        fields = {**dataclasses.asdict(self), "exact": self.exact, "verdict": self.verdict}
        fields |= self._converted_fields()
        fields |= {name: each and each._asdict() for name, each in (("gap", self.gap), ("worst_miss", self.worst_miss))}
        fields |= {
            name: each.value_in(self) for name, each in METRICS.items() if each.in_results and name not in fields
        }
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in fields.items()}

    def rows(self, all_users: bool = True, full: bool = True) -> list[Row]:
        """The table's rows as text: the name with its unit, the policy's value, the optimum's, and the limit.

        Args:
            all_users: Give each user's rows. Otherwise more than six users get a mean and a worst case.
            full: Give every row. Otherwise a result that has a score gives only its scores, its verdict, its gap, and
                what has a limit.
        """
        further_rows = _further_rows if full or self.score is None else _limited_rows
        return _main_rows(self) + further_rows(self, all_users)

    def table(self, all_users: bool = False, full: bool = True) -> str:
        """The table, the notes and the advice.

        Args:
            all_users: As for `rows`.
            full: As for `rows`. `print` shows the table that is not full.
        """
        rows = [("Exact" if self.exact else "Sampled", "policy", self.scores_one, "limit"), *self.rows(all_users, full)]
        lines = [f"{name:38}{own:>22}{best:>12}{least:>10}".rstrip() for name, own, best, least in rows]
        return "\n".join([*lines, *self.notes, *(f"Advice: {sentence}" for sentence in self.advice)])

    def __str__(self) -> str:
        return self.table(full=False)


class _ScoringOne:
    """The policy that scores 1, under the names that a result has for its own policy."""

    def __init__(self, result: Evaluation, prefix: str) -> None:
        self._result = result
        self._prefix = prefix

    def __getattr__(self, name: str) -> Any:
        return getattr(self._result, f"{self._prefix}_{name}" if name in COMPARED_FIELDS else name)


def _main_rows(result: Evaluation) -> list[Row]:
    checked = _optimum_meets_limits(result)
    rows: list[Row] = [("Score", "none", "-", "")]
    if result.score is not None:
        rows = [("Score", f"{result.score:z.4f}{plus_minus(result.score_interval)}", "1", "")]
    if result.team_score is not None:
        rows.insert(0, ("Team score", f"{result.team_score:z.4f}", "-", ""))
    if result.strict_score is not None:
        strict = f"{result.strict_score:z.4f}{plus_minus(result.strict_score_interval)}"
        rows.append(("Strict score", strict, "1" if result.reference_rates is None else "-", ""))
    rows.append(("Verdict", result.verdict or "none", MET if checked else "-", ""))
    if miss := result.worst_miss:
        rows.append((f"User {miss.user} misses its {miss.limit} by", miss.percentage, "-", ""))
    if result.gap is not None:
        choices = "Gap: unseen links, and levels" if result.is_per_cell else "Gap: choice of levels"
        names = (choices, "Gap: missed limits", "Gap: paid for, but spare")
        rows += [(name, f"{part:z.4f}", "0", "") for name, part in zip(names, result.gap, strict=True)]
    if result.score_ceiling is not None and result.score_ceiling > 1:
        rows.append(("Highest possible score", f"{result.score_ceiling:.4f}", "-", ""))
    return rows


def _limited_rows(result: Evaluation, all_users: bool) -> list[Row]:
    """Each user's rate, and its delay if that has a limit."""
    return [row for each in _per_user(result) if each.limits is not None for row in each.rows(all_users)]


def _prefix_of(result: Evaluation) -> str:
    """How the fields of the policy that scores 1 begin."""
    return "optimal" if result.reference_rates is None else "reference"


def _further_rows(result: Evaluation, all_users: bool) -> list[Row]:
    prefix = _prefix_of(result)
    checked = _optimum_meets_limits(result)
    rows: list[Row] = []
    objective = OBJECTIVES[result.objective]
    if objective is not ENERGY_EFFICIENCY:
        own = number_text(result.objective_value, result.objective_interval)
        rows.append((objective.heading, own, number_text(getattr(result, f"{prefix}_objective_value")), ""))
    own = number_text(result.energy_efficiency, result.confidence_interval)
    rows.append((ENERGY_EFFICIENCY.heading, own, number_text(getattr(result, f"{prefix}_energy_efficiency")), ""))

    if result.discounted_return is not None:
        best_value = getattr(result, f"{prefix}_objective_value")
        horizon = result.discounted_return / result.objective_value if result.objective_value else None
        best_return = None if best_value is None or horizon is None else horizon * best_value
        rows.append(("Discounted return", number_text(result.discounted_return), number_text(best_return), ""))

    units = result.units
    for metric in (metric for metric in METRICS.values() if metric.in_results):
        if (value := metric.value_in(result)) is not None:
            factor = metric.unit_in(units).factor
            interval = getattr(result, metric.interval_field) if metric.interval_field else None
            best = (
                metric.value_in(_ScoringOne(result, prefix)) if getattr(result, f"{prefix}_rates") is not None else None
            )
            rows.append(
                (metric.heading(units), number_text(value, interval, factor), number_text(best, None, factor), "")
            )

    for quantity in _per_user(result):
        rows += quantity.rows(all_users)
    has_queues = result.delays_slots is not None
    if not result.exact and not has_queues:  # a queue is often empty, and then sends nothing
        low_rate = units.rate.factor * (result.fifth_percentile_rate or 0)
        rows.append((units.rate.heading("5th percentile of rates"), f"{low_rate:.3g}", "-", ""))
    misses = [("Worst shortfall", units.rate, result.worst_shortfall)]
    if has_queues:
        misses.append(("Worst excess delay", units.delay, result.worst_excess_delay or 0))
    rows += [
        (unit.heading(name), f"{unit.factor * miss:.4g}", "0" if checked else "-", "") for name, unit, miss in misses
    ]
    if result.exact:
        rows.append(("Feasible", "yes" if result.feasible else "no", "yes" if checked else "-", ""))
    return rows


def _per_user(result: Evaluation) -> list[PerUser]:
    prefix = _prefix_of(result)
    rates = PerUser(
        name="Rate of user {}",
        plain_name="rate",
        unit=f" ({result.units.rate.name})",
        factor=result.units.rate.factor,
        values=result.rates,
        intervals=result.rate_intervals,
        best=getattr(result, f"{prefix}_rates"),
        limits=result.min_rates,
        higher_is_better=True,
    )
    if result.delays_slots is None or result.losses is None:
        return [rates]
    delays = PerUser(
        name="Delay of user {}",
        plain_name="delay",
        unit=f" ({result.units.delay.name})",
        factor=result.units.delay.factor,
        values=result.delays_slots,
        intervals=result.delay_intervals,
        best=getattr(result, f"{prefix}_delays_slots"),
        limits=result.max_delays_slots,
        higher_is_better=False,
    )
    losses = PerUser(
        name="Share of packets lost by user {}",
        plain_name="share lost",
        unit="",
        values=result.losses,
        intervals=None,
        best=getattr(result, f"{prefix}_losses"),
        limits=None,
        higher_is_better=False,
    )
    return [rates, delays, losses]


def _optimum_meets_limits(result: Evaluation) -> bool:
    if result.optimum_is_sampled:  # only an exact one can be checked against the limits
        return False
    if result.optimal_rates is None or not np.all(result.optimal_rates >= result.min_rates * (1 - RATE_TOLERANCE)):
        return False
    if result.max_delays_slots is None or result.optimal_delays_slots is None:
        return True
    return bool(np.all(result.optimal_delays_slots <= result.max_delays_slots * (1 + RATE_TOLERANCE)))


def _half_widths(intervals: Floats | None, count: int) -> Floats:
    if intervals is None:
        return np.full(count, np.inf)
    return np.ptp(np.where(np.isfinite(intervals), intervals, 0), axis=1) / 2  # an endless delay is certain
