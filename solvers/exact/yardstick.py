"""The scale on which policies are scored.

    V(π) = EE(π) + ρ*·(rates(π) − min_rate)
    score = (V(π) − V(best constant action)) / (EE* − V(best constant action))

The optimum scores 1, and 0 is the best that one can do without looking at the channel.
"""

from dataclasses import dataclass
from functools import lru_cache

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from solvers.exact.factored import factored_model
from solvers.exact.optimum import solve
from solvers.programs.solution import CERTIFIED_GAP


def _value(figures: Floats, multipliers: Floats, min_rates: Floats) -> Floats:
    """V for figures (..., 1 + U)."""
    return figures[..., 0] + (figures[..., 1:] - min_rates) @ multipliers


@dataclass(frozen=True, eq=False)
class Yardstick:
    """All that scoring needs of an optimum. It is small, so a study sends it to its workers."""

    min_rates: Floats
    multipliers: Floats
    optimal_efficiency: float
    optimal_rates: Floats
    blind_action: int
    blind_value: float
    certified: bool

    @property
    def span(self) -> float:
        return self.optimal_efficiency - self.blind_value

    @property
    def why_no_score(self) -> str | None:
        if not self.certified:
            return "the optimum could not be certified"
        if self.span <= CERTIFIED_GAP * self.optimal_efficiency:
            return "a constant power is already optimal here"
        return None

    def score(self, figures: Floats) -> float:
        value = float(_value(figures, self.multipliers, self.min_rates))
        # V can pass EE* by the certificate's gap, which is no lead over the optimum.
        if 0 <= value - self.optimal_efficiency <= CERTIFIED_GAP * self.optimal_efficiency:
            return 1.0
        return (value - self.blind_value) / self.span


@lru_cache(maxsize=64)
def yardstick(scenario: Scenario) -> Yardstick:
    """Raises what `solve` raises."""
    optimum, floors = solve(scenario), scenario.min_rates
    values = _value(factored_model(scenario).constant_figures, optimum.multipliers, floors)
    return Yardstick(
        min_rates=floors,
        multipliers=optimum.multipliers.copy(),
        optimal_efficiency=optimum.energy_efficiency,
        optimal_rates=optimum.rates.copy(),
        blind_action=int(values.argmax()),
        blind_value=float(values.max()),
        certified=optimum.converged,
    )
