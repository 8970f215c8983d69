"""`SampledOptimum`: what `estimate_optimum` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.optimum.objective_fields import PolicyResult
from solvers.optimum.settling import fewest_slots
from solvers.policies.base import Policy

_NOTED_MISS = 0.02


@dataclass(frozen=True, eq=False)
class SampledOptimum(PolicyResult):
    """What `estimate_optimum` returns: the optimum under the long-run limits, as a Monte Carlo estimate."""

    _EFFICIENCY_FIELDS = {"objective_value": "energy_efficiency", "objective_interval": "confidence_interval"}  # noqa: RUF012

    policy: Policy = field(repr=False)
    """The best action in each slot, at the multipliers."""
    multipliers: Floats
    """One per cost."""
    energy_efficiency: float
    """The policy's, in bit/s/Hz per mW. Where the EE is the objective, it is `objective_value`."""
    confidence_interval: tuple[float, float]
    """The 95% interval of the EE."""
    rates: Floats
    """The policy's, per user and in bit/s/Hz. Users that the scenario makes interchangeable are pooled."""
    rate_intervals: Floats
    """The rates' 95% intervals, shape (users, 2)."""
    fifth_percentile_rate: float
    """Of a user's rate in one slot."""
    proved_share: float
    """The share of slots whose best action is proved."""
    samples: int
    """How many slots were measured."""
    optimal: bool = True
    """False if the multipliers were given, and the sample shows that they are not the optimal ones."""
    upper_bound: float | None = None
    """No feasible policy has a higher objective. It allows for the slots that are not proved."""
    upper_bound_interval: tuple[float, float] | None = None
    """The 95% interval of `upper_bound`."""
    delays_slots: Floats | None = None
    """The policy's mean delay for each user. Without queues, it and the next two are `None`."""
    delay_intervals: Floats | None = None
    """The delays' 95% intervals, shape (users, 2)."""
    losses: Floats | None = None
    """The share of each user's packets that the policy drops."""
    objective_value: float = None  # type: ignore[assignment]
    """The optimal objective, which by duality is a mean Lagrangian. If not `optimal`, the policy's own."""
    objective_interval: tuple[float, float] = None  # type: ignore[assignment]
    """The 95% interval of `objective_value`."""
    mean_power_mw: float | None = None
    """The policy's mean transmit power, for one user."""
    network_efficiency: float | None = None
    """All users' mean rates over all their mean consumed power, in bit/s/Hz per mW."""

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know."""
        name = self.policy.task.objective.short_name
        notes = task_notes(self.policy.task)
        if self.proved_share < 1:
            notes.append(unproved_note(self.proved_share, self.upper_bound))
        if not self.optimal:
            notes.append(
                f"These multipliers are not the optimal ones, so this is not the optimum. The {name} and the rates are "
                f"those of their policy, and {self.upper_bound:.5g} only bounds the optimal {name} from above. "
                "Leave multipliers out to find it."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """The numbers, without the policy, ready for JSON."""
        fields = {name: value for name, value in vars(self).items() if name != "policy"}
        return checks.plain(fields | self._converted_fields() | {"notes": self.notes})


@dataclass(frozen=True, eq=False, kw_only=True)
class BracketedOptimum(SampledOptimum):
    """What `estimate_optimum` returns with queues. The optimum lies between a reference policy and `upper_bound`.

    `policy`, `objective_value`, the EE and the rates are the reference's. It is never `optimal`, and no slot is proved.
    """

    lagrangian: float
    """V of the reference: its objective less multipliers·costs. It is the objective where all limits just bind."""
    lagrangian_interval: tuple[float, float]
    """The 95% interval of `lagrangian`."""
    score_ceiling: float | None
    """No policy's score is higher, with 95% confidence. `None` if there are no scores, or the bound has no interval."""
    bound_samples: int
    """The slots behind `upper_bound`."""
    settled: bool = True
    """False if the reference's queues had not forgotten their start, so that its figures are not long-run means."""

    @property
    @override
    def notes(self) -> list[str]:
        notes = ["The optimum is not known. It lies between the reference policy and the upper bound."]
        notes += task_notes(self.policy.task)
        scenario = self.policy.scenario
        if not self.settled:
            notes.append(
                "The reference's queues did not settle, or saw too few packets, so its figures and their intervals are "
                "not those of the long run. Reduce buffer_packets or packet_size."
            )
        if self.upper_bound_interval is None:
            notes.append(
                f"Too few packets arrive in {self.bound_samples:,} slots, so the bound has no interval, and may lie "
                f"below the optimum: pass samples={fewest_slots(scenario)} or more."
            )
        missed = self.rate_intervals[:, 1] < (1 - _NOTED_MISS) * scenario.min_rates
        if self.delay_intervals is not None and len(scenario.max_delays):
            missed |= self.delay_intervals[:, 0] > (1 + _NOTED_MISS) * scenario.max_delays
        if missed.any():
            notes.append(
                f"The reference misses a limit of users {checks.show(np.flatnonzero(missed))} by more than "
                f"{_NOTED_MISS:.0%}, so compare the bound with its Lagrangian, {self.lagrangian:.5g}, "
                f"not its {self.policy.task.objective.short_name}."
            )
        return notes


def unproved_note(proved_share: float, upper_bound: float | None) -> str:
    """What a result says if some slots have no proof."""
    limit = "" if upper_bound is None else f", but not above {upper_bound:.5g}"
    return f"{1 - proved_share:.2%} of the slots were not proved, so the optimum may be higher{limit}."


def task_notes(task: Task) -> list[str]:
    """What every estimate of this task's optimum says."""
    return [note for note in (*delay_notes(task), *task.scenario.samples_notes) if note]


def delay_notes(task: Task) -> list[str]:
    """What a result says if its numbers ignore the task's delay."""
    if not task.optimum_knows_more:
        return []
    return [
        f"These numbers are for a policy that knows the present gains. With csi_delay_slots="
        f"{task.scenario.csi_delay_slots}, no policy can reach them: evaluate this one to see what it loses."
    ]
