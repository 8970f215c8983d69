"""The sweep: the best action in every state, for a reward that is a sum over users.

The work is cut into pieces that depend on the problem alone, and their results are joined in
order, so the number of threads (NUMBA_NUM_THREADS) never changes a result.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.tabular import kernels
from solvers.optimum.tabular.factored import FactoredModel, States
from solvers.optimum.threads import map_in_threads

SCORE_RANGE = 2.0**60  # the most that a state's scores add up to; differences then fit in int64
_PIECES = 64
_PAIRS_PER_PIECE = 2**25
NEAR_TIES = 2**21  # the most runners-up that one sweep keeps


class Prices(NamedTuple):
    """The reward of a sweep: `objective` times the objective, plus `multipliers`·rates."""

    multipliers: Floats
    objective: float = 1.0


@dataclass(frozen=True, eq=False)
class Sweep:
    """A greedy policy, and its close runners-up."""

    actions: Ints
    """By position in the states that were swept."""
    metrics: Metrics
    """The policy's mean metrics."""
    near_positions: Ints
    """The position of each runner-up, ascending."""
    near_actions: Ints
    """The action of each runner-up."""


def sweep(model: FactoredModel, states: States, prices: Prices, slack: float = 0.0) -> Sweep:
    """Maximise the reward in each state, and list the actions within `slack` of the best."""
    rate_values = prices.objective * model.objective_weights + prices.multipliers[:, None]
    savings = prices.objective * model.savings
    highest = (rate_values * model.peak_rates + savings).max(axis=1).sum()
    unit = SCORE_RANGE / highest if highest else 1.0
    scores = np.empty(model.rates.shape, dtype=np.int64)
    np.multiply(model.rates, (rate_values * unit)[..., None], out=scores, casting="unsafe")
    if savings.any():
        scores += (savings * unit).astype(np.int64)[:, None]
    return sweep_scores(model, states, scores, int(min(slack * unit, SCORE_RANGE)))


def sweep_scores(model: FactoredModel, states: States, scores: Ints, slack: int = 0) -> Sweep:
    """Maximise the sum of integer `scores`, shaped like `model.rates`. Ties go to the lowest action."""
    means = scores.mean(axis=2).astype(np.int64)
    levels = model.scenario.power_levels
    candidates = np.arange(model.scenario.action_count, dtype=np.int32)
    root = np.zeros(0, dtype=np.int64)
    scores_so_far = np.zeros(len(candidates), dtype=np.int64)
    kept = kernels.prune(
        scores, means, model.local_actions, levels, root, candidates, scores_so_far, len(candidates), slack
    )

    best = np.empty((len(states.blocks), states.width), dtype=np.int32)
    count = min(_PIECES, len(best), 1 + states.count * model.scenario.action_count // _PAIRS_PER_PIECE)
    pieces = [slice(*ends) for ends in pairwise(len(best) * piece // count for piece in range(count + 1))]
    room = NEAR_TIES // count if slack else 0

    def sweep_piece(rows: slice) -> Sweep:
        part = states[rows]
        positions = np.empty(room, dtype=np.int32)
        actions = np.empty(room, dtype=np.int32)
        found = kernels.descend(
            scores,
            means,
            model.local_actions,
            levels,
            candidates[:kept],
            part.blocks,
            part.weights,
            slack,
            best[rows],
            positions,
            actions,
            np.empty(room),
        )
        order = np.argsort(positions[:found], kind="stable")
        near_positions = positions[order] + rows.start * states.width
        return Sweep(best[rows].ravel(), model.totals(part, best[rows]), near_positions, actions[order])

    results = map_in_threads(sweep_piece, pieces, f"Sweeping {states.count:,} states")
    if len(results) == 1:  # on a small problem, joining would take a tenth of the time
        return results[0]
    return Sweep(
        actions=best.ravel(),
        metrics=Metrics.stack([result.metrics for result in results]).sum(),
        near_positions=np.concatenate([result.near_positions for result in results]),
        near_actions=np.concatenate([result.near_actions for result in results]),
    )


class NearTies:
    """Re-prices a sweep cheaply, by revisiting only the states that have a runner-up.

    Each answer is a real policy with exact metrics, and the best one if the prices are close enough.
    """

    def __init__(self, model: FactoredModel, states: States, swept: Sweep) -> None:
        self._swept = swept
        positions = swept.near_positions
        self._gains = model.weighted_metrics(states, positions, swept.near_actions)
        replaced = model.weighted_metrics(states, positions, swept.actions[positions])
        np.subtract(self._gains.objective, replaced.objective, out=self._gains.objective)
        np.subtract(self._gains.rates, replaced.rates, out=self._gains.rates)
        self._starts = np.append(np.flatnonzero(np.diff(positions, prepend=-1)), len(positions))
        self._chosen = np.empty(len(self._starts) - 1, dtype=np.int64)

    def metrics(self, prices: Prices) -> Metrics:
        """The metrics of the best policy among the listed actions."""
        objective, rates = kernels.choose(
            self._starts, self._gains.objective, self._gains.rates, prices.objective, prices.multipliers, self._chosen
        )
        return self._swept.metrics + Metrics.without_queues(objective, rates)

    def actions(self, prices: Prices) -> Ints:
        """The action in each state of the policy that is best at these prices."""
        self.metrics(prices)
        rows = self._chosen[self._chosen >= 0]
        actions = self._swept.actions.copy()
        actions[self._swept.near_positions[rows]] = self._swept.near_actions[rows]
        return actions
