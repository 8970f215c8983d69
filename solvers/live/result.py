"""`LiveResult`: the live score of one run, and its curves of regret and violation.

O and c are the run's mean objective and costs, and O* and c* the twin's. The rest is as in the strict score:

    loss = (O* − ρ·c*) − (O − ρ·c)
    x_i = c_i − clip(c_i, min(0, c*_i), max(0, c*_i))
    live score = 1 − (loss + Σ_i [2·price_i·max(0, x_i) − ρ_i·x_i]) / span

So it is the strict score of all that was played, but a miss or spare rate counts only beyond the twin's own.
"""

from dataclasses import dataclass, field

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import OutcomeColumns
from solvers.live.network import BLOCK_SLOTS, LiveNetwork
from solvers.live.twin import Twin
from solvers.optimum.score_reference import NO_PRICE, misses_without_price, penalty_slopes
from solvers.policies.conversion import PolicyLike
from solvers.reports.table import Table, markdown
from solvers.scoring.result import misses_of

WINDOW_SLOTS = 500
CURVES = ("regret", "violation", "twin_violation", "window_violation", "twin_window_violation")
"""The fields of a `LiveResult` that have a value for each of its `slots`."""


@dataclass(frozen=True, eq=False, repr=False)
class LiveResult:
    """What `solvers.play_live` returns. The *twin* is the policy that scores 1, on the same fading and arrivals."""

    live_score: float | None
    """The strict score of all counted slots, with luck forgiven. The twin gets 1. If `None`, `notes` says why."""
    slots: Ints
    """Where the curves are read: after every 100 slots, and at the end."""
    regret: Floats
    """The sum so far of the twin's objective less the method's. It can fall below 0 while limits are missed."""
    violation: Floats
    """The largest, over the limits, of the positive part of the summed cost, as a share of that limit.
    Its unit is slots: 50 is as much as missing the limit by 1% for 5,000 slots."""
    twin_violation: Floats
    """The twin's `violation`."""
    window_violation: Floats
    """As `violation`, but without making up: the positive parts are taken in windows of 500 slots, and then added."""
    twin_window_violation: Floats
    """The twin's `window_violation`."""
    metrics: Metrics
    """The method's means over the counted slots."""
    twin_metrics: Metrics
    """The twin's means over the same slots."""
    task: Task
    """What was played."""
    policy: PolicyLike | None = None
    """What the method returned. It is `None` if the method was stopped far past its budget."""
    notes: list[str] = field(default_factory=list)
    """What a reader should know."""
    pretrained: bool = False
    """Whether a user's method gave its policy before it had played a slot, so that it learned elsewhere."""

    def _table(self) -> Table:
        scenario = self.task.scenario
        objectives = (f"{float(each.objective):.5g}" for each in (self.metrics, self.twin_metrics))
        misses = [
            misses_of(each.rates, scenario.min_rates, each.delays_slots(scenario), scenario.max_delays)
            for each in (self.metrics, self.twin_metrics)
        ]
        rows = [
            ("Live score", "none" if self.live_score is None else f"{self.live_score:z.3f}", "1.000"),
            (self.task.objective.short_heading, *objectives),
            ("Worst miss of a limit", *(f"{max(0, *(miss.share for miss in each)):.2%}" for each in misses)),
            ("Cumulative regret", f"{self.regret[-1]:z.4g}", "0"),
            ("Cumulative violation (slots)", f"{self.violation[-1]:.1f}", f"{self.twin_violation[-1]:.1f}"),
            ("The same without making up", f"{self.window_violation[-1]:.1f}", f"{self.twin_window_violation[-1]:.1f}"),
        ]
        return Table(f"A live run of {self.slots[-1]:,} slots", ("", "Method", "Twin"), rows, self.notes)

    def __repr__(self) -> str:
        table = self._table()
        lines = [f"{name:<42}{own:>10}{twins:>10}" for name, own, twins in [table.columns, *table.rows]]
        return "\n".join([table.title, *lines, *table.notes])

    def _repr_markdown_(self) -> str:
        return markdown(self._table())


def result_of(
    network: LiveNetwork, twin: Twin, policy: PolicyLike | None, notes: list[str], pretrained: bool
) -> LiveResult:
    """The result of a network that has played all its slots."""
    scenario = network.task.scenario
    columns = OutcomeColumns(scenario)
    sums, twin_sums = network.block_sums, twin.block_sums
    means, twin_means = (columns.metrics(each.sum(axis=0) / network.slots) for each in (sums, twin_sums))

    loss = twin_means.lagrangian(scenario, twin.multipliers) - means.lagrangian(scenario, twin.multipliers)
    costs, twin_costs = means.costs(scenario), twin_means.costs(scenario)
    beyond_luck = costs - np.clip(costs, np.minimum(0, twin_costs), np.maximum(0, twin_costs))
    penalty = penalty_slopes(scenario, twin.multipliers, beyond_luck) @ beyond_luck
    why_no_score = _why_no_score(network, twin, beyond_luck)

    limited = scenario.cost_scales > 0
    shares, twin_shares = (
        each[:, columns.parts["costs"]][:, limited] / scenario.cost_scales[limited] for each in (sums, twin_sums)
    )
    return LiveResult(
        live_score=None if why_no_score else float(1 - (loss + penalty) / twin.span),
        slots=np.minimum(BLOCK_SLOTS * np.arange(1, len(sums) + 1), network.slots),
        regret=np.cumsum(twin_sums[:, columns.objective] - sums[:, columns.objective]),
        violation=_violation(shares, len(shares)),
        twin_violation=_violation(twin_shares, len(shares)),
        window_violation=_violation(shares, WINDOW_SLOTS // BLOCK_SLOTS),
        twin_window_violation=_violation(twin_shares, WINDOW_SLOTS // BLOCK_SLOTS),
        metrics=means,
        twin_metrics=twin_means,
        task=network.task,
        policy=policy,
        notes=[*notes, f"No live score: {why_no_score}."] if why_no_score else notes,
        pretrained=pretrained,
    )


def _why_no_score(network: LiveNetwork, twin: Twin, costs_beyond_luck: Floats) -> str | None:
    """A run must be as long as one of the task's episodes. Queues start empty, and what is left in them is free."""
    fewest_slots = network.task.traffic.episode_steps
    if network.slots < fewest_slots:
        return f"a score needs {fewest_slots:,} slots or more on this network, since the start and luck decide before"
    return NO_PRICE if misses_without_price(network.task.scenario, twin.multipliers, costs_beyond_luck) else None


def _violation(shares: Floats, window_blocks: int) -> Floats:
    """After each block: the worst limit's sum, over the windows so far, of the positive part of the window's costs."""
    of_earlier_windows = np.zeros(shares.shape[1])
    curve = []
    for first in range(0, len(shares), window_blocks):
        so_far = of_earlier_windows + np.maximum(shares[first : first + window_blocks].cumsum(axis=0), 0)
        curve.append(so_far.max(axis=1, initial=0))
        of_earlier_windows = so_far[-1]
    return np.concatenate(curve)
