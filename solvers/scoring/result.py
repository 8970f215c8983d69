"""`Evaluation`: how good a policy is, beside the optimum."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.programs.solution import Standing, delays_of
from solvers.programs.yardstick import Yardstick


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

    @property
    def exact(self) -> bool:
        return self.samples is None

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for JSON."""
        fields = {**dataclasses.asdict(self), "exact": self.exact}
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
        solved, scored = self.optimal_rates is not None, self.score is not None
        return [
            *rows,
            *[("5th percentile of rates (bit/s/Hz)", f"{self.fifth_percentile_rate or 0:.3g}", "-", "")]
            * (not self.exact),
            ("Worst shortfall (bit/s/Hz)", f"{self.worst_shortfall:.4g}", "0" if solved else "-", ""),
            *(
                [("Worst excess delay (slots)", f"{self.worst_excess_delay:.4g}", "0" if solved else "-", "")]
                if queues
                else []
            ),
            ("Feasible", "yes" if self.feasible else "no", "yes" if solved else "-", ""),
            (
                "Score",
                f"{self.score:z.4f}{spread(self.score_interval)}" if scored else "none",
                "1" if scored else "-",
                "",
            ),
        ]

    def __str__(self) -> str:
        rows = [("Exact" if self.exact else "Sampled", "policy", "optimum", "limit"), *self.rows()]
        lines = [f"{name:36}{own:>20}{best:>12}{least:>10}".rstrip() for name, own, best, least in rows]
        return "\n".join([*lines, *self.notes])


@dataclass(frozen=True, eq=False)
class Estimate:
    """The sampled means of the figures and, last, of the regret. `half_widths` are those of their 95% intervals."""

    means: Floats
    half_widths: Floats | None
    slots: int
    errors: Floats | None = None
    """Rows whose norms, column by column, are the half widths: they give those of any linear function too."""
    low_rate: float | None = None
    unproved: int = 0
    """In how many slots the best action is not proved."""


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
    known, scoring = scale if isinstance(scale, Yardstick) else None, scorer(scale)
    no_score = scale if known is None else known.why_no_score
    if isinstance(found, Estimate):
        figures, details = found.means[:-1], _sampled(scenario, found, scoring)
    else:
        figures, details = found, {"score": scoring and scoring.score(found)}
    best = vars(Standing.of(scenario, known.figures.copy())) if known else {}
    details |= {f"optimal_{name}": best.get(name) for name in ("energy_efficiency", "rates", "delays_slots", "losses")}
    standing, unproved = (
        Standing.of(scenario, figures),
        found.unproved / found.slots if isinstance(found, Estimate) else 0,
    )
    proved = min(scoring.proved_share, 1 - unproved) if scoring else None
    return Evaluation(
        **vars(standing),
        min_rates=scenario.min_rates,
        max_delays_slots=scenario.max_delays if len(scenario.max_delays) else None,
        proved_share=proved,
        notes=(
            *notes,
            *_caveats(scenario, standing, details, proved),
            *([f"No score: {no_score}."] if no_score else []),
        ),
        **details,
    )


def _caveats(scenario: Scenario, standing: Standing, details: dict[str, Any], proved: float | None) -> Iterator[str]:
    if proved is not None and proved < 1:
        yield f"The best action is not proved in {100 * (1 - proved):.3g}% of the slots, so the score may be too high."
    if standing.worst_shortfall and "rate_intervals" in details:
        # The worst of many users is more than its own interval away by chance alone.
        halves = np.ptp(details["rate_intervals"], axis=1) / 2 * ndtri(0.025 / scenario.users) / ndtri(0.025)
        if (standing.rates + halves >= scenario.min_rates).all():
            yield "The shortfall is within the sampling error, so the minimum rates may well be met."
    if scenario.roaming and scenario.constrained:
        yield "min_rate bounds a user's mean over all drops, and protects no single one: see the 5th percentile."


def _sampled(scenario: Scenario, found: Estimate, scoring: Yardstick | None) -> dict[str, Any]:
    details: dict[str, Any] = {"samples": found.slots, "fifth_percentile_rate": found.low_rate}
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
