"""Algorithm 1 of Li et al.: value iteration inside a multiplier update.

    inner:  v ← max_a [objective + ρ·C + λ·P·v]          until ‖Δv‖∞ < ε·(1−λ)/λ
    outer:  ρ ← max(0, ρ + (r_min − c)/j)         until ‖Δρ‖₂ < ε

Here c is the greedy policy's discounted sum of rates and r_min = `min_rate`/(1−λ). The paper counts
j from 0 and lets ρ go negative; both are repaired. No action moves P, so the maximum over
actions is taken once per ρ and every Bellman iteration reuses it.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.targets import Target, as_scenario, as_task
from solvers.errors import NoteWarning
from solvers.optimum.solution import Solution
from solvers.optimum.suitability import BINS, FULL_BUFFERS, LISTED_STATES, STATEMENTS, suits
from solvers.optimum.tabular.factored import FactoredModel, factored_model
from solvers.optimum.tabular.optimum import solve
from solvers.optimum.tabular.sweep import Prices, sweep
from solvers.policies.table import TablePolicy
from solvers.progress import track

_STATES_AT_ONCE = 2**18
_VALUES_AT_EVERY_UPDATE = 2**12  # states


@suits("Algorithm 1", BINS, FULL_BUFFERS, LISTED_STATES, finds_optimum=True)
def value_iteration(
    scenario: Target,
    initial_multipliers: ArrayLike = 1.0,
    epsilon: float = 1e-4,
    *,
    max_updates: int = 20_000,
) -> Solution:
    """Run the paper's Algorithm 1. Its policy is deterministic, so it can miss the optimum or a rate.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and no queues.
        initial_multipliers: Where ρ starts, in 1/mW: one number, or one per user.
        epsilon: ε of both stop rules.
        max_updates: The most updates of ρ. Reaching it warns, and leaves `converged` false.

    Returns:
        The last policy, with its `values` and `multiplier_history`. The stop rule can fire early: read `gap` and
        `feasible`, which are measured against `solve`.

    Raises:
        InfeasibleError: No policy meets `min_rate`.
        TooLargeError: The states cannot be listed.
    """
    scenario = as_scenario(scenario)
    multipliers = checks.multipliers(initial_multipliers, scenario.users, "initial_multipliers")
    epsilon = checks.real("epsilon", epsilon, 1e-300, 1e6)
    max_updates = checks.integer("max_updates", max_updates, 1, 10**9)
    upper_bound = solve(scenario).upper_bound
    model = factored_model(scenario)
    values = np.zeros(scenario.state_count)
    history = []
    with track("Algorithm 1") as bar:
        for update in range(1, max_updates + 1):
            history.append(multipliers)
            greedy = sweep(model, model.states, Prices(multipliers))
            shortfall = (scenario.min_rates - greedy.metrics.rates) / (1 - scenario.discount)
            following = np.maximum(multipliers + shortfall / update, 0)
            step = float(np.linalg.norm(following - multipliers))
            last = step < epsilon or update == max_updates
            # The update never reads v, so a large problem iterates it for the final ρ alone.
            if last or scenario.state_count <= _VALUES_AT_EVERY_UPDATE:
                values = _bellman(model, greedy.actions, multipliers, values, epsilon)
            bar.update(detail=f"update {update}, step {step:.1e}")
            if last:
                break
            multipliers = following
    if step >= epsilon:
        warnings.warn(
            f"Algorithm 1 had not converged after {max_updates} updates: its last step was {step:.1e}, against "
            f"epsilon={epsilon:g}. Raise max_updates, start from smaller multipliers, or use solve.",
            NoteWarning,
            stacklevel=3,
        )
    totals = model.totals(model.states, greedy.actions)
    return Solution(
        policy=TablePolicy(scenario, greedy.actions),
        objective_value=float(greedy.metrics.objective),
        energy_efficiency=float(totals.energy_efficiency),
        mean_power_mw=float(totals.power_mw) / scenario.users,
        rates=greedy.metrics.rates,
        multipliers=multipliers,
        upper_bound=upper_bound,
        converged=step < epsilon,
        iterations=len(history),
        values=values,
        multiplier_history=np.array(history),
    )


def lagrangian_values(scenario: Target, multipliers: ArrayLike, epsilon: float = 1e-4) -> tuple[TablePolicy, Floats]:
    """The inner loop of Algorithm 1 alone: value iteration at fixed multipliers.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and no queues.
        multipliers: ρ, in 1/mW: one number, or one per user.
        epsilon: The most by which a value may be off.

    Returns:
        The best policy, and its discounted return from each flat state.

    Raises:
        TooLargeError: The states cannot be listed.
    """
    task = as_task(scenario)
    STATEMENTS["value_iteration"].require(task)
    scenario = task.scenario
    prices = checks.multipliers(multipliers, scenario.users)
    epsilon = checks.real("epsilon", epsilon, 1e-300, 1e6)
    model = factored_model(scenario)
    actions = sweep(model, model.states, Prices(prices)).actions
    return TablePolicy(scenario, actions), _bellman(model, actions, prices, np.zeros(len(actions)), epsilon)


def _bellman(model: FactoredModel, actions: Ints, multipliers: Floats, values: Floats, epsilon: float) -> Floats:
    """The discounted return of `actions` from each state, iterated from `values`, which are overwritten."""
    discount = model.scenario.discount
    rewards = np.empty(len(actions))
    for start in range(0, len(actions), _STATES_AT_ONCE):
        states = np.arange(start, min(start + _STATES_AT_ONCE, len(actions)))
        rewards[states] = model.metrics_at(states, actions[states]).reward(multipliers)
    # A change below the values' rounding may never come.
    enough = max(epsilon * (1 - discount), 8 * np.finfo(float).eps * np.abs(rewards).max() / (1 - discount))
    with track("Bellman iterations") as bar:
        while True:
            following = model.expected_next(values)
            following *= discount
            following += rewards
            values -= following
            change = np.abs(values, out=values).max()
            values = following
            if discount * change < enough:
                return values
            bar.update(detail=f"change {change:.1e}")
