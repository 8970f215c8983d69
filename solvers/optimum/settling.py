"""Whether simulated queues have forgotten their start, and after how many slots.

An episode's slots fall into phases, each as long as all before it. A warm-up is some first phases. It is enough if:

1. It is long beside the spread of each queue's length. A random walk whose steps have the variance σ² needs at least
   2·Var(length) / σ² slots to forget where it was, and σ² is taken as the mean arrivals, as for Poisson's.
2. Its last phase already has the means of the slots after it, for each kind of start.
3. After it, episodes that began with empty queues have the same means as those that began with full ones.

The first needs few episodes, and the others see what it misses, such as a policy that gives up on long queues.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints

MOST_SLOTS = 3_200_000
"""A simulation stops waiting for its queues after so many slots, over all its envs."""
FEWEST_ARRIVALS = 30
"""With fewer expected at some queue, a sample can lack them altogether, and its spread then tells nothing."""
_RELAXATIONS = 3  # in a warm-up
_FALSE_ALARMS = 1e-3  # the probability that one comparison fails on settled queues
_FEWEST_EPISODES = 3  # for a comparison


class Phases(NamedTuple):
    """Sums over the slots of each episode and phase, with shapes (episodes, phases, ...)."""

    slots: Floats
    objective: Floats
    queues: Floats
    """One entry per user."""
    squared_queues: Floats
    began_full: Bools
    """Shape (episodes,)."""


def fewest_slots(scenario: Scenario) -> int:
    """How many slots a sample needs for an interval, so that each queue expects `FEWEST_ARRIVALS` packets."""
    return math.ceil(FEWEST_ARRIVALS / scenario.arrival_rates.min()) if scenario.queues else 0


def phases_of(ages: Ints, shortest_warm_up: int) -> Ints:
    """The phase of each slot, from its age in its episode. Phase 2 begins at `shortest_warm_up`."""
    return np.frexp(2 * ages // shortest_warm_up)[1].astype(np.int64)


def first_age(phase: int, shortest_warm_up: int) -> int:
    """The age at which a phase begins, from phase 2 on."""
    return shortest_warm_up << (phase - 2)


def has_settled(scenario: Scenario, phases: Phases, first_counted: int, warm_up: int) -> bool:
    """Whether the `warm_up` slots before the phase `first_counted` pass all three checks."""
    later = slice(first_counted, None)
    slots = phases.slots[:, later].sum()
    mean = phases.queues[:, later].sum(axis=(0, 1)) / slots
    variance = phases.squared_queues[:, later].sum(axis=(0, 1)) / slots - mean**2
    arrivals = scenario.arrival_rates
    if (warm_up < _RELAXATIONS * 2 * variance / arrivals).any():
        return False

    long_enough = (phases.slots[:, later].sum(axis=1) > 0) & (phases.slots[:, first_counted - 1] > 0)
    counted = _means(phases, long_enough, later)
    change = counted - _means(phases, long_enough, slice(first_counted - 1, first_counted))
    full = phases.began_full[long_enough]
    return not (differ(change[full]) or differ(change[~full]) or differ(counted[full], counted[~full]))


def _means(phases: Phases, episodes: Bools, chosen: slice) -> Floats:
    """For each of some episodes, its mean objective and queue lengths in the chosen phases."""
    sums = np.dstack([phases.objective, phases.queues])[episodes, chosen].sum(axis=1)
    return sums / phases.slots[episodes, chosen].sum(axis=1, keepdims=True)


def differ(rows: Floats, other_rows: Floats | None = None, false_alarms: float = _FALSE_ALARMS) -> bool:
    """Student's test, column by column, that the mean of `rows` is not that of `other_rows`, or not zero."""
    samples = [rows] if other_rows is None else [rows, other_rows]
    fewest = min(len(sample) for sample in samples)
    if fewest < _FEWEST_EPISODES:
        return False
    difference = rows.mean(axis=0) - (0 if other_rows is None else other_rows.mean(axis=0))
    error = np.sqrt(sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples))
    quantile = stdtrit(fewest - 1, 1 - false_alarms / 2 / rows.shape[1])
    return bool((np.abs(difference) > quantile * error + 1e-12).any())
