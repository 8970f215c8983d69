"""The exact constrained optimum: maximise the objective subject to each user's mean rate >= `min_rate`.

It is a linear program with U coupling rows. `search` finds the optimal mixture of deterministic
policies with its certificate; this module turns the mixture into one table.
"""

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.tasks import origin_of_limits
from solvers.errors import InfeasibleError
from solvers.optimum import cache, master
from solvers.optimum.solution import Solution, certified
from solvers.optimum.tabular.expectation import table_metrics
from solvers.optimum.tabular.factored import FactoredModel, factored_model
from solvers.optimum.tabular.search import TabularSearch
from solvers.policies.table import TablePolicy
from solvers.progress import track

_GROUPS = 32
_COMMON_RATE_GAP = 1e-8


def solve(scenario: Scenario, *, use_cache: bool = True) -> Solution:
    """The certified optimum of a scenario without queues."""
    return cache.solved(scenario, _solve, use_cache)


def highest_common_rate(scenario: Scenario) -> float:
    """The largest `min_rate` that can be met for all users at once, in bit/s/Hz."""
    model = factored_model(scenario)
    with track("Finding the highest common rate") as bar:
        for exact in (False, True):
            search = TabularSearch(model, common=True, exact=exact).run(bar)
            if search.bound - search.value <= _COMMON_RATE_GAP * search.value:
                return search.value
    raise _unsettled(search)


def _unsettled(search: TabularSearch) -> ArithmeticError:
    return ArithmeticError(
        f"{search.sweeps} sweeps did not settle which rates can be met: reduce the users or lower min_rate."
    )


def _solve(scenario: Scenario) -> Solution:
    """Whatever floating point leaves in doubt is tried again with the small programs solved exactly."""
    model = factored_model(scenario)
    for exact in (False, True):
        with track("Solving") as bar:
            search = TabularSearch(model, exact=exact).run(bar)
            solution = None
            if search.best is not None:
                solution = _solution(model, search, _one_table(model, search, search.best, exact))
        if solution and (solution.converged or exact):
            return solution
        if solution is None and (search.proves_infeasible or (exact and not search.capped)):
            highest = highest_common_rate(scenario)
            raise InfeasibleError(
                f"min_rate={checks.show(scenario.min_rate)} cannot be met. The highest rate that all users can "
                f"have at once is {checks.round_down(highest, 7)} bit/s/Hz: lower min_rate to that or less."
                + origin_of_limits(scenario),
                highest,
            )
    raise _unsettled(search)


def _solution(model: FactoredModel, search: TabularSearch, policy: TablePolicy) -> Solution:
    return certified(policy, table_metrics(model, policy), search.multipliers, search.bound, search.sweeps)


def _one_table(model: FactoredModel, search: TabularSearch, mixture: master.Mixture, exact: bool) -> TablePolicy:
    """A policy as good as the mixture that randomises in at most U states.

    The states in which the mixed policies differ are cut into groups, and each group chooses its
    own shares. At most U groups still mix; only those are cut again, down to single states.
    """
    used = np.flatnonzero(mixture.shares)[::-1]  # the latest first: its sweep is still in memory
    actions = search.actions(used[0]).copy()
    changes = []
    for index in used[1:]:
        other = search.actions(index)
        changed = np.flatnonzero(other != actions)
        changes.append((changed, other[changed]))
    states = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *(changed for changed, _ in changes)]))
    options = np.tile(actions[states], (len(used), 1))
    for row, (changed, replacements) in zip(options[1:], changes, strict=True):
        row[np.searchsorted(states, changed)] = replacements

    def metrics_of(group: Ints) -> Metrics:
        return Metrics.stack([model.weighted_metrics(model.states, states[group], row[group]).sum() for row in options])

    floors = model.scenario.min_rates
    surplus = np.where(floors > 0, mixture.constraints - floors, np.inf)
    mixing = [(np.arange(len(states)), mixture.shares[used])] if len(states) else []
    while mixing:
        cut = [(part, shares) for group, shares in mixing for part in np.array_split(group, min(_GROUPS, len(group)))]
        metrics = Metrics.stack([metrics_of(group) for group, _ in cut])
        before = np.array([shares for _, shares in cut])
        after = master.reassign(metrics, before, np.maximum(surplus, 0), exact)
        surplus += np.einsum("gp,gpu->u", after - before, metrics.rates)
        mixing = []
        for (group, _), shares in zip(cut, after, strict=True):
            actions[states[group]] = options[shares.argmax(), group]
            if np.count_nonzero(shares) > 1:
                mixing.append((group, shares))
        if all(len(group) == 1 for group, _ in mixing):
            break
    randomised: dict[int, dict[int, float]] = {}
    for (index,), shares in mixing:
        distinct, which = np.unique(options[shares > 0, index], return_inverse=True)
        if len(distinct) > 1:
            probabilities = np.bincount(which, shares[shares > 0])
            randomised[int(states[index])] = dict(zip(distinct.tolist(), probabilities.tolist(), strict=True))
    return TablePolicy(model.scenario, actions, randomised)
