"""`Evaluation`: how good a policy is, beside the optimum."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.programs.solution import RATE_TOLERANCE, Standing, delays_of
from solvers.programs.yardstick import Yardstick
from solvers.scoring.verdict import MET, MISSED, UNDECIDED, UNDECIDED_NOTE, Verdict, sampled_verdict


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A policy's figures per slot: EE in bit/s/Hz per mW, rates in bit/s/Hz."""

    energy_efficiency: float
    rates: Floats
    min_rates: Floats
    worst_shortfall: float
    feasible: bool
    score: float | None = None
    """1 at the optimum and 0 at the best constant power. Where it is `None`, `notes` says why."""
    optimal_energy_efficiency: float | None = None
    optimal_rates: Floats | None = None
    samples: int | None = None
    """How many slots were drawn; `None` for exact figures."""
    confidence_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `energy_efficiency`."""
    rate_intervals: Floats | None = None
    """Those of sampled rates, shape (U, 2)."""
    notes: tuple[str, ...] = ()
    score_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `score`."""
    proved_share: float | None = None
    """The share of slots whose optimum is proved. Below 1, the score may be too high."""
    delays_slots: Floats | None = None
    """Each user's mean delay. Without queues, it and the next six are `None`."""
    losses: Floats | None = None
    """The share of each user's packets that is dropped."""
    worst_excess_delay: float | None = None
    max_delays_slots: Floats | None = None
    optimal_delays_slots: Floats | None = None
    optimal_losses: Floats | None = None
    delay_intervals: Floats | None = None
    fifth_percentile_rate: float | None = None
    """Of a user's rate in one slot, where slots were sampled. `min_rate` bounds only the mean."""
    settled: bool = True
    """False if played queues had not forgotten their start. There is then no score, interval or verdict, and the
    policy does not count as `feasible`."""
    degrees_of_freedom: float | None = None
    """Those of the intervals, which are Student's."""
    optimum_is_sampled: bool = False
    """Whether the optimum's EE and rates are sampled too."""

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
        return self.samples is None

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for JSON."""
        fields = {**dataclasses.asdict(self), "exact": self.exact, "verdict": self.verdict}
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in fields.items()}

    def rows(self) -> list[tuple[str, str, str, str]]:
        """The figures as text: (name and unit, the policy's, the optimum's, the limit)."""

        def spread(interval: Any) -> str:
            return "" if interval is None else f" ± {(interval[1] - interval[0]) / 2:.2g}"

        def figure(value: float | None, interval: Any = None) -> str:
            return "-" if value is None else f"{value:.6g}{spread(interval)}"

        def entry(values: Floats | None, user: int) -> Any:
            return None if values is None else values[user]

        efficiency = figure(self.energy_efficiency, self.confidence_interval)
        rows = [("Energy efficiency (bit/s/Hz per mW)", efficiency, figure(self.optimal_energy_efficiency), "")]
        for user, rate in enumerate(self.rates):
            own = figure(rate, entry(self.rate_intervals, user))
            best = figure(entry(self.optimal_rates, user))
            rows.append((f"Rate of user {user} (bit/s/Hz)", own, best, figure(self.min_rates[user])))
        queues = range(0 if self.delays_slots is None else len(self.delays_slots))
        for user in queues:
            delays = (entry(each, user) for each in (self.optimal_delays_slots, self.max_delays_slots))
            own = figure(entry(self.delays_slots, user), entry(self.delay_intervals, user))
            rows.append((f"Delay of user {user} (slots)", own, figure(next(delays)), figure(next(delays))))
        for user in queues:
            own, best = (figure(entry(each, user)) for each in (self.losses, self.optimal_losses))
            rows.append((f"Share of packets lost by user {user}", own, best, ""))
        if not self.exact:
            rows.append(("5th percentile of rates (bit/s/Hz)", f"{self.fifth_percentile_rate or 0:.3g}", "-", ""))
        # An optimum that is summed has been checked against the limits. A sampled one has not.
        checked = self.optimal_rates is not None and not self.optimum_is_sampled and self._optimum_meets_limits()
        rows.append(("Worst shortfall (bit/s/Hz)", f"{self.worst_shortfall:.4g}", "0" if checked else "-", ""))
        if queues:
            rows.append(("Worst excess delay (slots)", f"{self.worst_excess_delay:.4g}", "0" if checked else "-", ""))
        if self.exact:
            rows.append(("Feasible", "yes" if self.feasible else "no", "yes" if checked else "-", ""))
        rows.append(("Verdict", self.verdict or "none", MET if checked else "-", ""))
        if self.score is None:
            rows.append(("Score", "none", "-", ""))
        else:
            rows.append(("Score", f"{self.score:z.4f}{spread(self.score_interval)}", "1", ""))
        return rows

    def _optimum_meets_limits(self) -> bool:
        fast = self.optimal_rates is not None and np.all(self.optimal_rates >= self.min_rates * (1 - RATE_TOLERANCE))
        if self.max_delays_slots is None or self.optimal_delays_slots is None:
            return bool(fast)
        return bool(fast and np.all(self.optimal_delays_slots <= self.max_delays_slots * (1 + RATE_TOLERANCE)))

    def __str__(self) -> str:
        rows = [("Exact" if self.exact else "Sampled", "policy", "optimum", "limit"), *self.rows()]
        lines = [f"{name:36}{own:>22}{best:>12}{least:>10}".rstrip() for name, own, best, least in rows]
        return "\n".join([*lines, *self.notes])


def _half_widths(intervals: Floats | None, count: int) -> Floats:
    return np.full(count, np.inf) if intervals is None else np.ptp(intervals, axis=1) / 2


class Estimate(NamedTuple):
    """The sampled means of the figures and, last, of the regret. `half_widths` are those of their 95% intervals."""

    means: Floats
    half_widths: Floats | None
    slots: int
    errors: Floats | None = None
    """Rows whose norms, column by column, are the half widths: they give those of any linear function too."""
    low_rate: float | None = None
    unproved: int = 0
    """In how many slots the best action is not proved."""
    degrees_of_freedom: float | None = None
    settled: bool = True


def scorer(scale: Yardstick | str) -> Yardstick | None:
    """The yardstick, if it gives scores."""
    return scale if isinstance(scale, Yardstick) and not scale.why_no_score else None


def judged(scale: Yardstick | str, states: Any, gains: np.ndarray, levels: Ints) -> tuple[Floats, int]:
    """As `Yardstick.judge`; zeros where there is no score."""
    scoring = scorer(scale)
    return scoring.judge(states, gains, levels) if scoring else (np.zeros(len(levels)), 0)


def evaluation(
    scenario: Scenario, scale: Yardstick | str, found: Floats | Estimate, notes: Sequence[str] = ()
) -> Evaluation:
    """Set exact figures, or an estimate, beside the optimum. `scale` may be the reason why none is known."""
    known = scale if isinstance(scale, Yardstick) else None
    scoring = scorer(scale)
    unproved_share = 0.0
    if isinstance(found, Estimate):
        details = vars(Standing.of(scenario, found.means[:-1]))
        details |= _sampled(scenario, found, scoring if found.settled else None)
        details["feasible"] &= found.settled
        unproved_share = found.unproved / found.slots
    else:
        details = vars(Standing.of(scenario, found)) | {"score": scoring and scoring.score(found)}
    best = vars(Standing.of(scenario, known.figures.copy())) if known else {}
    details |= {f"optimal_{name}": best.get(name) for name in ("energy_efficiency", "rates", "delays_slots", "losses")}
    result = Evaluation(
        min_rates=scenario.min_rates,
        max_delays_slots=scenario.max_delays if len(scenario.max_delays) else None,
        proved_share=min(scoring.proved_share, 1 - unproved_share) if scoring else None,
        optimum_is_sampled=known is not None and known.slots is not None,
        **details,
    )
    all_notes = [*notes, *_caveats(scenario, result)]
    if no_score := (scale if known is None else known.why_no_score):
        all_notes.append(f"No score: {no_score}.")
    return dataclasses.replace(result, notes=tuple(all_notes))


def _caveats(scenario: Scenario, result: Evaluation) -> Iterator[str]:
    proved = result.proved_share
    if proved is not None and proved < 1:
        yield f"The best action is not proved in {100 * (1 - proved):.3g}% of the slots, so the score may be too high."
    if result.worst_shortfall and result.rate_intervals is not None and result.verdict == UNDECIDED:
        yield UNDECIDED_NOTE
    if scenario.roaming and scenario.constrained:
        yield "min_rate bounds a user's mean over all drops, and protects no single one: see the 5th percentile."


def _sampled(scenario: Scenario, found: Estimate, scoring: Yardstick | None) -> dict[str, Any]:
    details: dict[str, Any] = {
        "samples": found.slots,
        "fifth_percentile_rate": found.low_rate,
        "settled": found.settled,
        "degrees_of_freedom": found.degrees_of_freedom,
    }
    if found.half_widths is not None:
        intervals = found.means[:-1, None] + found.half_widths[:-1, None] * [-1, 1]
        details |= {
            "confidence_interval": tuple(intervals[0].tolist()),
            "rate_intervals": intervals[1 : 1 + scenario.users],
        }
    if found.errors is not None and scenario.queues:
        delays, nudge = delays_of(scenario, found.means), 1e-4
        halves = np.linalg.norm(delays_of(scenario, found.means + nudge * found.errors) - delays, axis=0) / nudge
        details["delay_intervals"] = delays[:, None] + halves[:, None] * [-1, 1]
    if scoring:
        score = 1 - float(found.means[-1]) / scoring.span
        half = np.inf if found.half_widths is None else float(found.half_widths[-1]) / scoring.span
        half = float(np.hypot(half, (1 - score) * scoring.span_error)) + scoring.doubt
        details["score"] = score if score - half > 1 else min(score, 1.0)  # noise is no lead over the optimum
        details["score_interval"] = None if found.half_widths is None else (score - half, score + half)
    return details
