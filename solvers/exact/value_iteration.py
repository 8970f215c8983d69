"""Algorithm 1 of Li et al.: value iteration inside a multiplier update.

    inner:  v ← max_a [EE + ρ·C + λ·P·v]          until ‖Δv‖∞ < ε·(1−λ)/λ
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
from solvers.basics.progress import track
from solvers.basics.targets import Target, without_queues
from solvers.exact.factored import FactoredModel, factored_model
from solvers.exact.optimum import solve
from solvers.exact.sweep import sweep
from solvers.policies.table import TablePolicy
from solvers.programs.solution import Solution

_BATCH = 2**18
_VALUES_AT_EVERY_UPDATE = 2**12  # states


def value_iteration(
    scenario: Target,
    initial_multipliers: ArrayLike = 1.0,
    epsilon: float = 1e-4,
    *,
    max_updates: int = 20_000,
) -> Solution:
    """Run the paper's algorithm. Its policy is deterministic, so it can miss the optimum or a rate.

    The stop rule can fire early: read `gap` and `feasible`, which are measured against `solve`.
    Reaching `max_updates` warns and leaves `converged` false. Raises what `solve` raises.
    """
    scenario = without_queues(scenario, "Algorithm 1")
    multipliers = checks.multipliers(initial_multipliers, scenario.users, "initial_multipliers")
    epsilon = checks.real("epsilon", epsilon, 1e-300, 1e6)
    max_updates = checks.integer("max_updates", max_updates, 1, 10**9)
    upper_bound = solve(scenario).upper_bound
    model = factored_model(scenario)
    values, history = np.zeros(scenario.state_count), []
    with track("Algorithm 1") as bar:
        for update in range(1, max_updates + 1):
            history.append(multipliers)
            greedy = sweep(model, model.states, np.append(1.0, multipliers))
            shortfall = (scenario.min_rates - greedy.figures[1:]) / (1 - scenario.discount)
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
            stacklevel=2,
        )
    return Solution(
        policy=TablePolicy(scenario, greedy.actions),
        energy_efficiency=float(greedy.figures[0]),
        rates=greedy.figures[1:],
        multipliers=multipliers,
        upper_bound=upper_bound,
        converged=step < epsilon,
        iterations=len(history),
        values=values,
        multiplier_history=np.array(history),
    )


def lagrangian_values(scenario: Target, multipliers: ArrayLike, epsilon: float = 1e-4) -> tuple[TablePolicy, Floats]:
    """The inner loop alone: the best policy at fixed multipliers, and its values to within `epsilon`."""
    scenario = without_queues(scenario, "Algorithm 1")
    prices = checks.multipliers(multipliers, scenario.users)
    epsilon = checks.real("epsilon", epsilon, 1e-300, 1e6)
    model = factored_model(scenario)
    actions = sweep(model, model.states, np.append(1.0, prices)).actions
    return TablePolicy(scenario, actions), _bellman(model, actions, prices, np.zeros(len(actions)), epsilon)


def _bellman(model: FactoredModel, actions: Ints, multipliers: Floats, values: Floats, epsilon: float) -> Floats:
    discount = model.scenario.discount
    rewards = np.empty(len(actions))
    for start in range(0, len(actions), _BATCH):
        states = np.arange(start, min(start + _BATCH, len(actions)))
        rewards[states] = model.figures_at(states, actions[states]) @ np.append(1.0, multipliers)
    # A change below the values' rounding may never come.
    enough = max(epsilon * (1 - discount), 8 * np.finfo(float).eps * rewards.max() / (1 - discount))
    with track("Bellman iterations") as bar:
        while True:
            following = model.expected_next(values)
            following *= discount
            following += rewards
            values -= following
            change, values = np.abs(values, out=values).max(), following
            if discount * change < enough:
                return values
            bar.update(detail=f"change {change:.1e}")
