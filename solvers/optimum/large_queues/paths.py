"""A tighter and slower upper bound, which follows whole sample paths.

The bound of `bound` lets the users' backlogs be correlated at will. Here they must follow from the arrivals. For any
policy, V is the long-run mean of Σ_u [F_u − W_u(q_u)]. Give a planner a whole path of gains and arrivals in advance: it
can only do better. The terms −W_u charge it for most of what it knows of the arrivals (an information relaxation:
Brown, Smith and Sun, Operations Research 58(4), 2010). With a tariff of `tiers` for each slot of the path, its problem
splits into one backward recursion per user:

    J_t(b) = most of [F + payment − charge + J_(t+1)(next backlog)] − W(q),        q = min(B, b + arrivals)

A path of T slots starts at the best backlog, and ends in a fixed function φ of the backlog. So

    V  ≤  E[ Σ_u max_b (J_1(b) − φ_u(b)) ] / T  −  Σ_u ρ_u·min_rate_u

Any tariffs and any φ give a valid bound. The tariffs are improved in rounds, against the backlogs of the round before.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from solvers.optimum.large_queues import tiers
from solvers.optimum.large_queues.bound import PRICE_STEPS
from solvers.optimum.large_queues.chains import backlog_values
from solvers.optimum.large_queues.fitting import Fit
from solvers.optimum.large_queues.values import add_service, packet_prices, user_values
from solvers.optimum.queues.model import arrivals_of
from solvers.optimum.sampling import RunningMean, Sampled, sample_links
from solvers.optimum.threads import map_in_threads
from solvers.progress import Bar, track

PATHS = 8
_ROUNDS = 5
_PILOT_SLOTS = 200  # of the path that gives φ


class _PathSolution(NamedTuple):
    """The users' relaxed problems on one path. Arrays are by slot, user and previous backlog."""

    values: Floats
    """J, with one more slot for φ."""
    backlogs: Floats
    """The probability of each backlog."""


class PathRelaxation:
    """The relaxed problem of a task, for a planner who knows the future.

    Args:
        task: One with queues, on one drop of the block channel.
        fit: The multipliers of the Lagrangian, and W.
        backlogs: Shape (users, B + 1): a first guess at each backlog's distribution.
    """

    def __init__(self, task: Task, fit: Fit, backlogs: Floats) -> None:
        self._task = task
        self._scenario = scenario = task.scenario
        self._multipliers = fit.multipliers
        self._backlogs = backlogs
        self._backlog_values = backlog_values(scenario, fit.queue_values)
        self._lengths = np.arange(scenario.buffer_packets + 1)
        self._queue_charges = (
            fit.queue_values + packet_prices(scenario, fit.multipliers).waiting[:, None] * self._lengths
        )

    def bound(self, slots: int, rng: np.random.Generator) -> Sampled[float]:
        """The bound from `PATHS` independent paths, with so many slots in all."""
        steps = math.ceil(slots / PATHS)
        pilot_steps = min(steps, _PILOT_SLOTS)
        with track("Bounding the optimum on whole paths", _ROUNDS * (pilot_steps + PATHS * steps)) as bar:
            pilot = self._solve(pilot_steps, np.zeros_like(self._backlog_values), rng, bar).values
            end_values = (pilot - pilot[..., :1]).mean(axis=0)

            def bound_on_path(own_rng: np.random.Generator) -> float:
                first_values = self._solve(steps, end_values, own_rng, bar).values[0]
                return float((first_values - end_values).max(axis=1).sum() / steps)

            mean = RunningMean()
            mean.add(np.array(map_in_threads(bound_on_path, rng.spawn(PATHS), "Paths")))
        return Sampled(float(mean.value - self._multipliers @ self._scenario.cost_offsets), float(mean.half_width))

    def _solve(self, steps: int, end_values: Floats, rng: np.random.Generator, bar: Bar) -> _PathSolution:
        """Draw a path, and return the last round's solution on it."""
        links = sample_links(self._task, steps, rng)
        arrivals = arrivals_of(self._scenario).draw(rng, steps)
        guess = _PathSolution(np.tile(end_values, (steps + 1, 1, 1)), np.tile(self._backlogs, (steps, 1, 1)))
        for number in range(_ROUNDS):
            solution = self._respond(links, arrivals, guess, end_values, bar)
            share = max(2 / (number + 2), 0.5)
            guess = _PathSolution._make(old + share * (new - old) for old, new in zip(guess, solution, strict=True))
        return solution

    def _respond(
        self, links: Observations, arrivals: Ints, guess: _PathSolution, end_values: Floats, bar: Bar
    ) -> _PathSolution:
        """Set each slot's tariff against a guess, and solve the users' problems exactly under those tariffs."""
        model = self._task.model
        values = user_values(self._scenario, self._multipliers)
        network = (model.transmitters, model.powers_mw)
        queues = np.minimum(self._lengths + arrivals[..., None], self._lengths[-1])
        capacities = np.empty(queues.shape)
        future = np.empty_like(guess.values)
        future[-1] = end_values
        for step in reversed(range(len(links))):
            gains = model.mean_gains(links[step, None])
            values.backlog[:, :-1] = self._backlog_values + guess.values[step + 1]
            tariff = tiers.set_tariffs(gains, arrivals[step, None], *network, values, guess.backlogs[step], PRICE_STEPS)
            values.backlog[:, :-1] = self._backlog_values + future[step + 1]
            relaxed = tiers.relax(gains, *network, values, tariff)
            future[step] = np.take_along_axis(relaxed.values[0] - self._queue_charges, queues[step], axis=1)
            capacities[step] = relaxed.capacities[0]
            bar.update(1)
        return _PathSolution(future, _carry_backlogs(self._backlogs, queues, capacities))


@compiled
def _carry_backlogs(first: Floats, queues: Ints, capacities: Floats) -> Floats:
    """The distribution of the backlogs before each slot. `queues` is by previous backlog, and `capacities` by queue."""
    steps, users, width = queues.shape
    backlogs = np.zeros((steps, users, width))
    service = np.empty(width)
    for user in range(users):
        for backlog in range(width):
            backlogs[0, user, backlog] = first[user, backlog]
        for step in range(steps - 1):
            for backlog in range(width):
                queue = queues[step, user, backlog]
                service.fill(0.0)
                add_service(service, queue, capacities[step, user, queue])
                for left in range(queue + 1):
                    backlogs[step + 1, user, left] += backlogs[step, user, backlog] * service[left]
    return backlogs
