"""The exact constrained optimum with queues: the best long-run EE within the limits on rates and delays."""

import numpy as np

from massive_mimo_env import Scenario
from solvers.basics.progress import track
from solvers.policies.table import TablePolicy
from solvers.programs.master import Mixture
from solvers.programs.solution import Solution, certified
from solvers.queues import limits
from solvers.queues.expectation import exact_figures
from solvers.queues.model import queue_model
from solvers.queues.search import MAX_COLUMNS, Search

_UNVISITED = 1e-15  # a share of the slots below which a computed law is only rounding


def solve(scenario: Scenario) -> Solution:
    model = queue_model(scenario)
    with track("Solving") as bar:
        search = Search(model, bar).run()
        if search.best is None:
            if len(search.policies) >= MAX_COLUMNS:
                raise ArithmeticError(
                    f"{MAX_COLUMNS} policies did not settle which limits can be met: lower min_rate, "
                    "or raise max_delay_slots."
                )
            raise limits.infeasible(search)
        policy = _one_table(search, search.best)
        figures = exact_figures(model, policy, greedy=False)
    return certified(policy, figures, search.multipliers, search.bound, len(search.policies))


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
    visits = np.array([model.plan_of(row).chain.law().ravel()[differing] for row in options])
    visits *= mixture.shares[used, None]
    randomised: dict[int, dict[int, float]] = {}
    for state, weights in zip(differing.tolist(), visits.T, strict=True):
        seen = weights > _UNVISITED
        if seen.any():
            actions, which = np.unique(options[seen, state], return_inverse=True)
            chances = np.bincount(which, weights[seen]) / weights[seen].sum()
            randomised[state] = dict(zip(actions.tolist(), chances.tolist(), strict=True))
    table = TablePolicy(model.scenario, options[mixture.shares[used].argmax()].astype(np.int32), randomised)
    table.randomised = {state: mix for state, mix in table.randomised.items() if len(mix) > 1}
    return table
