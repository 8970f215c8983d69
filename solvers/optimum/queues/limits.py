"""What can be met, where a scenario's own limits cannot."""

import numpy as np

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.tasks import origin_of_limits
from solvers.errors import InfeasibleError
from solvers.optimum.queues.search import QueueSearch

_NONE = np.zeros(0)
_LONGEST_DELAY = 1e200  # in place of the infinite one of a user who never sends
_PRECISION = 1e-6


def _can_meet(search: QueueSearch, floors: Floats, limits: Floats) -> bool:
    return search.margin(floors, limits, search.units(limits), enough=0.0).spare >= -1e-10


def highest_rate(search: QueueSearch, limits: Floats) -> float | None:
    """The most that all users can send at once within the delay `limits`; `None` if those cannot be met."""
    floors = np.zeros(search.model.scenario.users)
    if not _can_meet(search, floors, limits):
        return None
    tolerance = _PRECISION * search.units(_NONE).min() / 100
    return search.margin(floors, limits, np.append(floors + 1, 0 * limits), tolerance=tolerance).spare


def lowest_delay(search: QueueSearch, floors: Floats) -> float | None:
    """The least mean delay that all users can have at once at the rates `floors`; `None` if those cannot be met.

    A delay is a ratio, so this is Dinkelbach's method: each round's delay is the next one's limit.
    """
    scenario = search.model.scenario
    spare, metrics = search.margin(floors, _NONE, search.units(_NONE), enough=0.0)
    if spare < -1e-10:
        return None
    while True:
        delay = float(np.clip(metrics.delays_slots(scenario).max(), 1.0, _LONGEST_DELAY))
        limits = np.full(scenario.users, delay)
        weights = np.append(0 * floors, limits * metrics.rates / scenario.packet_sizes)
        spare, metrics = search.margin(floors, limits, weights, tolerance=_PRECISION)
        if spare <= _PRECISION:
            return delay


def infeasible(search: QueueSearch) -> InfeasibleError:
    """The error for a scenario whose limits cannot be met, with limits that can."""
    scenario = search.model.scenario
    asked = f"min_rate={checks.show(scenario.min_rate)}"
    rate = highest_rate(search, scenario.max_delays)
    delay = None
    if len(scenario.max_delays):
        asked += f" with max_delay_slots={checks.show(scenario.max_delay_slots)}"
        delay = lowest_delay(search, scenario.min_rates)
    highest = (highest_rate(search, _NONE) or 0.0) if rate is None else rate
    both_too_tight = rate is None and delay is None
    if both_too_tight:  # each is out of reach by itself, so name a pair that can be met
        rate = float(checks.round_down(highest, 3))
        delay = lowest_delay(search, np.full(scenario.users, rate))

    fixes = []
    if rate is not None:
        fixes.append(f"lower min_rate to {checks.round_down(rate, 7)} bit/s/Hz or less")
    if delay is not None:
        fixes.append(f"raise max_delay_slots to {np.ceil(delay * 1e4 + 0.01) / 1e4:.4f} or more")
    advice = (", and " if both_too_tight else ", or ").join(fixes)
    return InfeasibleError(
        f"{asked} cannot be met. For limits that all users can have at once, {advice}.{origin_of_limits(scenario)}",
        highest,
        delay,
    )
