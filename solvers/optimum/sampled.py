"""`SampledOptimum`: what `estimate_optimum` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.policies.base import Policy

_NOTED_MISS = 0.02


@dataclass(frozen=True, eq=False)
class SampledOptimum:
    """What `estimate_optimum` returns: the optimum under the long-run limits, as a Monte Carlo estimate."""

    policy: Policy = field(repr=False)
    """The best action in each slot, at the multipliers."""
    multipliers: Floats
    """One per user, in 1/mW."""
    energy_efficiency: float
    """The optimal EE in bit/s/Hz per mW, which by duality is `upper_bound`. If not `optimal`, the policy's own."""
    confidence_interval: tuple[float, float]
    """Its 95% interval."""
    rates: Floats
    """The policy's, per user and in bit/s/Hz. Users that the scenario makes interchangeable are pooled."""
    rate_intervals: Floats
    """Their 95% intervals, shape (users, 2)."""
    fifth_percentile_rate: float
    """Of a user's rate in one slot."""
    proved_share: float
    """The share of slots whose best action is proved."""
    samples: int
    """How many slots were measured."""
    optimal: bool = True
    """False if the multipliers were given, and the sample shows that they are not the optimal ones."""
    upper_bound: float | None = None
    """The mean of the best Lagrangian, less multipliers·min_rate. No feasible policy has more EE."""
    upper_bound_interval: tuple[float, float] | None = None
    """Its 95% interval."""
    delays_slots: Floats | None = None
    """The policy's mean delay for each user. Without queues, it and the next two are `None`."""
    delay_intervals: Floats | None = None
    """Their 95% intervals, shape (users, 2)."""
    losses: Floats | None = None
    """The share of each user's packets that the policy drops."""

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, object]:
        """Act as `policy` does.

        Args:
            observation: One observation, or a batch.
            state: Returned unchanged.
            episode_start: Ignored.
            deterministic: Ignored, since the policy never randomises.

        Returns:
            The power levels, and `state`.
        """
        return self.policy.predict(observation, state, episode_start, deterministic)

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know."""
        notes = [unproved_note(self.proved_share)] if self.proved_share < 1 else []
        if not self.optimal:
            notes.append(
                "These multipliers are not the optimal ones, so this is not the optimum. The EE and the rates are "
                f"those of their policy, and {self.upper_bound:.5g} only bounds the optimal EE from above. "
                "Leave multipliers out to find it."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """The numbers, without the policy, ready for JSON."""
        return checks.plain(
            {name: value for name, value in vars(self).items() if name != "policy"} | {"notes": self.notes}
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BracketedOptimum(SampledOptimum):
    """What `estimate_optimum` returns with queues. The optimum lies between a reference policy and `upper_bound`.

    `policy`, `energy_efficiency` and the rates are the reference's. It is never `optimal`, and no slot is proved.
    """

    lagrangian: float
    """V of the reference: its EE less multipliers·costs. It is the EE where all limits just bind."""
    lagrangian_interval: tuple[float, float]
    """Its 95% interval."""
    score_ceiling: float | None
    """No policy's score is higher, with 95% confidence. `None` if a constant power is as good as the reference."""
    bound_samples: int
    """The slots behind `upper_bound`."""

    @property
    @override
    def notes(self) -> list[str]:
        notes = ["The optimum is not known. It lies between the reference policy and the upper bound."]
        scenario = self.policy.scenario
        missed = self.rate_intervals[:, 1] < (1 - _NOTED_MISS) * scenario.min_rates
        if self.delay_intervals is not None and len(scenario.max_delays):
            missed |= self.delay_intervals[:, 0] > (1 + _NOTED_MISS) * scenario.max_delays
        if missed.any():
            notes.append(
                f"The reference misses a limit of users {checks.show(np.flatnonzero(missed))} by more than "
                f"{_NOTED_MISS:.0%}, so compare the bound with its Lagrangian, {self.lagrangian:.5g}, not its EE."
            )
        return notes


def unproved_note(proved_share: float) -> str:
    """What a result says if some slots have no proof."""
    return f"{1 - proved_share:.2%} of the slots were not proved, so the optimum may be higher."
