"""The sweep: the best action in every state, for a reward that is a sum over users.

The work is cut into pieces that depend on the problem alone, and their results are joined in
order, so the number of threads (NUMBA_NUM_THREADS) never changes a result.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numba
import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.basics.progress import track
from solvers.exact import kernels
from solvers.exact.factored import FactoredModel, States

SCORE_RANGE = 2.0**60  # the most that a state's scores add up to; differences then fit in int64
_PIECES = 64
_PAIRS_PER_PIECE = 2**25
NEAR_TIES = 2**21  # the most runners-up that one sweep keeps


@dataclass(frozen=True, eq=False)
class Sweep:
    """A greedy policy, by position in the states swept, and its close runners-up."""

    actions: Ints
    figures: Floats
    near_positions: Ints
    near_actions: Ints


def sweep(model: FactoredModel, states: States, prices: Floats, slack: float = 0.0) -> Sweep:
    """Maximise prices·(EE, rates) in each state, and list the actions within `slack` of the best."""
    worth = prices[0] * model.per_mw + prices[1:, None]
    unit = SCORE_RANGE / (worth * model.rates.max(axis=2)).max(axis=1).sum()
    scores = np.empty(model.rates.shape, dtype=np.int64)
    np.multiply(model.rates, (worth * unit)[..., None], out=scores, casting="unsafe")
    return sweep_scores(model, states, scores, int(min(slack * unit, SCORE_RANGE)))


def sweep_scores(model: FactoredModel, states: States, scores: Ints, slack: int = 0) -> Sweep:
    """Maximise the sum of integer `scores`, shaped like `model.rates`. Ties go to the lowest action."""
    means = scores.mean(axis=2).astype(np.int64)
    candidates = np.arange(model.scenario.action_count, dtype=np.int32)
    tables = (scores, means, model.local, model.scenario.power_levels)
    root, partial = np.zeros(0, dtype=np.int64), np.zeros(len(candidates), dtype=np.int64)
    candidates = candidates[: kernels.prune(*tables, root, candidates, partial, len(partial), slack)]
    best = np.empty((len(states.blocks), states.width), dtype=np.int32)
    count = min(_PIECES, len(best), 1 + states.count * model.scenario.action_count // _PAIRS_PER_PIECE)
    pieces = [slice(*ends) for ends in pairwise(len(best) * k // count for k in range(count + 1))]

    def run(rows: slice) -> tuple[Floats, Ints]:
        part, room = states[rows], NEAR_TIES // count if slack else 0
        near = np.empty((room, 2), dtype=np.int32)
        found = kernels.descend(
            *tables,
            candidates,
            part.blocks,
            part.weights,
            slack,
            best[rows],
            near,
            np.empty(room),
        )
        near = near[np.argsort(near[:found, 0], kind="stable")]
        near[:, 0] += rows.start * states.width
        return model.totals(part, best[rows]), near

    if count == 1:
        results = [run(pieces[0])]
    else:
        pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
        try:
            with track(f"Sweeping {states.count:,} states", count) as bar:
                results = []
                for result in pool.map(run, pieces):
                    results.append(result)
                    bar.update(1)
        finally:
            pool.shutdown(cancel_futures=True)
    figures, near = zip(*results, strict=True)
    return Sweep(best.ravel(), np.sum(figures, axis=0), *np.concatenate(near).T)


class NearTies:
    """Re-prices a sweep cheaply, by revisiting only the states that have a runner-up.

    Each answer is a real policy with exact figures, and the best one if the prices are close enough.
    """

    def __init__(self, model: FactoredModel, states: States, swept: Sweep) -> None:
        self._swept = swept
        positions = swept.near_positions
        self._gains = model.weighted_figures(states, positions, swept.near_actions)
        self._gains -= model.weighted_figures(states, positions, swept.actions[positions])
        self._starts = np.append(np.flatnonzero(np.diff(positions, prepend=-1)), len(positions))
        self._chosen = np.empty(len(self._starts) - 1, dtype=np.int64)

    def figures(self, prices: Floats) -> Floats:
        return self._swept.figures + kernels.choose(self._starts, self._gains, prices, self._chosen)

    def actions(self, prices: Floats) -> Ints:
        self.figures(prices)
        rows = self._chosen[self._chosen >= 0]
        actions = self._swept.actions.copy()
        actions[self._swept.near_positions[rows]] = self._swept.near_actions[rows]
        return actions
