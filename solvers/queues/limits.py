"""What can be met, where a scenario's own limits cannot."""

import numpy as np

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.basics.errors import InfeasibleError
from solvers.programs.solution import delays_of
from solvers.queues.search import Search

_NONE = np.zeros(0)
_PRECISION = 1e-6


def _can_meet(search: Search, floors: Floats, limits: Floats) -> bool:
    return search.margin(floors, limits, search.units(limits), enough=0.0)[0] >= -1e-10


def highest_rate(search: Search, limits: Floats) -> float | None:
    """The most that all users can send at once within the delay `limits`; `None` if those cannot be met."""
    floors = np.zeros(search.model.scenario.users)
    if not _can_meet(search, floors, limits):
        return None
    tolerance = _PRECISION * search.units(_NONE).min() / 100
    return search.margin(floors, limits, np.append(floors + 1, 0 * limits), tolerance=tolerance)[0]


def lowest_delay(search: Search, floors: Floats) -> float | None:
    """The least mean delay that all users can have at once at the rates `floors`; `None` if those cannot be met.

    A delay is a ratio, so this is Dinkelbach's method: each round's delay is the next one's limit.
    """
    scenario = search.model.scenario
    t, figures = search.margin(floors, _NONE, search.units(_NONE), enough=0.0)
    if t < -1e-10:
        return None
    while True:
        delay = max(float(delays_of(scenario, figures).max()), 1.0)
        limits = np.full(scenario.users, delay)
        weights = np.append(0 * floors, limits * figures[1 : 1 + scenario.users] / scenario.packet_size)
        t, figures = search.margin(floors, limits, weights, tolerance=_PRECISION)
        if t <= _PRECISION:
            return delay


def infeasible(search: Search) -> InfeasibleError:
    scenario = search.model.scenario
    floors, limits = scenario.min_rates, scenario.max_delays
    rate, delay = highest_rate(search, limits), lowest_delay(search, floors) if len(limits) else None
    asked = f"min_rate={checks.show(scenario.min_rate)}"
    asked += f" with max_delay_slots={checks.show(scenario.max_delay_slots)}" if len(limits) else ""
    both = rate is None and delay is None
    if rate is None:
        loose = highest_rate(search, _NONE) or 0.0
        if both:  # each limit is out of reach by itself, so name a pair that can be met
            rate = float(checks.round_down(loose, 3))
            delay = lowest_delay(search, np.full(scenario.users, rate))
    fixes = [] if rate is None else [f"lower min_rate to {checks.round_down(rate, 7)} bit/s/Hz or less"]
    fixes += [] if delay is None else [f"raise max_delay_slots to {np.ceil(delay * 1e4 + 0.01) / 1e4:.4f} or more"]
    advice = (", and " if both else ", or ").join(fixes)
    return InfeasibleError(
        f"{asked} cannot be met. For limits that all users can have at once, {advice}.",
        loose if rate is None or both else rate,
        delay,
    )
