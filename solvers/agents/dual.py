"""Dual ascent: learning the multipliers from the costs that an agent sees."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats


class DualAscent:
    """A PID controller per cost, from zero: ρ = max(0, I + k_p·c + k_d·max(0, Δc)), with I ← max(0, I + k_i·c).

    c is the mean cost, such as `min_rate` − rate, plus a margin. With k_p = k_d = 0 it is plain dual ascent. PID terms
    were proposed by Stooke, Achiam and Abbeel (ICML 2020).

    Args:
        integral_gain: k_i. It and the others are one number, or one per cost.
        proportional_gain: k_p.
        derivative_gain: k_d.
        margin: How far inside each limit to aim.
    """

    def __init__(
        self,
        integral_gain: ArrayLike,
        proportional_gain: ArrayLike = 0.0,
        derivative_gain: ArrayLike = 0.0,
        margin: ArrayLike = 0.0,
    ) -> None:
        self._settings = {
            "integral_gain": integral_gain,
            "proportional_gain": proportional_gain,
            "derivative_gain": derivative_gain,
            "margin": margin,
        }
        for name, value in self._settings.items():
            checks.multipliers(value, len(value) if checks.is_list(value) else 1, name)
        self.restart(0.0)

    def restart(self, integral: ArrayLike, previous: ArrayLike | None = None) -> None:
        """Go on from a `state`, or from given multipliers."""
        self._integral: Floats = np.array(integral, dtype=float)
        self._previous: Floats | None = None if previous is None else np.array(previous, dtype=float)

    @property
    def state(self) -> list[Any]:
        """The arguments of `restart`, ready for JSON."""
        return checks.plain([self._integral, self._previous])

    def update(self, costs: Floats, scale: float = 1.0) -> Floats:
        """The next multipliers. `scale` multiplies all three gains."""
        k_i, k_p, k_d, margin = (checks.multipliers(value, len(costs), name) for name, value in self._settings.items())
        costs = costs + margin
        rise = 0.0 if self._previous is None else np.maximum(costs - self._previous, 0)
        self._previous = costs
        self._integral = np.maximum(self._integral + scale * k_i * costs, 0)
        return np.maximum(self._integral + scale * (k_p * costs + k_d * rise), 0)
