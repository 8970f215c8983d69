"""The field's iterative methods. They choose continuous powers for each slot, which are rounded to levels in dB.

On a channel with bins, they take each link's mean gain within its bin. They ignore any delay.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, pieces
from massive_mimo_env.observations import level_edges_mw
from massive_mimo_env.targets import Target, as_scenario, as_task
from solvers.baselines import iterative_kernels
from solvers.optimum.dispatch import OPTIMAL_MULTIPLIERS, required_score_reference
from solvers.optimum.suitability import FULL_BUFFERS, KNOWN_FORMULA, suits
from solvers.policies.base import Policy

_ALMOST_OFF = 1e-9  # of the lowest power that is not zero


class IterativePolicy(Policy):
    """A method that finds continuous powers from each slot's gains.

    Args:
        task: What the policy is for.
        settings: The settings of the iterative method.
    """

    def __init__(self, task: Task, settings: iterative_kernels.WMMSE | iterative_kernels.FractionalProgramming) -> None:
        super().__init__(task)
        self._settings = settings
        self._edges = level_edges_mw(task.scenario)

    def powers_mw(self, states: Observations) -> Floats:
        """The powers before they are rounded to levels.

        Args:
            states: Observations, shape (n, links).

        Returns:
            Shape (n, users), in mW.
        """
        model = self.task.model
        kernel: Callable[..., None] = iterative_kernels.fractional
        if isinstance(self._settings, iterative_kernels.WMMSE):
            kernel = iterative_kernels.wmmse
        powers = np.empty((len(states), self.scenario.users))
        for rows in pieces(states):
            kernel(model.mean_gains(states[rows]), model.transmitters, self._settings, powers[rows])
        return powers

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        return self._edges.searchsorted(self.powers_mw(observations))


def _positive_powers_mw(scenario: Scenario) -> Floats:
    """The levels' powers. Both methods move a power by factors, so it must never be zero."""
    return np.maximum(scenario.powers_mw, _ALMOST_OFF * scenario.lowest_power_on_mw)


@suits("WMMSE", FULL_BUFFERS, any_model=True)
def wmmse_policy(scenario: Target, iterations: int = 1000) -> IterativePolicy:
    """WMMSE for the sum rate, from full power, as papers use it. It knows nothing of energy or of `min_rate`.

    Shi, Razaviyayn, Luo and He, IEEE Transactions on Signal Processing 59(9), 2011.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It must have no queues.
        iterations: The most rounds in one slot.

    Returns:
        The policy. Its `powers_mw` gives the powers before they are rounded.
    """
    powers = _positive_powers_mw(as_scenario(scenario))
    rounds = checks.integer("iterations", iterations, 1, 10**9)
    return IterativePolicy(as_task(scenario), iterative_kernels.WMMSE(powers[0], powers[-1], rounds, tolerance=1e-6))


@suits("Fractional programming", FULL_BUFFERS, KNOWN_FORMULA, by_default=[OPTIMAL_MULTIPLIERS])
def fractional_programming_policy(
    scenario: Target, multipliers: ArrayLike | None = None, iterations: int = 1000
) -> IterativePolicy:
    """Fractional programming on each slot's Lagrangian, by default at the optimal multipliers.

    The quadratic transform A/B → 2·y·√A − y²·B is applied to each SINR and, for the EE, to each rate over its power.
    Shen and Yu, "Fractional Programming for Communication Systems, Part I", IEEE Transactions on Signal
    Processing 66(10), 2018.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It must have no queues.
        multipliers: One number, or one per user.
        iterations: The most rounds in one slot.

    Returns:
        The policy. Its `powers_mw` gives the powers before they are rounded.
    """
    task = as_task(scenario)
    scenario = task.scenario
    rounds = checks.integer("iterations", iterations, 1, 10**9)
    if multipliers is None:
        multipliers = required_score_reference(task).multipliers if scenario.constrained else 0
    settings = iterative_kernels.FractionalProgramming(
        circuit_mw=scenario.circuit_powers_mw,
        multipliers=checks.multipliers(multipliers, scenario.users),
        levels_mw=_positive_powers_mw(scenario),
        rounds=rounds,
        tolerance=1e-7,
        counts_power=bool(task.objective.counts_power),
    )
    return IterativePolicy(task, settings)
