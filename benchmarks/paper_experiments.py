"""The experiments behind the figures. Each returns rows, which are both its CSV and what is drawn.

The paper gives no geometry, Doppler or minimum rate. All experiments use the drop and the Doppler of
`MassiveMIMO-v0`, and the paper's four run with no, a moderate and that task's own minimum rate.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from figure_runner import Budget, Row
from scipy.optimize import minimize

import solvers
from massive_mimo_env import TASKS, Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, digits
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.delay import DelayedChannel
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.sampling import RunningMean, sample_slots

BASE = TASKS["MassiveMIMO-v0"].scenario
RAYLEIGH = TASKS["MassiveMIMO-Rayleigh-v0"].scenario
MIN_RATES = (0.0, 5.0, 9.5)
SNRS_DB = tuple(range(86, 132, 3))  # maximum power over noise: 121 dB is the paper's 100 mW
LAWS = ("exponential", "gamma")


def _algorithm_1(scenario: Scenario, start: float, updates: int) -> solvers.Solution:
    with warnings.catch_warnings():  # the rows say so
        warnings.filterwarnings("ignore", "Algorithm 1 had not converged")
        return solvers.value_iteration(scenario, start, max_updates=updates)


def _row(scenario: Scenario, name: str, policy: Any) -> Row:
    result = solvers.evaluate(scenario, policy)
    return {
        "policy": name,
        "discounted_return": result.energy_efficiency / (1 - scenario.discount),
        "energy_efficiency": result.energy_efficiency,
        "worst_shortfall": result.worst_shortfall,
        "converged": getattr(policy, "converged", None),
        "outage": getattr(policy, "outage", None),
    }


def _three_policies(point: Row, updates: int) -> list[Row]:
    """No rows where the minimum rate cannot be met."""
    fields = dict(point)
    if "max_snr_db" in fields:
        fields["max_power_mw"] = 10 ** ((fields.pop("max_snr_db") + BASE.noise_dbm) / 10)
    scenario = BASE.replace(**fields)
    try:
        policies: dict[str, Any] = {"exact": solvers.solve(scenario)}
    except solvers.InfeasibleError:
        return []
    policies |= {"value-iteration": _algorithm_1(scenario, 1.0, updates), "ergodic": solvers.ergodic_policy(scenario)}
    return [point | _row(scenario, name, policy) for name, policy in policies.items()]


def _grid(budget: Budget, **axes: Sequence[Any]) -> list[Row]:
    points = (dict(zip(("min_rate", *axes), values, strict=True)) for values in product(MIN_RATES, *axes.values()))
    return budget.run(_three_policies, ((point, budget.updates) for point in points))


def discount(budget: Budget) -> list[Row]:
    return _grid(budget, discount=budget.thin((0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)))


def snr_by_bins(budget: Budget) -> list[Row]:
    return _grid(budget, link_states=(1, 2) if budget.quick else (1, 2, 4, 8), max_snr_db=budget.thin(SNRS_DB))


def snr_by_levels(budget: Budget) -> list[Row]:
    levels = (5, 10) if budget.quick else (5, 10, 20, 40)
    return _grid(budget, link_states=[3], power_levels=levels, max_snr_db=budget.thin(SNRS_DB))


def antennas(budget: Budget) -> list[Row]:
    return _grid(budget, antennas=budget.thin((2, 4, 8, 16, 32, 64, 96, 128, 192, 256, 384, 512)))


def _at_min_rate(min_rate: float) -> list[Row]:
    scenario = BASE.replace(min_rate=min_rate)
    policies = {"exact": solvers.solve(scenario), "ergodic": solvers.ergodic_policy(scenario)}
    with suppress(ValueError):  # no constant power meets the highest rates
        policies["best-feasible-constant"] = solvers.best_constant_policy(scenario, feasible=True)
    return [{"min_rate": min_rate} | _row(scenario, name, policy) for name, policy in policies.items()]


def trade_off(budget: Budget) -> list[Row]:
    rates = np.linspace(5, 0.9999 * solvers.highest_common_rate(BASE), 60).tolist()
    return budget.run(_at_min_rate, ((rate,) for rate in budget.thin(rates)))


def _from_start(start: float, updates: int) -> list[Row]:
    found = _algorithm_1(BASE, start, updates)
    optimal = solvers.solve(BASE).multipliers
    assert found.multiplier_history is not None
    ending = {"converged": found.converged, "final_gap": found.gap, "final_shortfall": found.worst_shortfall}
    return [
        {"start": start, "update": update, "distance": float(np.linalg.norm(multipliers - optimal)), **ending}
        for update in np.unique(np.geomspace(1, found.iterations, 150).round().astype(int)).tolist()
        for multipliers in [found.multiplier_history[update - 1]]
    ]


def convergence(budget: Budget) -> list[Row]:
    return budget.run(_from_start, ((start, budget.updates) for start in (0.0, 1.0, 10.0, 100.0, 1000.0)))


def _slots(scenario: Scenario, samples: int) -> Iterable[Channel | DelayedChannel]:
    """The same fading for every distribution and number of bins, so that differences are paired."""
    return sample_slots(Task(scenario, "rayleigh"), samples, np.random.default_rng(0))


def _simulated(scenario: Scenario, samples: int) -> Metrics:
    """The metrics of the exact policy in each slot on the antennas."""
    policy = solvers.solve(scenario).policy
    rng = np.random.default_rng(1)
    rows = [slots.outcomes(policy.act(slots.observations, rng)) for slots in _slots(scenario, samples)]
    return full_buffer_metrics(np.vstack(rows))


def _mean(values: Floats) -> Row:
    mean = RunningMean()
    mean.add(values)
    return {"value": float(mean.value), "half_width_95": float(mean.half_width)}


def _on_antennas(law: str, count: int, samples: int) -> list[Row]:
    scenario = BASE.replace(direct_law=law, antennas=count, min_rate=0)
    point = {"direct_law": law, "min_rate": 0.0, "antennas": count, "link_states": scenario.link_states}
    return [
        {"quantity": "model_ee", **point, "value": solvers.solve(scenario).energy_efficiency, "half_width_95": 0.0},
        {"quantity": "antenna_ee", **point, **_mean(_simulated(scenario, samples).objective)},
    ]


def _quantising(law: str, min_rate: float, bins: Sequence[int], samples: int) -> list[Row]:
    """The share of EE lost to a policy that knows the gains, and has the same levels and minimum rate.

    That policy's optimum is the least of its dual function. Both policies are then valued by that
    Lagrangian on the same slots; the table's mean is its EE, as it meets its rates exactly.
    """
    base = RAYLEIGH.replace(direct_law=law, min_rate=min_rate)
    actions = digits(np.arange(base.action_count), base.power_levels, base.users)
    outcomes = [
        np.stack([slots.outcomes(np.tile(each, (len(slots.observations), 1))) for each in actions], axis=1)
        for slots in _slots(base, samples)
    ]
    metrics = full_buffer_metrics(np.vstack(outcomes))  # by slot and action

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        values = metrics.lagrangian(base, multipliers)
        best_rates = metrics.rates[np.arange(samples), values.argmax(axis=1)]
        return float(values.max(axis=1).mean()), best_rates.mean(axis=0) - min_rate

    prices = minimize(dual, solvers.solve(base).multipliers, jac=True, bounds=[(0, None)] * base.users).x
    knowing = metrics.lagrangian(base, prices).max(axis=1)
    point = {"quantity": "quantising_loss", "direct_law": law, "min_rate": min_rate, "antennas": base.antennas}
    losses = {
        count: knowing - _simulated(base.replace(link_states=count), samples).lagrangian(base, prices) for count in bins
    }
    return [point | {"link_states": count} | _mean(loss / knowing.mean()) for count, loss in losses.items()]


def real_antennas(budget: Budget) -> list[Row]:
    counts = budget.thin((2, 4, 8, 16, 32, 64, 128, 256))
    bins = (1, 2) if budget.quick else (1, 2, 3, 4, 6, 8, 12, 16)
    cases = [*((law, 0.0) for law in LAWS), ("gamma", RAYLEIGH.min_rate)]
    return [
        *budget.run(_on_antennas, product(LAWS, counts, [budget.samples])),
        *budget.run(_quantising, ((*case, bins, budget.samples) for case in cases)),
    ]
