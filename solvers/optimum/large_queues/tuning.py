"""Moving a price for each limit until the limit is just met. The reference policy and its baselines share this."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.network import network_of
from solvers.optimum.large_queues.chains import QueueCounts, jackknife
from solvers.optimum.large_queues.simulation import GROUPS, GroupRecord
from solvers.progress import track

_FIRST_GAIN = 1.5
_GAIN_RANGE = (0.05, 30.0)
_LARGEST_STEP = 0.7
_FULL_EFFORT_USERS = 64
FEW_USERS = 16
_MANY_USERS = 128
HIGHEST_LOG_PRICE = 11.0

_FINISHING_ROUNDS = 12
_FINISHING_STEPS = 160  # in each env and round
_USUAL_SLOPE = 0.5  # of a miss by its log price: a delay falls with about the root of its price
_TELLING_MOVE = 0.1  # of a log price. From such a move on, what it did counts more than the usual slope.
_ALLOWED_MISS = 0.012
_SAFETY = 1.5  # half-widths of a miss's 95% interval
_LARGEST_MARGIN = 0.15


class Round(NamedTuple):
    """One round of simulating and adjusting."""

    steps: int
    """In each env."""
    share: float
    """The share of the round's plans in their moving average."""


def size_effort(scenario: Scenario) -> float:
    """The share of the usual slots that a network gets. A slot's work grows with the square of the users."""
    return min(1.0, _FULL_EFFORT_USERS / scenario.users)


def finishing_effort(scenario: Scenario) -> float:
    """The share of the usual finishing. It falls more slowly than `size_effort`: a delay needs the same slots."""
    return min(1.0, math.sqrt(_MANY_USERS / scenario.users))


def schedule(scenario: Scenario, effort: float = 1.0) -> list[Round]:
    """Many short rounds to get near, then fewer long ones to get close. `effort` scales the long ones.

    Among few users, each one's delay depends much on the others' prices. They get longer rounds, which cost little.
    """
    effort *= size_effort(scenario)
    near = [Round(math.ceil(16 * finishing_effort(scenario)), 0.6)] * 24
    if scenario.users <= FEW_USERS:
        return near + [Round(math.ceil(64 * effort), 0.3)] * 14 + [Round(math.ceil(224 * effort), 0.1)] * 10
    return near + [Round(math.ceil(48 * effort), 0.3)] * 8 + [Round(math.ceil(48 * effort), 0.15)] * 8


def relative_misses(scenario: Scenario, metrics: Metrics) -> Floats:
    """For each cost, about the logarithm of the factor by which its limit is missed. It is negative if that is met.

    A minimum rate near the load really limits the packets lost, so those count as well as the rate.
    """
    floors = scenario.min_rates
    tiny = 1e-12 * scenario.loads
    lost = np.maximum(scenario.loads - metrics.rates, tiny) / np.maximum(scenario.loads - floors, tiny)
    rate_misses = np.log(lost) + np.log(np.maximum(floors, tiny) / np.maximum(metrics.rates, tiny))
    delays = metrics.delays_slots(scenario)[: len(scenario.max_delays)]
    delay_misses = np.log(np.clip(delays, 1e-12, 1e200) / scenario.max_delays)
    return np.append(np.where(floors > 0, rate_misses, -1.0), delay_misses)


def worst_misses(scenario: Scenario, metrics: Metrics) -> Floats:
    """For each user, the largest of its `relative_misses`."""
    return relative_misses(scenario, metrics).reshape(-1, scenario.users).max(axis=0)


def multiplier_units(scenario: Scenario) -> Floats:
    """For each cost, a multiplier that is small beside the objective's own reward for a packet."""
    per_rate = np.median(network_of(scenario).weights, axis=1)
    per_packet = (per_rate * scenario.packet_sizes)[: len(scenario.max_delays)]
    return np.append(0.05 * per_rate, 0.04 * per_packet / scenario.max_delays)


class PriceSearch:
    """Stochastic approximation on prices `units`·(e^x − 1), which span many decades and can reach zero.

    Each price has its own gain. That grows while its miss keeps its sign, and shrinks when the sign changes.

    Attributes:
        log_prices: x.
    """

    def __init__(self, units: Floats) -> None:
        self._units = units
        self._gains = np.full(len(units), _FIRST_GAIN)
        self._last_misses = np.zeros(len(units))
        self.log_prices: Floats = np.zeros(len(units))

    @property
    def prices(self) -> Floats:
        """The prices as they are now."""
        return self._units * np.expm1(self.log_prices)

    def update(self, misses: Floats) -> None:
        """Raise the prices of the limits that are missed, and lower the others."""
        agreement = np.sign(misses * self._last_misses)
        at_zero = (self.log_prices == 0) & (misses <= 0)
        factors = np.select([at_zero, agreement > 0, agreement < 0], [1.0, 1.3, 0.6], 1.0)
        self._gains = np.clip(self._gains * factors, *_GAIN_RANGE)
        steps = np.clip(self._gains * np.clip(misses, -1, 1), -_LARGEST_STEP, _LARGEST_STEP)
        self.log_prices = np.clip(self.log_prices + steps, 0, HIGHEST_LOG_PRICE)
        self._last_misses = misses

    def finish(
        self,
        simulate: Callable[[Floats, int], list[GroupRecord]],
        misses_of: Callable[[QueueCounts], Floats],
        effort: float,
    ) -> None:
        """Take the noise out of prices that are nearly right, so that no limit is missed by much.

        Each round pools all slots so far, and corrects the mean of the prices that they ran at (Lai and Robbins, 1979).
        A user whose queue is full only rarely, but then for long, keeps a noisy miss, and aims inside its limit.

        Args:
            simulate: Runs the policy at some prices, for so many steps. It must depend on nothing else that changes.
            misses_of: The miss of each price's limit.
            effort: A factor on the length of the rounds.
        """
        steps = math.ceil(effort * _FINISHING_STEPS)
        rounds: list[list[GroupRecord]] = []
        tried = []
        round_misses = []
        with track("Finishing the multipliers", _FINISHING_ROUNDS) as bar:
            for _ in range(_FINISHING_ROUNDS):
                tried.append(self.log_prices)
                rounds.append(simulate(self.prices, steps))
                round_misses.append(misses_of(QueueCounts.total([record.counts for record in rounds[-1]])))
                groups = [QueueCounts.total([records[group].counts for records in rounds]) for group in range(GROUPS)]
                misses = jackknife(misses_of, groups)
                margins = np.clip(_SAFETY * misses.half_width - _ALLOWED_MISS, 0, _LARGEST_MARGIN)
                slopes = _slopes(np.array(tried), np.array(round_misses))
                moves = np.clip((misses.value + margins) / slopes, -_LARGEST_STEP, _LARGEST_STEP)
                self.log_prices = np.clip(np.mean(tried, axis=0) + moves, 0, HIGHEST_LOG_PRICE)
                bar.update(1)


def _slopes(log_prices: Floats, misses: Floats) -> Floats:
    """How fast each miss falls with its own log price, from a row for each round. It is steep where users compete."""
    moves = log_prices - log_prices.mean(axis=0)
    falls = misses.mean(axis=0) - misses
    weight = _TELLING_MOVE**2
    slopes = ((moves * falls).sum(axis=0) + weight * _USUAL_SLOPE) / ((moves**2).sum(axis=0) + weight)
    return np.asarray(np.maximum(slopes, _USUAL_SLOPE))
