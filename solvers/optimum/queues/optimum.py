"""The exact constrained optimum with queues: the best long-run objective within the limits on rates and delays."""

from contextlib import suppress

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.simulation.metrics import Metrics
from solvers.errors import SlowMixingError
from solvers.optimum.master import Mixture
from solvers.optimum.queues import limits
from solvers.optimum.queues.chain import MAX_ELIMINATED_STATES
from solvers.optimum.queues.expectation import agree, exact_metrics
from solvers.optimum.queues.model import queue_model
from solvers.optimum.queues.search import MAX_COLUMNS, SAME_METRICS, QueueSearch
from solvers.optimum.solution import CERTIFIED_GAP, Solution, certified
from solvers.policies.table import TablePolicy
from solvers.progress import track

_UNVISITED = 1e-15  # a share of the slots below which an iteratively computed distribution is only rounding


def solve(scenario: Scenario) -> Solution:
    """Searches quickly first. If the result is not what the search took it for, searches again with care."""
    model = queue_model(scenario)
    with track("Solving") as bar:
        with suppress(SlowMixingError):
            search = QueueSearch(model, bar).run()
            if search.best is not None:
                solution = _solution(search, search.best)
                expected = Metrics.stack(search.metrics).weighted_sum(search.best.shares)
                as_expected = agree(solution.metrics, expected, SAME_METRICS)
                if as_expected or (solution.converged and solution.gap < CERTIFIED_GAP / 10):
                    return solution
            elif len(search.policies) < MAX_COLUMNS and not search.careful:
                raise limits.infeasible(search)
        search = QueueSearch(model, bar, careful=True).run()
        if search.best is not None:
            return _solution(search, search.best)
        if len(search.policies) < MAX_COLUMNS:
            raise limits.infeasible(search)
    raise ArithmeticError(
        f"{MAX_COLUMNS} policies did not settle which limits can be met: lower min_rate, or raise max_delay_slots."
    )


def _solution(search: QueueSearch, mixture: Mixture) -> Solution:
    policy = _one_table(search, mixture)
    metrics, notes = exact_metrics(search.model, policy, greedy=False)
    return certified(policy, metrics, search.multipliers, search.bound, len(search.policies), notes)


def highest_common_rate(scenario: Scenario) -> float:
    """See `solvers.highest_common_rate`."""
    with track("Finding the highest common rate") as bar:
        search = QueueSearch(queue_model(scenario), bar)
        rate = limits.highest_rate(search, scenario.max_delays)
        if rate is None:
            raise limits.infeasible(search)
    return rate


def _one_table(search: QueueSearch, mixture: Mixture) -> TablePolicy:
    """The stationary policy that has the mixture's distribution. Each policy counts as often as it is in a state."""
    model = search.model
    used = np.flatnonzero(mixture.shares)
    options = np.array([search.policies[index] for index in used])
    differing = np.flatnonzero((options != options[0]).any(axis=0))
    visits = np.array(
        [model.chain_of_actions(row).chain.distribution(eliminate=search.careful).ravel()[differing] for row in options]
    )
    # The rarest states can decide how the time is shared between short and long queues.
    eliminated = search.careful and model.scenario.state_count <= MAX_ELIMINATED_STATES
    visits *= mixture.shares[used, None]
    randomised: dict[int, dict[int, float]] = {}
    for state, weights in zip(differing.tolist(), visits.T, strict=True):
        seen = weights > (0.0 if eliminated else _UNVISITED)
        if seen.any():
            actions, which = np.unique(options[seen, state], return_inverse=True)
            probabilities = np.bincount(which, weights[seen]) / weights[seen].sum()
            randomised[state] = dict(zip(actions.tolist(), probabilities.tolist(), strict=True))
    table = TablePolicy(model.scenario, options[mixture.shares[used].argmax()].astype(np.int32), randomised)
    table.randomised = {state: mix for state, mix in table.randomised.items() if len(mix) > 1}
    return table
