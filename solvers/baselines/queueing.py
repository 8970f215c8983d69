"""The baselines for queues. Both look at the present slot alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.queues.model import QueueModel, queue_model
from solvers.optimum.queues.planning import PolicyIteration, QueuePrices
from solvers.optimum.solution import Standing
from solvers.policies.table import TablePolicy
from solvers.utils.progress import track
from solvers.utils.suitability import BINS, LISTED_STATES, QUEUES, suits
from solvers.utils.targets import Target, as_scenario

_DECADES = np.arange(-5, 1.1, 0.5)  # of the weight, around the EE of one bit/s/Hz
_BISECTIONS = 10
_BALANCING_STEPS = 30


@suits("The myopic policy", QUEUES, BINS, LISTED_STATES)
def myopic_policy(scenario: Target) -> TablePolicy:
    """The best mean reward in this slot alone, at the optimal multipliers: what `gamma=0` aims at.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues.

    Returns:
        The policy.
    """
    model = queue_model(as_scenario(scenario))
    multipliers = required_score_reference(model.scenario).multipliers
    iteration = PolicyIteration(model)
    iteration.look_ahead(QueuePrices.of(model, multipliers, model.scenario.max_delays))
    return TablePolicy(model.scenario, iteration.actions.ravel())


@suits("Max-weight", QUEUES, BINS, LISTED_STATES)
def max_weight_policy(scenario: Target, weight: ArrayLike | None = None) -> TablePolicy:
    """In each state, the most of mean EE + Σ_u weight_u·q_u·C_u, for queue lengths q and channel rates C.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues.
        weight: One number, or one per user. Left out, it is tuned first for all users and then for each: the least
            relative miss of any limit wins, then the best EE.

    Returns:
        The policy, with the weights in its `parameters`.
    """
    model = queue_model(as_scenario(scenario))
    users = model.scenario.users
    given = None if weight is None else np.full(users, checks.one_or_each("weight", weight, users, "user", 0, 1e30))
    weights = _tuned(model) if given is None else given
    policy = TablePolicy(model.scenario, _actions(model, weights))
    policy.parameters = {f"weight_{user}": float(each) for user, each in enumerate(weights)}
    return policy


def _actions(model: QueueModel, weights: Floats) -> Ints:
    _, actions = model.improve(np.zeros(model.shape), pressure=weights * model.scenario.packet_size)
    return actions.ravel()


class _Trial(NamedTuple):
    """What some weights achieve."""

    rank: tuple[float, float]
    """The worst relative miss of any limit, then minus the objective. The lowest is the best."""
    misses: Floats
    """Each user's worst relative miss."""


def _tuned(model: QueueModel) -> Floats:
    scenario = model.scenario
    users = model.scenario.users
    floors = scenario.min_rates
    limits = scenario.max_delays
    unit = model.tables.packet_values.max() / scenario.packet_size
    tried: dict[tuple[float, ...], _Trial] = {}

    def trial(decades: ArrayLike) -> _Trial:
        key = tuple(np.full(users, decades).tolist())
        if key not in tried:
            policy = model.chain_of_actions(_actions(model, unit * 10 ** np.array(key)))
            found = Standing.of(
                scenario, model.metrics_under(policy, policy.chain.distribution())
            )  # only to rank the weights
            late = np.asarray(found.delays_slots)[: len(limits)] / limits - 1
            misses = np.append((floors - found.rates) / scenario.loads, late).reshape(-1, users).max(axis=0)
            worst_miss = 0.0 if found.feasible else float(misses.max())
            tried[key] = _Trial((worst_miss, -found.energy_efficiency), misses)
            bar.update(detail=f"{len(tried)} weights")
        return tried[key]

    def shifted(centre: Floats, step: float) -> Floats:
        for _ in range(_BISECTIONS):
            centre = min((centre, centre - step, centre + step), key=lambda x: trial(x).rank)
            step = step / 2
        return centre

    with track("Tuning max-weight") as bar:
        centre = shifted(np.full(users, min(_DECADES, key=lambda x: trial(x).rank)), 0.25)
        if users > 1:
            # More weight costs EE, so each user's goes to where that user just meets its limits.
            steps = np.full(users, 0.1)
            last = np.zeros(users)
            for _ in range(_BALANCING_STEPS):
                signs = np.where(trial(centre).misses > 0, 1.0, -1.0)
                steps = steps * np.where(signs == -last, 0.5, 1.1)
                last = signs
                centre = np.clip(centre + steps * signs, _DECADES[0], _DECADES[-1])
            shifted(centre, 0.02)
    return unit * 10 ** np.array(min(tried, key=lambda key: tried[key].rank))
