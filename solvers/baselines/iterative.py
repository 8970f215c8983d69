"""The field's iterative methods. They choose continuous powers for each slot, which are rounded to levels in dB.

On a channel with bins, they take each link's mean gain within its bin.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.channels import CHANNELS
from solvers.baselines import iterative_kernels
from solvers.basics.targets import Target, as_task, without_queues
from solvers.optima import required_yardstick
from solvers.policies.base import Policy

_LINKS_AT_ONCE = 2**20


class IterativePolicy(Policy):
    """`powers_mw` gives its powers before they are rounded."""

    def __init__(self, task: Task, kernel: Callable[..., None], *settings: Any) -> None:
        super().__init__(task)
        self._kernel, self._settings, self._channel = kernel, settings, CHANNELS[task.channel]
        self._model = self._channel.model_of(task.scenario)
        self._edges = np.sqrt(self._model.powers_mw[1:] * self._model.powers_mw[:-1])

    def powers_mw(self, states: Any) -> Floats:
        powers, size = np.empty((len(states), self.scenario.users)), max(1, _LINKS_AT_ONCE // self.scenario.links)
        for first in range(0, len(states), size):
            gains = self._channel.mean_gains(self._model, states[first : first + size])
            self._kernel(gains, self._model.transmitters, *self._settings, powers[first : first + size])
        return powers

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        return self._edges.searchsorted(self.powers_mw(bins))


def wmmse_policy(scenario: Target, iterations: int = 1000) -> IterativePolicy:
    """WMMSE for the sum rate, from full power, as papers use it. It knows nothing of energy or of `min_rate`.

    Shi, Razaviyayn, Luo and He, IEEE Transactions on Signal Processing 59(9), 2011.
    """
    powers = without_queues(scenario, "WMMSE", binned=False).powers_mw
    rounds = checks.integer("iterations", iterations, 1, 10**9)
    return IterativePolicy(as_task(scenario), iterative_kernels.wmmse, powers[0], powers[-1], rounds, 1e-6)


def fractional_programming_policy(
    scenario: Target, multipliers: ArrayLike | None = None, iterations: int = 1000
) -> IterativePolicy:
    """Fractional programming on each slot's Lagrangian, by default at the optimal multipliers.

    The quadratic transform A/B → 2·y·√A − y²·B is applied twice: to each SINR, and to each rate over its power.
    Shen and Yu, "Fractional Programming for Communication Systems, Part I", IEEE Transactions on Signal
    Processing 66(10), 2018.
    """
    task, scenario = as_task(scenario), without_queues(scenario, "Fractional programming", binned=False)
    rounds = checks.integer("iterations", iterations, 1, 10**9)
    if multipliers is None:
        multipliers = required_yardstick(task).multipliers if scenario.constrained else 0
    circuit = np.repeat(np.full(scenario.cells, scenario.circuit_power_mw), scenario.users_per_cell)
    settings = circuit, checks.multipliers(multipliers, scenario.users), scenario.powers_mw, rounds, 1e-7
    return IterativePolicy(task, iterative_kernels.fractional, *settings)
