"""`Evaluation`: how good a policy is, beside the optimum."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from solvers.optimum.objective_fields import ObjectiveFields
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.scoring.summary import Row, result_rows
from solvers.scoring.verdict import MET, MISSED, Verdict, sampled_verdict

COMPARED_FIELDS = ("objective_value", "energy_efficiency", "rates", "delays_slots", "losses")
"""What an evaluation also gives for the optimum, or for the reference policy."""


@dataclass(frozen=True, eq=False)
class Evaluation(ObjectiveFields):
    """What `evaluate` returns: a policy's means per slot, beside the optimum's.

    `print` shows it as a table. It is `exact`, or else a Monte Carlo estimate with 95% intervals.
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
    """That of the optimum, if it is known."""
    optimal_rates: Floats | None = None
    """Those of the optimum."""
    samples: int | None = None
    """How many slots were drawn. `None` for an exact result."""
    confidence_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `energy_efficiency`."""
    rate_intervals: Floats | None = None
    """Those of sampled rates, shape (U, 2)."""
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
    """False if simulated queues had not forgotten their start. There is then no score, interval or verdict, and the
    policy does not count as `feasible`."""
    degrees_of_freedom: float | None = None
    """Those of the intervals, which are Student's."""
    optimum_is_sampled: bool = False
    """Whether the optimum's EE and rates are sampled too. Without queues, they are from the policy's own slots."""
    score_ceiling: float | None = None
    """No policy's score is higher: 1 where the optimum is proved, and more where 1 is only the best that was found."""
    reference_energy_efficiency: float | None = None
    """That of the reference policy, where the optimum is not known. Elsewhere it and the next three are `None`."""
    reference_rates: Floats | None = None
    """Those of the reference policy."""
    reference_delays_slots: Floats | None = None
    """Those of the reference policy."""
    reference_losses: Floats | None = None
    """Those of the reference policy."""
    objective: str = "energy-efficiency"
    """The name of the task's objective."""
    objective_value: float = None  # type: ignore[assignment]
    """Its mean, which by default is `energy_efficiency`."""
    objective_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `objective_value`."""
    optimal_objective_value: float | None = None
    """That of the optimum, if it is known."""
    reference_objective_value: float | None = None
    """That of the reference policy, where the optimum is not known."""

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
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in fields.items()}

    def rows(self, all_users: bool = True) -> list[Row]:
        """The table's rows as text: the name with its unit, the policy's value, the optimum's, and the limit.

        Args:
            all_users: Give each user's rows. Otherwise more than six users get a mean and a worst case.
        """
        return result_rows(self, all_users)

    def table(self, all_users: bool = False) -> str:
        """The table and the notes, as `print` shows them.

        Args:
            all_users: As for `rows`.
        """
        rows = [("Exact" if self.exact else "Sampled", "policy", self.scores_one, "limit"), *self.rows(all_users)]
        lines = [f"{name:36}{own:>22}{best:>12}{least:>10}".rstrip() for name, own, best, least in rows]
        return "\n".join([*lines, *self.notes])

    __str__ = table


def _half_widths(intervals: Floats | None, count: int) -> Floats:
    if intervals is None:
        return np.full(count, np.inf)
    return np.ptp(np.where(np.isfinite(intervals), intervals, 0), axis=1) / 2  # an endless delay is certain
