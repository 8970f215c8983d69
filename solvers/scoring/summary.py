"""The rows that show an `Evaluation`: its score and verdict first, and many users in a few rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.objectives import ENERGY_EFFICIENCY, OBJECTIVES
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.scoring.verdict import MET

if TYPE_CHECKING:
    from solvers.scoring.result import Evaluation

MOST_USERS_LISTED = 6
Row = tuple[str, str, str, str]
"""The name with its unit, the policy's value, the optimum's, and the limit."""


class _PerUser(NamedTuple):
    """One quantity that each user has."""

    name: str
    """With a place for the user."""
    plain_name: str
    """Without that place, and in lower case."""
    unit: str
    """As the end of a row's name."""
    values: Floats
    intervals: Floats | None
    best: Floats | None
    """Those of the optimum or of the reference policy."""
    limits: Floats | None
    higher_is_better: bool

    def row(self, user: int, name: str) -> Row:
        return (
            name + self.unit,
            _text(self.values[user], None if self.intervals is None else self.intervals[user]),
            "-" if self.best is None else _text(self.best[user]),
            "" if self.limits is None else _text(self.limits[user]),
        )

    def all_rows(self) -> list[Row]:
        return [self.row(user, self.name.format(user)) for user in range(len(self.values))]

    def few_rows(self) -> list[Row]:
        """The mean over users, and the user who is worst off against its limit."""
        limits = 0 if self.limits is None else self.limits
        slacks = self.values - limits if self.higher_is_better else limits - self.values
        worst = int(slacks.argmin())
        mean_of_best = "-" if self.best is None else _text(self.best.mean())
        return [
            (f"Mean {self.plain_name} of {len(slacks)} users{self.unit}", _text(self.values.mean()), mean_of_best, ""),
            self.row(worst, f"Worst {self.plain_name}: user {worst}"),
        ]


def result_rows(result: "Evaluation", all_users: bool) -> list[Row]:
    """See `Evaluation.rows`."""
    prefix = "optimal" if result.reference_rates is None else "reference"
    # An exact optimum has been checked against the limits. A sampled one has not.
    checked = not result.optimum_is_sampled and _optimum_meets_limits(result)
    rows: list[Row] = [("Score", "none", "-", "")]
    if result.score is not None:
        rows = [("Score", f"{result.score:z.4f}{plus_minus(result.score_interval)}", "1", "")]
    rows.append(("Verdict", result.verdict or "none", MET if checked else "-", ""))
    if result.score_ceiling is not None and result.score_ceiling > 1:
        rows.append(("Highest possible score", f"{result.score_ceiling:.4f}", "-", ""))

    objective = OBJECTIVES[result.objective]
    if objective is not ENERGY_EFFICIENCY:
        own = _text(result.objective_value, result.objective_interval)
        rows.append((objective.heading, own, _text(getattr(result, f"{prefix}_objective_value")), ""))
    own = _text(result.energy_efficiency, result.confidence_interval)
    rows.append((ENERGY_EFFICIENCY.heading, own, _text(getattr(result, f"{prefix}_energy_efficiency")), ""))

    for quantity in _per_user(result, prefix):
        rows += quantity.all_rows() if all_users or len(result.rates) <= MOST_USERS_LISTED else quantity.few_rows()
    has_queues = result.delays_slots is not None
    if not result.exact and not has_queues:  # a queue is often empty, and then sends nothing
        rows.append(("5th percentile of rates (bit/s/Hz)", f"{result.fifth_percentile_rate or 0:.3g}", "-", ""))
    rows.append(("Worst shortfall (bit/s/Hz)", f"{result.worst_shortfall:.4g}", "0" if checked else "-", ""))
    if has_queues:
        rows.append(("Worst excess delay (slots)", f"{result.worst_excess_delay:.4g}", "0" if checked else "-", ""))
    if result.exact:
        rows.append(("Feasible", "yes" if result.feasible else "no", "yes" if checked else "-", ""))
    return rows


def _per_user(result: "Evaluation", prefix: str) -> list[_PerUser]:
    rates = _PerUser(
        name="Rate of user {}",
        plain_name="rate",
        unit=" (bit/s/Hz)",
        values=result.rates,
        intervals=result.rate_intervals,
        best=getattr(result, f"{prefix}_rates"),
        limits=result.min_rates,
        higher_is_better=True,
    )
    if result.delays_slots is None or result.losses is None:
        return [rates]
    delays = _PerUser(
        name="Delay of user {}",
        plain_name="delay",
        unit=" (slots)",
        values=result.delays_slots,
        intervals=result.delay_intervals,
        best=getattr(result, f"{prefix}_delays_slots"),
        limits=result.max_delays_slots,
        higher_is_better=False,
    )
    losses = _PerUser(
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


def _optimum_meets_limits(result: "Evaluation") -> bool:
    if result.optimal_rates is None or not np.all(result.optimal_rates >= result.min_rates * (1 - RATE_TOLERANCE)):
        return False
    if result.max_delays_slots is None or result.optimal_delays_slots is None:
        return True
    return bool(np.all(result.optimal_delays_slots <= result.max_delays_slots * (1 + RATE_TOLERANCE)))


def plus_minus(interval: Sequence[float] | None) -> str:
    """Half an interval's width, for the end of a number."""
    return "" if interval is None or np.isinf(interval).any() else f" ± {(interval[1] - interval[0]) / 2:.2g}"


def _text(value: float | None, interval: Sequence[float] | None = None) -> str:
    return "-" if value is None else f"{value:.6g}{plus_minus(interval)}"
