"""The upper bound on the long-run Lagrangian of any policy.

Under the tariffs of `tiers` the users no longer interact, so the bound is a sum of single-queue optima. For any h,

    V  ≤  Σ_u max_b { E[ most of (F_u + payment − charge) | previous backlog b ] − h_u(b) }  −  Σ_u ρ_u·min_rate_u

A tariff may depend on the slot's gains and fresh arrivals, and on nothing that a policy can influence. The expectation
is sampled. The tariffs' guesses at the backlogs are fitted on other samples. Improving h on the bound's own sample, at
fixed tariffs, only errs upwards.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from solvers.optimum.large_queues import tiers
from solvers.optimum.large_queues.chains import backlog_values, relative_values, stationary_distributions
from solvers.optimum.large_queues.fitting import Fit
from solvers.optimum.large_queues.values import add_service, packet_prices, user_values
from solvers.optimum.queues.model import arrivals_of
from solvers.optimum.sampling import RunningMean, Sampled, sample_links
from solvers.optimum.threads import map_in_threads
from solvers.progress import track

_FITTING_ROUNDS = 3
_MOST_ITERATIONS = 8  # of policy iteration
_SMALL_GAIN = 0.01  # of the deviation of a slot's total: a step of policy iteration that changes less is the last
_PIECE_USERS = 1024  # slots × users that one thread takes at a time
PRICE_STEPS = 30


class _Piece(NamedTuple):
    """Some slots, with their tariffs."""

    links: Observations
    arrivals: Ints
    tariffs: tiers.Tariff


class _Solution(NamedTuple):
    """The users' relaxed problems at one h. Arrays are by user and previous backlog."""

    advantages: Floats
    """The term in braces."""
    transitions: Floats
    """To each next backlog."""
    queue_values: Floats
    """By queue length instead: the mean of the most that a user can have."""
    slot_totals: Floats
    """Per slot: the sum of those terms over users, weighted by a distribution of the backlogs."""


class Relaxation:
    """The relaxed problem of a task.

    Args:
        task: One with queues, on one drop of the block channel.
        fit: The multipliers of the Lagrangian, and the queue values to start from.
        backlogs: Shape (users, B + 1): a first guess at each backlog's distribution.
    """

    def __init__(self, task: Task, fit: Fit, backlogs: Floats) -> None:
        self._task = task
        self._scenario = task.scenario
        self._multipliers = fit.multipliers
        self._backlogs = backlogs
        self._queue_values = fit.queue_values  # they only take out the arrivals' noise
        self._backlog_values = backlog_values(task.scenario, fit.queue_values)

    def bound(self, slots: int, rng: np.random.Generator) -> Sampled[float]:
        """Fit the guesses on small samples, and then compute the bound on so many new slots."""
        with track("Bounding the optimum", 2 * _FITTING_ROUNDS + 16) as bar:
            for number in range(_FITTING_ROUNDS):
                values, solution = self._improved(self._sample(min(max(slots // 8, 30), 2000), rng))
                share = 2 / (number + 3)
                self._backlog_values = self._backlog_values + share * (values - self._backlog_values)
                self._backlogs = self._backlogs + share * (
                    stationary_distributions(solution.transitions) - self._backlogs
                )
                self._queue_values = self._queue_values + share * (solution.queue_values - self._queue_values)
                bar.update(2)
            pieces = self._sample(slots, rng)
            values, solution = self._improved(pieces)
            # The bound moves with each slot's terms as the solution itself weighs them, and not as the guesses do.
            visited_backlogs = stationary_distributions(solution.transitions)
            spread = RunningMean()
            spread.add(self._solve(pieces, values, visited_backlogs).slot_totals)
        offsets = self._multipliers @ self._scenario.cost_offsets
        return Sampled(float(solution.advantages.max(axis=1).sum() - offsets), float(spread.half_width))

    def _sample(self, slots: int, rng: np.random.Generator) -> list[_Piece]:
        scenario = self._scenario
        model = self._task.model
        values = user_values(scenario, self._multipliers, self._backlog_values)
        links = sample_links(self._task, slots, rng)
        arrivals = arrivals_of(scenario).draw(rng, slots)
        size = max(1, _PIECE_USERS // scenario.users)

        def with_tariffs(first: int) -> _Piece:
            rows = slice(first, first + size)
            gains = model.mean_gains(links[rows])
            network = (model.transmitters, model.powers_mw)
            tariffs = tiers.set_tariffs(gains, arrivals[rows], *network, values, self._backlogs, PRICE_STEPS)
            return _Piece(links[rows], arrivals[rows], tariffs)

        return map_in_threads(with_tariffs, range(0, slots, size), "Pricing interference")

    def _improved(self, pieces: list[_Piece]) -> tuple[Floats, _Solution]:
        """Policy iteration on a sample. Each user keeps the h that gave it the lowest bound."""
        values = self._backlog_values
        best_values = values
        best = solution = self._solve(pieces, values, self._backlogs)
        for _ in range(_MOST_ITERATIONS):
            before = solution.advantages.max(axis=1)
            values = values + relative_values(solution.transitions, solution.advantages)
            solution = self._solve(pieces, values, self._backlogs)
            lower = (solution.advantages.max(axis=1) < best.advantages.max(axis=1))[:, None]
            best_values = np.where(lower, values, best_values)
            best = best._replace(
                advantages=np.where(lower, solution.advantages, best.advantages),
                queue_values=np.where(lower, solution.queue_values, best.queue_values),
                transitions=np.where(lower[..., None], solution.transitions, best.transitions),
            )
            if np.abs(solution.advantages.max(axis=1) - before).sum() < _SMALL_GAIN * solution.slot_totals.std():
                break
        return best_values, best

    def _solve(self, pieces: list[_Piece], backlog: Floats, backlog_weights: Floats) -> _Solution:
        scenario = self._scenario
        model = self._task.model
        values = user_values(scenario, self._multipliers, backlog)
        lengths = np.arange(scenario.buffer_packets + 1)
        # W(q) less its mean given b has the mean zero, and nearly all of the arrivals' noise.
        waiting = packet_prices(scenario, self._multipliers).waiting[:, None] * lengths
        by_queue = -waiting - self._queue_values
        by_backlog = backlog_values(scenario, self._queue_values) - backlog

        def solve_piece(piece: _Piece) -> _Solution:
            relaxed = tiers.relax(
                model.mean_gains(piece.links), model.transmitters, model.powers_mw, values, piece.tariffs
            )
            queues = np.minimum(lengths + piece.arrivals[..., None], scenario.buffer_packets)
            advantages = np.take_along_axis(relaxed.values + by_queue, queues, axis=2) + by_backlog
            transitions = np.zeros((scenario.users, len(lengths), len(lengths)))
            _count_transitions(queues, relaxed.capacities, transitions)
            return _Solution(
                advantages.sum(axis=0),
                transitions,
                (relaxed.values - waiting).sum(axis=0),
                (advantages * backlog_weights).sum(axis=(1, 2)),
            )

        parts = map_in_threads(solve_piece, pieces, "Solving the relaxation")
        slot_totals = np.concatenate([part.slot_totals for part in parts])
        return _Solution(
            advantages=np.sum([part.advantages for part in parts], axis=0) / len(slot_totals),
            transitions=np.sum([part.transitions for part in parts], axis=0) / len(slot_totals),
            queue_values=np.sum([part.queue_values for part in parts], axis=0) / len(slot_totals),
            slot_totals=slot_totals,
        )


@compiled
def _count_transitions(queues: Ints, capacities: Floats, transitions: Floats) -> None:
    """`queues` (slots, users, backlogs) is what each previous backlog becomes, and `capacities` is by queue length."""
    slots, users, backlogs = queues.shape
    for slot in range(slots):
        for user in range(users):
            for backlog in range(backlogs):
                queue = queues[slot, user, backlog]
                add_service(transitions[user, backlog], queue, capacities[slot, user, queue])
