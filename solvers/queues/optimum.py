"""The exact constrained optimum with queues: the best long-run EE within the limits on rates and delays."""

from contextlib import suppress

import numpy as np

from massive_mimo_env import Scenario
from solvers.basics.errors import SlowMixingError
from solvers.basics.progress import track
from solvers.policies.table import TablePolicy
from solvers.programs.master import Mixture
from solvers.programs.solution import CERTIFIED_GAP, Solution, certified
from solvers.queues import limits
from solvers.queues.chain import MAX_ELIMINATED_STATES
from solvers.queues.expectation import exact_figures
from solvers.queues.model import queue_model
from solvers.queues.search import MAX_COLUMNS, Search, agree

_UNVISITED = 1e-15  # a share of the slots below which an iteratively computed distribution is only rounding


def solve(scenario: Scenario) -> Solution:
    """Searches quickly first. If the result is not what the search took it for, searches again with care."""
    model = queue_model(scenario)
    with track("Solving") as bar:
        with suppress(SlowMixingError):
            search = Search(model, bar).run()
            if search.best is not None:
                solution = _solution(search, search.best)
                as_expected = agree(model, solution.figures, search.best.shares @ search.figures)
                if as_expected or (solution.converged and solution.gap < CERTIFIED_GAP / 10):
                    return solution
            elif len(search.policies) < MAX_COLUMNS and not search.careful:
                raise limits.infeasible(search)
        search = Search(model, bar, careful=True).run()
        if search.best is not None:
            return _solution(search, search.best)
        if len(search.policies) < MAX_COLUMNS:
            raise limits.infeasible(search)
    raise ArithmeticError(
        f"{MAX_COLUMNS} policies did not settle which limits can be met: lower min_rate, or raise max_delay_slots."
    )


def _solution(search: Search, mixture: Mixture) -> Solution:
    policy = _one_table(search, mixture)
    figures, notes = exact_figures(search.model, policy, greedy=False)
    return certified(policy, figures, search.multipliers, search.bound, len(search.policies), notes)


def highest_common_rate(scenario: Scenario) -> float:
    with track("Finding the highest common rate") as bar:
        search = Search(queue_model(scenario), bar)
        rate = limits.highest_rate(search, scenario.max_delays)
        if rate is None:
            raise limits.infeasible(search)
    return rate


def _one_table(search: Search, mixture: Mixture) -> TablePolicy:
    """The stationary policy whose law is the mixture's: in each state, each policy weighs as often as it is there."""
    model, used = search.model, np.flatnonzero(mixture.shares)
    options = np.array([search.policies[index] for index in used])
    differing = np.flatnonzero((options != options[0]).any(axis=0))
    visits = np.array([model.plan_of(row).chain.law(eliminate=search.careful).ravel()[differing] for row in options])
    # The rarest states can decide how the time is shared between short and long queues.
    eliminated = search.careful and model.scenario.state_count <= MAX_ELIMINATED_STATES
    visits *= mixture.shares[used, None]
    randomised: dict[int, dict[int, float]] = {}
    for state, weights in zip(differing.tolist(), visits.T, strict=True):
        seen = weights > (0.0 if eliminated else _UNVISITED)
        if seen.any():
            actions, which = np.unique(options[seen, state], return_inverse=True)
            chances = np.bincount(which, weights[seen]) / weights[seen].sum()
            randomised[state] = dict(zip(actions.tolist(), chances.tolist(), strict=True))
    table = TablePolicy(model.scenario, options[mixture.shares[used].argmax()].astype(np.int32), randomised)
    table.randomised = {state: mix for state, mix in table.randomised.items() if len(mix) > 1}
    return table
