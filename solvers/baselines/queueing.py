"""The baselines for queues. Both look at the present slot alone."""

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.basics.progress import track
from solvers.basics.targets import Target, with_bins
from solvers.optima import required_yardstick
from solvers.policies.table import TablePolicy
from solvers.programs.solution import Standing
from solvers.queues.model import QueueModel, queue_model
from solvers.queues.planning import Planner, Prices

_DECADES = np.arange(-5, 1.1, 0.5)  # of the weight, around the EE of one bit/s/Hz
_BISECTIONS, _BALANCING_STEPS = 10, 30


def _model(target: Target, name: str) -> QueueModel:
    scenario = with_bins(target, name)
    if not scenario.queues:
        raise ValueError(f"{name} needs queues, and this scenario has load=None: set load.")
    return queue_model(scenario)


def myopic_policy(scenario: Target) -> TablePolicy:
    """The best mean reward in this slot alone, at the optimal multipliers: what `gamma=0` aims at."""
    model = _model(scenario, "The myopic policy")
    multipliers = required_yardstick(model.scenario).multipliers
    planner = Planner(model)
    planner.look_ahead(Prices.of(model, multipliers, model.scenario.max_delays))
    return TablePolicy(model.scenario, planner.actions.ravel())


def max_weight_policy(scenario: Target, weight: ArrayLike | None = None) -> TablePolicy:
    """In each state, the most of mean EE + Σ_u weight_u·q_u·C_u, for queue lengths q and channel rates C.

    `weight` is one number or one per user. Left out, it is tuned on exact figures, first for all users and
    then for each: the least relative miss of any limit wins, then the best EE. `parameters` holds the result.
    """
    model = _model(scenario, "Max-weight")
    users = model.scenario.users
    given = None if weight is None else np.full(users, checks.one_or_each("weight", weight, users, "user", 0, 1e30))
    weights = _tuned(model) if given is None else given
    policy = TablePolicy(model.scenario, _actions(model, weights))
    policy.parameters = {f"weight_{user}": float(each) for user, each in enumerate(weights)}
    return policy


def _actions(model: QueueModel, weights: Floats) -> Ints:
    return model.improve(np.zeros(model.shape), pressure=weights * model.scenario.packet_size)[1].ravel()


def _tuned(model: QueueModel) -> Floats:
    scenario, users = model.scenario, model.scenario.users
    floors, limits, unit = scenario.min_rates, scenario.max_delays, model.gains.max() / scenario.packet_size
    tried: dict[tuple[float, ...], tuple[tuple[float, float], Floats]] = {}

    def trial(decades: ArrayLike) -> tuple[tuple[float, float], Floats]:
        """Its rank, and each user's worst relative miss."""
        key = tuple(np.full(users, decades).tolist())
        if key not in tried:
            plan = model.plan_of(_actions(model, unit * 10 ** np.array(key)))
            found = Standing.of(scenario, model.figures_under(plan, plan.chain.law()))  # only to rank the weights
            late = np.asarray(found.delays_slots)[: len(limits)] / limits - 1
            misses = np.append((floors - found.rates) / scenario.loads, late).reshape(-1, users).max(axis=0)
            tried[key] = (0.0 if found.feasible else float(misses.max()), -found.energy_efficiency), misses
            bar.update(detail=f"{len(tried)} weights")
        return tried[key]

    def shifted(centre: Floats, step: float) -> Floats:
        for _ in range(_BISECTIONS):
            centre, step = min((centre, centre - step, centre + step), key=lambda x: trial(x)[0]), step / 2
        return centre

    with track("Tuning max-weight") as bar:
        centre = shifted(np.full(users, min(_DECADES, key=lambda x: trial(x)[0])), 0.25)
        if users > 1:
            # More weight costs EE, so each user's goes to where that user just meets its limits.
            steps, last = np.full(users, 0.1), np.zeros(users)
            for _ in range(_BALANCING_STEPS):
                signs = np.where(trial(centre)[1] > 0, 1.0, -1.0)
                steps, last = steps * np.where(signs == -last, 0.5, 1.1), signs
                centre = np.clip(centre + steps * signs, _DECADES[0], _DECADES[-1])
            shifted(centre, 0.02)
    return unit * 10 ** np.array(min(tried, key=lambda key: tried[key][0]))
