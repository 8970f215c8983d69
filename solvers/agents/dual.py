"""Dual ascent: learning the multipliers from the costs that an agent sees."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats


class DualAscent:
    """A PID controller per cost, from zero: ρ = max(0, I + k_p·c + k_d·max(0, Δc)), with I ← max(0, I + k_i·c).

    c is the user's mean cost, `min_rate` − rate, plus `margin`. With k_p = k_d = 0 it is plain dual
    ascent. PID terms were proposed by Stooke, Achiam and Abbeel (ICML 2020).
    """

    def __init__(
        self, integral_gain: float, proportional_gain: float = 0.0, derivative_gain: float = 0.0, margin: float = 0.0
    ) -> None:
        self._integral_gain = checks.real("integral_gain", integral_gain, 0, 1e12)
        self._proportional_gain = checks.real("proportional_gain", proportional_gain, 0, 1e12)
        self._derivative_gain = checks.real("derivative_gain", derivative_gain, 0, 1e12)
        self._margin = checks.real("margin", margin, 0, 1e6)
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
        costs = costs + self._margin
        rise = 0.0 if self._previous is None else np.maximum(costs - self._previous, 0)
        self._previous = costs
        self._integral = np.maximum(self._integral + scale * self._integral_gain * costs, 0)
        return np.maximum(self._integral + scale * (self._proportional_gain * costs + self._derivative_gain * rise), 0)
