"""The last step of the search for multipliers among few users: bringing each limit that has a price onto its end.

The earlier steps assume that a miss falls smoothly with its price. Among few users it can fall like a cliff, at a
price far below the usual ones, and a long queue takes many slots to show where it stands. So each trial here is long,
and each price has a step in its own logarithm, which halves whenever its miss changes sign.
"""

from collections.abc import Callable

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from solvers.optimum.sampling import Sampled
from solvers.progress import track

_MOST_TRIALS = 24
_CLOSE_MISS = 0.01  # a miss this small counts as none
_USUAL_SLOPE = 0.5  # of a miss by the logarithm of its price
_LARGEST_STEP = 1.0
_STEP_GROWTH = 1.2
_LOWEST_PRICE = 1e-4  # in the units of a price. Any lower price becomes zero.


def landed_prices(prices: Floats, units: Floats, misses_at: Callable[[Floats], Sampled[Floats]]) -> Floats:
    """Prices at which each limit is just met, or is met at the price zero. Failing that, the best that were tried.

    Args:
        prices: Where to start, with one price for each limit.
        units: For each limit, a price that is small beside the objective.
        misses_at: Simulates the policy at some prices, and gives the `relative_misses` of its limits.
    """
    lowest = _LOWEST_PRICE * units
    steps = np.full(len(prices), _LARGEST_STEP)
    last_misses = np.zeros(len(prices))
    trials: list[tuple[float, Floats]] = []
    with track("Bringing the reference onto its limits", _MOST_TRIALS) as bar:
        for _ in range(_MOST_TRIALS):
            misses, half_widths = misses_at(prices)
            misses = np.where(prices > 0, misses, np.maximum(misses, 0))
            if (np.abs(misses) <= np.maximum(half_widths / 2, _CLOSE_MISS)).all():
                return prices
            trials.append((float(np.abs(misses).sum()), prices))
            has_turned = misses * last_misses < 0
            steps = np.where(has_turned, steps / 2, np.minimum(_STEP_GROWTH * steps, _LARGEST_STEP))
            moves = np.clip(misses / _USUAL_SLOPE, -steps, steps)
            prices = np.where(misses > 0, np.maximum(prices, lowest), prices) * np.exp(moves)
            prices = np.where(prices < lowest, 0.0, prices)
            last_misses = misses
            bar.update(1)
    _, best_prices = min(trials, key=lambda trial: trial[0])
    return best_prices
